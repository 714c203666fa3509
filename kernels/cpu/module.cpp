// The Python module. It takes pointers and sizes, which binding.py has checked, and links no PyTorch.
#include <Python.h>
#include <pthread.h>
#include <sys/mman.h>

#include "call.h"

void advise_huge_pages(void* data, size_t bytes) {
#if defined(MADV_HUGEPAGE)
    constexpr uintptr_t PAGE = 4096;
    const uintptr_t skip = -uintptr_t(data) % PAGE;
    if (bytes >= 4 << 20) madvise(static_cast<char*>(data) + skip, (bytes - skip) / PAGE * PAGE, MADV_HUGEPAGE);
#endif
}

namespace {

const Kernels* kernels = &baseline_kernels;
bool forked = false;  // OpenMP's threads do not survive a fork, and waiting for them would hang

const Kernels* supported(const char* name) {
#if defined(__x86_64__)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                        __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
    if (avx512 && !std::strcmp(name, "avx512")) return &avx512_kernels;
    if (avx2 && !std::strcmp(name, "avx2")) return &avx2_kernels;
#endif
    return std::strcmp(name, "baseline") ? nullptr : &baseline_kernels;
}

// Reads positional arguments in order.
struct Arguments {
    PyObject* tuple;
    Py_ssize_t next = 0;

    template <class T>
    void read(T& value) {
        PyObject* item = PyErr_Occurred() ? nullptr : PyTuple_GetItem(tuple, next++);
        if (!item) return;
        if constexpr (std::is_pointer_v<T>) value = static_cast<T>(PyLong_AsVoidPtr(item));
        else if constexpr (std::is_floating_point_v<T>) value = PyFloat_AsDouble(item);
        else value = T(PyLong_AsUnsignedLongLongMask(item));
    }
    void read(Lines& t) {
        (*this)(t.data, t.dtype, t.outer, t.length, t.inner, t.outer_stride, t.stride, t.inner_stride);
    }
    void read(Call& c) {
        (*this)(c.x, c.out, c.source.seed, c.source.purpose, c.source.independence, c.start, c.adjoint, c.threads,
                c.scale);
    }
    template <class... T>
    void operator()(T&... values) {
        (read(values), ...);
    }
};

template <class Body>
PyObject* run(Call& c, Body body) {
    if (PyErr_Occurred()) return nullptr;
    if (forked) c.threads = 1;
    bool out_of_memory = false;
    Py_BEGIN_ALLOW_THREADS;
    try {
        const Lines& t = c.out;
        const i64 last = (t.outer - 1) * t.outer_stride + (t.length - 1) * t.stride + (t.inner - 1) * t.inner_stride;
        advise_huge_pages(t.data, (last + 1) * t.itemsize());
        body();
    } catch (const std::bad_alloc&) {
        out_of_memory = true;
    }
    Py_END_ALLOW_THREADS;
    return out_of_memory ? PyErr_NoMemory() : Py_BuildValue("");
}

PyObject* scatter(PyObject*, PyObject* tuple) {
    Scatter c{};
    const i64* columns = nullptr;
    Arguments{tuple}(static_cast<Call&>(c), c.rows, c.blocks, c.prime, c.power, c.indices, columns);
    return run(c, [&] { columns ? kernels->entries(c, columns) : kernels->scatter(c); });
}

PyObject* hadamard(PyObject*, PyObject* tuple) {
    Hadamard c{};
    Arguments{tuple}(static_cast<Call&>(c), c.window, c.samples, c.rows);
    return run(c, [&] { kernels->hadamard(c); });
}

PyObject* dense(PyObject*, PyObject* tuple) {
    Dense c{};
    i64 matrix_only = 0;
    Arguments{tuple}(static_cast<Call&>(c), c.rows, c.gaussian, matrix_only);
    return run(c, [&] { matrix_only ? kernels->dense_matrix(c) : kernels->dense(c); });
}

PyObject* residual(PyObject*, PyObject* tuple) {
    Residual c{};
    Arguments{tuple}(c.x, c.out, c.threads, c.vector, c.residual);
    return run(c, [&] { kernels->residual(c); });
}

// Switches to an instruction set, and returns whether this processor has it.
PyObject* select_instructions(PyObject*, PyObject* tuple) {
    const char* name;
    if (!PyArg_ParseTuple(tuple, "s", &name)) return nullptr;
    const Kernels* found = supported(name);
    if (found) kernels = found;
    return PyBool_FromLong(found != nullptr);
}

PyMethodDef methods[] = {{"scatter", scatter, METH_VARARGS, nullptr},
                         {"hadamard", hadamard, METH_VARARGS, nullptr},
                         {"dense", dense, METH_VARARGS, nullptr},
                         {"residual", residual, METH_VARARGS, nullptr},
                         {"select", select_instructions, METH_VARARGS, nullptr},
                         {}};
PyModuleDef module = {PyModuleDef_HEAD_INIT, "_native", nullptr, -1, methods};

}  // namespace

PyMODINIT_FUNC PyInit__native() {
    pthread_atfork(nullptr, nullptr, [] { forked = true; });
    return PyModule_Create(&module);
}
