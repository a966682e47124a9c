/* One rank's part in the elimination of a front of the top, for one energy.
 *
 * The ranks own blocks of the front's columns. A rank holds its columns of F as side 0 and, unless
 * F is symmetric, the same columns of F's transpose as side 1. On the way up only their parts from
 * the diagonal down are used. ../spanning.py sends the messages between these steps.
 */

/* Flush subnormal numbers during one statement, and skip it once the sweep is stopped. */
#define UNLESS_STOPPED(batch) \
    for (unsigned mode = flush_to_zero(), once = 1; once--; restore_mode(mode)) \
        if (!(batch)->stopped)

/* A rank that has the whole front stores it once, and uses the kernels of any other front. */
INLINE int is_alone(const Span *span) { return span->columns == span->size; }

INLINE View own_columns(const Span *span, const Batch *batch, idx side) {
    View F = on_stack(batch, 0, span->size);
    side %= batch->sides;
    return is_alone(span) ? side_of(F, side) : from(F, 0, side * span->columns);
}

/* The sides that elimination has to keep up. */
INLINE idx live_sides(const Batch *batch) { return batch->hermitian ? 1 : batch->sides; }

/* One side of the multipliers of the pivots k0..k1, from row k0 on. */
INLINE View panel_of(const Span *span, const Batch *batch, void *panel, idx k0, idx k1, idx side) {
    idx m = span->size - k0;
    return (View){(Number *)panel + side % batch->sides * m * (k1 - k0), 1, m};
}

/* Begin this rank's columns with their entries of A. */
VECTORISED void NAME(open)(const Fronts *tree, const Span *span, Batch *batch) {
    if (batch->stopped) return;
    idx m = span->size, sides = live_sides(batch), f = span->front;
    for (idx s = 0; s < (is_alone(span) ? 1 : sides); s++)
        for (idx j = 0; j < m; j++) {
            idx first = is_alone(span) && sides == 2 ? 0 : j - least(j, UPDATE_BLOCK);
            if (span->local[j] >= 0)
                memset(&AT(own_columns(span, batch, s), first, span->local[j]), 0,
                       (m - first) * sizeof(Number));
        }
    Number z = from_lanes(batch->z + span->lane, 1);
    for (idx e = tree->entry_start[f]; e < tree->entry_start[f + 1]; e++) {
        idx j = span->local[tree->entry_column[e]];
        for (idx s = 0; s < sides && j >= 0; s++)
            AT(own_columns(span, batch, s), tree->entry_row[e], j) =
                pencil(batch, batch->sides, span->lane, e, z, s);
    }
}

/* Pass a boundary block between this rank's columns and `block`. Its row i is the front's row
 * `place[i]`, and its column j starts at `start[j]`: packed as in up.h, or else `whole`. */
VECTORISED void NAME(move)(const Span *span, Batch *batch, idx q, const int32_t *place,
                           const idx *start, void *block, idx whole, idx how) {
    for (idx j = 0; j < q && !batch->stopped; j++) {
        idx own = span->local[place[j]];
        if (own < 0) continue;
        Number *next = (Number *)block + start[j];
        for (idx s = 0; s < live_sides(batch); s++) {
            View F = from(own_columns(span, batch, s), 0, own);
            idx first = whole ? 0 : j + s, bytes = (q - first) * sizeof(Number);
            if (how != ADD && F.down == 1 && place[q - 1] - place[0] == q - 1) {
                Number *run = F.at + place[0] + first;
                memcpy(how == TAKE ? run : next, how == TAKE ? next : run, bytes);
                next += q - first;
            } else if (how == ADD)
                for (idx i = first; i < q; i++)
                    AT(F, place[i], 0) = plus(AT(F, place[i], 0), *next++);
            else if (how == TAKE)
                for (idx i = first; i < q; i++) AT(F, place[i], 0) = *next++;
            else
                for (idx i = first; i < q; i++) *next++ = AT(F, place[i], 0);
        }
        pass_time(batch, 10 * q);
    }
}

/* F = Q* F Q on the way up, for `sign` = 1, and the reverse on the way down. No block ends between
 * the two rows of a rotation. */
VECTORISED void NAME(rotate)(const Fronts *tree, const Span *span, Batch *batch, double sign) {
    Shape front = shape_of(tree, span->front);
    const Rotation *rotations = rotations_in(tree, front);
    idx stored = is_alone(span) ? 1 : live_sides(batch);
    for (idx k = 0; rotations && k + 1 < front.p && !batch->stopped; k++) {
        if (!rotations[k].s.re && !rotations[k].s.im) continue;
        idx j = span->local[k];
        for (idx s = 0; s < stored && j >= 0 && sign > 0; s++) { /* Complete the 2 x 2 block. */
            View F = own_columns(span, batch, s), lower = own_columns(span, batch, 0);
            AT(F, k, j) = AT(lower, k, j), AT(F, k + 1, j + 1) = AT(lower, k + 1, j + 1);
            AT(F, k, j + 1) = batch->hermitian ? conjugate(AT(F, k + 1, j))
                                               : AT(own_columns(span, batch, 1 - s), k + 1, j);
        }
        for (idx s = 0; s < stored; s++) {
            View F = own_columns(span, batch, s);
            if (j >= 0) rotate_pair(front.m, from(F, 0, j), rotations[k], sign, s);
            rotate_pair(span->columns, transposed(from(F, k, 0)), rotations[k], sign, !s);
        }
    }
}

