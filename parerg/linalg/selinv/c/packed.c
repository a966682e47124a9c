/* Large fronts at complex energies, in AVX-512. */
#define AVX512 1
#include "selinv.h"
#if WITH_AVX512
#define ON_AXIS 0
#define NAME(x) selinv_packed_##x
#include "packed.h"
#include "up.h"
#include "down.h"
#include "solve.h"
#include "spanning.h"
#endif
