/* Embeds Python in the host, and leaves the host's process as it found it.

   Python starts at the first call and is never finalised: that would have to happen before the
   host's MPI_Finalize, of which we do not hear. */
#define _GNU_SOURCE
#include <Python.h>

#include <dlfcn.h>
#include <fenv.h>
#include <signal.h>
#include <stdarg.h>
#include <unistd.h>

#include "bridge.h"
#include "installation.h" /* PYTHON, LIBPYTHON and PACKAGES: the paths at the time of the build */

#define REBUILD "run `parerg library` again"

/* The seconds for which a rank with an error leaves it to the first rank to speak and abort. */
enum { PATIENCE = 5 };

static int (*dispatch)(const char *, const char *, const void *const *); /* set by Python */
static int mpi_is_ours;

static int world_rank(void) {
    int rank = 0;
    if (mpi_is_ours) {
        MPI_Comm_rank(MPI_COMM_WORLD, &rank);
        return rank;
    }
    const char *variables[] = {"OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID"};
    for (size_t k = 0; k < sizeof variables / sizeof *variables; k++)
        if (getenv(variables[k])) return atoi(getenv(variables[k]));
    return 0;
}

/* Print `message` and end the whole job. `rank` is this process's among those that are likely to
   have the same error, or negative for its rank in the world. */
static _Noreturn void stop(const char *message, int rank) {
    if ((rank < 0 ? world_rank() : rank) > 0) sleep(PATIENCE);
    fprintf(stderr, "parerg: %s\n", message);
    fflush(NULL);
    usleep(50000); /* for the launcher to pass the line on */
    if (mpi_is_ours) MPI_Abort(MPI_COMM_WORLD, 1);
    _exit(1);
}

static _Noreturn void fail(const char *format, ...) {
    char message[2048];
    va_list values;
    va_start(values, format);
    vsnprintf(message, sizeof message, format, values);
    va_end(values);
    stop(message, -1);
}

static const char *file_of(void *symbol) {
    Dl_info found;
    return dladdr(symbol, &found) && found.dli_fname ? found.dli_fname : "an unknown file";
}

/* Stop unless MPI is running, and is the one with which this file was compiled. The handles of one
   MPI mean nothing to another, so no call that takes a handle may come before this check. */
static void check_mpi(void) {
    void *self = dlopen(file_of((void *)stop), RTLD_LAZY | RTLD_NOLOAD);
    void *ours = self ? dlsym(self, "PMPI_Get_library_version") : NULL;
    void *hosts = dlsym(RTLD_DEFAULT, "PMPI_Get_library_version");
    if (ours && hosts && ours != hosts)
        fail("the program uses the MPI of %s, but libparerg was built with %s: build both, and "
             "mpi4py and PETSc, with one MPI", file_of(hosts), file_of(ours));
    int started, finished;
    MPI_Initialized(&started);
    MPI_Finalized(&finished);
    if (!started || finished) fail("the library must be called between MPI_Init and MPI_Finalize");
    mpi_is_ours = 1;
}

/* libpython is opened here and not linked, so that we can say what to do if it is gone. Python's
   extension modules need its symbols to be global, however the host has opened us. */
static void *python;
#define PY(function) ((__typeof__(&function))dlsym(python, #function))

static void check_status(PyStatus status) {
    if (PY(PyStatus_Exception)(status))
        fail("%s cannot start: %s; unset PYTHONHOME, or " REBUILD, PYTHON,
             status.err_msg ? status.err_msg : "it exits");
}

static void start_interpreter(void) {
    if (access(PYTHON, X_OK))
        fail("the Python environment of %s has moved or is not on this node: " REBUILD, PYTHON);
    if (!(python = dlopen(LIBPYTHON, RTLD_NOW | RTLD_GLOBAL)))
        fail("Python has moved or changed (%s): " REBUILD, dlerror());

    PyPreConfig early;
    PY(PyPreConfig_InitPythonConfig)(&early);
    early.configure_locale = 0;
    early.utf8_mode = 1;
    check_status(PY(Py_PreInitialize)(&early));

    PyConfig config;
    PY(PyConfig_InitPythonConfig)(&config);
    config.install_signal_handlers = config.configure_c_stdio = config.faulthandler = 0;
    /* Python finds its virtual environment from the name of its program. */
    check_status(PY(PyConfig_SetBytesString)(&config, &config.program_name, PYTHON));
    check_status(PY(Py_InitializeFromConfig)(&config));
    PY(PyConfig_Clear)(&config);
    PY(PyEval_SaveThread)(); /* Each call takes the interpreter's lock for itself. */
}

static const char CONNECT[] =
    "def _parerg_connect(slot, stop, packages):\n"
    "    import ctypes, os, signal, sys\n"
    "    stop = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int)(stop)\n"
    "    try:\n"
    "        sys.path.append(os.fsdecode(ctypes.string_at(packages)))\n"
    "        from parerg.library.start import connect\n"
    "        connect(slot, stop)\n"
    "    except BaseException as error:\n"
    "        cause = ' '.join(str(error).split())\n"
    "        line = f'the environment of {sys.executable} cannot run parerg: {cause}'\n"
    "        stop(os.fsencode(line), -1)\n"
    "_parerg_connect(%zu, %zu, %zu)\n"
    "del _parerg_connect\n";

static void start(void) {
    check_mpi();
    /* Python's module `signal` takes SIGINT when it is first imported, whatever the settings. */
    struct sigaction actions[NSIG];
    int known[NSIG];
    for (int k = 1; k < NSIG; k++) known[k] = !sigaction(k, NULL, &actions[k]);

    python = RTLD_DEFAULT;
    if (!(PY(Py_IsInitialized) && PY(Py_IsInitialized)())) start_interpreter();
    char code[sizeof CONNECT + 64];
    snprintf(code, sizeof code, CONNECT, (size_t)&dispatch, (size_t)stop, (size_t)PACKAGES);
    PyGILState_STATE lock = PY(PyGILState_Ensure)();
    PY(PyRun_SimpleStringFlags)(code, NULL);
    PY(PyGILState_Release)(lock);
    if (!dispatch) fail("%s cannot import ctypes", PYTHON);

    for (int k = 1; k < NSIG; k++)
        if (known[k]) sigaction(k, &actions[k], NULL);
}

int parerg_bridge_call(const char *name, const char *types, const void *const *arguments) {
    /* NumPy and LAPACK count on infinities, so the host's floating-point traps rest meanwhile. */
    fenv_t hosts;
    fegetenv(&hosts);
    fesetenv(FE_DFL_ENV);
    if (!dispatch) start();
    int status = dispatch(name, types, arguments);
    fesetenv(&hosts);
    return status;
}

int parerg_bridge_comm(MPI_Comm comm) {
    check_mpi();
    return MPI_Comm_c2f(comm);
}

void parerg_bridge_refuse(const char *name) {
    check_mpi();
    fail("%s is not served: parerg gives density matrices alone, through the calls that its "
         "manual lists (docs/library.md)", name);
}
