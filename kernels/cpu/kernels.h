// All kernels, compiled once for each instruction set.
namespace {

// clang-format off
#include "simd.h"
#include "tasks.h"
#include "lines.h"
#include "hashing.h"
#include "scatter.h"
#include "hadamard.h"
#include "dense.h"
#include "residual.h"
// clang-format on

}  // namespace

const Kernels KERNELS = {
    [](const Scatter& c) { c.is_double() ? scatter<double>(c) : scatter<float>(c); },
    [](const Scatter& c, const i64* at) { c.is_double() ? entries<double>(c, at) : entries<float>(c, at); },
    [](const Hadamard& c) { c.is_double() ? hadamard<double>(c) : hadamard<float>(c); },
    [](const Dense& c) { c.is_double() ? dense<double>(c) : dense<float>(c); },
    [](const Dense& c) { c.is_double() ? dense_matrix<double>(c) : dense_matrix<float>(c); },
    [](const Residual& c) { c.is_double() ? residual<double>(c) : residual<float>(c); },
};
