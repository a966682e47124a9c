/* The elimination of one front, compiled for small fronts and for large ones.
 *
 * The front is factorised as F = L D U. L[0] holds L and L[1] the transpose of U, both with 1 / D
 * on the diagonal; for a symmetric front they are the same array. No block is ever inverted
 * explicitly, since that loses all digits when the overlap is ill conditioned.
 *
 * lanes.h, blas.h and packed.h define
 *     subtract_product(batch, m, n, k, C, A, B, fresh)    C = (fresh ? 0 : C) - A B
 *     subtract_lower(batch, m, n, k, C, A, B)             C = C - A B, on and below the diagonal
 *     divide(batch, m, n, X, L, transpose)                X = X L^-1, or X L^-T, for unit lower L
 * the widths of the blocks, and TINY, below which blocks gain nothing.
 */

/* Copy entry (i, j) to (j, i) for j < columns and j < i < m, in tiles that stay in the cache. */
INLINE void mirror(View G, idx m, idx columns) {
    for (idx first = 0; first < columns; first += 16)
        for (idx i = first + 1; i < m; i++)
            for (idx j = first; j < least(least(first + 16, columns), i); j++)
                AT(G, j, i) = AT(G, i, j);
}

#ifndef HAS_SCALE_COLUMN
/* l = w times a factor, for the m rows of a column. Gives the largest square of w. */
INLINE Real scale_column(idx m, View w, Number factor, Number *l) {
    Real largest = {0};
    for (idx i = 0; i < m; i++) {
        l[i] = times(AT(w, i, 0), factor);
        largest = larger(largest, norm(AT(w, i, 0)));
    }
    return largest;
}
#endif

/* Eliminate pivot k from m rows: F_ij -= F_ik F_kj / F_kk. Gives the largest square of a term. */
INLINE Real eliminate_row(idx sides, idx m, idx k, View F, const View L[2]) {
    View upper = side_of(F, sides - 1);
    Number inverse = reciprocal(AT(F, k, k));
    Real largest = {0};
    for (idx s = 0; s < sides; s++) {
        AT(L[s], k, k) = inverse;
        View column = from(side_of(F, s), k + 1, k);
        largest = larger(largest, scale_column(m - k - 1, column, inverse, &AT(L[s], k + 1, k)));
    }
    for (idx j = k + 1; j < m; j++) {
        Number w = AT(upper, j, k);
        for (idx i = sides == 1 ? j : k + 1; i < m; i++)
            AT(F, i, j) = less(AT(F, i, j), AT(L[0], i, k), w);
    }
    return largest * (largest * norm(inverse));
}

/* Most of a lattice's fronts are TINY, and their loops would cost more than their arithmetic. So
 * in lanes a statement is compiled for each `size` of a symmetric one. */
#define IS_UNROLLED(sides, m) (WIDTH > 1 && (sides) == 1 && (m) <= TINY)
#define FOR_THE_SIZE(m) UNROLLED for (idx size = 1; size <= TINY; size++) if (size == (m))
#define SIZED(view) ((View){(view).at, 1, size})

/* Subtract the self-energy of the pivots k0..k1 from the columns, and rows, j0..j1 of m. */
VECTORISED static void update(Batch *batch, idx m, View F, View L, idx k0, idx k1, idx j0, idx j1) {
    View W = transposed(side_of(F, batch->sides - 1)); /* D U */
    View C = from(F, j0, j0), A = from(L, j0, k0), B = from(W, k0, j0);
    idx n = j1 - j0, k = k1 - k0;
    if (batch->sides == 1) {
        subtract_lower(batch, m - j0, n, k, C, A, B);
    } else {
        subtract_product(batch, m - j0, n, k, C, A, B, 0);
        subtract_product(batch, n, m - j1, k, from(C, 0, n), A, from(B, 0, n), 0);
    }
}

/* Factorise the columns k0..k1 by halves, so that nearly all work is in large products. */
VECTORISED static void factorise(Batch *batch, idx m, View F, const View L[2], idx k0, idx k1,
                                 Real *growth) {
    idx n = k1 - k0, sides = batch->sides;
    if (n > UP_BLOCK) {
        idx middle = k0 + half(n, UP_BLOCK);
        factorise(batch, m, F, L, k0, middle, growth);
        update(batch, m, F, L[0], k0, middle, middle, k1);
        factorise(batch, m, F, L, middle, k1, growth);
        return;
    }
    View corner[2] = {from(L[0], k0, k0), from(L[1], k0, k0)};
    Real largest = *growth;
    for (idx k = 0; k < n; k++)
        largest = larger(eliminate_row(sides, n, k, from(F, k0, k0), corner), largest);
    for (idx s = 0; s < sides; s++) {
        View W = side_of(F, s);
        divide(batch, m - k1, n, from(W, k1, k0), corner[1 - s], 1);
        for (idx k = k0; k < k1; k++) {
            Number inverse = AT(L[0], k, k);
            Real size = scale_column(m - k1, from(W, k1, k), inverse, &AT(L[s], k1, k));
            largest = larger(size * (size * norm(inverse)), largest);
        }
    }
    *growth = largest;
}

