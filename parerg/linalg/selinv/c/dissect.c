/* Nested dissection along the contours of distance, in a small part of the time that METIS takes.
 *
 * A bond changes the distance from a landmark by one at most. So the rows at one distance separate
 * the nearer ones from the farther ones, in the whole graph and in any region of it. The distances
 * from a few landmarks serve as coordinates, and each region is cut along its best contour.
 * Compare George and Liu, SIAM J. Numer. Anal. 15, 1053 (1978), who search each region anew.
 */
#include "selinv.h"

#define LANDMARKS 8 /* twice as many save under 7% of a lattice's work, and half cost 50% */
#define LEAF 4      /* a region of so few rows makes one front in any order */

typedef struct {
    int32_t distance[LANDMARKS], row;
} Site;

/* The ranks share the work by the positions in the order. Each follows the regions that overlap
 * its own positions, `from` up to `to`, and finishes the small ones whose middle is among them. */
typedef struct {
    const Graph *graph;
    int32_t *distances;    /* LANDMARKS x n */
    Site *sites, *spare;   /* each region is a range of `sites`, which are in the order so far */
    int32_t *histogram;    /* room for LANDMARKS x n */
    uint8_t *is_separator; /* for each row */
    idx from, to, small;
    uint8_t *role; /* for each position */
} Dissection;

enum { ANOTHERS, IN_DOMAIN, IN_TOP };

/* The rows in a search's queue are far apart in memory. So ask for those that come soon. */
INLINE void look_ahead(const Graph *g, const int32_t *queue, idx next, idx end) {
    if (next + 16 >= end) return;
    __builtin_prefetch(g->indptr + queue[next + 16]);
    __builtin_prefetch(g->indices + g->indptr[queue[next + 8]]);
}

/* Breadth-first search. It lists the rows that it reaches, and gives their number. */
static idx spread_from(const Graph *g, int32_t start, int32_t *distance, int32_t *queue) {
    idx end = 1;
    queue[0] = start, distance[start] = 0;
    for (idx next = 0; next < end; next++) {
        look_ahead(g, queue, next, end);
        int32_t row = queue[next], further = distance[row] + 1;
        for (idx e = g->indptr[row], last = g->indptr[row + 1]; e < last; e++)
            if (distance[g->indices[e]] < 0) distance[queue[end++] = g->indices[e]] = further;
    }
    return end;
}

INLINE double cube(double x) { return x * x * x; }

/* Number the rows as a search from one end of each connected piece reaches them, so that coupled
 * rows lie close in memory. Fill the `order` of `g`, and the rows of its renumbered `copy`.
 *
 * The result is the root mean square, over the rows, of the number at their distance from that end.
 * That is about the width of the narrowest band. `work` has room for n. */
double selinv_renumber(const Graph *g, const Graph *copy, int32_t *work) {
    int32_t *seen = memset(work, -1, g->n * sizeof *work), *order = g->order;
    int32_t *number = memset(g->position, -1, g->n * sizeof *number);
    double sum = 0;
    copy->indptr[0] = 0;
    for (idx row = 0, end = 0, at = 0; end < g->n; row++) {
        if (seen[row] >= 0) continue;
        idx next = end, size = spread_from(g, row, seen, order + end);
        order[end] = order[end + size - 1], number[order[end]] = end, end++;
        for (idx first = next, last = end; next < end; next++) {
            look_ahead(g, order, next, end);
            for (idx e = g->indptr[order[next]]; e < g->indptr[order[next] + 1]; e++) {
                int32_t other = g->indices[e];
                if (number[other] < 0) number[other] = end, order[end++] = other;
                copy->indices[at++] = number[other];
            }
            copy->indptr[next + 1] = at;
            if (next + 1 == last) sum += cube(last - first), first = last, last = end;
        }
    }
    return sqrt(sum / g->n);
}

/* Find the distances on the connected piece that begins with the row `start`, and give its size.
 * Each landmark is the row farthest from those before it, so the first ones are the corners. */
VECTORISED static idx survey(const Dissection *d, idx start, int32_t *nearest, int32_t *queue) {
    idx size = 0, landmark = start;
    for (int k = 0; k < LANDMARKS; k++) {
        int32_t *distance = d->distances + k * d->graph->n, farthest = 0;
        size = spread_from(d->graph, landmark, distance, queue);
        for (idx row = start; row < start + size; row++) {
            nearest[row] = !k || distance[row] < nearest[row] ? distance[row] : nearest[row];
            farthest = nearest[row] > farthest ? nearest[row] : farthest;
        }
        for (idx i = size - 1; nearest[landmark = queue[i]] < farthest;) i--;
    }
    return size;
}

typedef struct {
    int landmark;
    int32_t distance;
} Contour;

/* The contour with the fewest rows for the product of those on its two sides, which also keeps
 * the sides alike. Its landmark is -1 if none has rows on both sides. */
