/* Large fronts: one energy at a time, with products of our own in AVX-512.
 *
 * They follow Goto and van de Geijn, ACM Trans. Math. Softw. 34, 12 (2008): blocks of A and B are
 * packed to stay in the cache, and a tile of C is summed in registers. Two things make them faster
 * than the BLAS's. A symmetric update skips the tiles above the diagonal. And a complex product
 * takes three real ones instead of four,
 *
 *     Re AB = A' B' - A" B",    Im AB = (A' + A")(B' + B") - A' B' - A" B",
 *
 * for A = A' + i A". Its rounding is as small against |A| |B| as the usual one, though not against
 * Im AB alone (Higham, SIAM J. Matrix Anal. Appl. 13, 681, 1992).
 */
#include <immintrin.h>

#include "large.h"

typedef __m512d Vector;
#define PARTS (ON_AXIS ? 1 : 2) /* the doubles in a number */
#define PER_VECTOR (8 / PARTS)

/* A tile has 24 sums, which leave 8 registers for the factors. A row of its B has 12 doubles: for a
 * complex one B', B" and B' + B". */
#define TILE_ROWS 16
#define TILE_COLUMNS (ON_AXIS ? 12 : 4)
#define TILE_VECTORS (TILE_ROWS / PER_VECTOR)
/* A block of A takes 0.3 MB of the second cache, and one of B 1.8 MB of the third. */
#define BLOCK_ROWS 96
#define BLOCK_DEPTH 192
#define BLOCK_COLUMNS 384
#define PACKED_A (BLOCK_ROWS * BLOCK_DEPTH * PARTS)
_Static_assert(PACKED_A + 12 * BLOCK_DEPTH * BLOCK_COLUMNS / TILE_COLUMNS <= PACKING, "no room");

/* The first n numbers of a vector, for any n. */
INLINE __mmask8 first_of(idx n) { return n >= PER_VECTOR ? 255 : n > 0 ? (1 << PARTS * n) - 1 : 0; }

INLINE __m256d two(const Number *at, idx stride) {
    __m256d first = _mm256_castpd128_pd256(_mm_loadu_pd(&at[0].re));
    return _mm256_insertf128_pd(first, _mm_loadu_pd(&at[stride].re), 1);
}

/* A vector of the numbers at[i * stride] for i < n, and then zeros. */
INLINE Vector load(const Number *at, idx stride, idx n) {
    if (stride == 1) return _mm512_maskz_loadu_pd(first_of(n), at);
    if (!ON_AXIS && n >= PER_VECTOR) {
        __m256d low = two(at, stride), high = two(at + 2 * stride, stride);
        return _mm512_insertf64x4(_mm512_castpd256_pd512(low), high, 1);
    }
    Vector x = _mm512_setzero_pd();
    for (idx i = 0; i < least(n, PER_VECTOR); i++)
        x = _mm512_mask_loadu_pd(x, first_of(1) << PARTS * i, at + i * (stride - 1));
    return x;
}

/* For each column of a tile's rows of A: the real parts, and then the imaginary ones. Unpacking
 * shuffles the rows, and the same instructions put those of the product back. */
INLINE void pack_rows(idx m, idx depth, View A, Vector *to) {
    for (idx k = 0; k < depth; k++, to += TILE_VECTORS) {
        Vector x[4];
        UNROLLED for (int v = 0; v < TILE_VECTORS; v++)
            x[v] = load(&AT(A, v * PER_VECTOR, k), A.down, m - v * PER_VECTOR);
        UNROLLED for (int h = 0; h < 2; h++) {
            to[h] = ON_AXIS ? x[h] : _mm512_unpacklo_pd(x[2 * h], x[2 * h + 1]);
            if (!ON_AXIS) to[2 + h] = _mm512_unpackhi_pd(x[2 * h], x[2 * h + 1]);
        }
    }
}

INLINE void pack_columns(idx depth, idx n, View B, double *to) {
    for (idx k = 0; k < depth; k++, to += 12) {
        Vector x = load(&AT(B, k, 0), B.across, n), rest;
        if (ON_AXIS)
            rest = load(&AT(B, k, 8), B.across, least(n - 8, 4));
        else {
            x = _mm512_permutexvar_pd(_mm512_set_epi64(7, 5, 3, 1, 6, 4, 2, 0), x);
            rest = x + _mm512_shuffle_f64x2(x, x, _MM_SHUFFLE(1, 0, 3, 2));
        }
        _mm512_storeu_pd(to, x);
        _mm256_storeu_pd(to + 8, _mm512_castpd512_pd256(rest));
    }
}

