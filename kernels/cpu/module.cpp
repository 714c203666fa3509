// The Python module. It takes pointers and sizes, which binding.py has checked, and links no PyTorch.
#include <Python.h>
#include <pthread.h>

#include "call.h"

namespace {

#if defined(_OPENMP)
constexpr bool OPENMP = true;
#else
constexpr bool OPENMP = false;
#endif

const Kernels* kernels = &baseline_kernels;
bool forked = false;  // OpenMP's threads do not survive a fork, and waiting for them would hang
PyObject* data_ptr;   // the name of the method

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

// The fields of a call, flattened from nested tuples. A tensor stands for its address, and None for null.
struct Fields {
    std::array<u64, 48> words = {};
    size_t count = 0;

    void add(PyObject* item) {
        if (PyErr_Occurred()) return;
        if (PyTuple_Check(item)) {
            for (Py_ssize_t i = 0; i < PyTuple_Size(item); i++) add(PyTuple_GetItem(item, i));
            return;
        }
        u64& word = words[count++ % words.size()];
        if (PyLong_Check(item)) word = PyLong_AsUnsignedLongLongMask(item);
        else if (PyFloat_Check(item)) {
            const double value = PyFloat_AsDouble(item);
            std::memcpy(&word, &value, sizeof word);
        } else if (item != Py_None) {
            PyObject* address = PyObject_CallMethodObjArgs(item, data_ptr, nullptr);
            if (address) word = PyLong_AsUnsignedLongLongMask(address);
            Py_XDECREF(address);
        }
    }
};

// run(name, fields)
PyObject* run(PyObject*, PyObject* arguments) {
    const char* name;
    PyObject* nested;
    if (!PyArg_ParseTuple(arguments, "sO", &name, &nested)) return nullptr;
    Fields fields;
    fields.add(nested);
    if (PyErr_Occurred()) return nullptr;
    auto kernel = std::find_if(kernels->begin(), kernels->end(), [&](auto& k) { return !std::strcmp(k.name, name); });
    if (kernel == kernels->end() || kernel->call_bytes != fields.count * sizeof(u64))
        return PyErr_Format(PyExc_TypeError, "no kernel %s takes %zu fields: rebuild torchsketch", name, fields.count);

    Call call;
    std::memcpy(&call, fields.words.data(), sizeof call);
    if (OPENMP && forked) call.threads = 1;
    std::memcpy(fields.words.data(), &call, sizeof call);
    bool out_of_memory = false;
    Py_BEGIN_ALLOW_THREADS;
    try {
        const Lines& t = call.out;
        const i64 last = (t.outer - 1) * t.outer_stride + (t.length - 1) * t.stride + (t.inner - 1) * t.inner_stride;
        advise_huge_pages(t.data, (last + 1) * t.itemsize());
        kernel->run(fields.words.data());
    } catch (const std::bad_alloc&) {
        out_of_memory = true;
    }
    Py_END_ALLOW_THREADS;
    return out_of_memory ? PyErr_NoMemory() : Py_BuildValue("");
}

// Switches to an instruction set, and returns whether this processor has it.
PyObject* select_instructions(PyObject*, PyObject* arguments) {
    const char* name;
    if (!PyArg_ParseTuple(arguments, "s", &name)) return nullptr;
    const Kernels* found = supported(name);
    if (found) kernels = found;
    return PyBool_FromLong(found != nullptr);
}

PyMethodDef methods[] = {
    {"run", run, METH_VARARGS, nullptr}, {"select", select_instructions, METH_VARARGS, nullptr}, {}};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", nullptr, -1, methods};

}  // namespace

PyMODINIT_FUNC PyInit__native() {
    pthread_atfork(nullptr, nullptr, [] { forked = true; });
    data_ptr = PyUnicode_InternFromString("data_ptr");
    PyObject* module = data_ptr ? PyModule_Create(&definition) : nullptr;
    if (module && PyModule_AddIntConstant(module, "openmp", OPENMP) < 0) Py_CLEAR(module);
    return module;
}
