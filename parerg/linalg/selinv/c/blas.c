/* Large fronts at complex energies. */
#define ON_AXIS 0
#define NAME(x) selinv_blas_##x
#include "blas.h"
#include "up.h"
#include "down.h"
#include "solve.h"
#include "spanning.h"
