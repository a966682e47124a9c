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

typedef struct {
    const Graph *graph;
    const Site *by_row;
    Site *sites, *spare;   /* each region is a range of `sites` */
    int32_t *histogram;    /* room for n + 1 */
    uint8_t *is_separator; /* for each row */
} Dissection;

/* Breadth-first search. It lists the rows that it reaches, and gives their number. */
static idx spread_from(const Graph *g, int32_t start, int32_t *distance, int32_t *queue) {
    idx end = 1;
    queue[0] = start, distance[start] = 0;
    for (idx next = 0; next < end; next++)
        for (idx row = queue[next], e = g->indptr[row]; e < g->indptr[row + 1]; e++)
            if (distance[g->indices[e]] < 0)
                distance[queue[end++] = g->indices[e]] = distance[row] + 1;
    return end;
}

/* Each landmark is the row farthest from those before it, so the first ones are the corners.
 * `distance` is -1 on the connected piece around `start`, whose rows go to `piece`. */
static idx survey(const Graph *g, int32_t start, Site *by_row, int32_t *distance, int32_t *piece) {
    idx size = spread_from(g, start, distance, piece), landmark = piece[size - 1];
    for (int k = 0; k < LANDMARKS; k++) {
        for (idx i = 0; i < size; i++) distance[piece[i]] = -1;
        spread_from(g, landmark, distance, piece);
        for (idx i = 0, farthest = -1; i < size; i++) {
            Site *site = by_row + piece[i];
            idx nearest = site->distance[k] = distance[site->row = piece[i]];
            for (int before = 0; before < k; before++)
                if (site->distance[before] < nearest) nearest = site->distance[before];
            if (nearest >= farthest) farthest = nearest, landmark = piece[i];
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
        if (d->by_row[g->indices[e]].distance[cut.landmark] > cut.distance &&
            !d->is_separator[g->indices[e]])
            return 1;
    return 0;
}

/* Sort a region into its near side, its far side and the separator, and then each side alike. */
VECTORISED static void dissect(const Dissection *d, Site *sites, idx n) {
    while (n > LEAF) {
        Contour cut = best_contour(sites, n, d->histogram);
        if (cut.landmark < 0) return;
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
        /* Only the smaller side takes a call, so that the calls never nest deeply. */
        dissect(d, near < far ? sites : sites + near, near < far ? near : far);
        if (near < far) sites += near;
        n = near < far ? far : near;
    }
}

/* Fill the graph's `order`. Its `position` is used as room. */
int selinv_dissect(const Graph *g) {
    Site *by_row = malloc(g->n * (3 * sizeof(Site) + sizeof(int32_t) + 1) + sizeof(int32_t));
    if (!by_row) return OUT_OF_MEMORY;
    int32_t *histogram = (int32_t *)(by_row + 3 * g->n);
    uint8_t *is_separator = memset(histogram + g->n + 1, 0, g->n);
    Dissection d = {g, by_row, by_row + g->n, by_row + 2 * g->n, histogram, is_separator};
    for (idx row = 0; row < g->n; row++) g->position[row] = -1;
    int32_t *piece = g->order;
    for (idx row = 0; row < g->n; row++) {
        if (g->position[row] >= 0) continue;
        idx size = survey(g, row, by_row, g->position, piece);
        for (idx i = 0; i < size; i++) d.sites[i] = by_row[piece[i]];
        dissect(&d, d.sites, size);
        for (idx i = 0; i < size; i++) *piece++ = d.sites[i].row;
    }
    free(by_row);
    return DONE;
}
