/* Catches the signals that ask for a checkpoint, and ends a process that cannot answer them.
 *
 * Python can do neither while one long call, such as a dense diagonalisation, holds the
 * interpreter. Plain C with no Python API, loaded by signals.py.
 */
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

static atomic_int requested, excused, watching;
static pthread_t watcher;
static struct {
    double deadline, patience;
    int status, speak;
} orders;

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void note(int number)
{
    (void)number;
    requested = 1;
}

static void leave(const char *why)
{
    if (orders.speak)
        dprintf(STDERR_FILENO, "parerg: stopped %s, inside a step that cannot be saved; the same "
                               "command continues from the last save\n", why);
    usleep(100000); /* The first exit makes the launcher kill the rank that speaks. */
    _exit(orders.status);
}

static void *watch(void *unused)
{
    double content = now(); /* the last moment at which no answer was owed */
    while (watching) {
        if (!requested || excused)
            content = now();
        if (now() - content > orders.patience)
            leave("on request");
        if (now() > orders.deadline)
            leave("at the time limit");
        usleep(20000);
    }
    return unused;
}

void catch_signal(int number)
{
    /* MPI and HDF5 do not repeat every interrupted call. */
    struct sigaction action = {.sa_handler = note, .sa_flags = SA_RESTART};
    sigemptyset(&action.sa_mask);
    sigaction(number, &action, NULL);
}

int stop_requested(void) { return requested; }

void excuse(int on) { excused = on; }

/* Exit with `status` in `seconds`, or `patience` after a signal. Gives 0 or an errno. */
int start_watching(double seconds, double patience, int status, int speak)
{
    orders.deadline = now() + seconds;
    orders.patience = patience;
    orders.status = status;
    orders.speak = speak;
    watching = 1;
    return pthread_create(&watcher, NULL, watch, NULL);
}

void stop_watching(void)
{
    watching = 0;
    pthread_join(watcher, NULL);
}
