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

INLINE View pivot_rows(Shape front, const Vectors *v) {
    return (View){row_of(v, front.rows[0]), 1, v->columns};
}

/* X_P = L_PP^-1 X_P, `forward`, or else L_PP^-T X_P. A matrix product would copy L for one vector.
 */
INLINE void divide_rows_by(Batch *batch, Shape front, const Vectors *v, View L, int forward) {
    int p = front.p, m = front.m, n = v->columns;
    View X = pivot_rows(front, v);
    if (n > 1)
        divide_by_halves(batch, n, p, X, L, forward);
    else
        routines(batch)->trsv("L", forward ? "N" : "T", "U", &p, L.at, &m, X.at, &n);
}

/* X_I -= L_IP X_P, for the rows I = i0..i1 of the boundary. */
INLINE void push(Batch *batch, Shape front, const Vectors *v, View L, idx i0, idx i1) {
    int p = front.p, q = i1 - i0, m = front.m, n = v->columns;
    View X = pivot_rows(front, v), Y = {v->scratch, 1, n};
    Number minus_one = spread(-1, 0), zero = ZERO;
    if (n > 1)
        subtract_product(batch, n, q, p, Y, X, transposed(from(L, i0, 0)), 1);
    else
        routines(batch)->gemv("N", &q, &p, &minus_one, L.at + i0, &m, X.at, &n, &zero, Y.at, &n);
    for (idx i = 0; i < q; i++) {
        Number *sum = row_of(v, front.rows[i0 + i]);
        for (idx c = 0; c < n; c++) sum[c] = plus(sum[c], Y.at[c + i * n]);
    }
}

/* X_P -= L_IP^T X_I */
INLINE void pull(Batch *batch, Shape front, const Vectors *v, View L, idx i0, idx i1) {
    int p = front.p, q = i1 - i0, m = front.m, n = v->columns;
    View X = pivot_rows(front, v), Y = {v->scratch, 1, n};
    Number minus_one = spread(-1, 0), one = spread(1, 0);
    for (idx i = 0; i < q; i++)
        memcpy(Y.at + i * n, row_of(v, front.rows[i0 + i]), n * sizeof(Number));
    if (n > 1)
        subtract_product(batch, n, p, q, X, Y, from(L, i0, 0), 0);
    else
        routines(batch)->gemv("T", &q, &p, &minus_one, L.at + i0, &m, Y.at, &n, &one, X.at, &n);
}

INLINE void divide_by_pivots(Shape front, const Vectors *v, View L) {
    for (idx k = 0; k < front.p; k++) scale(v->columns, AT(L, k, k), row_of(v, front.rows[0] + k));
}

/* X_P = |D|^(-1/2) X_P */
INLINE void whiten(Shape front, const Vectors *v, View L) {
    for (idx k = 0; k < front.p; k++) {
        Complex inverse = in_lane(AT(L, k, k), 0);
        Number root = spread(sqrt(hypot(inverse.re, inverse.im)), 0);
        scale(v->columns, root, row_of(v, front.rows[k]));
    }
}

/* X = D^-1 L^-1 X, from the leaves upward. */
VECTORISED int NAME(forward)(const Fronts *tree, const Sweep *sweep, Batch *batch,
                             const Vectors *v) {
    idx n = v->columns;
    for (idx t = 0; t < sweep->count && !batch->stopped; t++) {
        Shape front = shape_of(tree, sweep->fronts[t]);
        View both[2], X = pivot_rows(front, v);
        panels(tree, sweep, batch->sides, front, both);
        View L = both[v->transposed];
        rotate_rows(tree, front, v, -1);
        if (front.m * front.p * n > FEW) {
            divide_rows_by(batch, front, v, L, 1);
            push(batch, front, v, L, front.p, front.m);
        } else
            for (idx k = 0; k < front.p; k++)
                for (idx i = k + 1; i < front.m; i++)
                    subtract(n, AT(L, i, k), X.at + k * n, row_of(v, front.rows[i]));
        divide_by_pivots(front, v, L);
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
        View both[2], X = pivot_rows(front, v);
        panels(tree, sweep, batch->sides, front, both);
        View L = both[!v->transposed];
        if (v->whiten) whiten(front, v, L);
        if (front.m * front.p * n > FEW) {
            pull(batch, front, v, L, front.p, front.m);
            divide_rows_by(batch, front, v, L, 0);
        } else
            for (idx k = front.p - 1; k >= 0; k--)
                for (idx i = k + 1; i < front.m; i++)
                    subtract(n, AT(L, i, k), row_of(v, front.rows[i]), X.at + k * n);
        rotate_rows(tree, front, v, 1);
        batch->work += WEIGHT * n * front.p * (front.m + front.q) / 2;
    }
    return batch->stopped ? STOPPED : DONE;
}
