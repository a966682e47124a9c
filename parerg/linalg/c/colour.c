/* Colours for the vertices of a graph with lengths, such that vertices of a colour lie far apart. */
#include "kernels.h"

typedef struct {
    int32_t distance, vertex;
} Visit;

static void push(Visit *heap, idx *size, Visit visit) {
    idx at = (*size)++;
    for (; at && heap[(at - 1) / 2].distance > visit.distance; at = (at - 1) / 2)
        heap[at] = heap[(at - 1) / 2];
    heap[at] = visit;
}

static Visit pop(Visit *heap, idx *size) {
    Visit nearest = heap[0], last = heap[--*size];
    idx at = 0;
    for (idx child; (child = 2 * at + 1) < *size; at = child) {
        child += child + 1 < *size && heap[child + 1].distance < heap[child].distance;
        if (heap[child].distance >= last.distance) break;
        heap[at] = heap[child];
    }
    heap[at] = last;
    return nearest;
}

/* Dijkstra's search from each vertex `first` up to `owned`. It lists in `members`
 * those within `radius` that may get their colour earlier: lower ones, and those of other ranks.
 * `counts` gets the lists' lengths. Returns the vertex for whose list the `room` did not suffice. */
idx graph_balls(idx n, const idx *indptr, const int32_t *indices, const int32_t *lengths, idx first,
                idx owned, idx radius, idx *counts, int32_t *members, idx room) {
    Visit *heap = malloc((indptr[n] + 1) * sizeof *heap + 2 * n * sizeof(int32_t));
    if (!heap) return OUT_OF_MEMORY;
    int32_t *distance = (int32_t *)(heap + indptr[n] + 1), *reached = distance + n;
    for (idx v = 0; v < n; v++) distance[v] = radius + 1;
    idx centre = first;
    for (idx listed = 0; centre < owned && listed + n <= room; centre++) {
        idx size = 0, count = 0, before = listed;
        push(heap, &size, (Visit){distance[centre] = 0, centre});
        while (size) {
            Visit at = pop(heap, &size);
            if (at.distance > distance[at.vertex]) continue;
            reached[count++] = at.vertex;
            if (at.vertex < centre || at.vertex >= owned) members[listed++] = at.vertex;
            for (idx e = indptr[at.vertex]; e < indptr[at.vertex + 1]; e++)
                if (at.distance + lengths[e] < distance[indices[e]])
                    push(heap, &size,
                         (Visit){distance[indices[e]] = at.distance + lengths[e], indices[e]});
        }
        while (count--) distance[reached[count]] = radius + 1;
        counts[centre] = listed - before;
    }
    free(heap);
    return centre;
}

/* Give the `sizes[v]` rows of each owned vertex v the lowest colours that no row of its ball has.
 * `colour` has `slots` for each vertex, and -1 in those that are unused so far. `taken` is work space
 * for `most` colours, more than any ball has rows, and starts as -1. */
void graph_colour(idx owned, const idx *ends, const int32_t *members, const idx *sizes, idx slots,
                  int32_t *colour, idx most, int32_t *taken) {
    for (idx v = 0; v < owned; v++) {
        for (idx m = ends[v]; m < ends[v + 1]; m++)
            for (idx r = slots * members[m]; r < slots * (members[m] + 1); r++)
                if (colour[r] >= 0 && colour[r] < most) taken[colour[r]] = v;
        for (idx r = 0, c = 0; r < sizes[v]; colour[slots * v + r++] = c++)
            while (taken[c] == v) c++;
    }
}
