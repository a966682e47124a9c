/* Large fronts: one energy at a time, through the BLAS. */
#include "selinv.h"

#define WIDTH 1
typedef double Real;

#include "number.h"

#define NAME(x) selinv_scalar_##x
#define TINY 8
#define UP_BLOCK 16
#define DOWN_BLOCK 32
/* A symmetric update wastes half of each diagonal block, and narrow products are slow. */
#define UPDATE_BLOCK(rows) ((rows) > 1000 ? 128 : (rows) > 300 ? 64 : 32)

INLINE Real larger(Real a, Real b) { return a > b ? a : b; }

INLINE Real is_negative(Real x) { return x < 0; }

INLINE int leading(View a) { return a.down == 1 ? a.across : a.down; }

static void subtract_product(Batch *batch, idx m, idx n, idx k, View C, View A, View B, int fresh) {
    if (!m || !n || batch->stopped) return;
    if (C.down != 1) {
        subtract_product(batch, n, m, k, transposed(C), transposed(B), transposed(A), fresh);
        return;
    }
    int rows = m, columns = n, depth = k, lda = leading(A), ldb = leading(B), ldc = leading(C);
    Complex minus_one = {-1, 0}, kept = {!fresh, 0};
    batch->blas.gemm(A.down == 1 ? "N" : "T", B.down == 1 ? "N" : "T", &rows, &columns, &depth,
                     &minus_one, (Complex *)A.at, &lda, (Complex *)B.at, &ldb, &kept,
                     (Complex *)C.at, &ldc);
    count_work(batch, (double)m * n * k);
}

static void divide(Batch *batch, idx m, idx n, View X, View L, int transpose) {
    if (!m || n < 2 || batch->stopped) return;
    int by_rows = X.down != 1, rows = by_rows ? n : m, columns = by_rows ? m : n;
    int ldl = leading(L), ldx = leading(X);
    Complex one = {1, 0};
    batch->blas.trsm(by_rows ? "L" : "R", "L", transpose != by_rows ? "T" : "N", "U", &rows, &columns,
                     &one, (Complex *)L.at, &ldl, (Complex *)X.at, &ldx);
}

#include "front.h"
#include "sweep.h"
