/* Solves (H - z S) X = B in place, with the factor that a sweep of one energy has kept.
 *
 * The entries of one row of X are contiguous. So the kernels see its transpose, with a row for each
 * vector, and L multiplies that from the right.
 */
#include "divide.h"

/* Below this many multiplications, products in blocks cost more than they save. */
#define FEW 2000

INLINE Number *row_of(const Vectors *v, idx row) { return (Number *)v->X + row * v->columns; }

/* y -= a x */
INLINE void subtract(idx n, Number a, const Number *restrict x, Number *restrict y) {
    for (idx c = 0; c < n; c++) y[c] = less(y[c], a, x[c]);
}

INLINE void scale(idx n, Number a, Number *x) {
    for (idx c = 0; c < n; c++) x[c] = times(a, x[c]);
}

/* The pivot rows become Q X, or Q* X for `sign` = -1. The transpose of A has Q's conjugate. */
INLINE void rotate_rows(const Fronts *tree, Shape front, const Vectors *v, double sign) {
    for (idx k = 0; tree->rotations && k + 1 < front.p; k++) {
        Rotation q = tree->rotations[front.rows[k]];
        if (!q.s.re && !q.s.im) continue;
        double re = sign * q.s.re, im = v->transposed ? -sign * q.s.im : sign * q.s.im;
        Number c = spread(q.c, 0), minus_s = spread(-re, -im), s_conjugate = spread(re, -im);
        Number *x = row_of(v, front.rows[k]), *y = x + v->columns;
        for (idx i = 0; i < v->columns; i++) {
            Number first = x[i], second = y[i];
            x[i] = less(times(c, first), s_conjugate, second);
            y[i] = less(times(c, second), minus_s, first);
        }
    }
}

/* The pivots' rows X = L_PP^-1 X, and Y = -L_BP X. A matrix product would copy L for one vector. */
INLINE void forward_in_blocks(Batch *batch, int p, int q, int n, View L, View X, View Y) {
    if (n > 1) {
        divide_by_halves(batch, n, p, X, L, 1);
        subtract_product(batch, n, q, p, Y, X, transposed(from(L, p, 0)), 1);
        return;
    }
    int m = p + q;
    Number minus_one = spread(-1, 0), zero = ZERO;
    routines(batch)->trsv("L", "N", "U", &p, L.at, &m, X.at, &n);
    routines(batch)->gemv("N", &q, &p, &minus_one, L.at + p, &m, X.at, &n, &zero, Y.at, &n);
}

/* X = L_PP^-T (X - L_BP^T Y) */
INLINE void backward_in_blocks(Batch *batch, int p, int q, int n, View L, View X, View Y) {
    if (n > 1) {
        subtract_product(batch, n, p, q, X, Y, from(L, p, 0), 0);
        divide_by_halves(batch, n, p, X, L, 0);
        return;
    }
    int m = p + q;
    Number minus_one = spread(-1, 0), one = spread(1, 0);
    routines(batch)->gemv("T", &q, &p, &minus_one, L.at + p, &m, Y.at, &n, &one, X.at, &n);
    routines(batch)->trsv("L", "T", "U", &p, L.at, &m, X.at, &n);
}

/* X = D^-1 L^-1 X, from the leaves upward. */
VECTORISED int NAME(forward)(const Fronts *tree, const Sweep *sweep, Batch *batch,
                             const Vectors *v) {
    idx n = v->columns;
    for (idx t = 0; t < sweep->count && !batch->stopped; t++) {
        Shape front = shape_of(tree, sweep->fronts[t]);
        View both[2], X = {row_of(v, front.rows[0]), 1, n}, Y = {v->scratch, 1, n};
        panels(tree, sweep, batch->sides, front, both);
        View L = both[v->transposed];
        rotate_rows(tree, front, v, -1);
        if (front.m * front.p * n > FEW) {
            forward_in_blocks(batch, front.p, front.q, n, L, X, Y);
            for (idx i = 0; i < front.q; i++) {
                Number *sum = row_of(v, front.rows[front.p + i]);
                for (idx c = 0; c < n; c++) sum[c] = plus(sum[c], Y.at[c + i * n]);
            }
        } else
            for (idx k = 0; k < front.p; k++)
                for (idx i = k + 1; i < front.m; i++)
                    subtract(n, AT(L, i, k), X.at + k * n, row_of(v, front.rows[i]));
        for (idx k = 0; k < front.p; k++) scale(n, AT(L, k, k), X.at + k * n);
        batch->work += WEIGHT * n * front.p * (front.m + front.q) / 2;
    }
    return batch->stopped ? STOPPED : DONE;
}

/* X = U^-1 X, from the roots downward. */
VECTORISED int NAME(backward)(const Fronts *tree, const Sweep *sweep, Batch *batch,
                              const Vectors *v) {
    idx n = v->columns;
    for (idx t = sweep->count - 1; t >= 0 && !batch->stopped; t--) {
        Shape front = shape_of(tree, sweep->fronts[t]);
        View both[2], X = {row_of(v, front.rows[0]), 1, n}, Y = {v->scratch, 1, n};
        panels(tree, sweep, batch->sides, front, both);
        View L = both[!v->transposed];
        for (idx k = 0; v->whiten && k < front.p; k++) {
            Complex inverse = in_lane(AT(L, k, k), 0);
            scale(n, spread(sqrt(hypot(inverse.re, inverse.im)), 0), X.at + k * n);
        }
        if (front.m * front.p * n > FEW) {
            for (idx i = 0; i < front.q; i++)
                memcpy(Y.at + i * n, row_of(v, front.rows[front.p + i]), n * sizeof(Number));
            backward_in_blocks(batch, front.p, front.q, n, L, X, Y);
        } else
            for (idx k = front.p - 1; k >= 0; k--)
                for (idx i = k + 1; i < front.m; i++)
                    subtract(n, AT(L, i, k), row_of(v, front.rows[i]), X.at + k * n);
        rotate_rows(tree, front, v, 1);
        batch->work += WEIGHT * n * front.p * (front.m + front.q) / 2;
    }
    return batch->stopped ? STOPPED : DONE;
}
