/* A library that is preloaded into an Open MPI program. Through MPI's profiling interface it
 * records every message and collective of a rank, and the processor time between them.
 *
 *   record.c       the clock, the file of events, and the names of communicators
 *   messages.c     sends and receives, and the completion of requests
 *   collectives.c  collectives, new communicators, and the marks around the timed part
 */
#define _GNU_SOURCE
#include <mpi.h>
#include <stdbool.h>
#include <stdint.h>

/* The program must see only the MPI functions, and none of the names below. */
#pragma GCC visibility push(hidden)

/* ../events.py mirrors Kind and Event, and explains them. */
typedef enum { SEND, ISEND, RECV, TO_ALL, FROM_ROOT, TO_ROOT, COLLECTED, MARK, UNKNOWN } Kind;

typedef struct {
    int32_t kind, peer, tag, size;
    uint64_t comm;
    int64_t bytes, post;
    double work;
} Event;

/* A communicator: an `id` that is the same on all its ranks, the number of `copies` that
 * MPI_Comm_dup has made of it, and the number that each of its ranks has in the `world`. */
typedef struct {
    uint64_t id, copies;
    int size, rank, world[];
} Comm;

/* Each MPI call stands between enter() and leave(), so that its own time is not taken for work.
 * A poll is a call that returns at once, whether or not it has `found` what it looks for. */
void enter(void);
void enter_poll(void);
int leave(int code);
int leave_poll(int code, bool found);

/* Write an event, with the work that was done since the last one. `comm` may be null. */
void record(Event event, const Comm *comm);
void flush_records(void);

/* Return the number of the receive or collective that is being posted: 0, 1, 2, ... */
int64_t next_post(void);

Comm *about(MPI_Comm comm);
int64_t bytes_of(int64_t count, MPI_Datatype type);

/* Return a hash that depends on `value` too. */
uint64_t mixed(uint64_t hash, uint64_t value);

/* Record the end of a non-blocking collective when its request completes. */
void await_collective(MPI_Request request, Comm *comm, int64_t post);

#pragma GCC visibility pop
