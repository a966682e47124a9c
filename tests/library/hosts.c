/* A C client of the three libraries. Its argument names a case, and without one it runs all that
   succeed. clients.py describes the files that it reads and writes. */
#define _GNU_SOURCE
#include <assert.h>
#include <c_pexsi_interface.h>
#include <complex.h>
#include <elsi.h>
#include <fenv.h>
#include <locale.h>
#include <parerg.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { N = 23 };
static const double ELECTRONS = 17.3, KT = 0.05;
static double complex matrices[2][3][2][N][N]; /* geometry, channel, H or S, column, row */
static int rank, ranks;
static FILE *out;

/* This rank's compressed columns, or rows if `by_rows`, with indices from `base`. */
static int count, entries, base, by_rows, lines[N], starts[N + 1], others[N * N];
static double H[N * N], S[N * N], rho[N * N], W[N * N], F[N * N];
static double complex cH[N * N], cS[N * N], crho[N * N], cW[N * N];
static char label[60];

/* Take every `stride`-th line from `first` up to `stop`. */
static void take(const char *name, int geometry, int step, int channel, int first, int stop,
                 int stride) {
    sprintf(label, "%s %d %d %d", name, geometry, step, channel);
    double complex(*pair)[N][N] = matrices[geometry - 1][channel - 1];
    count = entries = 0;
    starts[0] = base;
    for (int line = first; line < stop; line += stride) {
        for (int other = 0; other < N; other++) {
            int row = by_rows ? line : other, column = by_rows ? other : line;
            if (pair[0][column][row] == 0) continue;
            H[entries] = cH[entries] = (1 + 0.1 * step) * pair[0][column][row];
            S[entries] = cS[entries] = pair[1][column][row];
            others[entries++] = other + base;
        }
        lines[count++] = line + base;
        starts[count] = entries + base;
    }
}

static void take_consecutive(const char *name, int geometry, int step) {
    int share = N / ranks;
    base = 1, by_rows = 0;
    take(name, geometry, step, 1, rank * share, rank == ranks - 1 ? N : (rank + 1) * share, 1);
}

static void show(const char *name, double value) {
    fprintf(out, "%s %s 0 0 %.17g 0\n", label, name, value);
}

static void show_matrix(const char *name, const double *real, const double complex *values) {
    for (int j = 0; j < count; j++)
        for (int k = starts[j] - base; k < starts[j + 1] - base; k++) {
            int line = lines[j] - base + 1, other = others[k] - base + 1;
            double complex value = real ? real[k] : values[k];
            fprintf(out, "%s %s %d %d %.17g %.17g\n", label, name, by_rows ? line : other,
                    by_rows ? other : line, creal(value), cimag(value));
        }
}

static void show_numbers(parerg_handle solver) {
    const char *names[] = {"mu", "electrons", "band_energy", "free_energy", "error_estimate"};
    for (int k = 0; k < 5; k++) {
        double value;
        assert(!parerg_get(solver, names[k], &value));
        show(names[k], value);
    }
}

static parerg_handle new_solver(MPI_Comm comm) {
    parerg_handle solver;
    assert(!parerg_create(&solver, comm));
    assert(!parerg_set(solver, "mu", 0) && !parerg_set(solver, "electrons", ELECTRONS));
    assert(!parerg_set(solver, "kT", KT));
    base = 0, by_rows = 1;
    return solver;
}

static int put_real(parerg_handle solver) {
    return parerg_put_real(solver, 0, 1, N, count, lines, starts, others, H, S);
}

/* All ranks but the first solve, before that one has ever called the library. */
static void own_on_some_ranks(void) {
    MPI_Comm some;
    int first = ranks > 1;
    MPI_Comm_split(MPI_COMM_WORLD, rank >= first ? 0 : MPI_UNDEFINED, rank, &some);
    if (rank >= first) {
        parerg_handle solver = new_solver(some);
        MPI_Comm_free(&some);
        for (int step = 1; step <= 2; step++) {
            assert(!parerg_set_text(solver, "method", step == 1 ? "dense" : "poles"));
            take("own_some", 1, step, 1, rank - first, N, ranks - first);
            assert(!put_real(solver) && !parerg_solve(solver));
            assert(!parerg_get_real(solver, 0, rho, NULL));
            show_matrix("rho", rho, NULL);
            show_numbers(solver);
        }
        assert(!parerg_destroy(solver));
    }
    MPI_Barrier(MPI_COMM_WORLD);
}

