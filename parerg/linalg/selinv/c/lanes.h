/* Small fronts: one energy in each lane of a vector register, and no call to the BLAS. */
#include "selinv.h"

#define WIDTH LANES
typedef double Real __attribute__((vector_size(8 * LANES), may_alias));
typedef int64_t Mask __attribute__((vector_size(8 * LANES)));

#include "number.h"

#define TINY 8
#define UP_BLOCK 4
#define DOWN_BLOCK 4
#define DIVIDE_BLOCK 4
/* A tile of a product has eight sums in registers, which hide the latency of each other. */
#define TILE_ROWS (ON_AXIS ? 4 : 2)
#define UPDATE_BLOCK 2

INLINE Real larger(Real a, Real b) {
    Mask first = a > b;
    return (Real)(((Mask)a & first) | ((Mask)b & ~first));
}

INLINE Real is_negative(Real x) { return (Real)((x < 0) & (Mask)((Real){0} + 1)); }

INLINE void tile(int m, int n, idx depth, View C, View A, View B, int fresh) {
    Number sum[2][TILE_ROWS];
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
    (void)batch;
    idx i = 0;
    for (; i + TILE_ROWS <= m; i += TILE_ROWS)
        tile_row(TILE_ROWS, n, k, from(C, i, 0), from(A, i, 0), B, fresh);
    for (; i < m; i++) tile_row(1, n, k, from(C, i, 0), from(A, i, 0), B, fresh);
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