INLINE void factorise_panel(const Span *span, Batch *batch, idx k0, idx k1, const View L[2],
                            Real *growth) {
    idx m = span->size - k0, n = k1 - k0, sides = live_sides(batch), first = span->local[k0];
    int hermitian = is_hermitian(batch, batch->sides);
    View corner = {span->room, 1, n};
    for (idx s = sides - 1; s >= 0; s--)
        for (idx j = 0; j < n; j++)
            for (idx i = j; i < n; i++)
                AT(side_of(corner, s), i, j) = AT(own_columns(span, batch, s), k0 + i, first + j);
    if (sides == 1) mirror(corner, n, n);
    (hermitian ? factorise_hermitian : factorise)(batch, n, corner, L, 0, n, growth);
    for (idx s = 0; s < sides; s++) {
        View W = from(own_columns(span, batch, s), k1, first);
        divide_by_halves(batch, m - n, n, W, L[1 - s], 1);
        for (idx k = 0; k < n; k++) {
            Number inverse = AT(L[0], k, k);
            Real size = scale_column(m - n, from(W, 0, k), inverse, &AT(L[s], n, k));
            *growth = larger(size * (size * norm(inverse)), *growth);
            for (idx i = n; hermitian && i < m; i++) AT(L[1], i, k) = conjugate(AT(L[0], i, k));
        }
    }
}

/* Turn this rank's columns k0..k1 into their `panel` of multipliers. A rank that is alone also
 * updates the boundary. */
VECTORISED void NAME(panel)(const Span *span, Batch *batch, idx k0, idx k1, void *panel) {
    View L[2] = {panel_of(span, batch, panel, k0, k1, 0), panel_of(span, batch, panel, k0, k1, 1)};
    Tally tally = {0};
    UNLESS_STOPPED(batch) {
        if (is_alone(span))
            eliminate(batch, batch->sides, span->size, k1, own_columns(span, batch, 0), L,
                      &tally.growth, 0);
        else
            factorise_panel(span, batch, k0, k1, L, &tally.growth);
        count_pivots(batch, span->lane, k1 - k0, L[0], &tally);
        report(batch, span->lane, &tally);
    }
}

/* F_IJ -= L_IK D_K U_KJ for the pivots K = k0..k1, this rank's columns J in j0..j1, and I >= J. */
VECTORISED void NAME(update)(const Span *span, Batch *batch, idx k0, idx k1, void *panel, idx j0,
                             idx j1) {
    UNLESS_STOPPED(batch) for (idx j = j0, n; j < j1; j += n ? n : 1) {
        for (n = 0; j + n < j1 && n < span->block && span->local[j + n] >= 0;) n++;
        for (idx s = 0; s < live_sides(batch) && n; s++) {
            View L = panel_of(span, batch, panel, k0, k1, s), W = {span->room, 1, span->block + 1};
            View U = panel_of(span, batch, panel, k0, k1, 1 - s);
            for (idx k = 0; k < k1 - k0; k++)
                scale_column(n, from(U, j - k0, k), reciprocal(AT(L, k, k)), &AT(W, 0, k));
            View C = from(own_columns(span, batch, s), j, span->local[j]);
            subtract_lower(batch, span->size - j, n, k1 - k0, C, from(L, j - k0, 0), transposed(W));
        }
    }
}

/* Rotate the vectors' rows at all pivots of a front: before the forward steps for `sign` = -1. */
VECTORISED void NAME(rotate_vectors)(const Fronts *tree, idx f, const Vectors *v, double sign) {
    rotate_rows(tree, shape_of(tree, f), v, sign);
}

/* The steps of a solve with the pivots k0..k1, which are a front of their own with the later rows
 * as its boundary. Only the rows i0..i1 of those are used, so that a solve can come in two parts.
 */
INLINE Shape block_of(const Fronts *tree, const Span *span, idx k0, idx k1) {
    Shape front = shape_of(tree, span->front);
    return (Shape){front.f, front.m - k0, k1 - k0, front.m - k1, front.rows + k0, NULL};
}

VECTORISED void NAME(forward_part)(const Fronts *tree, const Span *span, Batch *batch,
                                   const Vectors *v, idx k0, idx k1, void *panel, idx i0, idx i1,
                                   idx first) {
    if (batch->stopped) return;
    Shape block = block_of(tree, span, k0, k1);
    View L = panel_of(span, batch, panel, k0, k1, v->transposed);
    if (first) divide_rows_by(batch, block, v, L, 1);
    push(batch, block, v, L, i0 - k0, i1 - k0);
    if (!first) divide_by_pivots(block, v, L);
}

