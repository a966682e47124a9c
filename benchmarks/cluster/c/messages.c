/* Sends and receives. A send is recorded when it starts, and a receive when it is complete. */
#include "trace.h"

#include <stdlib.h>
#include <string.h>

/* A request that causes an event later: an ISEND when it is started, or a RECV or COLLECTED when
 * it completes. A `persistent` one can be started again, and is `active` until it completes. */
typedef struct Pending {
    MPI_Request request;
    Kind kind;
    Comm *comm;
    int peer, tag;
    int64_t bytes, post;
    bool persistent, active;
    struct Pending *next; /* in the same bucket of the table */
} Pending;

enum { BUCKETS = 1 << 16 };
static Pending *table[BUCKETS];

/* Return the link that points to the request's entry, or the null link at which it would go. */
static Pending **link_to(MPI_Request request) {
    Pending **link = &table[mixed(0, (uintptr_t)request) % BUCKETS];
    while (*link && (*link)->request != request) link = &(*link)->next;
    return link;
}

static void forget(MPI_Request request) {
    Pending **link = link_to(request), *entry = *link;
    if (!entry) return;
    *link = entry->next;
    free(entry);
}

static void remember(Pending pending) {
    forget(pending.request);
    Pending *entry = malloc(sizeof pending);
    *entry = pending;
    *link_to(pending.request) = entry;
}

void await_collective(MPI_Request request, Comm *comm, int64_t post) {
    remember((Pending){request, COLLECTED, comm, .post = post, .active = true});
}

static void sent(Kind kind, Comm *comm, int peer, int tag, int64_t bytes) {
    if (peer != MPI_PROC_NULL) record((Event){kind, comm->world[peer], tag, .bytes = bytes}, comm);
}

static void received(Comm *comm, MPI_Status *status, int64_t post) {
    int cancelled;
    PMPI_Test_cancelled(status, &cancelled);
    if (cancelled || status->MPI_SOURCE < 0) return;
    record((Event){RECV, comm->world[status->MPI_SOURCE], status->MPI_TAG, .post = post}, comm);
}

static void completed(MPI_Request request, MPI_Status *status) {
    Pending *entry = *link_to(request);
    if (!entry || !entry->active) return;
    if (entry->kind == RECV) received(entry->comm, status, entry->post);
    if (entry->kind == COLLECTED) record((Event){COLLECTED, .post = entry->post}, entry->comm);
    entry->active = false;
    if (!entry->persistent) forget(request);
}

/* ---- Sends and receives */

#define MESSAGE int count, MPI_Datatype type, int peer, int tag, MPI_Comm comm
#define PASSED buffer, count, type, peer, tag, comm

/* The source and the tag of a message are needed even if the caller ignores its status. */
#define KEEP_STATUS        \
    MPI_Status own_status; \
    if (status == MPI_STATUS_IGNORE) status = &own_status

#define SENDS(Blocking, Immediate, Persistent)                                    \
    int MPI_##Blocking(const void *buffer, MESSAGE) {                             \
        enter();                                                                  \
        sent(SEND, about(comm), peer, tag, bytes_of(count, type));                \
        return leave(PMPI_##Blocking(PASSED));                                    \
    }                                                                             \
    int MPI_##Immediate(const void *buffer, MESSAGE, MPI_Request *request) {      \
        enter();                                                                  \
        sent(ISEND, about(comm), peer, tag, bytes_of(count, type));               \
        return leave(PMPI_##Immediate(PASSED, request));                          \
    }                                                                             \
    int MPI_##Persistent(const void *buffer, MESSAGE, MPI_Request *request) {     \
        int code = PMPI_##Persistent(PASSED, request);                            \
        remember((Pending){*request, ISEND, about(comm), peer, tag,               \
                           .bytes = bytes_of(count, type), .persistent = true});  \
        return code;                                                              \
    }

SENDS(Send, Isend, Send_init)
SENDS(Ssend, Issend, Ssend_init)
SENDS(Rsend, Irsend, Rsend_init)
SENDS(Bsend, Ibsend, Bsend_init)

int MPI_Recv(void *buffer, MESSAGE, MPI_Status *status) {
    KEEP_STATUS;
    enter();
    int code = PMPI_Recv(PASSED, status);
    received(about(comm), status, next_post());
    return leave(code);
}

int MPI_Irecv(void *buffer, MESSAGE, MPI_Request *request) {
    enter();
    int code = PMPI_Irecv(PASSED, request);
    remember((Pending){*request, RECV, about(comm), .post = next_post(), .active = true});
    return leave(code);
}

int MPI_Recv_init(void *buffer, MESSAGE, MPI_Request *request) {
    int code = PMPI_Recv_init(PASSED, request);
    remember((Pending){*request, RECV, about(comm), .persistent = true});
    return code;
}

int MPI_Startall(int n, MPI_Request requests[]) {
    enter();
    for (int i = 0; i < n; i++) {
        Pending *entry = *link_to(requests[i]);
        if (!entry) continue;
        entry->active = true;
        entry->post = next_post();
        if (entry->kind == ISEND) sent(ISEND, entry->comm, entry->peer, entry->tag, entry->bytes);
    }
    return leave(PMPI_Startall(n, requests));
}

int MPI_Start(MPI_Request *request) { return MPI_Startall(1, request); }

