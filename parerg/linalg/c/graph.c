/* Orders the vertices of a CSR pattern's graph, and merges them into clumps. */
#include "kernels.h"

typedef struct {
    const idx *indptr;
    const int32_t *indices;
    int32_t *mark, *queue, *back;
    int32_t stamp;
} Search;

/* Queue the vertices marked `from` that are connected to `seed`, and mark them `to`. */
static idx flood(const Search *s, int32_t seed, int32_t from, int32_t to, int32_t *queue) {
    idx count = 1;
    queue[0] = seed, s->mark[seed] = to;
    for (idx q = 0; q < count; q++)
        for (idx e = s->indptr[queue[q]]; e < s->indptr[queue[q] + 1]; e++)
            if (s->mark[s->indices[e]] == from)
                s->mark[s->indices[e]] = to, queue[count++] = s->indices[e];
    return count;
}

/* Sort each connected piece along its long axis, keeping its first vertex near the front. */
static void line_up(Search *s, int32_t *order, idx count) {
    int32_t fresh = s->stamp + 1, seen = s->stamp + 2, placed = s->stamp + 3;
    s->stamp = placed;
    for (idx v = 0; v < count; v++) s->mark[order[v]] = fresh;
    for (idx v = 0, done = 0; v < count; v++) {
        if (s->mark[order[v]] != fresh) continue;
        idx size = flood(s, order[v], fresh, seen, s->queue);
        flood(s, s->queue[size - 1], seen, placed, s->queue);
        while (size--) s->back[done++] = s->queue[size];
    }
    memcpy(order, s->back, count * sizeof *order);
}

/* Cut vertices that are lined up in two, line up each half, and so on. */
static void bisect(Search *s, int32_t *order, idx count, idx leaf) {
    idx half = (count + leaf - 1) / leaf / 2 * leaf, cuts[] = {0, half, count};
    for (int side = 0; side < 2; side++) {
        idx size = cuts[side + 1] - cuts[side];
        if (size <= leaf) continue;
        line_up(s, order + cuts[side], size);
        bisect(s, order + cuts[side], size, leaf);
    }
}

/* Order the vertices of a symmetric graph so that ranges of `leaf` or more are compact. */
idx graph_order(idx n, const idx *indptr, const int32_t *indices, idx leaf, int32_t *order) {
    for (idx v = 0; v < n; v++) order[v] = v;
    if (n <= leaf) return 0;
    idx *starts = calloc((n + 1) * sizeof(idx) + (4 * n + indptr[n]) * sizeof(int32_t), 1);
    if (!starts) return OUT_OF_MEMORY;
    int32_t *work = (int32_t *)(starts + n + 1), *old = work + 3 * n, *neighbours = old + n;
    Search search = {indptr, indices, work, work + n, work + 2 * n, 0};
    line_up(&search, order, n);
    /* The other searches run on a copy in this order, whose neighbours are close in memory. */
    for (idx v = 0; v < n; v++) old[v] = order[v], search.back[order[v]] = v, order[v] = v;
    for (idx v = 0, at = 0; v < n; starts[++v] = at)
        for (idx e = indptr[old[v]]; e < indptr[old[v] + 1]; e++)
            neighbours[at++] = search.back[indices[e]];
    search.indptr = starts, search.indices = neighbours;
    bisect(&search, order, n, leaf);
    for (idx v = 0; v < n; v++) order[v] = old[order[v]];
    free(starts);
    return 0;
}

/* Move each vertex that is alone into the clump with room to which its heaviest edge leads. */
static void adopt(idx n, const idx *indptr, const int32_t *indices, const double *weight, idx most,
                  int32_t *clump, int32_t *sizes) {
    memset(sizes, 0, n * sizeof *sizes);
    for (idx v = 0; v < n; v++) sizes[clump[v]]++;
    for (idx v = 0; v < n; v++) {
        int32_t own = clump[v];
        double best = 0;
        for (idx e = indptr[v]; sizes[own] == 1 && e < indptr[v + 1]; e++)
            if (indices[e] != v && sizes[clump[indices[e]]] < most && weight[e] > best)
                best = weight[e], clump[v] = clump[indices[e]];
        sizes[own]--, sizes[clump[v]]++;
    }
}

/* Merge the vertices of a symmetric graph into compact clumps of at most `most`. Some numbers may
 * stay unused. A clump takes the free vertex to which its edges have most `weight`, the earliest
 * among equals, unless that is below the share `weak` of what its other members brought. */
idx graph_clumps(idx n, const idx *indptr, const int32_t *indices, const double *weight, idx most,
                 double weak, int32_t *clump) {
    double *pull = calloc(n + 1, sizeof(double) + sizeof(int32_t));
    if (!pull) return OUT_OF_MEMORY;
    int32_t *border = (int32_t *)(pull + n), count = 0;
    for (idx v = 0; v < n; v++) clump[v] = -1;
    for (idx seed = 0; seed < n; seed++) {
        if (clump[seed] >= 0) continue;
        idx found = 0;
        double held = 0;
        for (idx v = seed, size = 1; v >= 0; size++) {
            clump[v] = count;
            for (idx e = indptr[v]; e < indptr[v + 1]; e++) {
                if (clump[indices[e]] >= 0 || !(weight[e] > 0)) continue;
                if (pull[indices[e]] == 0) border[found++] = indices[e];
                pull[indices[e]] += weight[e];
            }
            double best = size > 1 ? weak * held / (size - 1) : 0;
            v = -1;
            for (idx b = 0; b < found && size < most; b++)
                if (clump[border[b]] < 0 && pull[border[b]] > best) best = pull[v = border[b]];
            held += best;
        }
        while (found--) pull[border[found]] = 0;
        count++;
    }
    adopt(n, indptr, indices, weight, most, clump, border);
    free(pull);
    return 0;
}
