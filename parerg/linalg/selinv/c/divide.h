/* Division by a triangle of any size, which invert.h and solve.h share. */
#pragma once

/* X = X L^-1, or X L^-T, for m rows and any number n of columns. */
VECTORISED static void divide_by_halves(Batch *batch, idx m, idx n, View X, View L, int transpose) {
    if (n <= DIVIDE_BLOCK) {
        divide(batch, m, n, X, L, transpose);
        return;
    }
    idx k = half(n, DIVIDE_BLOCK);
    View later = from(X, 0, k), below = from(L, k, 0);
    if (transpose) {
        divide_by_halves(batch, m, k, X, L, 1);
        subtract_product(batch, m, n - k, k, later, X, transposed(below), 0);
    }
    divide_by_halves(batch, m, n - k, later, from(L, k, k), transpose);
    if (!transpose) {
        subtract_product(batch, m, k, n - k, X, later, below, 0);
        divide_by_halves(batch, m, k, X, L, 0);
    }
}
