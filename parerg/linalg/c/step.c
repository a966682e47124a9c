/* One step of Chebyshev's recurrence, Y = A X - Y, for a CSR matrix A and row-major panels. */
#include "kernels.h"

#ifdef __SSE__
#include <xmmintrin.h>
#define FLUSH_TO_ZERO 0x8040 /* the front of a spreading vector underflows, which is slow */
#endif

#define AHEAD 64 /* entries: the row of X that is needed so much later is fetched meanwhile */
#define CACHED 64 /* rows of a few panels that fit into the first cache */

void column_dots(idx first, idx last, idx width, idx bytes, const void *X, idx count,
                 const void *const *others, double *sums); /* in dots.c */

/* A row of X and Y has `width` real numbers. With `parts` = 2 they are pairs of a real and an
 * imaginary part, as are the entries of A. */
typedef struct {
    idx rows, parts, width;
    const int32_t *indptr, *columns;
    const void *A, *X;
    void *Y;
    idx entries; /* of the whole matrix, of which these may be some rows */
} Step;

/* Define name(s, count, parts, c), which does `count` vectors of `bytes` in each row, from the real
 * number c on, for as long as they fit. It returns the first number that is left. */
#define SLAB(name, Real, bytes)                                                                    \
    static inline __attribute__((always_inline)) idx name(Step s, int count, int parts, idx c) {   \
        typedef Real Vector __attribute__((vector_size(bytes), aligned(4), may_alias));            \
        enum { LENGTH = (bytes) / sizeof(Real) };                                                  \
        const Real *A = s.A, *X = s.X;                                                             \
        idx last = s.entries - AHEAD;                                                              \
        for (; c + count * LENGTH <= s.width; c += count * LENGTH)                                 \
            for (idx i = 0, e = s.indptr[0]; i < s.rows; i++) {                                    \
                Vector sum[4], turned[4], *y = (Vector *)((Real *)s.Y + i * s.width + c);          \
                for (int q = 0; q < count; q++) sum[q] = -y[q], turned[q] = (Vector){0};           \
                for (idx end = s.indptr[i + 1]; e < end; e++) {                                    \
                    const Vector *x = (const Vector *)(X + s.columns[e] * s.width + c);            \
                    const Real *later = X + s.columns[e < last ? e + AHEAD : e] * s.width + c;     \
                    for (int l = 0; l < count * LENGTH; l += 64 / sizeof(Real))                    \
                        __builtin_prefetch(later + l);                                             \
                    for (int q = 0; q < count; q++) sum[q] += A[parts * e] * x[q];                 \
                    if (parts == 2)                                                                \
                        for (int q = 0; q < count; q++) turned[q] += A[2 * e + 1] * x[q];          \
                }                                                                                  \
                for (int q = 0; q < count; q++) {                                                  \
                    for (int l = 0; parts == 2 && l + 1 < LENGTH; l += 2)                          \
                        sum[q][l] -= turned[q][l + 1], sum[q][l + 1] += turned[q][l];              \
                    y[q] = sum[q];                                                                 \
                }                                                                                  \
            }                                                                                      \
        return c;                                                                                  \
    }

/* Define name(s), which takes the widest slabs first. Vectors of 64 bytes need AVX-512: compilers
 * split them badly for other processors. */
#define STEP(name, Real)                                                                           \
    SLAB(name##_64, Real, 64)                                                                      \
    SLAB(name##_32, Real, 32)                                                                      \
    SLAB(name##_pair, Real, 2 * sizeof(Real))                                                      \
    SLAB(name##_one, Real, sizeof(Real))                                                           \
    static inline __attribute__((always_inline)) void name##_slabs(Step s, int parts) {            \
        idx c = 0;                                                                                 \
        if (HAS_AVX512) c = name##_64(s, 2, parts, name##_64(s, 4, parts, c));                     \
        c = name##_32(s, 1, parts, name##_32(s, 2, parts, name##_32(s, 4, parts, c)));             \
        name##_one(s, 1, 1, name##_pair(s, 1, parts, c));                                          \
    }                                                                                              \
    VECTORISED static void name(Step s) { s.parts == 1 ? name##_slabs(s, 1) : name##_slabs(s, 2); }

STEP(in_single, float)
STEP(in_double, double)

/* The step for real numbers of so many `bytes`.
 *
 * If `count` is not 0, it adds the `column_dots` of the new Y and so many `others` to `dots`. That is
 * done for a few rows at a time, while they are still in the cache. */
void chebyshev_step(idx rows, const int32_t *indptr, const int32_t *columns, const void *A,
                    idx bytes, idx parts, idx width, const void *X, void *Y, idx count,
                    const void *const *others, double *dots) {
#ifdef __SSE__
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | FLUSH_TO_ZERO);
#endif
    for (idx first = 0, height = count ? CACHED : rows; first < rows; first += height) {
        idx last = first + height < rows ? first + height : rows;
        void *y = (char *)Y + first * width * bytes;
        (bytes == sizeof(float) ? in_single : in_double)(
            (Step){last - first, parts, width, indptr + first, columns, A, X, y, indptr[rows]});
        column_dots(first, last, width, bytes, Y, count, others, dots);
    }
#ifdef __SSE__
    _mm_setcsr(mode);
#endif
}
