/* Collectives. Each is two events: the rank joins it, and later needs its result. */
#include "trace.h"

#include <sys/resource.h>

/* Record that this rank joins a collective, for which it has to move so many `bytes` through its
 * own link. Return the number of the post. */
static int64_t join(Kind kind, Comm *comm, int root, int64_t bytes) {
    int64_t post = next_post();
    record((Event){kind, comm->world[root], .bytes = bytes, .post = post}, comm);
    return post;
}

static void collect(Comm *comm, int64_t post) { record((Event){COLLECTED, .post = post}, comm); }

/* Return the bytes of one count for each rank, all of one type or each of its own. */
static int64_t total_bytes(const int *counts, MPI_Datatype type, Comm *comm) {
    int64_t sum = 0;
    for (int rank = 0; rank < comm->size; rank++) sum += counts[rank];
    return bytes_of(sum, type);
}

static int64_t typed_bytes(const int *counts, const MPI_Datatype *types, Comm *comm) {
    int64_t sum = 0;
    for (int rank = 0; rank < comm->size; rank++) sum += bytes_of(counts[rank], types[rank]);
    return sum;
}

/* These define MPI_Name, and COLLECTIVE its non-blocking twin too. The `parameters` and the
 * `arguments` stand in brackets. The expression for the `bytes` may use the communicator `c`. */
#define UNBRACKETED(...) __VA_ARGS__

#define BLOCKING(Name, kind, root, bytes, parameters, arguments)          \
    int MPI_##Name parameters {                                           \
        enter();                                                          \
        Comm *c = about(comm);                                            \
        collect(c, join(kind, c, root, bytes));                           \
        return leave(PMPI_##Name arguments);                              \
    }

#define COLLECTIVE(Name, Twin, kind, root, bytes, parameters, arguments)  \
    BLOCKING(Name, kind, root, bytes, parameters, arguments)              \
    int MPI_##Twin(UNBRACKETED parameters, MPI_Request *request) {        \
        enter();                                                          \
        Comm *c = about(comm);                                            \
        int64_t post = join(kind, c, root, bytes);                        \
        int code = PMPI_##Twin(UNBRACKETED arguments, request);           \
        if (c->size == 1) collect(c, post);                               \
        else await_collective(*request, c, post);                         \
        return leave(code);                                               \
    }

/* A rank sends n items and receives m, or ns[r] and ms[r] to and from each rank r. */
#define OUT const void *out, int n, MPI_Datatype type
#define OUTS const void *out, const int ns[], const int starts[], MPI_Datatype type
#define IN void *in, int m, MPI_Datatype in_type
#define INS void *in, const int ms[], const int in_starts[], MPI_Datatype in_type
#define SUM const void *out, void *in, int n, MPI_Datatype type, MPI_Op op
#define SENT bytes_of(n, type)
#define RECEIVED bytes_of(m, in_type)
#define AT_ROOT(there, elsewhere) (c->rank == root ? (there) : (elsewhere))

COLLECTIVE(Barrier, Ibarrier, TO_ALL, 0, 0, (MPI_Comm comm), (comm))

/* A long broadcast or sum is a scatter and then a gather, so it moves its data twice. */
COLLECTIVE(Bcast, Ibcast, FROM_ROOT, root, 2 * SENT,
           (void *data, int n, MPI_Datatype type, int root, MPI_Comm comm),
           (data, n, type, root, comm))
COLLECTIVE(Reduce, Ireduce, TO_ROOT, root, 2 * SENT,
           (SUM, int root, MPI_Comm comm), (out, in, n, type, op, root, comm))
COLLECTIVE(Allreduce, Iallreduce, TO_ALL, 0, 2 * SENT,
           (SUM, MPI_Comm comm), (out, in, n, type, op, comm))
COLLECTIVE(Scan, Iscan, TO_ALL, 0, 2 * SENT,
           (SUM, MPI_Comm comm), (out, in, n, type, op, comm))
COLLECTIVE(Exscan, Iexscan, TO_ALL, 0, 2 * SENT,
           (SUM, MPI_Comm comm), (out, in, n, type, op, comm))
COLLECTIVE(Reduce_scatter_block, Ireduce_scatter_block, TO_ALL, 0, c->size * SENT,
           (SUM, MPI_Comm comm), (out, in, n, type, op, comm))
COLLECTIVE(Reduce_scatter, Ireduce_scatter, TO_ALL, 0, total_bytes(ns, type, c),
           (const void *out, void *in, const int ns[], MPI_Datatype type, MPI_Op op, MPI_Comm comm),
           (out, in, ns, type, op, comm))

COLLECTIVE(Gather, Igather, TO_ROOT, root, AT_ROOT(c->size * RECEIVED, SENT),
           (OUT, IN, int root, MPI_Comm comm), (out, n, type, in, m, in_type, root, comm))