/* C = (fresh ? 0 : C) - A B on a tile's first m rows and n columns, of which `halves` x 8 rows are
 * computed. */
INLINE void tile(int halves, idx m, idx n, idx depth, const Vector *A, const double *B, View C,
                 int fresh) {
    Vector sum[12][2];
    UNROLLED for (int j = 0; j < 12; j++) sum[j][0] = sum[j][1] = _mm512_setzero_pd();
    UNROLLED for (int j = 0; j < TILE_COLUMNS; j++)
        UNROLLED for (int v = 0; v <= TILE_VECTORS; v++)
            __builtin_prefetch(&AT(C, least(v * PER_VECTOR, TILE_ROWS - 1), j), 1);
    for (idx k = 0; k < depth; k++, A += TILE_VECTORS, B += 12)
        UNROLLED for (int j = 0; j < 12; j++)
            UNROLLED for (int h = 0; h < halves; h++) {
                Vector a = A[h];
                if (!ON_AXIS && j >= 4) a = A[2 + h];
                if (!ON_AXIS && j >= 8) a += A[h];
                sum[j][h] += a * _mm512_set1_pd(B[j]);
            }
    UNROLLED for (int j = 0; j < TILE_COLUMNS; j++) {
        if (j >= n) break;
        UNROLLED for (int v = 0; v < halves * PARTS; v++) {
            int h = v / PARTS;
            Vector term = sum[j][h];
#if !ON_AXIS
            Vector re = term - sum[4 + j][h], im = sum[8 + j][h] - term - sum[4 + j][h];
            term = v % 2 ? _mm512_unpackhi_pd(re, im) : _mm512_unpacklo_pd(re, im);
#endif
            Number *at = C.at + v * PER_VECTOR + j * C.across;
            __mmask8 inside = first_of(m - v * PER_VECTOR);
            _mm512_mask_storeu_pd(at, inside, _mm512_maskz_loadu_pd(fresh ? 0 : inside, at) - term);
        }
    }
}

/* A block of rows times a packed block of columns. Entry (i, j) is wanted if i >= j - `above`. */
VECTORISED static void block(idx m, idx n, idx depth, View C, View A, double *packing, idx above,
                             int fresh) {
    const double *B = packing + PACKED_A;
#define ROWS_AT(i) ((Vector *)(packing + (i) * depth * PARTS))
    for (idx i = 0; i < m; i += TILE_ROWS)
        if (A.down == 1 && m - i >= TILE_ROWS) /* the usual case, without masks */
            pack_rows(TILE_ROWS, depth, (View){&AT(A, i, 0), 1, A.across}, ROWS_AT(i));
        else
            pack_rows(m - i, depth, from(A, i, 0), ROWS_AT(i));
    for (idx j = 0; j < least(n, m + above); j += TILE_COLUMNS, B += 12 * depth)
        for (idx i = j > above ? (j - above) / TILE_ROWS * TILE_ROWS : 0; i < m; i += TILE_ROWS)
            if (m - i >= TILE_ROWS)
                tile(2, TILE_ROWS, n - j, depth, ROWS_AT(i), B, from(C, i, j), fresh);
            else if (m - i > TILE_ROWS / 2)
                tile(2, m - i, n - j, depth, ROWS_AT(i), B, from(C, i, j), fresh);
            else
                tile(1, m - i, n - j, depth, ROWS_AT(i), B, from(C, i, j), fresh);
}

/* The columns of C must be contiguous, and a `fresh` one needs k > 0. With `lower`, only the
 * entries with i >= j are wanted. */
