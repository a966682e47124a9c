/* Small fronts at complex energies, in AVX-512: one register holds a number of all lanes. */
#define AVX512 1
#include "selinv.h"
#if WITH_AVX512
#define ON_AXIS 0
#define NAME(x) selinv_lanes_avx512_##x
#include "lanes.h"
#include "up.h"
#include "down.h"
#endif
