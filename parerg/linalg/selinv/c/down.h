/* The sweep that finds the selected entries of G, after that of up.h. */
#include "invert.h"

INLINE void add_to_diagonal(Batch *batch, idx row, idx lane, Number term) {
    double *re = batch->diagonal + 2 * LANES * row + lane;
#if WIDTH == LANES
    *(Number *)re = plus(*(Number *)re, term);
#else
    re[0] += term.re, re[LANES] += term.im;
#endif
}

/* Add G at the front's entries to the weighted sums, to the diagonal of A G, and to Tr(G S).
 * G[1] is the transpose of G[0]. They may hold some columns only, which `local` then numbers. */
INLINE Number collect(const Fronts *tree, Batch *batch, idx sides, idx lane, idx f, Number z,
                      const Number *weights, const View G[2], const int32_t *local) {
    const int32_t *rows = tree->rows + tree->row_start[f];
    Number trace = ZERO;
    for (idx e = tree->entry_start[f]; e < tree->entry_start[f + 1]; e++) {
        idx i = tree->entry_row[e], j = tree->entry_column[e], own = local ? local[j] : j;
        if (local && own < 0) continue;
        Number lower = AT(G[0], i, own), upper = sides == 1 ? lower : AT(G[1], i, own);
        Number s = spread(batch->S[sides * e], sides == 1 ? 0 : batch->S[2 * e + 1]);
        for (idx n = 0; n < batch->functions; n++) {
            double *sum = batch->sums + sides * (n * batch->entries + e);
            Number a = times(weights[n], lower), b = times(weights[n], upper);
            sum[0] += sides == 1 ? lane_sum(a.re) : lane_sum(a.re + b.re) / 2;
            if (sides == 2) sum[1] += lane_sum(a.im - b.im) / 2;
        }
        for (idx side = 0; batch->G && side < sides; side++)
            to_lanes(batch->G + in_batch(sides, e, side, lane), 1, side ? upper : lower);
        add_to_diagonal(batch, rows[i], lane, times(pencil(batch, sides, lane, e, z, 0), upper));
        if (i != j)
            add_to_diagonal(batch, rows[j], lane, times(pencil(batch, sides, lane, e, z, 1), lower));
        if (sides == 1) {
            Real both = s.re * (i == j ? 1.0 : 2.0);
            trace = plus(trace, number(both * lower.re, both * lower.im));
        } else {
            trace = plus(trace, times(s, upper));
            if (i != j) trace = plus(trace, times(number(s.re, -s.im), lower));
        }
    }
    return trace;
}

/* Complete G on a front. Its boundary block comes from its parent. */
INLINE void front_down(const Fronts *tree, const Sweep *sweep, Batch *batch, idx sides,
                       Shape front) {
    idx f = front.f, stride;
    View G = on_stack(batch, tree->down_slot[f], front.m), L[2];
    View boundary = from(G, front.p, front.p);
    panels(tree, sweep, sides, front, L);
    prefetch(L[0].at, sides * front.m * front.p, -128);
    prefetch(batch->diagonal + 2 * LANES * front.rows[0], front.p, -24);
    if (tree->is_handed[f]) {
        const Complex *next = handed(tree, sweep, batch, sides, f, &stride);
        EACH_PACKED(s, i, j, front.q) AT(side_of(boundary, s), i, j) = from_lanes(next++, stride);
        if (sides == 1) mirror(boundary, front.q, front.q);
    } else if (front.q) {
        idx parent = tree->parent[f];
        View above = on_stack(batch, tree->down_slot[parent], tree->size[parent]);
        for (idx j = 0; j < front.q; j++)
            for (idx i = 0; i < front.q; i++)
                AT(boundary, i, j) = AT(above, front.place[i], front.place[j]);
    }
    invert(batch, sides, front.m, front.p, G, L);
    const Rotation *rotations = rotations_in(tree, front);
    if (rotations) rotate(front.m, front.p, G, rotations, -1);
    batch->work += WIDTH * sides * 2 * multiplications(front) / 3;
    pass_time(batch, WIDTH * front.m * front.m * (WIDTH > 1 ? front.p : 1));
}

#define MOST_FUNCTIONS 4

INLINE void weights_of(const Batch *batch, idx lane, Number weights[MOST_FUNCTIONS]) {
    for (idx n = 0; n < batch->functions; n++)
        weights[n] = from_lanes(batch->weights + n * LANES + lane, 1);
}

INLINE int down(const Fronts *tree, const Sweep *sweep, Batch *batch, idx sides) {
    Number z = from_lanes(batch->z + sweep->lane, 1), weights[MOST_FUNCTIONS];
    Number trace = ZERO, lost = ZERO;
    weights_of(batch, sweep->lane, weights);
    for (idx t = sweep->count - 1; t >= 0 && !batch->stopped; t--) {
        idx f = sweep->fronts[t], stride;
        Shape front = shape_of(tree, f);
        front_down(tree, sweep, batch, sides, front);
        View G = on_stack(batch, tree->down_slot[f], front.m), both[2] = {G, transposed(G)};

        /* Kahan's sum: the electron count needs the last digits of a million terms. */
        Number term = plus(collect(tree, batch, sides, sweep->lane, f, z, weights, both, NULL), lost);
        Number total = plus(trace, term);
        lost = number(term.re - (total.re - trace.re), term.im - (total.im - trace.im));
        trace = total;

        for (idx c = tree->child[f]; c >= 0; c = tree->sibling[c]) {
            if (!tree->is_handed[c]) continue;
            Shape child = shape_of(tree, c);
            Complex *next = handed(tree, sweep, batch, sides, c, &stride);
            EACH_PACKED(s, i, j, child.q)
                to_lanes(next++, stride, AT(side_of(G, s), child.place[i], child.place[j]));
        }
    }
    to_lanes(batch->trace + sweep->lane, 1, plus(from_lanes(batch->trace + sweep->lane, 1), trace));
    return batch->stopped ? STOPPED : DONE;
}

/* Find G on every front from the roots downward, and collect it at the entries of A. */
VECTORISED int NAME(down)(const Fronts *tree, const Sweep *sweep, Batch *batch) {
    unsigned mode = flush_to_zero();
    int status = batch->sides == 1 ? down(tree, sweep, batch, 1) : down(tree, sweep, batch, 2);
    restore_mode(mode);
    return status;
}
