// What the Python module hands to the kernels of one instruction set.
#pragma once

// Standard headers come before any target pragma, so that their inline functions stay baseline code.
#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <new>
#include <type_traits>
#include <utility>

using i64 = int64_t;
using u64 = uint64_t;
using u32 = uint32_t;

enum Dtype : i64 { FLOAT16, BFLOAT16, FLOAT32, FLOAT64 };

// An (outer, length, inner) tensor with strides in elements. A line is one vector along `length`.
struct Lines {
    char* data;
    i64 dtype, outer, length, inner, outer_stride, stride, inner_stride;

    i64 itemsize() const { return dtype == FLOAT64 ? 8 : dtype == FLOAT32 ? 4 : 2; }
    i64 count() const { return outer * inner; }
    i64 offset(i64 line) const {
        return inner == 1 ? line * outer_stride : line / inner * outer_stride + line % inner * inner_stride;
    }
    // Neighbouring lines are neighbours in memory.
    bool side_by_side() const { return inner == 1 ? outer > 1 && outer_stride == 1 : inner_stride == 1; }
};

struct Source {
    u64 seed;
    i64 purpose, independence;
};

struct Call {
    Lines x, out;
    Source source;
    i64 start, adjoint, threads;
    double scale;

    // The tensor on the matrix's input side, whose first element is column `start`.
    const Lines& wide() const { return adjoint ? out : x; }
    bool is_double() const { return x.dtype == FLOAT64; }
};

struct Scatter : Call {
    i64 rows, blocks, prime;
    double power;
    i64* indices;  // for peaks and entries: the rows found, shaped like `out`
};

struct Hadamard : Call {
    i64 window, samples;
    const i64* rows;
};

struct Dense : Call {
    i64 rows, gaussian;
};

struct Residual : Call {
    void* vector;
    void* residual;  // holds b at first
};

struct Kernels {
    void (*scatter)(const Scatter&);
    void (*entries)(const Scatter&, const i64* columns);
    void (*hadamard)(const Hadamard&);
    void (*dense)(const Dense&);
    void (*dense_matrix)(const Dense&);
    void (*residual)(const Residual&);
};

extern const Kernels avx512_kernels, avx2_kernels, baseline_kernels;

// Asks for huge pages: faulting in fresh small pages costs more than a transform does.
void advise_huge_pages(void* data, size_t bytes);