VECTORISED void NAME(backward_part)(const Fronts *tree, const Span *span, Batch *batch,
                                    const Vectors *v, idx k0, idx k1, void *panel, idx i0, idx i1,
                                    idx first) {
    if (batch->stopped) return;
    Shape block = block_of(tree, span, k0, k1);
    View L = panel_of(span, batch, panel, k0, k1, !v->transposed);
    if (first && v->whiten) whiten(block, v, L);
    pull(batch, block, v, L, i0 - k0, i1 - k0);
    if (!first) divide_rows_by(batch, block, v, L, 0);
}

#if !ON_AXIS
/* On the way down a rank's columns are whole. Side s of them is a set of rows of the other side,
 * so for these rows I, and the rows R beyond the pivots K, X = -G_IR L_RK L_KK^-1 is G_IK. */
INLINE void take_step(const Span *span, Batch *batch, idx k0, idx k1, void *panel, idx side,
                      idx first, idx count, View X) {
    View rows = transposed(from(own_columns(span, batch, side), k1, first));
    View L = panel_of(span, batch, panel, k0, k1, 1 - side);
    subtract_product(batch, count, k1 - k0, span->size - k1, X, rows, from(L, k1 - k0, 0), 1);
    divide_by_halves(batch, count, k1 - k0, X, L, 0);
}

/* Find the rows k0..k1 of G in this rank's columns c0..c1, in its own numbers. The owner of those
 * pivots needs them too: `parcel` has them for each side and for the last `count` columns. */
VECTORISED void NAME(extend)(const Span *span, Batch *batch, idx k0, idx k1, void *panel, idx c0,
                             idx c1, void *parcel, idx count) {
    UNLESS_STOPPED(batch) for (idx s = 0; s < batch->sides && c0 < c1; s++) {
        View X = {(Number *)parcel + s * count * (k1 - k0) + c0 - span->columns + count, 1, count};
        View G = own_columns(span, batch, s);
        take_step(span, batch, k0, k1, panel, s, c0, c1 - c0, X);
        for (idx c = c0; c < c1; c++)
            for (idx k = k0; k < k1; k++) AT(G, k, c) = AT(X, c - c0, k - k0);
    }
}

/* Put a rank's `parcel`, from its `count` columns `rows`, into this rank's columns k0..k1. */
VECTORISED void NAME(unpack)(const Span *span, Batch *batch, idx k0, idx k1, const void *parcel,
                             idx count, const int32_t *rows) {
    const Number *next = parcel;
    for (idx s = 0; s < batch->sides && !batch->stopped; s++)
        for (idx k = k0; k < k1; k++) {
            View G = from(own_columns(span, batch, 1 - s), 0, span->local[k]);
            for (idx i = 0; i < count; i++) AT(G, rows[i], 0) = *next++;
        }
}

/* G_KK = (L D U)_KK^-1 - U_KK^-1 U_KR G_RK, once this rank's columns K = k0..k1 have G_RK. A rank
 * that is alone finds all of G from the boundary's. */
VECTORISED void NAME(corner)(const Span *span, Batch *batch, idx k0, idx k1, void *panel) {
    idx m = span->size, n = k1 - k0, sides = batch->sides, first = span->local[k0];
    View L[2] = {panel_of(span, batch, panel, k0, k1, 0), panel_of(span, batch, panel, k0, k1, 1)};
    View G = own_columns(span, batch, 0), image = own_columns(span, batch, 1);
    UNLESS_STOPPED(batch) {
        if (is_alone(span)) {
            if (sides == 1) mirror(from(G, n, n), m - n, m - n);
            invert(batch, sides, m, n, G, L);
            continue;
        }
        View inverse = {span->room, 1, n}, X = from(inverse, 0, n);
        invert_pivots(batch, n, inverse, L, 0, n);
        if (k1 < m) take_step(span, batch, k0, k1, panel, 0, first, n, X);
        for (idx j = 0; j < n; j++)
            for (idx i = sides == 1 ? j : 0; i < n; i++)
                AT(G, k0 + i, first + j) = AT(image, k0 + j, first + i) =
                    k1 < m ? plus(AT(inverse, i, j), AT(X, j, i)) : AT(inverse, i, j);
    }
}

/* Collect G at the entries in this rank's columns. */
VECTORISED void NAME(close)(const Fronts *tree, const Span *span, Batch *batch) {
    Number z = from_lanes(batch->z + span->lane, 1), weights[MOST_FUNCTIONS];
    View G[2] = {own_columns(span, batch, 0), own_columns(span, batch, 1)};
    weights_of(batch, span->lane, weights);
    UNLESS_STOPPED(batch) {
        Number trace =
            collect(tree, batch, batch->sides, span->lane, span->front, z, weights, G, span->local);
        batch->trace[span->lane].re += trace.re, batch->trace[span->lane].im += trace.im;
    }
}
#endif
