/* The Chebyshev recurrence of a real CSR matrix on panels of 16 interleaved columns. */
#include "kernels.h"

#define LANES 16
#define PIECE 96 /* rows that stay in the first cache between two uses */

/* The matrix holds twice the scaled Hamiltonian, so that a step is y = A x - y. */
typedef struct {
    idx rows;
    const idx *indptr;
    const int32_t *indices;
    const double *values;
} Csr;

/* Parts of a panel's row. Halves need AVX-512: compilers split them badly for other processors. */
typedef double Quarter __attribute__((vector_size(LANES * 2), aligned(8), may_alias));
typedef double Half __attribute__((vector_size(LANES * 4), aligned(8), may_alias));

/* One step on a range of rows. With `add`, also sum += before * x + after * y. */
#define ADVANCE(name, Vector)                                                                      \
    static inline __attribute__((always_inline)) void name(                                        \
        const Csr *a, idx start, idx stop, const double *from, double *to, int add, double *total, \
        double before, double after) {                                                             \
        enum { N = LANES * sizeof(double) / sizeof(Vector) };                                      \
        const idx *indptr = a->indptr;                                                             \
        const int32_t *indices = a->indices;                                                       \
        const double *values = a->values;                                                          \
        const Vector *x = (const Vector *)from;                                                    \
        Vector *y = (Vector *)to, *sum = (Vector *)total, row[N];                                  \
        for (idx i = start, e = indptr[start]; i < stop; i++) {                                    \
            for (int q = 0; q < N; q++) row[q] = -y[N * i + q];                                    \
            for (idx end = indptr[i + 1]; e < end; e++) {                                          \
                const Vector *other = x + N * (idx)indices[e];                                     \
                for (int q = 0; q < N; q++) row[q] += values[e] * other[q];                        \
            }                                                                                      \
            for (int q = 0; add && q < N; q++)                                                     \
                sum[N * i + q] = sum[N * i + q] + before * x[N * i + q] + after * row[q];          \
            for (int q = 0; q < N; q++) y[N * i + q] = row[q];                                     \
        }                                                                                          \
    }
ADVANCE(by_quarters, Quarter)
ADVANCE(by_halves, Half)

/* Step k of `order`, with its share of `series` added to `sum` if there is one. Terms are added in
 * pairs, to halve the passes over the sum. */
VECTORISED static void step(const Csr *a, idx start, idx stop, const double *x, double *y,
                            double *sum, const double *series, idx k, idx order) {
    if (sum && (k % 2 == 0 || k == order)) {
        double before = k % 2 ? 0 : series[k - 1];
        if (HAS_AVX512)
            by_halves(a, start, stop, x, y, 1, sum, before, series[k]);
        else
            by_quarters(a, start, stop, x, y, 1, sum, before, series[k]);
    } else if (HAS_AVX512)
        by_halves(a, start, stop, x, y, 0, NULL, 0, 0);
    else
        by_quarters(a, start, stop, x, y, 0, NULL, 0, 0);
}

/* A recurrence on a batch of panels, with what is to be kept of it. Each pointer but x and y may be
 * null. Rows come in shells: `shells[0]` are owned, and `shells[d]` lie within d hops of those. */
typedef struct {
    idx panels, order;
    const idx *shells;
    double *x, *y; /* T_k for the last even and odd k */
    const double *series;
    double *sum;
    double *products;        /* by k: T_k . T_(k-1) and T_k . T_k on the owned rows */
    const int32_t *distance; /* by panel and by 16 rows: the hops from the panel's entries */
    idx needed;              /* only rows within so many hops must come out right */
    const idx *ends, *places; /* each panel's range of `places`, which are indices into x */
    double *history;          /* by k: T_k at the places */
} Batch;

VECTORISED static void add_products(const double *x, const double *y, idx rows, double *products) {
    const Quarter *old = (const Quarter *)x, *new = (const Quarter *)y;
    Quarter sums[8] = {0};
    for (idx i = 0; i < 4 * rows; i += 4)
        for (int q = 0; q < 4; q++)
            sums[q] += new[i + q] * old[i + q], sums[4 + q] += new[i + q] * new[i + q];
    for (int q = 0; q < 8; q++)
        products[q / 4] += sums[q][0] + sums[q][1] + sums[q][2] + sums[q][3];
}

