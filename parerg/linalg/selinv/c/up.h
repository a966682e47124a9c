/* The sweep that eliminates a forest of fronts. The including file defines NAME(x), its name. */
#include "eliminate.h"

typedef struct {
    idx f, m, p, q;
    const int32_t *rows, *place; /* `place` starts at the boundary */
} Shape;

INLINE Shape shape_of(const Fronts *tree, idx f) {
    idx m = tree->size[f], p = tree->pivots[f], start = tree->row_start[f];
    return (Shape){f, m, p, m - p, tree->rows + start, tree->place + start + p};
}

/* Elimination takes a third of these, and inversion the rest. */
INLINE double multiplications(Shape front) {
    double m = front.m, q = front.q;
    return (m * m * m - q * q * q) / 2;
}

INLINE View on_stack(const Batch *batch, idx slot, idx m) {
    return (View){(Number *)batch->stack + slot, 1, m};
}

INLINE void panels(const Fronts *tree, const Sweep *sweep, idx sides, Shape front, View L[2]) {
    idx m = front.m, start = tree->panel[front.f] - tree->panel[sweep->fronts[0]];
    L[0] = L[1] = (View){(Number *)sweep->factor + (sweep->keep ? sides * start : 0), 1, m};
    L[1].at += (sides - 1) * m * front.p;
}

/* Small fronts do too little work to hide the latency of their panels, which lie side by side. So
 * ask for as much as one front uses, some fronts ahead. A prefetch may point anywhere. */
INLINE void prefetch(const void *at, idx numbers, idx ahead) {
    for (idx k = 0; WIDTH > 1 && k < least(numbers, 64); k++)
        __builtin_prefetch((const void *)((uintptr_t)at + (k + ahead) * sizeof(Number)));
}

/* A boundary block that passes between sweeps. For each energy it is packed by columns, from the
 * diagonal down. Unless it is symmetric, each column is followed by the row to its right. `stride`
 * leads from one energy to the next. */
INLINE Scalar *handed(const Fronts *tree, const Sweep *sweep, const Batch *batch, idx sides, idx f,
                      idx *stride) {
    idx q = tree->size[f] - tree->pivots[f];
    *stride = sides == 1 ? q * (q + 1) / 2 : q * q;
    if (tree->block[f] < 0) return batch->sent[~tree->block[f]];
    return (Scalar *)(batch->blocks + tree->block[f]) + sweep->lane * *stride;
}

#define EACH_PACKED(s, i, j, q) \
    for (idx j = 0; j < (q); j++) \
        for (idx s = 0; s < sides; s++) \
            for (idx i = j + s; i < (q); i++)

/* (H - z S)_ij at entry e for side 0, and (H - z S)_ji for side 1. */
INLINE Number bare_pencil(const Batch *batch, idx sides, idx e, Number z, idx side) {
#if !ON_AXIS
    if (sides == 1) return number(batch->H[e] - z.re * batch->S[e], -z.im * batch->S[e]);
#endif
    const double *H = batch->H + sides * e, *S = batch->S + sides * e;
    double sign = side ? -1 : 1;
    return less(spread(H[0], sign * H[sides - 1]), z, spread(S[0], sign * S[sides - 1]));
}

/* Where `sigma` and `G` hold one side of entry e. */
INLINE idx in_batch(idx sides, idx e, idx side, idx lane) {
    return (sides * e + side % sides) * LANES + lane;
}

/* The same entry of A = H + sigma - z S. */
INLINE Number pencil(const Batch *batch, idx sides, idx lane, idx e, Number z, idx side) {
    Number bare = bare_pencil(batch, sides, e, z, side);
    if (ON_AXIS || !batch->sigma) return bare;
    return plus(bare, from_lanes(batch->sigma + in_batch(sides, e, side, lane), 1));
}

INLINE const Rotation *rotations_in(const Fronts *tree, Shape front) {
    if (!tree->rotations || front.p == 1) return NULL;
    const Rotation *first = tree->rotations + front.rows[0];
    for (idx k = 0; k < front.p; k++)
        if (first[k].s.re || first[k].s.im) return first;
    return NULL;
}

