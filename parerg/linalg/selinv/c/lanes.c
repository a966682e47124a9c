/* Small fronts at complex energies. */
#define ON_AXIS 0
#define NAME(x) selinv_lanes_##x
#include "lanes.h"
#include "up.h"
#include "down.h"

/* For each lane, over the residuals r_i = (A G)_ii - 1 of the first `rows` rows: the sum's real
 * and imaginary part, the sum of squares and the largest square. It leaves zeros behind. */
VECTORISED void selinv_residuals(Number *diagonal, idx rows, double found[4][LANES]) {
    Real totals[4] = {{0}, {0}, {0}, {0}};
    for (idx i = 0; i < rows; i++) {
        Number r = {diagonal[i].re - 1, diagonal[i].im};
        diagonal[i] = ZERO;
        totals[0] += r.re, totals[1] += r.im, totals[2] += norm(r);
        totals[3] = larger(totals[3], norm(r));
    }
    memcpy(found, totals, sizeof totals);
}
