/* Node-local kernels. Plain C without the Python API: parerg/linalg/kernels.py calls them. */
#ifndef PARERG_KERNELS_H
#define PARERG_KERNELS_H

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t idx;

/* The loader picks the widest vector instructions that the processor has. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__has_attribute)
#if __has_attribute(target_clones)
#define VECTORISED __attribute__((target_clones("avx512f", "fma", "default")))
#define HAS_AVX512 __builtin_cpu_supports("avx512f")
#endif
#endif
#ifndef VECTORISED
#define VECTORISED
#define HAS_AVX512 0
#endif

#define OUT_OF_MEMORY (-1)

#endif