INLINE Contour best_contour(const Site *sites, idx n, int32_t *histograms) {
    Site low = sites[0], high = sites[0];
    for (idx i = 1; i < n; i++)
        for (int k = 0; k < LANDMARKS; k++) {
            int32_t d = sites[i].distance[k];
            low.distance[k] = d < low.distance[k] ? d : low.distance[k];
            high.distance[k] = d > high.distance[k] ? d : high.distance[k];
        }
    Contour best = {-1, 0};
    double best_rows = 1, best_sides = 0;
    idx zero[LANDMARKS], bins = 0; /* Where each landmark's histogram would have the distance 0. */
    for (int k = 0; k < LANDMARKS; k++)
        zero[k] = bins - low.distance[k], bins += high.distance[k] - low.distance[k] + 1;
    memset(histograms, 0, bins * sizeof *histograms);
    for (idx i = 0; i < n; i++)
        for (int k = 0; k < LANDMARKS; k++) histograms[zero[k] + sites[i].distance[k]]++;
    for (int k = 0; k < LANDMARKS; k++) {
        const int32_t *histogram = histograms + zero[k] + low.distance[k];
        idx span = high.distance[k] - low.distance[k];
        for (idx d = 1, nearer = histogram[0]; d < span; nearer += histogram[d++]) {
            double sides = (double)nearer * (n - nearer - histogram[d]);
            double rows = histogram[d] + 0.01; /* so that empty contours differ by their sides */
            if (rows * best_sides < best_rows * sides)
                best = (Contour){k, low.distance[k] + d}, best_rows = rows, best_sides = sides;
        }
    }
    return best;
}

/* A row of the contour that has no bond to the far side is not needed to separate it. */
INLINE int reaches_beyond(const Dissection *d, int32_t row, Contour cut) {
    const Graph *g = d->graph;
    for (idx e = g->indptr[row]; e < g->indptr[row + 1]; e++)
        if (d->distances[cut.landmark * g->n + g->indices[e]] > cut.distance &&
            !d->is_separator[g->indices[e]])
            return 1;
    return 0;
}

INLINE int is_ours(const Dissection *d, idx position) {
    return d->from <= position && position < d->to;
}

/* Sort a region into its near side, its far side and the separator, and then each side alike. A
 * region is `shared` until it becomes one rank's domain. */
VECTORISED static void dissect(const Dissection *d, Site *sites, idx n, int shared) {
    for (;;) {
        idx start = sites - d->sites;
        if (shared && (start >= d->to || start + n <= d->from)) return;
        Contour cut = {-1, 0};
        if (n > LEAF && !(shared && n <= d->small)) cut = best_contour(sites, n, d->histogram);
        if (cut.landmark < 0) {
            if (!shared || !is_ours(d, start + n / 2)) return;
            memset(d->role + start, IN_DOMAIN, n);
            shared = 0;
            continue;
        }
        idx near = 0, far = 0, last = n;
        for (idx i = 0; i < n; i++) {
            int32_t beyond = sites[i].distance[cut.landmark] - cut.distance;
            if (beyond > 0)
                d->spare[far++] = sites[i];
            else if (beyond < 0 || !reaches_beyond(d, sites[i].row, cut))
                sites[near++] = sites[i];
            else
                d->spare[--last] = sites[i], d->is_separator[sites[i].row] = 1;
        }
        memcpy(sites + near, d->spare, far * sizeof(Site));
        memcpy(sites + last, d->spare + last, (n - last) * sizeof(Site));
        if (shared && is_ours(d, start + last)) memset(d->role + start + last, IN_TOP, n - last);
        /* Only the smaller side takes a call, so that the calls never nest deeply. */
        dissect(d, near < far ? sites : sites + near, near < far ? near : far, shared);
        if (near < far) sites += near;
        n = near < far ? far : near;
    }
}

/* Fill this rank's positions in the graph's `order`, and their `role`, which begins as zeros. The
 * graph must be a renumbered copy. Its `position` is used as room. */
int selinv_dissect(const Graph *g, idx rank, idx ranks, uint8_t *role) {
    idx n = g->n;
    Site *sites = malloc(n * (2 * sizeof(Site) + 2 * LANDMARKS * sizeof(int32_t) + 1));
    if (!sites) return OUT_OF_MEMORY;
    int32_t *distances = memset(sites + 2 * n, -1, LANDMARKS * n * sizeof(int32_t));
    int32_t *histogram = distances + LANDMARKS * n, *nearest = g->position;
    uint8_t *is_separator = memset(histogram + LANDMARKS * n, 0, n);
    idx from = n * rank / ranks, to = n * (rank + 1) / ranks, small = ranks > 1 ? n / ranks / 2 : n;
    Dissection d = {g, distances, sites, sites + n, histogram, is_separator, from, to, small, role};
    for (idx start = 0, size; start < to; start += size) {
        size = survey(&d, start, nearest, g->order + start);
        for (idx row = start; row < start + size; row++) {
            sites[row].row = row;
            for (int k = 0; k < LANDMARKS; k++) sites[row].distance[k] = distances[k * n + row];
        }
        dissect(&d, sites + start, size, 1);
        for (idx k = start; k < start + size; k++) g->order[k] = sites[k].row;
    }
    free(sites);
    return DONE;
}
