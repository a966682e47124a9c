/* Arithmetic on rows of dense tiles. */
#include "tiles.h"

/* factor * a * b, or factor * a without b. `ghosts` has the rows of b that other ranks hold. */
typedef struct {
    double factor;
    const Tiles *a, *b, *ghosts;
    const idx *inner;
} Term;

typedef void Gemm(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *,
                  double *, double *, int *);

typedef struct {
    idx terms, first, count, columns, parts, hermitian;
    const Term *term;
    const idx *heights, *widths;
    const Tiles *mask;
    double drop;
    Gemm *gemm;
    double *weight; /* work space by tile column: all 0 before and after */
    idx *position;  /* likewise; it counts from 1 */
    idx *list;
} Sum;

/* A pair of tiles is skipped when its product is this far below the drop threshold. */
#define SKIP 0.125

#define SMALL 8    /* the rows and columns of a tile that has a `ranking`, at most */
#define BINADES 64 /* powers of two, below a row's largest norm, that a ranking tells apart */

/* Order each row's tiles so that no norm is followed by one of twice its size, but for the least. */
void tiles_rank(idx rows, const idx *indptr, const double *norms, idx *ranking) {
    for (idx i = 0; i < rows; i++) {
        idx ends[BINADES + 1] = {0};
        double largest = DBL_MIN;
        for (idx t = indptr[i]; t < indptr[i + 1]; t++) largest = fmax(largest, norms[t]);
        for (int pass = 0; pass < 2; pass++) {
            for (idx t = indptr[i]; t < indptr[i + 1]; t++) {
                int binade = !(norms[t] <= largest)        ? 0
                             : norms[t] / largest < 0x1p-63 ? BINADES - 1
                                                            : -ilogb(norms[t] / largest);
                if (pass)
                    ranking[indptr[i] + ends[binade]++] = t;
                else
                    ends[binade + 1]++;
            }
            for (int b = 0; !pass && b < BINADES; b++) ends[b + 1] += ends[b];
        }
    }
}

/* Whether the products with a tile of this norm, and with all that rank lower, are skipped. */
static inline int negligible(const Sum *s, double product) { return 2 * product <= SKIP * s->drop; }

/* The holder of row k of a term's right factor, and the row's place in it. */
static const Tiles *right_row(const Term *term, idx k, idx *row) {
    *row = k - term->b->first;
    if (*row >= 0 && *row < term->b->count) return term->b;
    const Tiles *ghosts = term->ghosts;
    *row = (const idx *)bsearch(&k, ghosts->ids, ghosts->count, sizeof k, ascending) - ghosts->ids;
    return ghosts;
}

static inline void weigh(const Sum *s, idx j, double bound, idx *found) {
    if (s->weight[j] == 0) s->weight[j] = DBL_MIN, s->list[(*found)++] = j;
    s->weight[j] += bound;
}

/* List the tiles to compute in row i: those whose bound on the norm passes the threshold. */
static idx candidates(const Sum *s, idx i) {
    idx found = 0, kept = 0, row;
    for (const Term *term = s->term; term < s->term + s->terms; term++) {
        const Tiles *a = term->a;
        for (idx t = a->indptr[i - a->first]; t < a->indptr[i - a->first + 1]; t++) {
            double scale = fabs(term->factor) * a->norms[t];
            if (!term->b) {
                weigh(s, a->indices[t], scale, &found);
                continue;
            }
            const Tiles *b = right_row(term, a->indices[t], &row);
            for (idx r = b->indptr[row]; r < b->indptr[row + 1]; r++) {
                idx u = b->ranking ? b->ranking[r] : r;
                if (b->ranking && negligible(s, scale * b->norms[u])) break;
                weigh(s, b->indices[u], scale * b->norms[u], &found);
            }
        }
    }
    const Tiles *mask = s->mask;
    for (idx c = 0; c < found; c++) {
        idx j = s->list[c];
        int keep = !(s->weight[j] <= s->drop) && !(s->hermitian && j >= s->first && j < i);
        if (keep && mask) {
            const idx *range = mask->indptr + i - mask->first;
            keep =
                !!bsearch(&j, mask->indices + range[0], range[1] - range[0], sizeof j, ascending);
        }
        s->weight[j] = 0;
        if (keep) s->list[kept++] = j;
    }
    return kept;
}

