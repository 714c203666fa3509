#include "call.h"

#if defined(__aarch64__)
#include <arm_neon.h>
#endif

#define VECTOR_BYTES 16
#define KERNELS baseline_kernels
#include "kernels.h"
