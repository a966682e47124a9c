/* Multifrontal elimination and selected inversion of A = H - z S: the types that Python fills.
 *
 * ../native.py mirrors each structure field by field, and checks their sizes when it loads.
 *
 * A front is a dense m x m block of A. Its first p rows, the pivots, are eliminated, which leaves
 * the effective Hamiltonian of the other q = m - p, the boundary, to be added to its parent.
 * For real H and S, A is complex symmetric, and only one triangle ("side") is computed.
 */
#ifndef PARERG_SELINV_H
#define PARERG_SELINV_H

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define LANES 4 /* the energies that a small front treats at once: one AVX register of doubles */

#ifndef AVX512
#define AVX512 0
#endif
#if defined(__x86_64__) && defined(__GNUC__)
#define WITH_AVX512 1
#endif

/* A file that sets AVX512 is compiled for those instructions, and Python calls it only where they
 * exist. For the others the loader picks AVX with fused multiplication where there is one. */
#if AVX512 && WITH_AVX512
#define VECTORISED __attribute__((target("avx512f,avx512vl,avx512dq,fma")))
#define INLINE static inline __attribute__((always_inline)) VECTORISED
#else
#define INLINE static inline __attribute__((always_inline))
/* Clang refuses to pass a vector from such a clone to an inlined function. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__has_attribute) && !defined(__clang__)
#if __has_attribute(target_clones)
#define VECTORISED __attribute__((target_clones("fma", "default")))
#endif
#endif
#endif
#ifndef VECTORISED
#define VECTORISED
#endif

#define UNROLLED _Pragma("GCC unroll 12")

#define PACKING (1 << 18) /* the doubles into which packed.h copies the factors of a product */

/* Couplings across a large region decay exponentially, into the subnormal numbers on which x86
 * processors are up to a hundred times slower. The sweeps take them for zero. */
#ifdef __SSE2__
#include <xmmintrin.h>
static inline unsigned flush_to_zero(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | _MM_FLUSH_ZERO_ON);
    return mode;
}
static inline void restore_mode(unsigned mode) { _mm_setcsr(mode); }
#else
static inline unsigned flush_to_zero(void) { return 0; }
static inline void restore_mode(unsigned mode) { (void)mode; }
#endif

typedef int64_t idx;

typedef struct {
    double re, im;
} Complex;

/* A symmetric pattern with sorted columns and a full diagonal. Row `order[k]` is eliminated k-th,
 * and `position` is the inverse of `order`. A rank may take n of the rows only. Their neighbours
 * among the others, the halo, then have the positions from n up to n + `halo`. */
typedef struct {
    idx n, halo;
    idx *indptr;
    int32_t *indices, *order, *position;
} Graph;

/* A 2 x 2 pivot, as the unitary [c, -s*; s, c] that turns it into two 1 x 1 pivots. It belongs to
 * the first of two consecutive rows, and s = 0 means that there is none. */
typedef struct {
    double c;
    Complex s;
} Rotation;

/* The fronts that one rank knows, children before parents. A front's number is -1 for none. */
typedef struct {
    int32_t *pivots, *size; /* p and m */
    int32_t *parent, *child, *sibling;
    idx *row_start;
    int32_t *rows;  /* each front's rows, in the order of elimination. Pivots are consecutive */
    int32_t *place; /* for a boundary row, its position in the parent */
    idx *entry_start;
    int32_t *entry_row, *entry_column; /* the entries of A in the pivot columns, row >= column */
    idx *panel;                        /* where a front's part of the factor starts */
    idx *up_slot, *down_slot;          /* where the front itself lies on the stack */
    uint8_t *is_handed;  /* whether its boundary block is handed to another sweep */
    idx *block;          /* where in `blocks`, for all lanes, or ~k for one lane in `sent[k]` */
    Rotation *rotations; /* for each row, or NULL */
} Fronts;

/* Where the fronts that one rank knows lie in the order of elimination. Of another rank's subtree
 * it knows the root alone, and of that root only the boundary. */