static inline int mirrored(const Sum *s, idx i, idx j) {
    return s->hermitian && j > i && j < s->first + s->count;
}

/* Upper bounds on the number of tiles and of entries in the sum. */
void tiles_bound(const Sum *s, idx *bounds) {
    bounds[0] = bounds[1] = 0;
    for (idx i = s->first; i < s->first + s->count; i++)
        for (idx c = candidates(s, i); c--;) {
            idx copies = 1 + mirrored(s, i, s->list[c]);
            bounds[0] += copies;
            bounds[1] += copies * s->heights[i] * s->widths[s->list[c]];
        }
}

VECTORISED static double dot(const double *a, const double *b, idx n) {
    double lanes[16] = {0}, total = 0;
    idx e = 0;
    for (; e + 16 <= n; e += 16)
        for (int l = 0; l < 16; l++) lanes[l] += a[e + l] * b[e + l];
    for (; e < n; e++) total += a[e] * b[e];
    for (int l = 0; l < 16; l++) total += lanes[l];
    return total;
}

VECTORISED static void axpy(double factor, const double *restrict x, double *restrict y, idx n) {
    for (idx e = 0; e < n; e++) y[e] += factor * x[e];
}

static void adjoint(const double *restrict from, double *restrict to, idx m, idx n, idx parts) {
    for (idx r = 0; r < m; r++)
        if (parts == 1)
            for (idx c = 0; c < n; c++) to[r * n + c] = from[c * m + r];
        else
            for (idx c = 0; c < n; c++) {
                to[2 * (r * n + c)] = from[2 * (c * m + r)];
                to[2 * (r * n + c) + 1] = -from[2 * (c * m + r) + 1];
            }
}

static void symmetrise(double *tile, idx m, idx parts) {
    for (idx c = 0; c < m; c++)
        for (idx r = c; r < m; r++)
            for (idx p = 0; p < parts; p++) {
                double *lower = tile + parts * (c * m + r) + p, sign = p ? -1 : 1;
                double *upper = tile + parts * (r * m + c) + p;
                *lower = (*lower + sign * *upper) / 2;
                *upper = sign * *lower;
            }
}

/* Define name(depth, left, right, n, to): to += left right, for `n` columns of `SMALL` rows. Vectors
 * of 64 bytes need AVX-512: compilers split them badly for other processors. */
#define SMALL_PRODUCT(name, bytes)                                                               \
    static inline __attribute__((always_inline)) void name(int depth, const double *left,        \
                                                           const double *right, idx n, double *to) { \
        typedef double Vector __attribute__((vector_size(bytes), aligned(8), may_alias));        \
        enum { N = SMALL * sizeof(double) / (bytes) };                                           \
        for (idx c = 0; c < n; c++)                                                              \
            for (int q = 0; q < N; q++) {                                                        \
                Vector sum = ((Vector *)to)[N * c + q];                                          \
                for (int k = 0; k < depth; k++)                                                  \
                    sum += ((const Vector *)left)[N * k + q] * right[depth * c + k];             \
                ((Vector *)to)[N * c + q] = sum;                                                 \
            }                                                                                    \
    }
SMALL_PRODUCT(whole_columns, 64)
SMALL_PRODUCT(half_columns, 32)

/* Add a small tile, of norm `scale`, times a row of `b` to `padded`. Returns the columns done. */
static inline __attribute__((always_inline)) idx small_row(int depth, const Sum *s,
                                                           const double *left, double scale,
                                                           const Tiles *b, idx row, double *padded) {
    idx columns = 0;
    for (idx r = b->indptr[row]; r < b->indptr[row + 1]; r++) {
        idx u = b->ranking[r], j = b->indices[u];
        if (negligible(s, scale * b->norms[u])) break;
        if (!s->position[j]) continue;
        double *to = padded + SMALL * (s->position[j] - 1);
        if (HAS_AVX512)
            whole_columns(depth, left, b->data + b->offsets[u], s->widths[j], to);
        else
            half_columns(depth, left, b->data + b->offsets[u], s->widths[j], to);
        columns += s->widths[j];
    }
    return columns;
}