/* Step k on the rows `start` to `stop` of panel p. Returns the matrix entries used. */
static idx piece(const Csr *a, const Batch *b, idx p, idx k, idx start, idx stop) {
    idx shift = p * a->rows * LANES, owned = b->shells[0];
    double *x = (k % 2 ? b->x : b->y) + shift, *y = (k % 2 ? b->y : b->x) + shift;
    double *sum = b->sum ? b->sum + shift : NULL;
    step(a, start, stop, x, y, k == 1 ? NULL : sum, b->series, k, b->order);
    for (idx e = start * LANES; k == 1 && e < stop * LANES; e++) {
        y[e] /= 2;
        if (sum && b->order == 1) sum[e] += b->series[1] * y[e];
    }
    if (b->products && start < owned)
        add_products(x + start * LANES, y + start * LANES, (stop < owned ? stop : owned) - start,
                     b->products + 2 * k - 1);
    return a->indptr[stop] - a->indptr[start];
}

/* An order of work in which a region of the rows takes several steps while it is in the cache. The
 * arrays are by step and then by group of 16 rows, or by region. */
typedef struct {
    idx steps, regions;
    const int32_t *region; /* in which each group takes the step */
    const int32_t *groups; /* sorted by that region */
    const idx *ends;       /* each region's range of those */
} Schedule;

/* Step k, the schedule's step t, of region r of panel p, on the first `rows` rows. */
static idx region_step(const Csr *a, const Batch *b, const Schedule *s, idx p, idx k, idx t, idx r,
                       idx rows) {
    idx used = 0, size = a->rows * LANES, count = (a->rows + LANES - 1) / LANES;
    idx radius = k < b->order - k + b->needed ? k : b->order - k + b->needed;
    const int32_t *distance = b->distance ? b->distance + p * count : NULL;
    const int32_t *groups = s->groups + t * count;
    const idx *ends = s->ends + t * (s->regions + 1) + r;
    idx start = 0, stop = 0;
    for (idx g = ends[0]; g < ends[1] && (idx)groups[g] * LANES < rows; g++) {
        if (distance && distance[groups[g]] > radius) continue;
        idx row = (idx)groups[g] * LANES;
        if (row != stop || stop - start >= PIECE)
            used += piece(a, b, p, k, start, stop), start = row;
        stop = row + LANES < rows ? row + LANES : rows;
    }
    used += piece(a, b, p, k, start, stop);
    if (b->places)
        for (idx e = b->ends[p]; e < b->ends[p + 1]; e++)
            if (s->region[t * count + (b->places[e] - p * size) / (LANES * LANES)] == r)
                b->history[k * b->ends[b->panels] + e] = (k % 2 ? b->y : b->x)[b->places[e]];
    return used;
}

/* Steps `first` to `last`, each on one shell fewer, so that the last is right on the owned rows.
 * Before step 1, x holds the starting vectors and y is 0. Returns the matrix entries used. */
idx panels_run(const Csr *a, const Batch *b, const Schedule *s, idx first, idx last, idx depth) {
    idx used = 0;
    for (idx p = 0; p < b->panels; p++)
        for (idx begin = first; begin <= last; begin += s->steps)
            for (idx r = 0; r < s->regions; r++)
                for (idx k = begin; k <= last && k < begin + s->steps; k++)
                    used += region_step(a, b, s, p, k, k - begin, r,
                                        b->shells[last - k < depth ? last - k : depth]);
    return used;
}

/* A panel's light cone: the rows that it has reached, numbered in the order of their distance. */
typedef struct {
    int32_t *number; /* by row of the matrix: all -1 before and after */
    int32_t *row, *indices;
    idx *indptr;
    double *values, *x, *y, *sum;
    idx known, active; /* rows numbered, and the first of them that take part in a step */
} Cone;

static inline void admit(Cone *c, int32_t row) {
    size_t bytes = LANES * sizeof(double);
    memset(c->x + c->known * LANES, 0, bytes);
    memset(c->y + c->known * LANES, 0, bytes);
    memset(c->sum + c->known * LANES, 0, bytes);
    c->row[c->known] = row;
    c->number[row] = c->known++;
}

/* Let the outermost known rows take part, and number their neighbours. */
static void widen(const Csr *a, Cone *c) {
    for (idx stop = c->known; c->active < stop; c->active++) {
        idx i = c->row[c->active], to = c->indptr[c->active];
        for (idx e = a->indptr[i]; e < a->indptr[i + 1]; e++, to++) {
            if (c->number[a->indices[e]] < 0) admit(c, a->indices[e]);
            c->indices[to] = c->number[a->indices[e]], c->values[to] = a->values[e];
        }
        c->indptr[c->active + 1] = to;
    }
}

static int exceeds(const double *x, idx count, double limit) {
    for (idx e = 0; e < count; e++)
        if (fabs(x[e]) > limit) return 1;
    return 0;
}

/* The series applied to `width` unit vectors, at rows first, first + parts, ..., as c->sum on
 * rows c->row. Their diagonal entries of T_k are added to moments[k]. The cone grows only while
 * its edge holds more than `faint`. Returns the entries of the matrix that it used. */
