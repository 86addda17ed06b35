// The Python extension. setup.py builds it once for each instruction set, naming it MODULE.
// Every function releases the interpreter lock. The callers in _backends check shapes and types.

#include <Python.h>

#include <cmath>
#include <vector>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define KERNEL __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 8")

namespace {

namespace lanes {
#include "cpu_lanes.h"
#include "numbers.h"
#include "products.h"
#include "factors.h"
#include "spectra.h"
#include "dense.h"
#include "sparse.h"
#include "interpreter.h"
}  // namespace lanes

// A lane of one problem, for the sparse constraints of problems too large to interleave.
namespace single {
typedef double Real;
typedef double Cell;
typedef long long Index;
enum { REAL_TILE_ROWS = 3, REAL_TILE_COLUMNS = 4, COMPLEX_TILE = 2 };
INLINE Real splat(double value) { return value; }
#include "numbers.h"
#include "products.h"
#include "sparse.h"
}  // namespace single

// The memory of a tuple of contiguous arrays, held while a kernel runs.
class Arrays {
    std::vector<Py_buffer> views;

public:
    bool open(PyObject* tuple) {
        for (Py_ssize_t i = 0; i < PyTuple_Size(tuple); ++i) {
            Py_buffer view;
            if (PyObject_GetBuffer(PyTuple_GetItem(tuple, i), &view, PyBUF_C_CONTIGUOUS)) return false;
            views.push_back(view);
        }
        return !PyErr_Occurred();
    }
    ~Arrays() {
        for (Py_buffer& view : views) PyBuffer_Release(&view);
    }
    size_t size() const { return views.size(); }
    template <class T> T* data(size_t i) const { return static_cast<T*>(views[i].buf); }
    long long doubles(size_t i) const { return views[i].len / 8; }
    long long rows(size_t i) const { return views[i].shape[0]; }
    long long step(size_t i) const { return rows(i) > 1 ? doubles(i) / rows(i) : 0; }
    double* row(size_t i, long long k) const { return data<double>(i) + k * step(i); }
};

// run(count, (code, tables, constants, workspace, *arguments))
PyObject* run(PyObject*, PyObject* args) {
    long long count;
    PyObject* tuple;
    Arrays arrays;
    if (!PyArg_ParseTuple(args, "LO", &count, &tuple) || !arrays.open(tuple)) return nullptr;
    std::vector<lanes::Argument> arguments;
    for (size_t i = 4; i < arrays.size(); ++i) arguments.push_back({arrays.row(i, 0), arrays.step(i)});
    Py_BEGIN_ALLOW_THREADS
    // The caller leaves room for this alignment.
    auto* work = reinterpret_cast<lanes::Cell*>((size_t(arrays.data<char>(3)) + 63) & ~size_t(63));
    for (long long i = 0; i < arrays.doubles(2); ++i) work[i] = lanes::splat(arrays.data<double>(2)[i]);
    for (long long first = 0; first < count; first += lanes::LANES)
        lanes::interpret(arrays.data<int>(0), arrays.data<int>(1), work,
                         lanes::Port{arguments.data(), first, count});
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

template <class T> void sparse_on_each(int operation, long long part, long long parts, const Arrays& a) {
    using namespace single;
    const Pattern s(a.data<int>(0));
    for (long long k = 0; k < a.rows(1); ++k) {
        double *out = a.row(1, k), *values = a.row(2, k);
        if (operation == 0) sparse_combine<T>(s, values, a.row(3, k), out);
        if (operation == 1) sparse_inner<T>(s, values, a.row(3, k), out);
        if (operation == 2)
            sparse_schur_half<T>(s, values, a.row(3, k), a.row(4, k), a.data<double>(5), out, part, parts);
        if (operation == 3) add_transpose(row_major<Real>(out, s.n), s.n, part, parts);
    }
}

// sparse(operation, is_complex, part, parts, (table, out, values, *inputs))
PyObject* sparse(PyObject*, PyObject* args) {
    int operation, is_complex;
    long long part, parts;
    PyObject* tuple;
    Arrays arrays;
    if (!PyArg_ParseTuple(args, "ipLLO", &operation, &is_complex, &part, &parts, &tuple) ||
        !arrays.open(tuple))
        return nullptr;
    Py_BEGIN_ALLOW_THREADS
    if (is_complex) sparse_on_each<single::Complex>(operation, part, parts, arrays);
    else sparse_on_each<single::Real>(operation, part, parts, arrays);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

// exactly_hermitian(order, is_complex, (matrices,)): whether all are finite and equal their adjoint.
// A difference is 0 only for equal, finite numbers, so one test covers both.
PyObject* exactly_hermitian(PyObject*, PyObject* args) {
    long long m;
    int is_complex;
    PyObject* tuple;
    Arrays arrays;
    if (!PyArg_ParseTuple(args, "LpO", &m, &is_complex, &tuple) || !arrays.open(tuple)) return nullptr;
    bool differs = false;
    Py_BEGIN_ALLOW_THREADS
    const long long width = is_complex ? 2 : 1;
    const double *a = arrays.data<double>(0), *end = a + arrays.doubles(0);
    for (; a < end && !differs; a += m * m * width)
        for (long long i = 0; i < m; ++i)
            for (long long j = 0; j <= i; ++j) {
                const double *below = a + (i * m + j) * width, *above = a + (j * m + i) * width;
                differs |= below[0] - above[0] != 0;
                if (is_complex) differs |= below[1] + above[1] != 0;
            }
    Py_END_ALLOW_THREADS
    return PyBool_FromLong(!differs);
}

PyObject* lane_count(PyObject*, PyObject*) { return PyLong_FromLong(lanes::LANES); }

// The wider builds that this processor and operating system can run, best first.
PyObject* wider_builds(PyObject*, PyObject*) {
#if defined(__x86_64__)
    bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        return Py_BuildValue("(ss)", "avx512", "avx2");
    if (avx2) return Py_BuildValue("(s)", "avx2");
#endif
    return PyTuple_New(0);
}

PyMethodDef methods[] = {
    {"run", run, METH_VARARGS, nullptr},
    {"sparse", sparse, METH_VARARGS, nullptr},
    {"exactly_hermitian", exactly_hermitian, METH_VARARGS, nullptr},
    {"lane_count", lane_count, METH_NOARGS, nullptr},
    {"wider_builds", wider_builds, METH_NOARGS, nullptr},
    {nullptr, nullptr, 0, nullptr},
};

#define QUOTE(name) #name
#define NAME_OF(name) QUOTE(name)
#define JOIN(a, b) a##b
#define INIT_OF(name) JOIN(PyInit_, name)

PyModuleDef definition = {PyModuleDef_HEAD_INIT, NAME_OF(MODULE), nullptr, 0, methods};

}  // namespace

PyMODINIT_FUNC INIT_OF(MODULE)() { return PyModule_Create(&definition); }
