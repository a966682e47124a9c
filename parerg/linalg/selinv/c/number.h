/* Complex arithmetic and strided matrices over `Real`, which is WIDTH doubles side by side. */

typedef struct {
    Real re, im;
} Number;

#define LANE(x, l) (((double *)&(x))[l])
#define ZERO ((Number){(Real){0}, (Real){0}})

INLINE Number plus(Number a, Number b) { return (Number){a.re + b.re, a.im + b.im}; }

INLINE Number times(Number a, Number b) {
    return (Number){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/* s - a b */
INLINE Number less(Number s, Number a, Number b) {
    return (Number){s.re - a.re * b.re + a.im * b.im, s.im - a.re * b.im - a.im * b.re};
}

INLINE Real norm(Number a) { return a.re * a.re + a.im * a.im; }

INLINE Number reciprocal(Number a) {
    Real scale = 1 / norm(a);
    return (Number){a.re * scale, -a.im * scale};
}

INLINE Number spread(double re, double im) { return (Number){(Real){0} + re, (Real){0} + im}; }

INLINE Number from_lanes(const Complex *values, idx stride) {
    Number x;
    for (int l = 0; l < WIDTH; l++)
        LANE(x.re, l) = values[l * stride].re, LANE(x.im, l) = values[l * stride].im;
    return x;
}

INLINE void to_lanes(Complex *values, idx stride, Number x) {
    for (int l = 0; l < WIDTH; l++) values[l * stride] = (Complex){LANE(x.re, l), LANE(x.im, l)};
}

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
