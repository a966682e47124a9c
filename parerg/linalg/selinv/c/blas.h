/* Large fronts: one energy at a time, through the BLAS. */
#include "selinv.h"

#define WIDTH 1
typedef double Real;

#include "number.h"

#define TINY 8
#define UP_BLOCK 16
#define DOWN_BLOCK 16
#define DIVIDE_BLOCK 16
#define UPDATE_BLOCK 32 /* A symmetric update wastes half of each diagonal block. */
/* The multiplications of about a second, after which a signal has to be heard. */
#define LONGEST_PRODUCT 4e9

INLINE Real larger(Real a, Real b) { return a > b ? a : b; }

INLINE Real is_negative(Real x) { return x < 0; }

INLINE int leading(View a) { return a.down == 1 ? a.across : a.down; }

INLINE const Blas *routines(const Batch *batch) { return ON_AXIS ? &batch->real : &batch->blas; }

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

static void divide(Batch *batch, idx m, idx n, View X, View L, int transpose) {
    if (!m || n < 2 || batch->stopped) return;
    int by_rows = X.down != 1, rows = by_rows ? n : m, columns = by_rows ? m : n;
    int ldl = leading(L), ldx = leading(X);
    Number one = spread(1, 0);
    routines(batch)->trsm(by_rows ? "L" : "R", "L", transpose != by_rows ? "T" : "N", "U", &rows,
                          &columns, &one, L.at, &ldl, X.at, &ldx);
}
