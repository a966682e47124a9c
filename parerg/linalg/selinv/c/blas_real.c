/* Large fronts of a real H at real energies, for counting levels at a quarter of the work. */
#define ON_AXIS 1
#define NAME(x) selinv_blas_real_##x
#include "blas.h"
#include "up.h"
#include "solve.h"
#include "spanning.h"