/* As `accumulate`, for a product of small real tiles, where a call of BLAS costs more than its work.
 * `padded` is work space for the strip's `width` columns, with `SMALL` rows each. */
VECTORISED static double accumulate_small(const Sum *s, const Term *term, idx i, double *strip,
                                          idx width, double *padded) {
    const Tiles *a = term->a;
    idx m = s->heights[i], row, work = 0;
    double left[SMALL * SMALL] __attribute__((aligned(64))) = {0};
    memset(padded, 0, SMALL * width * sizeof(double));
    for (idx t = a->indptr[i - a->first]; t < a->indptr[i - a->first + 1]; t++) {
        const Tiles *b = right_row(term, a->indices[t], &row);
        idx depth = term->inner[a->indices[t]];
        double scale = fabs(term->factor) * a->norms[t];
        for (idx k = 0; k < depth; k++)
            for (idx r = 0; r < m; r++)
                left[SMALL * k + r] = term->factor * a->data[a->offsets[t] + m * k + r];
#define DEPTH(d) \
    if (depth == d) work += d * small_row(d, s, left, scale, b, row, padded);
        DEPTH(1) DEPTH(2) DEPTH(3) DEPTH(4) DEPTH(5) DEPTH(6) DEPTH(7) DEPTH(8)
    }
    for (idx c = 0; c < width; c++)
        for (idx r = 0; r < m; r++) strip[m * c + r] += padded[SMALL * c + r];
    return 2.0 * m * work;
}

/* Add one term to row i, whose tile j starts at column position[j] - 1 of `strip`. */
static double accumulate(const Sum *s, const Term *term, idx i, double *strip) {
    const Tiles *a = term->a;
    idx parts = s->parts, row;
    int m = s->heights[i];
    double flops = 0, alpha[2] = {term->factor, 0}, one[2] = {1, 0};
    for (idx t = a->indptr[i - a->first]; m && t < a->indptr[i - a->first + 1]; t++) {
        idx k = a->indices[t];
        double *left = a->data + parts * a->offsets[t], scale = fabs(term->factor) * a->norms[t];
        if (!term->b) {
            if (s->position[k] && !(scale <= SKIP * SKIP * s->drop))
                axpy(term->factor, left, strip + parts * m * (s->position[k] - 1),
                     parts * m * s->widths[k]);
            continue;
        }
        const Tiles *b = right_row(term, k, &row);
        int depth = term->inner[k];
        for (idx u = b->indptr[row]; depth && u < b->indptr[row + 1];) {
            idx start = s->position[b->indices[u]], v = u;
            int n = 0;
            while (start && v < b->indptr[row + 1] && s->position[b->indices[v]] == start + n &&
                   !(scale * b->norms[v] <= fmax(SKIP * s->drop, 0)))
                n += s->widths[b->indices[v++]];
            if (n)
                s->gemm("N", "N", &m, &n, &depth, alpha, left, &m, b->data + parts * b->offsets[u],
                        &depth, one, strip + parts * m * (start - 1), &m);
            flops += 2.0 * parts * parts * m * n * depth;
            u = v > u ? v : u + 1;
        }
    }
    return flops;
}

/* The sum of the terms, without tiles whose norm is at most `drop`. Of a Hermitian sum, tiles left
 * of the diagonal are copied from the rows above. Returns the operations done. `padded` is for
 * `accumulate_small`. */