/* Two k-points: all ranks share the first, and the last rank holds the second. */
static void own_with_channels(void) {
    parerg_handle solver = new_solver(MPI_COMM_WORLD);
    for (int geometry = 1; geometry <= 2; geometry++)
        for (int pass = 0; pass < 2; pass++) {
            for (int k = 2; k >= 1; k--) {
                if (k == 2 && rank < ranks - 1) continue;
                take("own_points", geometry, 1, k, k == 1 ? rank : 0, N, k == 1 ? ranks : 1);
                if (pass == 0) {
                    assert(!parerg_put_complex(solver, 10 * k, 0.5 * k - 0.25, N, count, lines,
                                               starts, others, cH, cS));
                } else {
                    assert(!parerg_get_complex(solver, 10 * k, crho, cW));
                    assert(parerg_get_real(solver, 10 * k, rho, W) == PARERG_BAD_INPUT);
                    show_matrix("rho", NULL, crho);
                    show_matrix("W", NULL, cW);
                    show_numbers(solver);
                }
            }
            if (pass == 0) assert(!parerg_solve(solver));
        }
    assert(!parerg_destroy(solver));
}

static void expect(parerg_handle solver, int status, const char *words) {
    int got = parerg_solve(solver);
    if (got != status || !strstr(parerg_message(solver), words)) {
        fprintf(stderr, "not '%s' but %d, '%s'\n", words, got, parerg_message(solver));
        abort();
    }
    assert(parerg_get_real(solver, 0, rho, W) == PARERG_BAD_INPUT);
}

/* Each fault is made on the last rank alone. All ranks hear of it, and the solver still works. */
static void own_with_faults(void) {
    parerg_handle solver = new_solver(MPI_COMM_WORLD);
    const char *causes[] = {"index 23 lies outside", "is given twice", "not Hermitian",
                            "not positive definite", "must be 0 or 1", "'Kt' is none of",
                            "do not rise", "not a finite number"};
    expect(solver, PARERG_BAD_INPUT, "no rank has given any matrices");
    for (int fault = 0; fault <= 8; fault++) {
        take("own_after_faults", 1, 1, 1, rank, N, ranks);
        if (rank == ranks - 1) {
            if (fault == 0) others[0] = N;
            if (fault == 1) others[0] = others[1];
            if (fault == 2) H[starts[2]] += 1;
            if (fault == 3)
                for (int k = 0; k < starts[1]; k++) S[k] = others[k] == lines[0] ? 1e-4 : S[k];
            if (fault == 4) starts[0] = 2;
            if (fault == 5) assert(parerg_set(solver, "Kt", 1) == PARERG_BAD_INPUT);
            if (fault == 6) starts[1] = starts[3];
            if (fault == 7) H[0] = __builtin_nan("");
        }
        put_real(solver);
        if (fault < 8) expect(solver, PARERG_BAD_INPUT, causes[fault]);
    }
    assert(!parerg_solve(solver) && !*parerg_message(solver));
    show_numbers(solver);
    assert(!parerg_destroy(solver));
}

/* Consecutive columns (1), or coordinates (3). `shift` is added to the diagonal of S. */
static void elsi(const char *name, int layout, int scheme, double shift) {
    static int columns[N * N];
    elsi_handle handle;
    double value;
    take_consecutive(name, 1, 1);
    for (int j = 0; j < count; j++)
        for (int k = starts[j] - 1; k < starts[j + 1] - 1; k++)
            if ((columns[k] = lines[j]) == others[k]) S[k] += shift;
    c_elsi_init(&handle, 1, 1, layout, N, ELECTRONS, N);
    c_elsi_set_mpi(handle, MPI_Comm_c2f(MPI_COMM_WORLD));
    c_elsi_set_mu_broaden_scheme(handle, scheme);
    c_elsi_set_mu_broaden_width(handle, KT);
    if (layout == 1) c_elsi_set_csc(handle, 0, entries, count, others, starts);
    if (layout == 3) c_elsi_set_coo(handle, 0, entries, others, columns);
    c_elsi_dm_real_sparse(handle, H, S, rho, &value);
    c_elsi_get_edm_real_sparse(handle, W);
    c_elsi_finalize(handle);
    show_matrix("rho", rho, NULL);
    show_matrix("W", W, NULL);
    show("band_energy", value);
}

