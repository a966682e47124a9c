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
/* A tile of a product has eight sums in registers or more, which hide each other's latency. */
#define TILE_ROWS (ON_AXIS || AVX512 ? 4 : 2)
#define TILE_COLUMNS (AVX512 ? 4 : 2)
#define UPDATE_BLOCK TILE_COLUMNS

INLINE Real larger(Real a, Real b) {
    Mask first = a > b;
    return (Real)(((Mask)a & first) | ((Mask)b & ~first));
}

INLINE Real is_negative(Real x) { return (Real)((x < 0) & (Mask)((Real){0} + 1)); }

INLINE void tile(int m, int n, idx depth, View C, View A, View B, int fresh) {
    Number sum[TILE_COLUMNS][TILE_ROWS];
    UNROLLED for (int j = 0; j < n; j++)
        UNROLLED for (int i = 0; i < m; i++) sum[j][i] = fresh ? ZERO : AT(C, i, j);
    for (idx k = 0; k < depth; k++)
        UNROLLED for (int j = 0; j < n; j++)
            UNROLLED for (int i = 0; i < m; i++)
                sum[j][i] = less(sum[j][i], AT(A, i, k), AT(B, k, j));
    UNROLLED for (int j = 0; j < n; j++)
        UNROLLED for (int i = 0; i < m; i++) AT(C, i, j) = sum[j][i];
}

/* A strip of n columns. Each size of tile is compiled apart, to keep its sums in registers. */
INLINE void strip(idx m, int n, idx k, View C, View A, View B, int fresh) {
    idx i = 0;
    for (; i + TILE_ROWS <= m; i += TILE_ROWS)
        tile(TILE_ROWS, n, k, from(C, i, 0), from(A, i, 0), B, fresh);
    UNROLLED for (int rest = 1; rest < TILE_ROWS; rest++)
        if (m - i == rest) tile(rest, n, k, from(C, i, 0), from(A, i, 0), B, fresh);
}

/* With `lower`, each strip starts at the diagonal. */
VECTORISED static void product(idx m, idx n, idx k, const View *C, const View *A, const View *B,
                               int fresh, int lower) {
    for (idx j = 0; j < n; j += TILE_COLUMNS) {
        idx i = lower ? j : 0;
        UNROLLED for (int columns = 1; columns <= TILE_COLUMNS; columns++)
            if (least(n - j, TILE_COLUMNS) == columns)
                strip(m - i, columns, k, from(*C, i, j), from(*A, i, 0), from(*B, 0, j), fresh);
    }
}

INLINE void subtract_product(Batch *batch, idx m, idx n, idx k, View C, View A, View B, int fresh) {
    (void)batch;
    product(m, n, k, &C, &A, &B, fresh, 0);
}

INLINE void subtract_lower(Batch *batch, idx m, idx n, idx k, View C, View A, View B) {
    (void)batch;
    product(m, n, k, &C, &A, &B, 0, 1);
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
