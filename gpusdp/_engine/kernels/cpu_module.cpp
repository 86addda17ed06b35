// The Python extension. setup.py builds it once for each instruction set, naming it MODULE.
// Every function releases the interpreter lock. The launchers check shapes and types.

#include <Python.h>

#include <algorithm>
#include <cmath>
#include <future>
#include <memory>
#include <string>
#include <vector>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))  // the same for a lambda
#define KERNEL __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 8")
// No pass of the loop reads what an earlier one has written.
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
#include "instructions.h"

template <class T> INLINE T* opaque(T* pointer) {
    asm("" : "+r"(pointer));
    return pointer;
}

// One of the caller's arrays: problem k starts at first + k step. A shared array has step 0.
struct Argument {
    double* first;
    long long step;
};

// Many small problems at once.
namespace lanes {
#include "cpu_lanes.h"
#include "cpu_exact.h"
#include "double.h"
#include "numbers.h"
#include "no_library.h"
#include "kernels.h"
}  // namespace lanes

// One problem at a time, when it is too large or too lonely for that.
namespace single {
#include "cpu_single.h"
#include "cpu_exact.h"
#include "double.h"
#include "numbers.h"
#include "along_rows.h"
#include "library.h"
#include "kernels.h"
}  // namespace single

// The same two in double-double.
namespace extended_lanes {
namespace plain = lanes;
#include "double_double.h"
#include "numbers.h"
#include "no_library.h"
#include "kernels.h"
}  // namespace extended_lanes

namespace extended_single {
namespace plain = single;
#include "double_double.h"
#include "numbers.h"
#include "no_library.h"
#include "wide_product.h"
#include "kernels.h"
}  // namespace extended_single

// The memory of a tuple of contiguous arrays, held while a kernel runs.
class Arrays {
    std::vector<Py_buffer> views;

public:
    bool open(PyObject* tuple) {
        for (Py_ssize_t i = 0; i < PyTuple_Size(tuple); ++i) {
            Py_buffer view;
            if (PyObject_GetBuffer(PyTuple_GetItem(tuple, i), &view, PyBUF_C_CONTIGUOUS))
                return false;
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
};

// What `run` is given. Threads may share a launch, each with its own workspace.
struct Launch {
    enum { CODE, TABLES, CONSTANTS, CLAIMED, WORKSPACE, FIRST_ARGUMENT };
    Arrays arrays;
    long long count, cells;  // problems, and the size of one lane's workspace
    int groups;              // that go through the program together
};

template <class Cell, class Port, class Groups, class Splat, class Interpret>
void run_groups(const Launch& launch, long long width, Splat splat, Interpret interpret) {
    const Arrays& arrays = launch.arrays;
    std::vector<Argument> arguments;
    for (size_t i = Launch::FIRST_ARGUMENT; i < arrays.size(); ++i)
        arguments.push_back({arrays.data<double>(i), arrays.step(i)});
    Groups groups = {};
    Port ports[std::size(groups.work)];
    const int most = std::min<int>(launch.groups, std::size(groups.work));
    for (int group = 0; group < most; ++group) {
        groups.work[group] = arrays.data<Cell>(Launch::WORKSPACE) + group * launch.cells;
        for (long long i = 0; i < arrays.doubles(Launch::CONSTANTS); ++i)
            groups.work[group][i] = splat(arrays.data<double>(Launch::CONSTANTS)[i]);
    }
    long long first, *claimed = arrays.data<long long>(Launch::CLAIMED);
    while ((first = __atomic_fetch_add(claimed, most * width, __ATOMIC_RELAXED)) < launch.count) {
        for (groups.count = 0; groups.count < most && first < launch.count; first += width)
            ports[groups.count++] = Port{arguments.data(), first, launch.count};
        interpret(arrays.data<int>(Launch::CODE), arrays.data<int>(Launch::TABLES), groups, ports);
    }
}

#define RUN(lane, width)                                                \
    run_groups<lane::Cell, lane::Port, lane::Groups>(                   \
        launch, width, [](double value) { return lane::splat(value); }, \
        [](auto... arguments) { lane::interpret(arguments...); })

// run(count, cells, groups, threads, extended, arrays); see Launch. With threads = 0 the problems
// share the lanes; otherwise they go one by one, each with so many threads.
PyObject* run(PyObject*, PyObject* args) {
    Launch launch;
    int threads, extended;
    PyObject* tuple;
    if (!PyArg_ParseTuple(args, "LLiipO", &launch.count, &launch.cells, &launch.groups, &threads,
                          &extended, &tuple) ||
        !launch.arrays.open(tuple))
        return nullptr;
    bool out_of_memory = false;
    Py_BEGIN_ALLOW_THREADS try {
        single::threads = threads;
        if (extended && threads) RUN(extended_single, 1);
        else if (extended) RUN(extended_lanes, lanes::LANES);
        else if (threads) RUN(single, 1);
        else RUN(lanes, lanes::LANES);
    } catch (const std::bad_alloc&) {
        out_of_memory = true;
    }
    Py_END_ALLOW_THREADS if (out_of_memory) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

// use_library(capsules): the BLAS and LAPACK routines that library.h lists.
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

INLINE unsigned long long bits_of(double value) {
    unsigned long long bits;
    __builtin_memcpy(&bits, &value, sizeof bits);
    return bits;
}

// Whether all the matrices are finite and equal their adjoint. A difference is 0 only for equal,
// finite numbers, so one test covers both.
template <int WIDTH> bool are_hermitian(const double* a, const double* end, long long m) {
    unsigned long long bits = 0;  // of all the differences
    const auto compare = [&](const double* below, const double* above) INLINED {
        bits |= bits_of(below[0] - above[0]);
        if (WIDTH == 2) bits |= bits_of(below[1] + above[1]);
    };
    // Short rows are slow to loop over, so small matrices go by a list of their pairs.
    std::vector<std::pair<int, int>> pairs;
    for (int i = 0; i < m && m <= 64; ++i)
        for (int j = 0; j <= i; ++j) pairs.emplace_back((i * m + j) * WIDTH, (j * m + i) * WIDTH);
    for (const long long size = m * m * WIDTH; a < end && !(bits << 1); a += size) {
        if (pairs.empty())
            for (long long i = 0; i < m; ++i)
                for (long long j = 0; j <= i; ++j)
                    compare(a + (i * m + j) * WIDTH, a + (j * m + i) * WIDTH);
        else
            for (long long k = 0; k < size; k += 8) __builtin_prefetch(a + size + 512 + k);
        for (const auto& [below, above] : pairs) compare(a + below, a + above);
    }
    return !(bits << 1);  // without the sign, since -0 is 0 too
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