typedef struct {
    idx count;
    int32_t *first;   /* the position of each front's first pivot */
    int32_t *covered; /* the same, or for such a root the first position in its subtree */
    int32_t *row;     /* the rank's own number for that pivot, or -1 for such a root */
    int32_t *labels;  /* for each of the rank's rows: the row of the matrix, */
    uint8_t *wanted;  /* whether the rank needs the entries in that column, */
    idx *next_entry;  /* and room for where they lie */
} Part;

/* The routines of one precision. */
typedef struct {
    void (*gemm)(char *, char *, int *, int *, int *, void *, void *, int *, void *, int *, void *,
                 void *, int *);
    void (*trsm)(char *, char *, char *, char *, int *, int *, void *, void *, int *, void *,
                 int *);
    void (*gemv)(char *, int *, int *, void *, void *, int *, void *, int *, void *, void *, int *);
    void (*trsv)(char *, char *, char *, int *, void *, int *, void *, int *);
} Blas;

/* Up to LANES energies, and all that is summed for them. */
typedef struct {
    idx sides;     /* 1 for real H and S, 2 for complex ones */
    double *H, *S; /* at the entries */
    Complex *sigma; /* entries x sides x LANES, or NULL: a self-energy that is added to H */
    Complex z[LANES];

    idx logarithms;          /* whether `log_det` is wanted */
    idx hermitian;           /* whether A is, with two sides: z is real, and there is no sigma */
    double negative[LANES];  /* the pivots whose real part is negative */
    double growth[LANES];    /* the largest square of a term that was subtracted from A */
    Complex log_det[LANES];

    idx functions, entries;
    Complex *weights;     /* functions x LANES */
    double *sums;         /* functions x entries: the Hermitian part of sum_j weights[j] G(z_j) */
    Complex *G;           /* entries x sides x LANES, or NULL: G itself */
    double *diagonal;     /* rows x 2 x LANES: the real and imaginary parts of (A G)_ii */
    Complex trace[LANES]; /* Tr(G S) */

    void *stack;
    Complex *blocks;
    void **sent;
    double *packing;
    Blas blas, real;
    int (*progress)(void); /* called now and then. A result other than 0 stops the sweep */
    double work;           /* the complex multiplications that the algebra needs, for the log */
    double unreported;     /* about the work since the last call of `progress` */
    idx stopped;
} Batch;

/* A forest of fronts that is eliminated in one call, for all lanes or for one. */
typedef struct {
    idx count;
    int32_t *fronts;
    idx lane;
    idx keep;     /* whether the factor is kept. If not, it needs room for one panel only */
    idx again;    /* whether an earlier sweep has given all but the factor */
    void *factor; /* for each front and side m x p multipliers, with 1 / pivot on the diagonal */
} Sweep;

/* One rank's columns of a front of the top, for one energy. They lie at the start of the stack. */
typedef struct {
    idx front, lane;
    idx size, columns; /* m, and how many of the columns are this rank's */
    idx block;         /* the most columns that are updated at once */
    int32_t *local;    /* for each column of the front, its number among this rank's, or -1 */
    void *room;        /* for two square blocks, of `block` + 1 rows */
} Span;

enum { ADD, TAKE, GIVE }; /* what a front does with a boundary block */

/* The right sides of a solve, which become its solutions. Both arrays are real on the axis. */
typedef struct {
    idx columns;
    void *X;        /* rows x columns */
    void *scratch;  /* room for the rows of the largest front */
    idx transposed; /* solve with the transpose of A */
    idx whiten;     /* the backward sweep starts from |D|^(-1/2) X */
} Vectors;

enum { DONE, STOPPED, OUT_OF_MEMORY };

/* Multiplications for some 30 ms: rare enough to cost nothing, and often enough for a signal. */
#define REPORT_EVERY 1e8

INLINE void pass_time(Batch *batch, double work) {
    batch->unreported += work;
    if (batch->unreported > REPORT_EVERY && !batch->stopped) {
        batch->unreported = 0;
        batch->stopped = batch->progress();
    }
}

#endif
