/* Dot products of the columns of one row-major panel with those of several others. */
#include "kernels.h"

/* Rows that are summed in the panels' own precision. They stay in the cache for all the others. */
#define BLOCK 64
#define SLAB 32 /* columns whose sums stay in registers */

#define DOTS(name, Real)                                                                           \
    static inline __attribute__((always_inline)) void name##_slab(                                 \
        idx columns, idx rows, idx width, const Real *x, const Real *y, double *sums) {            \
        Real sum[SLAB] = {0};                                                                      \
        for (idx i = 0; i < rows; i++)                                                             \
            for (idx c = 0; c < columns; c++) sum[c] += x[i * width + c] * y[i * width + c];       \
        for (idx c = 0; c < columns; c++) sums[c] += sum[c];                                       \
    }                                                                                              \
    VECTORISED static void name(idx first, idx last, idx width, const Real *X, idx count,          \
                                const void *const *others, double *sums) {                         \
        for (; first < last; first += BLOCK)                                                       \
            for (idx j = 0; j < count; j++) {                                                      \
                const Real *x = X + first * width, *y = (const Real *)others[j] + first * width;   \
                idx height = last - first < BLOCK ? last - first : BLOCK, c = 0;                   \
                for (; c + SLAB <= width; c += SLAB)                                               \
                    name##_slab(SLAB, height, width, x + c, y + c, sums + j * width + c);          \
                if (c < width)                                                                     \
                    name##_slab(width - c, height, width, x + c, y + c, sums + j * width + c);     \
            }                                                                                      \
    }

DOTS(dots_in_single, float)
DOTS(dots_in_double, double)

/* sums[j][c] += sum_i X[i][c] others[j][i][c] over the rows from `first` up to `last`, for real
 * numbers of so many `bytes`. */
void column_dots(idx first, idx last, idx width, idx bytes, const void *X, idx count,
                 const void *const *others, double *sums) {
    if (bytes == sizeof(float))
        dots_in_single(first, last, width, X, count, others, sums);
    else
        dots_in_double(first, last, width, X, count, others, sums);
}
