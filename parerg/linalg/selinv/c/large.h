/* What the two kinds of kernels for large fronts share: one energy at a time, in blocks. */
#include "selinv.h"

#define WIDTH 1
typedef double Real;

#include "number.h"

#define TINY 8
#define UP_BLOCK 16
#define DOWN_BLOCK 16
#define DIVIDE_BLOCK 16
#define UPDATE_BLOCK 32 /* A symmetric update may write this far above the diagonal. */

INLINE Real larger(Real a, Real b) { return a > b ? a : b; }

INLINE Real is_negative(Real x) { return x < 0; }

INLINE const Blas *routines(const Batch *batch) { return ON_AXIS ? &batch->real : &batch->blas; }
