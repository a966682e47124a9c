/* The Chebyshev recurrence of a real CSR matrix on panels of 16 interleaved columns. */
#include "kernels.h"

#define LANES 16

/* The matrix holds twice the scaled Hamiltonian, so that a step is y = A x - y. */
typedef struct {
    idx rows;
    const idx *indptr;
    const int32_t *indices;
    const double *values;
} Csr;

/* One step on a range of rows. With `sum`, also sum += factor * y. */
static inline __attribute__((always_inline)) void
advance(const Csr *a, idx start, idx stop, const double *restrict x, double *restrict y,
        double *restrict sum, double factor) {
    const idx *restrict indptr = a->indptr;
    const int32_t *restrict indices = a->indices;
    const double *restrict values = a->values;
    for (idx i = start; i < stop; i++) {
        double row[LANES];
        for (int l = 0; l < LANES; l++) row[l] = -y[i * LANES + l];
        for (idx e = indptr[i]; e < indptr[i + 1]; e++) {
            const double *from = x + (idx)indices[e] * LANES;
            for (int l = 0; l < LANES; l++) row[l] += values[e] * from[l];
        }
        for (int l = 0; l < LANES; l++) y[i * LANES + l] = row[l];
        if (sum)
            for (int l = 0; l < LANES; l++) sum[i * LANES + l] += factor * row[l];
    }
}

VECTORISED static void step(const Csr *a, idx start, idx stop, const double *x, double *y) {
    advance(a, start, stop, x, y, NULL, 0);
}

VECTORISED static void step_and_add(const Csr *a, idx start, idx stop, const double *x, double *y,
                                    double *sum, double factor) {
    advance(a, start, stop, x, y, sum, factor);
}

/* One step on each of several panels of `stride` rows. With `distance`, only on rows within
 * `radius`. With `sum`, also sum += factor * y. Returns the entries of the matrix that it used. */
idx panels_step(const Csr *a, idx panels, idx stride, const double *x, double *y,
                const int32_t *distance, idx radius, double *sum, double factor) {
    idx used = 0;
    for (idx p = 0; p < panels; p++, x += stride * LANES, y += stride * LANES) {
        for (idx start = 0, stop = a->rows; start < a->rows; start = stop) {
            if (distance) {
                const int32_t *d = distance + p * stride;
                while (start < a->rows && d[start] > radius) start++;
                for (stop = start; stop < a->rows && d[stop] <= radius;) stop++;
            }
            if (sum)
                step_and_add(a, start, stop, x, y, sum + p * stride * LANES, factor);
            else
                step(a, start, stop, x, y);
            used += a->indptr[stop] - a->indptr[start];
        }
    }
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
        step_and_add(&local, 0, c->active, x, y, c->sum, series[k]);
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

/* One tile row of a series of the matrix, without tiles of norm `drop` or less. A complex matrix
 * comes as a real one with `parts` = 2 rows for each of its own. Row r lies in tile column tile[r],
 * at place[r]. `position` (all -1) and `weight` are work space by tile column. The row's tiles go
 * to `indices` and `data`, which has room for `room` numbers. Returns the number of tiles, or
 * OUT_OF_MEMORY if they do not fit. */
idx cone_row(const Csr *a, Cone *c, idx first, idx height, idx parts, const double *series,
             idx order, double drop, double faint, const int32_t *tile, const int32_t *place,
             const idx *widths, idx *position, double *weight, idx *indices, double *data,
             idx room, double *moments, idx *counts) {
    counts[1] += cone(a, c, first, height, parts, series, order, faint, moments);
    idx found = 0, kept = 0, size = 0;
    for (idx r = 0; r < c->active; r++) {
        idx j = tile[c->row[r]];
        if (position[j] < 0) position[j] = 0, weight[j] = 0, indices[found++] = j;
        double square = 0;
        for (int l = 0; l < LANES; l++) square += c->sum[r * LANES + l] * c->sum[r * LANES + l];
        weight[j] += square;
    }
    qsort(indices, found, sizeof(idx), ascending);
    for (idx t = 0; t < found; t++) {
        idx j = indices[t];
        position[j] = weight[j] <= drop * drop ? -1 : size;
        if (position[j] >= 0) indices[kept++] = j, size += parts * height * widths[j];
    }
    if (size <= room) {
        memset(data, 0, size * sizeof(double));
        for (idx r = 0; r < c->active; r++) {
            idx start = position[tile[c->row[r]]], at = place[c->row[r]], part = at % parts;
            for (idx l = 0; start >= 0 && l < height; l++)
                data[start + (at - part) * height + parts * l + part] =
                    (part ? -1 : 1) * c->sum[r * LANES + l];
        }
    }
    for (idx t = 0; t < kept; t++) position[indices[t]] = -1;
    counts[0] = size;
    return size <= room ? kept : OUT_OF_MEMORY;
}