/* A new plan in every step. Like ABACUS, it does not act on `info`. */
static void abacus(int geometry, int step, double factor) {
    PPEXSIOptions options;
    int info, counts;
    double mu, found, energy, trace, free_energy;
    take_consecutive("abacus", geometry, step);
    for (int k = 0; k < entries; k++) S[k] *= factor;
    PPEXSISetDefaultOptions(&options);
    options.temperature = KT;
    options.nPoints = 1;
    PPEXSIPlan plan = PPEXSIPlanInitialize(MPI_COMM_WORLD, 1, ranks, -1, &info);
    PPEXSILoadRealHSMatrix(plan, options, N, 0, entries, count, starts, others, H, 0, S, &info);
    PPEXSIDFTDriver2(plan, &options, ELECTRONS, &mu, &found, &counts, &info);
    assert((info == 0) == (factor > 0));
    PPEXSIRetrieveRealDFTMatrix(plan, rho, W, F, &energy, &trace, &free_energy, &info);
    PPEXSIPlanFinalize(plan, &info);
    show_matrix("rho", rho, NULL);
    show_matrix("W", W, NULL);
    show("mu", mu);
    show("electrons", found);
    show("free_energy", free_energy);
}

static void on_signal(int number) { (void)number; }

static void all_that_succeed(void) {
    struct sigaction before[NSIG] = {0}, after;
    signal(SIGTERM, on_signal);
    signal(SIGINT, SIG_DFL);
    for (int k = 1; k < NSIG; k++) sigaction(k, NULL, &before[k]);
    feclearexcept(FE_ALL_EXCEPT);
    feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
    int traps = fegetexcept();

    own_on_some_ranks();
    own_with_channels();
    own_with_faults();
    elsi("elsi_columns", 1, 2, 0);
    elsi("elsi_coordinates", 3, 4, 0);
    abacus(1, 1, 1);
    abacus(1, 2, 1);
    abacus(2, 1, 1);

    MPI_Errhandler handler;
    MPI_Comm_get_errhandler(MPI_COMM_WORLD, &handler);
    assert(handler == MPI_ERRORS_ARE_FATAL);
    assert(fegetexcept() == traps && !strcmp(setlocale(LC_ALL, NULL), "C"));
    for (int k = 1; k < NSIG; k++)
        assert(sigaction(k, NULL, &after) || after.sa_handler == before[k].sa_handler);
    fedisableexcept(FE_ALL_EXCEPT);

    char line[1000];
    FILE *maps = fopen("/proc/self/maps", "r");
    while (!getenv("PARERG_DUMP") && fgets(line, sizeof line, maps)) assert(!strstr(line, "h5py"));
}

/* Shows the resident memory, in pages, every 50 steps. The pattern changes every fifth step. */
static void many_steps(void) {
    for (int step = 0; step <= 550; step++) {
        long pages;
        abacus(1 + step / 5 % 2, step % 5, 1);
        FILE *status = fopen("/proc/self/statm", "r");
        if (step % 50 == 0 && fscanf(status, "%*d %ld", &pages) == 1 && rank == 0)
            printf("%ld\n", pages);
        fclose(status);
    }
}

int main(int argc, char **argv) {
    const char *which = argc > 1 ? argv[1] : "";
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    FILE *input = fopen("matrices.bin", "rb");
    assert(input && fread(matrices, sizeof matrices, 1, input) == 1);
    sprintf(label, "answers.%d", rank);
    out = fopen(label, "w");
    if (!*which) all_that_succeed();
    if (!strcmp(which, "elsi")) elsi("elsi_columns", 1, 2, 0);
    if (!strcmp(which, "points")) own_with_channels();
    if (!strcmp(which, "indefinite_elsi")) elsi("", 1, 1, -0.95);
    if (!strcmp(which, "indefinite_abacus")) abacus(1, 1, -1);
    if (!strcmp(which, "eigenvalues")) c_elsi_get_eval(NULL, rho);
    if (!strcmp(which, "many_steps")) many_steps();
    fclose(out);
    return MPI_Finalize();
}