static idx cone(const Csr *a, Cone *c, idx first, idx width, idx parts, const double *series,
                idx order, double faint, double *moments) {
    Csr local = {0, c->indptr, c->indices, c->values};
    double *x = c->x, *y = c->y;
    idx edge = 0, used = 0;
    c->known = c->active = c->indptr[0] = 0;
    for (idx l = 0; l < width; l++) {
        admit(c, first + parts * l);
        x[l * LANES + l] = 0.5, c->sum[l * LANES + l] = series[0];
    }
    moments[0] += width;
    widen(a, c);
    for (idx k = 1; k <= order; k++) {
        if (exceeds(x + edge * LANES, (c->active - edge) * LANES, faint))
            edge = c->active, widen(a, c);
        step(&local, 0, c->active, x, y, c->sum, series, k, order);
        used += c->indptr[c->active];
        for (idx l = 0; l < width; l++) moments[k] += y[l * LANES + l];
        for (idx l = 0; k == 1 && l < width; l++) x[l * LANES + l] = 1;
        double *swap = x;
        x = y, y = swap;
    }
    for (idx r = 0; r < c->known; r++) c->number[c->row[r]] = -1;
    return used;
}

static int ascending(const void *a, const void *b) {
    return (*(const idx *)a > *(const idx *)b) - (*(const idx *)a < *(const idx *)b);
}

/* Where the rows of a series go. A complex matrix comes as a real one with `parts` = 2 rows for
 * each of its own, and row r lies in tile column tile[r], at place[r]. */
typedef struct {
    idx parts, order;
    const double *series;
    double drop, faint;
    const int32_t *tile, *place;
    const idx *widths;
    idx *position, *found; /* work space by tile column; `position` counts from 1, or is 0 */
    double *weight;
    double *moments; /* the running traces of T_k */
    double *traces;  /* work space of the same length */
} Layout;

/* The finished cone as a row of tiles of the given height, without those of norm `drop` or less.
 * Returns their number, with their size in `*size`, or -1 if that exceeds `room`. */
static idx to_tiles(const Cone *c, const Layout *t, idx height, double *data, idx room, idx *size) {
    idx found = 0, kept = 0, parts = t->parts;
    for (idx r = 0; r < c->active; r++) {
        idx j = t->tile[c->row[r]];
        if (!t->position[j]) t->position[j] = 1, t->weight[j] = 0, t->found[found++] = j;
        const Quarter *v = (const Quarter *)c->sum + 4 * r;
        Quarter square = v[0] * v[0] + v[1] * v[1] + v[2] * v[2] + v[3] * v[3];
        t->weight[j] += square[0] + square[1] + square[2] + square[3];
    }
    qsort(t->found, found, sizeof(idx), ascending);
    *size = 0;
    for (idx f = 0; f < found; f++) {
        idx j = t->found[f];
        t->position[j] = t->weight[j] <= t->drop * t->drop ? 0 : 1 + *size;
        if (t->position[j]) t->found[kept++] = j, *size += parts * height * t->widths[j];
    }
    if (*size <= room) {
        memset(data, 0, *size * sizeof(double));
        for (idx r = 0; r < c->active; r++) {
            idx start = t->position[t->tile[c->row[r]]] - 1;
            idx at = t->place[c->row[r]], part = at % parts;
            if (start < 0) continue;
            double *to = data + start + (at - part) * height + part;
            if (parts == 1)
                memcpy(to, c->sum + r * LANES, height * sizeof(double));
            else
                for (idx l = 0; l < height; l++)
                    to[2 * l] = (part ? -1 : 1) * c->sum[r * LANES + l];
        }
    }
    for (idx f = 0; f < kept; f++) t->position[t->found[f]] = 0;
    return *size <= room ? kept : -1;
}

/* Tile rows of a series of the matrix, from its row `first` on, for as long as `data` has `room`.
 * `indices` must have room for as many tiles. Returns the number of rows done. totals[0] gets the
 * numbers written, and totals[1] the entries of the matrix that were used. */
idx cone_rows(const Csr *a, Cone *c, const Layout *t, idx first, const idx *heights, idx count,
              idx *counts, idx *indices, double *data, idx room, idx *totals) {
    idx done = 0, size;
    for (totals[0] = totals[1] = 0; done < count; first += t->parts * heights[done++]) {
        memset(t->traces, 0, (t->order + 1) * sizeof(double));
        totals[1] +=
            cone(a, c, first, heights[done], t->parts, t->series, t->order, t->faint, t->traces);
        counts[done] = to_tiles(c, t, heights[done], data + totals[0], room - totals[0], &size);
        if (counts[done] < 0) break;
        memcpy(indices, t->found, counts[done] * sizeof(idx));
        indices += counts[done], totals[0] += size;
        for (idx k = 0; k <= t->order; k++) t->moments[k] += t->traces[k];
    }
    return done;
}
