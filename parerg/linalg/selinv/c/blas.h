/* Large fronts: one energy at a time, through the BLAS. */
#include "large.h"

/* The multiplications of about a second, after which a signal has to be heard. */
#define LONGEST_PRODUCT 4e9

INLINE int leading(View a) { return a.down == 1 ? a.across : a.down; }

static void subtract_product(Batch *batch, idx m, idx n, idx k, View C, View A, View B, int fresh) {
    if (!m || !n || batch->stopped) return;
    double work = WEIGHT * m * n * k;
    if (C.down != 1) {
        subtract_product(batch, n, m, k, transposed(C), transposed(B), transposed(A), fresh);
    } else if (work > LONGEST_PRODUCT) {
        idx i = m > n ? m / 2 : 0, j = m > n ? 0 : n / 2;
        subtract_product(batch, i ? i : m, j ? j : n, k, C, A, B, fresh);
        subtract_product(batch, m - i, n - j, k, from(C, i, j), from(A, i, 0), from(B, 0, j),
                         fresh);
    } else {
        int rows = m, columns = n, depth = k, lda = leading(A), ldb = leading(B), ldc = leading(C);
        Number minus_one = spread(-1, 0), kept = spread(!fresh, 0);
        routines(batch)->gemm(A.down == 1 ? "N" : "T", B.down == 1 ? "N" : "T", &rows, &columns,
                              &depth, &minus_one, A.at, &lda, B.at, &ldb, &kept, C.at, &ldc);
        pass_time(batch, work);
    }
}

/* The BLAS gets few large products: all below the diagonal block, and then its halves. */
static void subtract_lower(Batch *batch, idx m, idx n, idx k, View C, View A, View B) {
    idx i = n > UPDATE_BLOCK ? n : 0, j = half(n, UPDATE_BLOCK / 2);
    subtract_product(batch, m - i, n, k, from(C, i, 0), from(A, i, 0), B, 0);
    if (!i) return;
    subtract_lower(batch, n, j, k, C, A, B);
    subtract_lower(batch, n - j, n - j, k, from(C, j, j), from(A, j, 0), from(B, 0, j));
}

static void divide(Batch *batch, idx m, idx n, View X, View L, int transpose) {
    if (!m || n < 2 || batch->stopped) return;
    int by_rows = X.down != 1, rows = by_rows ? n : m, columns = by_rows ? m : n;
    int ldl = leading(L), ldx = leading(X);
    Number one = spread(1, 0);
    routines(batch)->trsm(by_rows ? "L" : "R", "L", transpose != by_rows ? "T" : "N", "U", &rows,
                          &columns, &one, L.at, &ldl, X.at, &ldx);
}