COLLECTIVE(Gatherv, Igatherv, TO_ROOT, root, AT_ROOT(total_bytes(ms, in_type, c), SENT),
           (OUT, INS, int root, MPI_Comm comm),
           (out, n, type, in, ms, in_starts, in_type, root, comm))
COLLECTIVE(Scatter, Iscatter, FROM_ROOT, root, AT_ROOT(c->size * SENT, RECEIVED),
           (OUT, IN, int root, MPI_Comm comm), (out, n, type, in, m, in_type, root, comm))
COLLECTIVE(Scatterv, Iscatterv, FROM_ROOT, root, AT_ROOT(total_bytes(ns, type, c), RECEIVED),
           (OUTS, IN, int root, MPI_Comm comm), (out, ns, starts, type, in, m, in_type, root, comm))

COLLECTIVE(Allgather, Iallgather, TO_ALL, 0, c->size * RECEIVED,
           (OUT, IN, MPI_Comm comm), (out, n, type, in, m, in_type, comm))
COLLECTIVE(Allgatherv, Iallgatherv, TO_ALL, 0, total_bytes(ms, in_type, c),
           (OUT, INS, MPI_Comm comm), (out, n, type, in, ms, in_starts, in_type, comm))
COLLECTIVE(Alltoall, Ialltoall, TO_ALL, 0, c->size * RECEIVED,
           (OUT, IN, MPI_Comm comm), (out, n, type, in, m, in_type, comm))
COLLECTIVE(Alltoallv, Ialltoallv, TO_ALL, 0, total_bytes(ms, in_type, c),
           (OUTS, INS, MPI_Comm comm), (out, ns, starts, type, in, ms, in_starts, in_type, comm))
COLLECTIVE(Alltoallw, Ialltoallw, TO_ALL, 0, typed_bytes(ms, in_types, c),
           (const void *out, const int ns[], const int starts[], const MPI_Datatype types[],
            void *in, const int ms[], const int in_starts[], const MPI_Datatype in_types[],
            MPI_Comm comm),
           (out, ns, starts, types, in, ms, in_starts, in_types, comm))

/* ---- New communicators. To divide one, each rank hears a few numbers from every other. */

enum { BYTES_TO_SPLIT = 16 };

BLOCKING(Comm_split, TO_ALL, 0, BYTES_TO_SPLIT * c->size,
         (MPI_Comm comm, int colour, int order, MPI_Comm *made), (comm, colour, order, made))
BLOCKING(Comm_split_type, TO_ALL, 0, BYTES_TO_SPLIT * c->size,
         (MPI_Comm comm, int type, int order, MPI_Info info, MPI_Comm *made),
         (comm, type, order, info, made))
BLOCKING(Comm_create, TO_ALL, 0, BYTES_TO_SPLIT * c->size,
         (MPI_Comm comm, MPI_Group group, MPI_Comm *made), (comm, group, made))

int MPI_Comm_create_group(MPI_Comm comm, MPI_Group group, int tag, MPI_Comm *made) {
    enter();
    int code = PMPI_Comm_create_group(comm, group, tag, made);
    if (*made != MPI_COMM_NULL) MPI_Barrier(*made);
    return leave(code);
}

/* A copy has the same members, and so needs an id of its own. The number that is mixed in must not
 * be a rank's, or the second copy of the ranks {0, 1} would have the id of {0, 1, 2}. */
int MPI_Comm_dup(MPI_Comm comm, MPI_Comm *copy) {
    enter();
    MPI_Barrier(comm);
    int code = PMPI_Comm_dup(comm, copy);
    Comm *original = about(comm);
    original->copies++;
    about(*copy)->id = mixed(original->id, (uint64_t)INT32_MAX + original->copies);
    return leave(code);
}

/* ---- Windows pass data that no event shows, so the replay refuses a program that has one. */

BLOCKING(Win_allocate_shared, UNKNOWN, 0, 0,
         (MPI_Aint size, int unit, MPI_Info info, MPI_Comm comm, void *base, MPI_Win *window),
         (size, unit, info, comm, base, window))
BLOCKING(Win_allocate, UNKNOWN, 0, 0,
         (MPI_Aint size, int unit, MPI_Info info, MPI_Comm comm, void *base, MPI_Win *window),
         (size, unit, info, comm, base, window))
BLOCKING(Win_create, UNKNOWN, 0, 0,
         (void *base, MPI_Aint size, int unit, MPI_Info info, MPI_Comm comm, MPI_Win *window),
         (base, size, unit, info, comm, window))

/* ---- A mark, at which all ranks meet and each notes the peak of its memory so far. */

int MPI_Pcontrol(const int level, ...) {
    struct rusage usage;
    enter();
    MPI_Barrier(MPI_COMM_WORLD);
    getrusage(RUSAGE_SELF, &usage);
    record((Event){MARK, .tag = level, .bytes = 1024 * usage.ru_maxrss}, NULL);
    flush_records();
    return leave(MPI_SUCCESS);
}
