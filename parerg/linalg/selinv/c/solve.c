/* Solves (H - z S) X = B in place, with the factor that a sweep kept for its first lane. */
#include "selinv.h"

typedef struct {
    idx columns;
    Complex *X;       /* rows x columns */
    Complex *scratch; /* room for the rows of the largest front */
    idx width;        /* LANES for a factor of small fronts, or 1 */
    idx transposed;   /* solve with the transpose of A */
    idx whiten;       /* the backward sweep starts from |D|^(-1/2) X */
} Vectors;

/* Below this many multiplications, a call to the BLAS costs more than it saves. */
#define FEW 2000

typedef struct {
    idx m, p, width;
    const int32_t *rows;
    double *L;
} Panel;

INLINE Panel panel_of(const Fronts *tree, const Sweep *sweep, const Batch *batch, const Vectors *v,
                      idx f, idx side) {
    idx m = tree->size[f], p = tree->pivots[f];
    idx start = batch->sides * tree->panel[f] + (batch->sides - 1) * side * m * p;
    double *L = (double *)sweep->factor + 2 * v->width * start;
    return (Panel){m, p, v->width, tree->rows + tree->row_start[f], L};
}

INLINE Complex entry(Panel panel, idx i, idx k) {
    const double *at = panel.L + 2 * panel.width * (i + k * panel.m);
    return (Complex){at[0], at[panel.width]};
}

INLINE Complex product(Complex a, Complex b) {
    return (Complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/* y -= a x */
INLINE void subtract(idx n, Complex a, const Complex *restrict x, Complex *restrict y) {
    for (idx c = 0; c < n; c++) {
        Complex term = product(a, x[c]);
        y[c].re -= term.re, y[c].im -= term.im;
    }
}

INLINE void scale(idx n, Complex a, Complex *x) {
    for (idx c = 0; c < n; c++) x[c] = product(a, x[c]);
}

/* The pivot rows become Q X, or Q* X for `sign` = -1. The transpose of A has Q's conjugate. */
INLINE void rotate(const Fronts *tree, Panel panel, const Vectors *v, double sign) {
    for (idx k = 0; tree->rotations && k + 1 < panel.p; k++) {
        Rotation q = tree->rotations[panel.rows[k]];
        if (!q.s.re && !q.s.im) continue;
        Complex s = {sign * q.s.re, v->transposed ? -sign * q.s.im : sign * q.s.im};
        Complex *x = v->X + panel.rows[k] * v->columns, *y = x + v->columns;
        for (idx c = 0; c < v->columns; c++) {
            Complex sx = product(s, x[c]), sy = product((Complex){s.re, -s.im}, y[c]);
            x[c] = (Complex){q.c * x[c].re - sy.re, q.c * x[c].im - sy.im};
            y[c] = (Complex){q.c * y[c].re + sx.re, q.c * y[c].im + sx.im};
        }
    }
}

INLINE int uses_blas(Panel panel, const Vectors *v) {
    return panel.width == 1 && panel.m * panel.p * v->columns > FEW;
}

static Complex ONE = {1, 0}, MINUS_ONE = {-1, 0}, NOUGHT = {0, 0};

/* The pivots' rows X = L_PP^-1 X, and Y = L_BP X. A matrix product would copy L for one vector. */
INLINE void forward_blas(const Blas *blas, int m, int p, int n, Complex *L, Complex *X,
                         Complex *Y) {
    int q = m - p;
    if (n == 1) {
        blas->trsv("L", "N", "U", &p, L, &m, X, &n);
        blas->gemv("N", &q, &p, &ONE, L + p, &m, X, &n, &NOUGHT, Y, &n);
    } else {
        blas->trsm("R", "L", "T", "U", &n, &p, &ONE, L, &m, X, &n);
        blas->gemm("N", "T", &n, &q, &p, &ONE, X, &n, L + p, &m, &NOUGHT, Y, &n);
    }
}

/* X = L_PP^-T (X - L_BP^T Y) */
INLINE void backward_blas(const Blas *blas, int m, int p, int n, Complex *L, Complex *X,
                          Complex *Y) {
    int q = m - p;
    if (n == 1) {
        blas->gemv("T", &q, &p, &MINUS_ONE, L + p, &m, Y, &n, &ONE, X, &n);
        blas->trsv("L", "T", "U", &p, L, &m, X, &n);
    } else {
        blas->gemm("N", "N", &n, &p, &q, &MINUS_ONE, Y, &n, L + p, &m, &ONE, X, &n);
        blas->trsm("R", "L", "N", "U", &n, &p, &ONE, L, &m, X, &n);
    }
}

/* X = D^-1 L^-1 X, from the leaves upward. */
VECTORISED int selinv_forward(const Fronts *tree, const Sweep *sweep, Batch *batch,
                              const Vectors *v) {
    int n = v->columns;
    for (idx t = 0; t < sweep->count; t++) {
        Panel panel = panel_of(tree, sweep, batch, v, sweep->fronts[t], v->transposed);
        Complex *X = v->X + (idx)panel.rows[0] * n, *L = (Complex *)panel.L;
        int m = panel.m, p = panel.p, q = m - p;
        rotate(tree, panel, v, -1);
        if (uses_blas(panel, v)) {
            forward_blas(&batch->blas, m, p, n, L, X, v->scratch);
            for (idx i = 0; i < q; i++)
                subtract(n, ONE, v->scratch + i * n, v->X + (idx)panel.rows[p + i] * n);
        } else
            for (idx k = 0; k < p; k++)
                for (idx i = k + 1; i < m; i++)
                    subtract(n, entry(panel, i, k), X + k * n, v->X + (idx)panel.rows[i] * n);
        for (idx k = 0; k < p; k++) scale(n, entry(panel, k, k), X + k * n);
        batch->work += (double)n * p * (m + q) / 2;
    }
    return DONE;
}

/* X = U^-1 X, from the roots downward. */
VECTORISED int selinv_backward(const Fronts *tree, const Sweep *sweep, Batch *batch,
                               const Vectors *v) {
    int n = v->columns;
    for (idx t = sweep->count - 1; t >= 0; t--) {
        Panel panel = panel_of(tree, sweep, batch, v, sweep->fronts[t], !v->transposed);
        Complex *X = v->X + (idx)panel.rows[0] * n, *L = (Complex *)panel.L;
        int m = panel.m, p = panel.p, q = m - p;
        for (idx k = 0; v->whiten && k < p; k++) {
            Complex inverse = entry(panel, k, k);
            scale(n, (Complex){sqrt(hypot(inverse.re, inverse.im)), 0}, X + k * n);
        }
        if (uses_blas(panel, v)) {
            for (idx i = 0; i < q; i++)
                memcpy(v->scratch + i * n, v->X + (idx)panel.rows[p + i] * n, n * sizeof(Complex));
            backward_blas(&batch->blas, m, p, n, L, X, v->scratch);
        } else
            for (idx k = p - 1; k >= 0; k--)
                for (idx i = k + 1; i < m; i++)
                    subtract(n, entry(panel, i, k), v->X + (idx)panel.rows[i] * n, X + k * n);
        rotate(tree, panel, v, 1);
        batch->work += (double)n * p * (m + q) / 2;
    }
    return DONE;
}

/* The sizes of the structures, which Python compares with its own. */
void selinv_sizes(idx sizes[4]) {
    sizes[0] = sizeof(Fronts), sizes[1] = sizeof(Batch);
    sizes[2] = sizeof(Sweep), sizes[3] = sizeof(Vectors);
}
