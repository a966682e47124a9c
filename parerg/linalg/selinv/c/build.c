/* What Python has to know of this build, and of the processor that runs it. */
#include "selinv.h"

/* The sizes of the structures and of the room for packing, which Python compares with its own. */
void selinv_sizes(idx sizes[6]) {
    sizes[0] = sizeof(Fronts), sizes[1] = sizeof(Batch);
    sizes[2] = sizeof(Sweep), sizes[3] = sizeof(Vectors);
    sizes[4] = sizeof(Span), sizes[5] = PACKING * sizeof(double);
}

/* Whether the kernels in AVX-512 were compiled, and can run here. */
int selinv_has_avx512(void) {
#if WITH_AVX512
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
           __builtin_cpu_supports("avx512dq");
#else
    return 0;
#endif
}