/* The front's entries of H - z S, plus the effective Hamiltonians that its children left. */
INLINE void assemble(const Fronts *tree, const Sweep *sweep, const Batch *batch, idx sides,
                     Shape front, Number z, View F) {
    idx f = front.f, m = front.m, stride;
    int lower = sides == 1 || is_hermitian(batch, sides);
    if (!lower || m <= TINY)
        memset(F.at, 0, m * m * sizeof(Number));
    else
        for (idx j = 0; j < m; j++) { /* An update writes, and so reads, whole diagonal blocks. */
            idx first = j - least(j, UPDATE_BLOCK);
            memset(&AT(F, first, j), 0, (m - first) * sizeof(Number));
        }
    for (idx e = tree->entry_start[f]; e < tree->entry_start[f + 1]; e++)
        for (idx s = 0; s < sides; s++)
            AT(side_of(F, s), tree->entry_row[e], tree->entry_column[e]) =
                pencil(batch, sides, sweep->lane, e, z, s);
    for (idx c = tree->child[f]; c >= 0; c = tree->sibling[c]) {
        Shape child = shape_of(tree, c);
        if (!tree->is_handed[c]) {
            View C = from(on_stack(batch, tree->up_slot[c], child.m), child.p, child.p);
            for (idx j = 0; j < child.q; j++)
                for (idx i = lower ? j : 0; i < child.q; i++) {
                    Number *sum = &AT(F, child.place[i], child.place[j]);
                    *sum = plus(*sum, AT(C, i, j));
                }
        } else {
            const Scalar *next = handed(tree, sweep, batch, sides, c, &stride);
            EACH_PACKED(s, i, j, child.q) {
                Number *sum = &AT(side_of(F, s), child.place[i], child.place[j]);
                *sum = plus(*sum, from_block(next++, stride));
            }
        }
    }
}

/* ln det A is the sum of the pivots' logarithms. Above the real axis each pivot lies below it, so
 * the principal values add up to the phase that counts the levels. */
VECTORISED static void add_logarithms(Batch *batch, idx lane, idx p, View L) {
    for (int l = 0; l < WIDTH; l++) {
        double re = 0, im = 0;
        for (idx k = 0; k < p; k++) {
            Complex inverse = in_lane(AT(L, k, k), l);
            re -= log(inverse.re * inverse.re + inverse.im * inverse.im) / 2;
            im -= atan2(fabs(inverse.im), inverse.re);
        }
        batch->log_det[lane + l].re += re, batch->log_det[lane + l].im += im;
    }
}

/* What a sweep finds out about its pivots. `poison` keeps a NaN, which a maximum would overlook. */
typedef struct {
    Real negative, growth, poison;
} Tally;

INLINE void count_pivots(Batch *batch, idx lane, idx p, View L, Tally *tally) {
    for (idx k = 0; k < p; k++) {
        tally->negative += is_negative(AT(L, k, k).re);
        tally->poison += 0 * AT(L, k, k).re;
    }
    if (batch->logarithms) add_logarithms(batch, lane, p, L);
}

INLINE void report(Batch *batch, idx lane, const Tally *tally) {
    for (int l = 0; l < WIDTH; l++) {
        double *largest = batch->growth + lane + l, growth = LANE(tally->growth, l);
        batch->negative[lane + l] += LANE(tally->negative, l);
        *largest = isnan(LANE(tally->poison, l)) ? INFINITY : fmax(*largest, growth);
    }
}

INLINE void front_up(const Fronts *tree, const Sweep *sweep, Batch *batch, idx sides, Shape front,
                     Number z, Tally *tally) {
    idx f = front.f, stride;
    View F = on_stack(batch, tree->up_slot[f], front.m), L[2];
    panels(tree, sweep, sides, front, L);
    if (sweep->keep) prefetch(L[0].at, sides * front.m * front.p, 96);
    assemble(tree, sweep, batch, sides, front, z, F);
    const Rotation *rotations = rotations_in(tree, front);
    if (rotations) {
        if (sides == 1) mirror(F, front.m, front.m);
        if (is_hermitian(batch, sides)) mirror_conjugate(F, front.m, front.m);
        rotate(front.m, front.p, F, rotations, 1);
    }
    int handed_on = tree->is_handed[f];
    eliminate(batch, sides, front.m, front.p, F, L, &tally->growth, sweep->again && handed_on);
    pass_time(batch, WIDTH * front.m * front.m * (WIDTH > 1 ? front.p : 1));
    if (sweep->again) return;
    count_pivots(batch, sweep->lane, front.p, L[0], tally);
    if (handed_on) {
        Scalar *next = handed(tree, sweep, batch, sides, f, &stride);
        EACH_PACKED(s, i, j, front.q)
            to_block(next++, stride, AT(side_of(F, s), front.p + i, front.p + j));
    }
    batch->work += WEIGHT * WIDTH * sides * multiplications(front) / 3;
}

INLINE int up(const Fronts *tree, const Sweep *sweep, Batch *batch, idx sides) {
    Number z = from_lanes(batch->z + sweep->lane, 1);
    Tally tally = {0};
    for (idx t = 0; t < sweep->count && !batch->stopped; t++)
        front_up(tree, sweep, batch, sides, shape_of(tree, sweep->fronts[t]), z, &tally);
    report(batch, sweep->lane, &tally);
    return batch->stopped ? STOPPED : DONE;
}

/* Eliminate the fronts from the leaves upward. */
VECTORISED int NAME(up)(const Fronts *tree, const Sweep *sweep, Batch *batch) {
    unsigned mode = flush_to_zero();
    int symmetric = ON_AXIS || batch->sides == 1;
    int status = symmetric ? up(tree, sweep, batch, 1) : up(tree, sweep, batch, 2);
    restore_mode(mode);
    return status;
}
