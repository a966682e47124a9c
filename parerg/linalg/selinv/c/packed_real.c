/* Large fronts of a real H at real energies, in AVX-512. */
#define AVX512 1
#include "selinv.h"
#if WITH_AVX512
#define ON_AXIS 1
#define NAME(x) selinv_packed_real_##x
#include "packed.h"
#include "up.h"
#include "solve.h"
#include "spanning.h"
#endif
