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

/* Sort each connected piece along its long axis, keeping its first vertex near the front, then
 * do the same in each half. */
static void bisect(Search *s, int32_t *order, idx count, idx leaf) {
    if (count <= leaf) return;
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
    idx half = (count + leaf - 1) / leaf / 2 * leaf;
    bisect(s, order, half, leaf);
    bisect(s, order + half, count - half, leaf);
}

/* Order the vertices of a symmetric graph so that ranges of `leaf` or more are compact. */
idx graph_order(idx n, const idx *indptr, const int32_t *indices, idx leaf, int32_t *order) {
    int32_t *work = calloc(3 * n + 1, sizeof *work);
    if (!work) return OUT_OF_MEMORY;
    Search search = {indptr, indices, work, work + n, work + 2 * n, 0};
    for (idx v = 0; v < n; v++) order[v] = v;
    bisect(&search, order, n, leaf);
    free(work);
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