int MPI_Request_free(MPI_Request *request) {
    forget(*request);
    return PMPI_Request_free(request);
}

int MPI_Sendrecv(const void *out, int count, MPI_Datatype type, int peer, int tag, void *in,
                 int in_count, MPI_Datatype in_type, int source, int in_tag, MPI_Comm comm,
                 MPI_Status *status) {
    KEEP_STATUS;
    enter();
    sent(ISEND, about(comm), peer, tag, bytes_of(count, type));
    int code = PMPI_Sendrecv(out, count, type, peer, tag, in, in_count, in_type, source, in_tag,
                             comm, status);
    received(about(comm), status, next_post());
    return leave(code);
}

int MPI_Sendrecv_replace(void *buffer, int count, MPI_Datatype type, int peer, int tag, int source,
                         int in_tag, MPI_Comm comm, MPI_Status *status) {
    KEEP_STATUS;
    enter();
    sent(ISEND, about(comm), peer, tag, bytes_of(count, type));
    int code = PMPI_Sendrecv_replace(buffer, count, type, peer, tag, source, in_tag, comm, status);
    received(about(comm), status, next_post());
    return leave(code);
}

/* ---- Probes. One that takes the message out of the queue counts as its receive. */

int MPI_Probe(int peer, int tag, MPI_Comm comm, MPI_Status *status) {
    enter();
    return leave(PMPI_Probe(peer, tag, comm, status));
}

int MPI_Iprobe(int peer, int tag, MPI_Comm comm, int *found, MPI_Status *status) {
    enter_poll();
    int code = PMPI_Iprobe(peer, tag, comm, found, status);
    return leave_poll(code, *found);
}

int MPI_Mprobe(int peer, int tag, MPI_Comm comm, MPI_Message *message, MPI_Status *status) {
    KEEP_STATUS;
    enter();
    int code = PMPI_Mprobe(peer, tag, comm, message, status);
    received(about(comm), status, next_post());
    return leave(code);
}

int MPI_Improbe(int peer, int tag, MPI_Comm comm, int *found, MPI_Message *message,
                MPI_Status *status) {
    KEEP_STATUS;
    enter_poll();
    int code = PMPI_Improbe(peer, tag, comm, found, message, status);
    if (*found) received(about(comm), status, next_post());
    return leave_poll(code, *found);
}

int MPI_Mrecv(void *buffer, int count, MPI_Datatype type, MPI_Message *message,
              MPI_Status *status) {
    enter();
    return leave(PMPI_Mrecv(buffer, count, type, message, status));
}

/* ---- Waits and tests */

/* The body of a function that completes some of its `n` `requests`, and fills up to `slots` of its
 * `statuses`. After the `call`, `done` requests have ended: those at the indices `which`, or the
 * first ones if that is null. MPI overwrites a request that has ended, hence the copy. */
#define COMPLETE(entry, n, slots, call, done, which)                      \
    MPI_Request before[n + 1];                                            \
    MPI_Status own_statuses[slots + 1];                                   \
    if (statuses == MPI_STATUSES_IGNORE) statuses = own_statuses;         \
    entry();                                                              \
    memcpy(before, requests, n * sizeof *requests);                       \
    int code = call;                                                      \
    int ended = done, *at = which;                                        \
    for (int i = 0; i < ended; i++)                                       \
        completed(before[at ? at[i] : i], &statuses[i]);                  \
    return leave_poll(code, ended > 0)

int MPI_Wait(MPI_Request *requests, MPI_Status *statuses) {
    COMPLETE(enter, 1, 1, PMPI_Wait(requests, statuses), 1, NULL);
}

int MPI_Test(MPI_Request *requests, int *flag, MPI_Status *statuses) {
    bool was_open = *requests != MPI_REQUEST_NULL;
    COMPLETE(enter_poll, 1, 1, PMPI_Test(requests, flag, statuses), *flag && was_open, NULL);
}

int MPI_Waitall(int n, MPI_Request requests[], MPI_Status *statuses) {
    COMPLETE(enter, n, n, PMPI_Waitall(n, requests, statuses), n, NULL);
}

int MPI_Testall(int n, MPI_Request requests[], int *flag, MPI_Status *statuses) {
    COMPLETE(enter_poll, n, n, PMPI_Testall(n, requests, flag, statuses), *flag ? n : 0, NULL);
}

int MPI_Waitany(int n, MPI_Request requests[], int *index, MPI_Status *statuses) {
    COMPLETE(enter, n, 1, PMPI_Waitany(n, requests, index, statuses), *index != MPI_UNDEFINED,
             index);
}

int MPI_Testany(int n, MPI_Request requests[], int *index, int *flag, MPI_Status *statuses) {
    COMPLETE(enter_poll, n, 1, PMPI_Testany(n, requests, index, flag, statuses),
             *flag && *index != MPI_UNDEFINED, index);
}

int MPI_Waitsome(int n, MPI_Request requests[], int *count, int indices[], MPI_Status *statuses) {
    COMPLETE(enter, n, n, PMPI_Waitsome(n, requests, count, indices, statuses), *count, indices);
}

int MPI_Testsome(int n, MPI_Request requests[], int *count, int indices[], MPI_Status *statuses) {
    COMPLETE(enter_poll, n, n, PMPI_Testsome(n, requests, count, indices, statuses), *count,
             indices);
}
