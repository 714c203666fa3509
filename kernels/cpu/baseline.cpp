#include "call.h"

#define VECTOR_BYTES 16
#define KERNELS baseline_kernels
#include "kernels.h"