VECTORISED static void product(Batch *batch, idx m, idx n, idx k, View C, View A, View B, int fresh,
                               int lower) {
    idx cuts = k / BLOCK_DEPTH + 1, step = k / cuts + 1;
    for (idx j0 = 0; j0 < n; j0 += BLOCK_COLUMNS)
        for (idx k0 = 0; k0 < k && !batch->stopped; k0 += step) {
            idx columns = least(BLOCK_COLUMNS, n - j0), depth = least(step, k - k0);
            double *to = batch->packing + PACKED_A;
            for (idx j = 0; j < columns; j += TILE_COLUMNS, to += 12 * depth)
                pack_columns(depth, columns - j, from(B, k0, j0 + j), to);
            for (idx i = lower ? j0 : 0; i < m; i += BLOCK_ROWS)
                block(least(BLOCK_ROWS, m - i), columns, depth, from(C, i, j0), from(A, i, k0),
                      batch->packing, lower ? i - j0 : columns, fresh && !k0);
            pass_time(batch, WEIGHT * m * columns * depth);
        }
}

INLINE void subtract_product(Batch *batch, idx m, idx n, idx k, View C, View A, View B, int fresh) {
    if (C.down == 1)
        product(batch, m, n, k, C, A, B, fresh, 0);
    else
        product(batch, n, m, k, transposed(C), transposed(B), transposed(A), fresh, 0);
}

INLINE void subtract_lower(Batch *batch, idx m, idx n, idx k, View C, View A, View B) {
    product(batch, m, n, k, C, A, B, 0, 1);
}

/* `divide` for up to a tile's rows, which wait in `rows` while their columns are substituted. */
INLINE void divide_rows(idx m, idx n, View X, View L, int transpose) {
    Vector rows[DIVIDE_BLOCK][TILE_VECTORS];
    for (idx step = 0; step < n; step++) {
        idx k = transpose ? step : n - 1 - step;
        Vector x[TILE_VECTORS], crossed[TILE_VECTORS]; /* the terms with Re l, and with Im l */
        UNROLLED for (int v = 0; v < TILE_VECTORS; v++) {
            x[v] = load(&AT(X, v * PER_VECTOR, k), X.down, m - v * PER_VECTOR);
            crossed[v] = _mm512_setzero_pd();
        }
        for (idx j = transpose ? 0 : k + 1; j < (transpose ? k : n); j++) {
            Complex l = in_lane(transpose ? AT(L, k, j) : AT(L, j, k), 0);
            UNROLLED for (int v = 0; v < TILE_VECTORS; v++)
                x[v] -= rows[j][v] * l.re, crossed[v] += rows[j][v] * l.im;
        }
        UNROLLED for (int v = 0; v < TILE_VECTORS; v++) {
            if (!ON_AXIS)
                x[v] = _mm512_fmsubadd_pd(x[v], _mm512_set1_pd(1),
                                          _mm512_permute_pd(crossed[v], 0x55));
            rows[k][v] = x[v];
            __mmask8 inside = first_of(m - v * PER_VECTOR);
            if (X.down == 1) _mm512_mask_storeu_pd(&AT(X, v * PER_VECTOR, k), inside, x[v]);
        }
        for (idx i = 0; X.down != 1 && i < least(m, TILE_ROWS); i++)
            memcpy(&AT(X, i, k), (const Number *)rows[k] + i, sizeof(Number));
    }
}

VECTORISED static void divide(Batch *batch, idx m, idx n, View X, View L, int transpose) {
    (void)batch;
    for (idx i = 0; i < m && n > 1; i += TILE_ROWS)
        if (X.down == 1 && m - i >= TILE_ROWS) /* the usual case, without masks */
            divide_rows(TILE_ROWS, n, (View){&AT(X, i, 0), 1, X.across}, L, transpose);
        else
            divide_rows(m - i, n, from(X, i, 0), L, transpose);
}

/* eliminate.h's, whose maximum no compiler turns into vector instructions. */
#define HAS_SCALE_COLUMN
INLINE Real scale_column(idx m, View w, Number factor, Number *l) {
    Complex f = in_lane(factor, 0);
    Vector largest = _mm512_setzero_pd();
    for (idx i = 0; i < m; i += PER_VECTOR) {
        Vector x = load(&AT(w, i, 0), w.down, m - i), scaled = x * f.re, square = x * x;
        if (!ON_AXIS) {
            scaled = _mm512_fmaddsub_pd(x, _mm512_set1_pd(f.re), _mm512_permute_pd(x, 0x55) * f.im);
            square += _mm512_permute_pd(square, 0x55);
        }
        _mm512_mask_storeu_pd(l + i, first_of(m - i), scaled);
        largest = _mm512_max_pd(largest, square);
    }
    return _mm512_reduce_max_pd(largest);
}
