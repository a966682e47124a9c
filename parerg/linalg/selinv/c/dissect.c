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
    int32_t *histogram;    /* room for n + 1 */
    uint8_t *is_separator; /* for each row */
    idx from, to, small;
    uint8_t *role; /* for each position */
} Dissection;

enum { ANOTHERS, IN_DOMAIN, IN_TOP };

/* Breadth-first search. It lists the rows that it reaches, and gives their number. Rows in no
 * order are far apart in memory, so it asks for those that it will soon need. */
static idx spread_from(const Graph *g, int32_t start, int32_t *distance, int32_t *queue) {
    idx end = 1;
    queue[0] = start, distance[start] = 0;
    for (idx next = 0; next < end; next++) {
        if (next + 16 < end) {
            __builtin_prefetch(g->indptr + queue[next + 16]);
            __builtin_prefetch(g->indices + g->indptr[queue[next + 8]]);
        }
        int32_t row = queue[next], further = distance[row] + 1;
        for (idx e = g->indptr[row], last = g->indptr[row + 1]; e < last; e++)
            if (distance[g->indices[e]] < 0) distance[queue[end++] = g->indices[e]] = further;
    }
    return end;
}

/* The root mean square, over the rows, of the rows on their contour around an end of their piece.
 * That is about the width of the narrowest band. `work` has room for 3 n. */
double selinv_width(const Graph *g, int32_t *work) {
    int32_t *seen = memset(work, -1, 2 * g->n * sizeof *work), *distance = work + g->n;
    int32_t *queue = work + 2 * g->n;
    double sum = 0;
    for (idx row = 0; row < g->n; row++) {
        if (seen[row] >= 0) continue;
        idx size = spread_from(g, row, seen, queue);
        spread_from(g, queue[size - 1], distance, queue);
        for (idx i = 1, first = 0; i <= size; i++)
            if (i == size || distance[queue[i]] != distance[queue[first]])
                sum += (double)(i - first) * (i - first) * (i - first), first = i;
    }
    return sqrt(sum / g->n);
}

/* Find the distances on the connected piece around `start`, list its rows, and give their number.
 * Each landmark is the row farthest from those before it, so the first ones are the corners.
 * `nearest` is -1 on the piece. */
static idx survey(const Dissection *d, int32_t start, int32_t *nearest, int32_t *piece) {
    const Graph *g = d->graph;
    idx size = spread_from(g, start, nearest, piece), landmark = piece[size - 1];
    for (int k = 0; k < LANDMARKS; k++) {
        int32_t *distance = d->distances + k * g->n;
        spread_from(g, landmark, distance, piece);
        for (idx i = 0, farthest = -1; i < size; i++) {
            int32_t row = piece[i];
            if (!k || distance[row] < nearest[row]) nearest[row] = distance[row];
            if (nearest[row] >= farthest) farthest = nearest[row], landmark = row;
        }
    }
    return size;
}

typedef struct {
    int landmark;
    int32_t distance;
} Contour;

/* The contour with the fewest rows for the product of those on its two sides, which also keeps
 * the sides alike. Its landmark is -1 if none has rows on both sides. */
INLINE Contour best_contour(const Site *sites, idx n, int32_t *histogram) {
    Site low = sites[0], high = sites[0];
    for (idx i = 1; i < n; i++)
        for (int k = 0; k < LANDMARKS; k++) {
            int32_t d = sites[i].distance[k];
            low.distance[k] = d < low.distance[k] ? d : low.distance[k];
            high.distance[k] = d > high.distance[k] ? d : high.distance[k];
        }
    Contour best = {-1, 0};
    double best_rows = 1, best_sides = 0;
    for (int k = 0; k < LANDMARKS; k++) {
        idx span = high.distance[k] - low.distance[k];
        memset(histogram, 0, (span + 1) * sizeof *histogram);
        for (idx i = 0; i < n; i++) histogram[sites[i].distance[k] - low.distance[k]]++;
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
 * graph's `position` is used as room. */
int selinv_dissect(const Graph *g, idx rank, idx ranks, uint8_t *role) {
    idx n = g->n;
    Site *sites = malloc(n * (2 * sizeof(Site) + (LANDMARKS + 1) * sizeof(int32_t) + 1) + 4);
    if (!sites) return OUT_OF_MEMORY;
    int32_t *distances = memset(sites + 2 * n, -1, LANDMARKS * n * sizeof(int32_t));
    int32_t *histogram = distances + LANDMARKS * n, *nearest = g->position;
    uint8_t *is_separator = memset(histogram + n + 1, 0, n);
    idx from = n * rank / ranks, to = n * (rank + 1) / ranks, small = ranks > 1 ? n / ranks / 2 : n;
    Dissection d = {g, distances, sites, sites + n, histogram, is_separator, from, to, small, role};
    memset(nearest, -1, n * sizeof *nearest);
    for (idx row = 0, done = 0; done < to; row++) {
        if (nearest[row] >= 0) continue;
        int32_t *piece = g->order + done;
        idx size = survey(&d, row, nearest, piece);
        for (idx i = 0; i < size; i++) {
            sites[done + i].row = piece[i];
            for (int k = 0; k < LANDMARKS; k++)
                sites[done + i].distance[k] = distances[k * n + piece[i]];
        }
        dissect(&d, sites + done, size, 1);
        for (idx i = 0; i < size; i++) piece[i] = sites[done + i].row;
        done += size;
    }
    free(sites);
    return DONE;
}
