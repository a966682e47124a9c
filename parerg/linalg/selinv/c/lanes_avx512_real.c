/* Small fronts of a real H at real energies, with the 32 registers of AVX-512. */
#define AVX512 1
#include "selinv.h"
#if WITH_AVX512
#define ON_AXIS 1
#define NAME(x) selinv_lanes_avx512_real_##x
#include "lanes.h"
#include "up.h"
#endif
