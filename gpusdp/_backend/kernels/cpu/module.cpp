// The Python extension, which holds four CPU builds of the kernels, one per namespace. setup.py
// compiles it once for each instruction set, naming it MODULE. The functions that compute release
// the interpreter lock, and leave it to their Python callers to check shapes and types.

#include <Python.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <memory>
#include <string>
#include <system_error>
#include <thread>
#include <vector>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))  // INLINE for a lambda
#define KERNEL __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 8")
#define ROLLED
#define QUIET_NAN __builtin_nan("")
#define INFINITE_DOUBLE __builtin_huge_val()
// INDEPENDENT promises that no iteration of the loop reads what an earlier one wrote.
#if defined(__clang__)
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif

namespace {

// The instructions as the compiler saw them, a line for each.
std::string definitions;
#define DESCRIBE(Name, operands) \
    [[maybe_unused]] const auto& listed##Name = definitions += #Name ", " operands "\n";
typedef int Address;
#include "instructions.h"

// Hides a pointer's origin from the optimiser; see Matrix::anchored.
template <class T> INLINE T* opaque(T* pointer) {
    asm("" : "+r"(pointer));
    return pointer;
}

// One of the caller's arrays: problem k starts at first + k step. A shared array has step 0.
struct Argument {
    double* first;
    long long step;
};

// Many small problems at once, one per SIMD lane.
namespace lanes {
#include "cpu/lanes.h"
#include "cpu/exact.h"
#include "arithmetic/double.h"
#include "arithmetic/numbers.h"
#include "operations/no_library.h"
#include "kernels.h"
#include "cpu/regrouping.h"
}  // namespace lanes

// One problem at a time, for problems too large or too few for SIMD lanes.
namespace single {
#include "cpu/single.h"
#include "cpu/exact.h"
#include "arithmetic/double.h"
#include "arithmetic/numbers.h"
#include "cpu/threads.h"
#include "cpu/along_rows.h"
#include "cpu/across_pieces.h"
#include "cpu/library.h"
#include "kernels.h"
}  // namespace single

// The same two in double-double.
namespace extended_lanes {
namespace plain = lanes;
#include "arithmetic/double_double.h"
#include "arithmetic/numbers.h"
#include "operations/no_library.h"
#include "kernels.h"
}  // namespace extended_lanes

namespace extended_single {
namespace plain = single;
#include "arithmetic/double_double.h"
#include "arithmetic/numbers.h"
#include "operations/no_library.h"
#include "cpu/wide_product.h"
#include "kernels.h"
}  // namespace extended_single

#include "cpu/passes.h"

// The buffers of a tuple of arrays, held while a kernel runs.
class Arrays {
    std::vector<Py_buffer> views;

public:
    bool open(PyObject* tuple, int layout = PyBUF_C_CONTIGUOUS) {
        for (Py_ssize_t i = 0; i < PyTuple_Size(tuple); ++i) {
            Py_buffer view;
            if (PyObject_GetBuffer(PyTuple_GetItem(tuple, i), &view, layout)) return false;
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
    long long columns(size_t i) const { return views[i].shape[1]; }
    double* row(size_t i, long long k) const {
        return data<double>(i) + k * views[i].strides[0] / 8;
    }
    long long step(size_t i) const { return rows(i) > 1 ? doubles(i) / rows(i) : 0; }
};

// The arguments of `run`. Threads may share a launch, each with its own workspaces.
struct Launch {
    enum { CODE, TABLES, CONSTANTS, CLAIMED, WORKSPACES, FIRST_ARGUMENT };
    Arrays arrays;
    long long count, cells;  // problems, and the size of one lane's workspace
    int together;            // groups that go through the program together
    std::vector<Argument> arguments;

    const int* code() const { return arrays.data<int>(CODE); }
    const int* tables() const { return arrays.data<int>(TABLES); }

    // Returns the workspaces, after writing the constants to the first cells of each.
    template <class Cell, class Splat> std::vector<Cell*> workspaces(Splat splat) const {
        std::vector<Cell*> found(arrays.doubles(WORKSPACES) * sizeof(double) / sizeof(Cell) /
                                 cells);
        for (size_t k = 0; k < found.size(); ++k) {
            found[k] = arrays.data<Cell>(WORKSPACES) + k * cells;
            for (long long i = 0; i < arrays.doubles(CONSTANTS); ++i)
                found[k][i] = splat(arrays.data<double>(CONSTANTS)[i]);
        }
        return found;
    }

    // Points the port at the next `width` unclaimed problems. Returns false if none are left.
    template <class Port> bool claim(Port& port, long long width) const {
        const long long first =
            __atomic_fetch_add(arrays.data<long long>(CLAIMED), width, __ATOMIC_RELAXED);
        port = Port{arguments.data(), first, count};
        return first < count;
    }
};

// Runs one lane group at a time to its end, without regrouping.
#define RUN(lane, plain, width)                                                    \
    do {                                                                           \
        const auto splat = [](double value) { return lane::splat(value); };        \
        const lane::Groups group = {{launch.workspaces<lane::Cell>(splat)[0]}, 1}; \
        for (plain::Port next; launch.claim(next, width);) {                       \
            const lane::Port port{next};                                           \
            lane::interpret(launch.code(), launch.tables(), group, &port);         \
        }                                                                          \
    } while (false)

void run_in_lanes(const Launch& launch) {
    auto workspaces =
        launch.workspaces<lanes::Cell>([](double value) { return lanes::splat(value); });
    lanes::Regrouping(launch.code(), launch.tables(), workspaces.data(), launch.together)
        .run_all([&](lanes::Port& port) { return launch.claim(port, lanes::LANES); });
}

// run(count, cells, together, threads, extended, arrays); see Launch. With threads = 0 the problems
// run in SIMD lanes; otherwise they run one by one, each on `threads` threads.
PyObject* run(PyObject*, PyObject* args) {
    Launch launch;
    int threads, extended;
    PyObject* tuple;
    if (!PyArg_ParseTuple(args, "LLiipO", &launch.count, &launch.cells, &launch.together, &threads,
                          &extended, &tuple) ||
        !launch.arrays.open(tuple))
        return nullptr;
    bool out_of_memory = false;
    Py_BEGIN_ALLOW_THREADS try {
        single::Helpers helpers(threads);
        for (size_t i = Launch::FIRST_ARGUMENT; i < launch.arrays.size(); ++i)
            launch.arguments.push_back({launch.arrays.data<double>(i), launch.arrays.step(i)});
        if (extended && threads) RUN(extended_single, single, 1);
        else if (extended) RUN(extended_lanes, lanes, lanes::LANES);
        else if (threads) RUN(single, single, 1);
        else run_in_lanes(launch);
    } catch (const std::bad_alloc&) {
        out_of_memory = true;
    }
    Py_END_ALLOW_THREADS if (out_of_memory) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

// use_library(capsules): takes the BLAS and LAPACK routines that library.h lists.
PyObject* use_library(PyObject*, PyObject* capsules) {
    void* found[single::ROUTINE_COUNT];
    for (int i = 0; i < single::ROUTINE_COUNT; ++i) {
        PyObject* capsule = PyTuple_GetItem(capsules, i);
        found[i] = capsule ? PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule)) : nullptr;
        if (!found[i]) return nullptr;
    }
    std::copy(found, found + single::ROUTINE_COUNT, single::routines);
    Py_RETURN_NONE;
}

// exactly_hermitian(order, is_complex, (matrices,))
PyObject* exactly_hermitian(PyObject*, PyObject* args) {
    long long m;
    int is_complex;
    PyObject* tuple;
    Arrays arrays;
    if (!PyArg_ParseTuple(args, "LpO", &m, &is_complex, &tuple) || !arrays.open(tuple))
        return nullptr;
    const double *first = arrays.data<double>(0), *end = first + arrays.doubles(0);
    bool holds;
    Py_BEGIN_ALLOW_THREADS holds =
        (is_complex ? are_hermitian<2> : are_hermitian<1>)(first, end, m);
    Py_END_ALLOW_THREADS return PyBool_FromLong(holds);
}

// outer_sums((x, a, y, b, out)), each with a contiguous row for each problem.
PyObject* outer_sums(PyObject*, PyObject* tuple) {
    enum { X, A, Y, B, OUT };
    Arrays arrays;
    if (!arrays.open(tuple, PyBUF_STRIDES)) return nullptr;
    PyThreadState* const released = PyEval_SaveThread();
    for (long long k = 0; k < arrays.rows(OUT); ++k)
        outer_sum(arrays.row(X, k), arrays.row(A, k), arrays.row(Y, k), arrays.row(B, k),
                  arrays.row(OUT, k), arrays.columns(X), arrays.columns(A));
    PyEval_RestoreThread(released);
    Py_RETURN_NONE;
}

PyObject* instructions(PyObject*, PyObject*) { return PyUnicode_FromString(definitions.c_str()); }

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
    {"use_library", use_library, METH_O, nullptr},
    {"exactly_hermitian", exactly_hermitian, METH_VARARGS, nullptr},
    {"outer_sums", outer_sums, METH_O, nullptr},
    {"instructions", instructions, METH_NOARGS, nullptr},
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
