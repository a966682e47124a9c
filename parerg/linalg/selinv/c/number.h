/* Arithmetic and strided matrices over `Real`, which is WIDTH doubles side by side.
 * A `Number` is complex, or real where the including file has set ON_AXIS. */

#define LANE(x, l) (((double *)&(x))[l])

#if ON_AXIS
typedef struct {
    Real re;
} Number;

INLINE Number spread(double re, double im) { return (void)im, (Number){(Real){0} + re}; }

INLINE Number plus(Number a, Number b) { return (Number){a.re + b.re}; }

INLINE Number times(Number a, Number b) { return (Number){a.re * b.re}; }

INLINE Number less(Number s, Number a, Number b) { return (Number){s.re - a.re * b.re}; }

INLINE Real norm(Number a) { return a.re * a.re; }

INLINE Number reciprocal(Number a) { return (Number){1 / a.re}; }

INLINE Complex in_lane(Number x, int l) { return (Complex){LANE(x.re, l), 0}; }

INLINE void set_lane(Number *x, int l, Complex value) { LANE(x->re, l) = value.re; }
#else
#if AVX512 && WIDTH == 4
#include <immintrin.h>

/* The real parts of all lanes and their imaginary parts are the two halves of one register. */
typedef union {
    struct {
        Real re, im;
    };
    __m512d both;
} Number;

INLINE Number number(Real re, Real im) {
    return (Number){.both = _mm512_insertf64x4(_mm512_castpd256_pd512(re), im, 1)};
}

INLINE Number plus(Number a, Number b) { return (Number){.both = a.both + b.both}; }

/* i a */
INLINE __m512d turned(Number a) {
    __m512d swapped = _mm512_shuffle_f64x2(a.both, a.both, _MM_SHUFFLE(1, 0, 3, 2));
    return _mm512_xor_pd(swapped, (__m512d){-0.0, -0.0, -0.0, -0.0, 0, 0, 0, 0});
}

#define TWICE _mm512_broadcast_f64x4

INLINE Number times(Number a, Number b) {
    return (Number){.both = a.both * TWICE(b.re) + turned(a) * TWICE(b.im)};
}

INLINE Number less(Number s, Number a, Number b) {
    return (Number){.both = s.both - a.both * TWICE(b.re) - turned(a) * TWICE(b.im)};
}
#else
typedef struct {
    Real re, im;
} Number;

INLINE Number number(Real re, Real im) { return (Number){re, im}; }

INLINE Number plus(Number a, Number b) { return (Number){a.re + b.re, a.im + b.im}; }

INLINE Number times(Number a, Number b) {
    return (Number){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/* s - a b */
INLINE Number less(Number s, Number a, Number b) {
    return (Number){s.re - a.re * b.re + a.im * b.im, s.im - a.re * b.im - a.im * b.re};
}
#endif

INLINE Number spread(double re, double im) { return number((Real){0} + re, (Real){0} + im); }

INLINE Real norm(Number a) { return a.re * a.re + a.im * a.im; }

INLINE Number reciprocal(Number a) {
    Real scale = 1 / norm(a);
    return number(a.re * scale, -a.im * scale);
}

INLINE Complex in_lane(Number x, int l) { return (Complex){LANE(x.re, l), LANE(x.im, l)}; }

INLINE void set_lane(Number *x, int l, Complex value) {
    LANE(x->re, l) = value.re, LANE(x->im, l) = value.im;
}
#endif

#if ON_AXIS
INLINE Number conjugate(Number a) { return a; }

INLINE Number real_part(Number a) { return a; }
#else
INLINE Number conjugate(Number a) { return number(a.re, -a.im); }

INLINE Number real_part(Number a) { return number(a.re, (Real){0}); }
#endif

#define ZERO spread(0, 0)
/* The work of one multiplication, in complex ones. */
#define WEIGHT (ON_AXIS ? 0.25 : 1.0)

INLINE Number from_lanes(const Complex *values, idx stride) {
    Number x;
    for (int l = 0; l < WIDTH; l++) set_lane(&x, l, values[l * stride]);
    return x;
}

INLINE void to_lanes(Complex *values, idx stride, Number x) {
    for (int l = 0; l < WIDTH; l++) values[l * stride] = in_lane(x, l);
}

/* One energy's number in a boundary block. Real ones make messages of half the length. */
#if ON_AXIS
typedef double Scalar;

INLINE Number from_block(const Scalar *values, idx stride) {
    Number x;
    for (int l = 0; l < WIDTH; l++) LANE(x.re, l) = values[l * stride];
    return x;
}

INLINE void to_block(Scalar *values, idx stride, Number x) {
    for (int l = 0; l < WIDTH; l++) values[l * stride] = LANE(x.re, l);
}
#else
typedef Complex Scalar;
#define from_block from_lanes
#define to_block to_lanes
#endif

INLINE double lane_sum(Real x) {
    double sum = 0;
    for (int l = 0; l < WIDTH; l++) sum += LANE(x, l);
    return sum;
}

/* A matrix whose entry (i, j) is at[i * down + j * across]. One of the two strides is 1. */
typedef struct {
    Number *at;
    idx down, across;
} View;

#define AT(view, i, j) ((view).at[(i) * (view).down + (j) * (view).across])

INLINE View from(View a, idx i, idx j) { return (View){&AT(a, i, j), a.down, a.across}; }

INLINE View transposed(View a) { return (View){a.at, a.across, a.down}; }

/* Side 0 is the matrix, and side 1 its transpose. */
INLINE View side_of(View a, idx side) { return side ? transposed(a) : a; }

INLINE idx least(idx a, idx b) { return a < b ? a : b; }

/* About half of n, in whole blocks. */
INLINE idx half(idx n, idx block) { return (n / 2 + block - 1) / block * block; }
