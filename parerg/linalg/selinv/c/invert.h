/* The selected inversion of one front, from the factor that eliminate.h left. */
#include "divide.h"

/* Takahashi's recurrence G_ik = delta_ik / D_k - sum_{j > k} G_ij L_jk for pivot k and i < m.
 * Z, if given, has the part of each sum that comes from the rows beyond m. */
INLINE void invert_row(idx sides, idx m, idx k, View G, const View L[2], const View *Z) {
    for (idx s = 0; s < sides; s++) {
        View g = side_of(G, s);
        for (idx i = k + 1; i < m; i++) {
            Number sum = Z ? AT(Z[s], i, k) : ZERO;
            for (idx j = m - 1; j > k; j--) sum = less(sum, AT(L[s], j, k), AT(g, i, j));
            AT(g, i, k) = sum;
            if (sides == 1) AT(g, k, i) = sum;
        }
    }
    Number sum = Z ? plus(AT(L[0], k, k), AT(Z[0], k, k)) : AT(L[0], k, k);
    for (idx j = m - 1; j > k; j--) sum = less(sum, AT(L[0], j, k), AT(G, k, j));
    AT(G, k, k) = sum;
}

/* G_IK = -G_IR L_RK L_KK^-1 for the pivots K = k0..k1, all later rows R, and I = k1..end. */
VECTORISED static void invert_below(Batch *batch, idx m, View G, const View L[2], idx k0, idx k1,
                                    idx end) {
    for (idx s = 0; s < batch->sides; s++) {
        View g = side_of(G, s), X = from(g, k1, k0);
        subtract_product(batch, end - k1, k1 - k0, m - k1, X, from(g, k1, k1), from(L[s], k1, k0),
                         1);
        divide_by_halves(batch, end - k1, k1 - k0, X, from(L[s], k0, k0), 0);
    }
    if (batch->sides == 1)
        for (idx first = k0; first < k1; first += 8) /* in strips that stay in the cache */
            for (idx i = k1; i < end; i++)
                for (idx k = first; k < least(first + 8, k1); k++) AT(G, k, i) = AT(G, i, k);
}

/* G_KK for a few pivots K = k0..k1, given G in all later rows and columns. */
VECTORISED static void invert_corner(Batch *batch, idx m, View G, const View L[2], idx k0, idx k1) {
    idx n = k1 - k0, r = m - k1;
    Number room[2][DOWN_BLOCK * DOWN_BLOCK];
    View Z[2] = {{room[0], 1, DOWN_BLOCK}, {room[1], 1, DOWN_BLOCK}};
    View corner[2] = {from(L[0], k0, k0), from(L[1], k0, k0)};
    for (idx s = 0; s < batch->sides && r; s++)
        subtract_product(batch, n, n, r, Z[s], from(side_of(G, s), k0, k1), from(L[s], k1, k0), 1);
    for (idx k = n - 1; k >= 0; k--)
        invert_row(batch->sides, n, k, from(G, k0, k0), corner, r ? Z : NULL);
}

/* The same for any number of pivots, by halves, so that nearly all work is in large products. */
VECTORISED static void invert_pivots(Batch *batch, idx m, View G, const View L[2], idx k0, idx k1) {
    if (k1 - k0 <= DOWN_BLOCK) {
        invert_corner(batch, m, G, L, k0, k1);
        return;
    }
    idx middle = k0 + half(k1 - k0, DOWN_BLOCK);
    invert_pivots(batch, m, G, L, middle, k1);
    invert_below(batch, m, G, L, k0, middle, k1);
    invert_pivots(batch, m, G, L, k0, middle);
}

/* Complete G = A^-1 on a front, given its boundary block. */
INLINE void invert(Batch *batch, idx sides, idx m, idx p, View G, const View L[2]) {
    if (IS_UNROLLED(sides, m)) {
        FOR_THE_SIZE(m) UNROLLED for (idx k = size - 1; k >= 0; k--) if (k < p)
            invert_row(1, size, k, SIZED(G), (View[2]){SIZED(L[0])}, NULL);
    } else if (m <= TINY) {
        for (idx k = p - 1; k >= 0; k--) invert_row(sides, m, k, G, L, NULL);
    } else {
        invert_below(batch, m, G, L, 0, p, m);
        invert_pivots(batch, m, G, L, 0, p);
    }
}
