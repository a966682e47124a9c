/* Small fronts: one energy in each lane of a vector register, and no call to the BLAS. */
#include "selinv.h"

#define WIDTH LANES
typedef double Real __attribute__((vector_size(8 * LANES), may_alias));
typedef int64_t Mask __attribute__((vector_size(8 * LANES)));

#include "number.h"

#define NAME(x) selinv_lanes_##x
#define TINY 8
#define UP_BLOCK 4
#define DOWN_BLOCK 4
#define UPDATE_BLOCK(rows) 2

INLINE Real larger(Real a, Real b) {
    Mask first = a > b;
    return (Real)(((Mask)a & first) | ((Mask)b & ~first));
}

INLINE Real is_negative(Real x) { return (Real)((x < 0) & (Mask)((Real){0} + 1)); }

/* A tile of C of at most 2 x 2 numbers, which stay in eight registers. */
INLINE void tile(int m, int n, idx depth, View C, View A, View B, int fresh) {
    Number sum[2][2];
    for (int j = 0; j < n; j++)
        for (int i = 0; i < m; i++) sum[j][i] = fresh ? ZERO : AT(C, i, j);
    for (idx k = 0; k < depth; k++)
        for (int j = 0; j < n; j++)
            for (int i = 0; i < m; i++) sum[j][i] = less(sum[j][i], AT(A, i, k), AT(B, k, j));
    for (int j = 0; j < n; j++)
        for (int i = 0; i < m; i++) AT(C, i, j) = sum[j][i];
}

INLINE void tile_row(int m, idx n, idx k, View C, View A, View B, int fresh) {
    for (idx j = 0; j + 1 < n; j += 2) tile(m, 2, k, from(C, 0, j), A, from(B, 0, j), fresh);
    if (n % 2) tile(m, 1, k, from(C, 0, n - 1), A, from(B, 0, n - 1), fresh);
}

INLINE void subtract_product(Batch *batch, idx m, idx n, idx k, View C, View A, View B, int fresh) {
    for (idx i = 0; i + 1 < m; i += 2) tile_row(2, n, k, from(C, i, 0), from(A, i, 0), B, fresh);
    if (m % 2) tile_row(1, n, k, from(C, m - 1, 0), from(A, m - 1, 0), B, fresh);
    batch->work += WIDTH * m * n * k;
}

INLINE void divide(Batch *batch, idx m, idx n, View X, View L, int transpose) {
    (void)batch;
    for (idx step = 1; step < n; step++) {
        idx k = transpose ? step : n - 1 - step;
        for (idx j = transpose ? 0 : k + 1; j < (transpose ? k : n); j++) {
            Number l = transpose ? AT(L, k, j) : AT(L, j, k);
            for (idx i = 0; i < m; i++) AT(X, i, k) = less(AT(X, i, k), AT(X, i, j), l);
        }
    }
}

#include "front.h"
#include "sweep.h"

/* For each lane, over the residuals r_i = (A G)_ii - 1 of the first `rows` rows: the sum's real
 * and imaginary part, the sum of squares and the largest square. It leaves zeros behind. */
VECTORISED void selinv_residuals(Number *diagonal, idx rows, double found[4][LANES]) {
    Real totals[4] = {{0}, {0}, {0}, {0}};
    for (idx i = 0; i < rows; i++) {
        Number r = {diagonal[i].re - 1, diagonal[i].im};
        diagonal[i] = ZERO;
        totals[0] += r.re, totals[1] += r.im, totals[2] += norm(r);
        totals[3] = larger(totals[3], norm(r));
    }
    memcpy(found, totals, sizeof totals);
}