double tiles_sum(const Sum *s, Tiles *out, idx bound, double *padded) {
    /* For each row, a chain of the finished tiles that it mirrors. */
    idx *head = malloc((s->count + 2 * bound + 1) * sizeof(idx));
    if (!head) return OUT_OF_MEMORY;
    idx *next = head + s->count, *source = next + bound, tiles = 0, parts = s->parts;
    double flops = 0;
    for (idx r = 0; r < s->count; r++) head[r] = -1;
    out->indptr[0] = out->offsets[0] = 0;
    for (idx i = s->first; i < s->first + s->count; i++) {
        idx found = candidates(s, i), m = s->heights[i], width = 0;
        for (idx t = head[i - s->first]; t >= 0; t = next[t]) s->list[found++] = source[t];
        qsort(s->list, found, sizeof(idx), ascending);
        for (idx c = 0; c < found; c++)
            s->position[s->list[c]] = 1 + width, width += s->widths[s->list[c]];
        double *strip = out->data + parts * out->offsets[tiles];
        memset(strip, 0, parts * m * width * sizeof(double));
        for (idx t = head[i - s->first]; t >= 0; t = next[t]) {
            idx j = source[t];
            double *to = strip + parts * m * (s->position[j] - 1);
            adjoint(out->data + parts * out->offsets[t], to, s->widths[j], m, parts);
            s->position[j] = 0;
        }
        for (const Term *term = s->term; term < s->term + s->terms; term++)
            flops += term->b && term->b->ranking && m <= SMALL
                         ? accumulate_small(s, term, i, strip, width, padded)
                         : accumulate(s, term, i, strip);
        for (idx c = 0; c < found; c++) {
            idx j = s->list[c], size = m * s->widths[j];
            if (s->hermitian && j == i) symmetrise(strip, m, parts);
            double norm = sqrt(dot(strip, strip, parts * size));
            if (!(norm <= s->drop)) {
                double *to = out->data + parts * out->offsets[tiles];
                if (to != strip) memmove(to, strip, parts * size * sizeof(double));
                if (mirrored(s, i, j))
                    source[tiles] = i, next[tiles] = head[j - s->first], head[j - s->first] = tiles;
                out->indices[tiles] = j, out->norms[tiles] = norm;
                out->offsets[tiles + 1] = out->offsets[tiles] + size;
                tiles++;
            }
            strip += parts * size;
            s->position[j] = 0;
        }
        out->indptr[i - s->first + 1] = tiles;
    }
    free(head);
    return flops;
}

/* The real part of the sum of conj(a) b over the entries of a's rows. */
double tiles_dot(const Tiles *a, const Tiles *b, idx parts) {
    double total = 0;
    for (idx r = 0; r < a->count; r++) {
        const idx *range = b->indptr + r + a->first - b->first;
        for (idx t = a->indptr[r], u = range[0]; t < a->indptr[r + 1] && u < range[1];)
            if (a->indices[t] < b->indices[u])
                t++;
            else if (a->indices[t] > b->indices[u])
                u++;
            else {
                idx size = parts * (a->offsets[t + 1] - a->offsets[t]);
                total +=
                    dot(a->data + parts * a->offsets[t++], b->data + parts * b->offsets[u++], size);
            }
    }
    return total;
}

void tiles_norms(const double *data, const idx *offsets, idx count, idx parts, double *norms) {
    for (idx t = 0; t < count; t++) {
        const double *tile = data + parts * offsets[t];
        norms[t] = sqrt(dot(tile, tile, parts * (offsets[t + 1] - offsets[t])));
    }
}

/* Copy the tiles that begin at `starts`, or their adjoints, to `places`. */
void tiles_copy(const double *source, const idx *starts, double *target, const idx *places,
                const idx *heights, const idx *widths, idx count, idx parts, idx flip) {
    for (idx t = 0; t < count; t++) {
        const double *from = source + parts * starts[t];
        double *to = target + parts * places[t];
        if (flip)
            adjoint(from, to, heights[t], widths[t], parts);
        else
            memcpy(to, from, parts * heights[t] * widths[t] * sizeof(double));
    }
}

/* Copy `count` rows from row `first` into a column-major array of the given height. Tile column j
 * goes to column position[j]. */
void tiles_stack(const Tiles *a, idx first, idx count, const idx *heights, const idx *widths,
                 const idx *position, idx height, idx parts, double *out) {
    for (idx i = first; i < first + count; out += parts * heights[i++])
        for (idx t = a->indptr[i - a->first]; t < a->indptr[i - a->first + 1]; t++) {
            idx j = a->indices[t], m = parts * heights[i];
            const double *tile = a->data + parts * a->offsets[t];
            for (idx c = 0; c < widths[j]; c++)
                memcpy(out + parts * height * (position[j] + c), tile + m * c, m * sizeof(double));
        }
}
