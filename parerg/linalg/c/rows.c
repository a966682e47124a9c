/* A sparse matrix in compressed rows, times a few vectors. */
#include "kernels.h"

/* `width` columns of one row of the product. For a constant width their sums stay in registers. */
static inline __attribute__((always_inline)) void sum_row(int width, idx entries,
                                                          const int32_t *columns, const double *A,
                                                          idx stride, const double *X, double *Y) {
    double sum[32] = {0};
    for (idx e = 0; e < entries; e++)
        for (int c = 0; c < width; c++) sum[c] += A[e] * X[columns[e] * stride + c];
    memcpy(Y, sum, width * sizeof *sum);
}

/* Y = A X, where the rows of X and Y have `width` contiguous entries. */
VECTORISED void rows_times(idx rows, const int32_t *indptr, const int32_t *columns, const double *A,
                           idx width, const double *X, double *Y) {
    for (idx i = 0; i < rows; i++, Y += width) {
        idx e = indptr[i], entries = indptr[i + 1] - e, c = 0;
#define TAKE(n) \
    for (; c + n <= width; c += n) sum_row(n, entries, columns + e, A + e, width, X + c, Y + c);
        TAKE(32) TAKE(16) TAKE(8) TAKE(4) TAKE(2) TAKE(1)
    }
}