/* Whether a front with two sides is kept up in its lower triangle only. */
INLINE int is_hermitian(const Batch *batch, idx sides) { return sides == 2 && batch->hermitian; }

/* Make the first `columns` rows of G the adjoints of its columns. */
INLINE void mirror_conjugate(View G, idx m, idx columns) {
    for (idx j = 0; j < columns; j++) AT(G, j, j) = real_part(AT(G, j, j));
    for (idx first = 0; first < columns; first += 16)
        for (idx i = first + 1; i < m; i++)
            for (idx j = first; j < least(least(first + 16, columns), i); j++)
                AT(G, j, i) = conjugate(AT(G, i, j));
}

/* `factorise` for a Hermitian F, in half the work. Only the lower triangle is read, and the pivots
 * are real. Rounding must not make the two sides differ, since a small pivot would magnify that. */
VECTORISED static void factorise_hermitian(Batch *batch, idx m, View F, const View L[2], idx k0,
                                           idx k1, Real *growth) {
    idx n = k1 - k0;
    if (n > UP_BLOCK) {
        idx j = k0 + half(n, UP_BLOCK);
        factorise_hermitian(batch, m, F, L, k0, j, growth);
        subtract_lower(batch, m - j, k1 - j, j - k0, from(F, j, j), from(L[0], j, k0),
                       from(F, k0, j));
        factorise_hermitian(batch, m, F, L, j, k1, growth);
        return;
    }
    for (idx k = k0; k < k1; k++) {
        Number inverse = AT(L[0], k, k) = reciprocal(real_part(AT(F, k, k)));
        Real size = scale_column(k1 - k - 1, from(F, k + 1, k), inverse, &AT(L[0], k + 1, k));
        *growth = larger(size * (size * norm(inverse)), *growth);
        for (idx i = k; i < k1; i++) AT(L[1], i, k) = conjugate(AT(L[0], i, k));
        for (idx j = k + 1; j < k1; j++)
            for (idx i = j; i < k1; i++)
                AT(F, i, j) = less(AT(F, i, j), AT(L[0], i, k), conjugate(AT(F, j, k)));
    }
    divide(batch, m - k1, n, from(F, k1, k0), from(L[1], k0, k0), 1);
    for (idx k = k0; k < k1; k++) {
        Number inverse = AT(L[0], k, k);
        Real size = scale_column(m - k1, from(F, k1, k), inverse, &AT(L[0], k1, k));
        *growth = larger(size * (size * norm(inverse)), *growth);
        for (idx i = k1; i < m; i++) AT(L[1], i, k) = conjugate(AT(L[0], i, k));
    }
    mirror_conjugate(from(F, k0, k0), m - k0, n);
}

/* The Feshbach step: F_BB -= F_BP F_PP^-1 F_PB, for the pivots P and the boundary B. With
 * `factor_only`, F_BB is not wanted. */
INLINE void eliminate(Batch *batch, idx sides, idx m, idx p, View F, const View L[2], Real *growth,
                      int factor_only) {
    if (IS_UNROLLED(sides, m)) {
        FOR_THE_SIZE(m) UNROLLED for (idx k = 0; k < size; k++) if (k < p)
            *growth = larger(eliminate_row(1, size, k, SIZED(F), (View[2]){SIZED(L[0])}), *growth);
    } else if (is_hermitian(batch, sides)) {
        factorise_hermitian(batch, m, F, L, 0, p, growth);
        subtract_lower(batch, m - p, m - p, p, from(F, p, p), from(L[0], p, 0), from(F, 0, p));
    } else if (m <= TINY) {
        for (idx k = 0; k < p; k++) *growth = larger(eliminate_row(sides, m, k, F, L), *growth);
    } else {
        factorise(batch, m, F, L, 0, p, growth);
        if (!factor_only) update(batch, m, F, L[0], 0, p, p, m);
    }
}

/* Multiply the first two columns of F by Q, or by Q* for `sign` = -1, or by their conjugates. */
INLINE void rotate_pair(idx m, View F, Rotation q, double sign, idx conjugate) {
    double re = sign * q.s.re, im = conjugate ? -sign * q.s.im : sign * q.s.im;
    Number c = spread(q.c, 0), minus_s = spread(-re, -im), s_conjugate = spread(re, -im);
    for (idx i = 0; i < m; i++) {
        Number x = AT(F, i, 0), y = AT(F, i, 1);
        AT(F, i, 0) = less(times(c, x), minus_s, y);
        AT(F, i, 1) = less(times(c, y), s_conjugate, x);
    }
}

/* F = Q* F Q for the rotations Q among the pivots, or the reverse for `sign` = -1. */
VECTORISED static void rotate(idx m, idx p, View F, const Rotation *rotations, double sign) {
    for (idx k = 0; k + 1 < p; k++)
        for (idx side = 0; side < 2 && (rotations[k].s.re || rotations[k].s.im); side++)
            rotate_pair(m, from(side_of(F, side), 0, k), rotations[k], sign, side);
}
