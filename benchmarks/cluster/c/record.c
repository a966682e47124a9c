/* The clock of a rank's work, its file of events, and the names of communicators. */
#include "trace.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

/* In seconds. Less than SPIN after a poll that found nothing is a loop that waits, not work. */
static const double SPIN = 3e-5;
/* A loop of polls may have many requests to look at, and gets this long between two sleeps. */
static const double AWAKE = 1e-4;
static const double SHORTEST_SLEEP = 2e-5, LONGEST_SLEEP = 4e-3;

static FILE *file;
static int depth;               /* of MPI calls inside each other */
static bool in_poll, last_poll_failed;
static double left_at;          /* the processor time at which the last MPI call returned */
static double unrecorded_work;  /* since the last event */
static double idle_since, woken_at; /* by the wall clock; idle_since is 0 while the rank works */

static double now(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* Open MPI yields while it waits. Sleeping instead leaves the cores to the ranks that work. A rank
 * sleeps for a quarter of the time that it has already waited. */
int sched_yield(void) {
    double time = now(CLOCK_MONOTONIC);
    if (!idle_since) idle_since = woken_at = time;
    if (in_poll && time - woken_at < AWAKE) return 0;
    double sleep = fmin(fmax((time - idle_since) / 4, SHORTEST_SLEEP), LONGEST_SLEEP);
    nanosleep(&(struct timespec){.tv_nsec = (long)(1e9 * sleep)}, NULL);
    woken_at = now(CLOCK_MONOTONIC);
    return 0;
}

void enter(void) {
    if (depth++) return;
    double spent = now(CLOCK_PROCESS_CPUTIME_ID) - left_at;
    if (!last_poll_failed || spent > SPIN) {
        unrecorded_work += spent;
        idle_since = 0;
    }
}

void enter_poll(void) {
    enter();
    in_poll = true;
}

int leave_poll(int code, bool found) {
    if (--depth == 0) {
        in_poll = false;
        last_poll_failed = !found;
        left_at = now(CLOCK_PROCESS_CPUTIME_ID);
    }
    return code;
}

int leave(int code) { return leave_poll(code, true); }

static void open_file(void) {
    char path[4096];
    int rank;
    PMPI_Comm_rank(MPI_COMM_WORLD, &rank);
    snprintf(path, sizeof path, "%s/%d.trace", getenv("TRACE_FOLDER"), rank);
    file = fopen(path, "wb");
    if (!file) {
        perror(path);
        abort();
    }
}

void record(Event event, const Comm *comm) {
    if (!file) open_file();
    if (comm) {
        event.comm = comm->id;
        event.size = comm->size;
    }
    event.work = unrecorded_work;
    unrecorded_work = 0;
    fwrite(&event, sizeof event, 1, file);
}

void flush_records(void) { fflush(file); }

int64_t next_post(void) {
    static int64_t posts;
    return posts++;
}

uint64_t mixed(uint64_t hash, uint64_t value) {
    hash = (hash ^ (value + 1)) * 0x9E3779B97F4A7C15u;
    return hash ^ (hash >> 29);
}

/* Return a new description, whose id is a hash of the communicator's members. */
static Comm *described(MPI_Comm comm) {
    int size;
    PMPI_Comm_size(comm, &size);
    Comm *made = calloc(1, sizeof *made + size * sizeof(int));
    made->size = size;
    PMPI_Comm_rank(comm, &made->rank);

    MPI_Group group, world;
    PMPI_Comm_group(comm, &group);
    PMPI_Comm_group(MPI_COMM_WORLD, &world);
    for (int rank = 0; rank < size; rank++) {
        PMPI_Group_translate_ranks(group, 1, &rank, world, &made->world[rank]);
        made->id = mixed(made->id, made->world[rank]);
    }
    PMPI_Group_free(&group);
    PMPI_Group_free(&world);
    return made;
}

/* The description is kept as an attribute. It is never freed, since a request may outlive it. */
Comm *about(MPI_Comm comm) {
    static int key = MPI_KEYVAL_INVALID;
    if (key == MPI_KEYVAL_INVALID)
        PMPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, MPI_COMM_NULL_DELETE_FN, &key, NULL);
    Comm *description;
    int found;
    PMPI_Comm_get_attr(comm, key, &description, &found);
    if (!found) {
        description = described(comm);
        PMPI_Comm_set_attr(comm, key, description);
    }
    return description;
}

int64_t bytes_of(int64_t count, MPI_Datatype type) {
    MPI_Count size = 0;
    if (count > 0 && type != MPI_DATATYPE_NULL) PMPI_Type_size_x(type, &size);
    return count * size;
}
