/* Breadth-first searches in the graph of a CSR pattern. */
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

/* Lower the vertices' distances to those along paths from `seeds`, which ascend in
 * distance. Paths end at `limit`. `queue` is work space for all vertices. */
void graph_relax(const idx *indptr, const int32_t *indices, const int32_t *seeds,
                 const int32_t *starts, idx count, idx limit, int32_t *distance, int32_t *queue) {
    for (idx s = 0, head = 0, tail = 0; s < count || head < tail;) {
        int32_t v;
        if (head == tail || (s < count && starts[s] <= distance[queue[head]])) {
            v = seeds[s];
            if (starts[s++] >= distance[v]) continue;
            distance[v] = starts[s - 1];
        } else
            v = queue[head++];
        for (idx e = indptr[v]; distance[v] < limit && e < indptr[v + 1]; e++)
            if (distance[indices[e]] > distance[v] + 1)
                distance[indices[e]] = distance[v] + 1, queue[tail++] = indices[e];
    }
}
