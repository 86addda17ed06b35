// The GPU's lane and entry point: one problem per thread. sources.py puts the kernels at the mark.

#define INLINE __device__ __forceinline__
#define KERNEL __device__ __noinline__
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")  // or the compiler unrolls every loop, and takes minutes
#define INLINED
#define INDEPENDENT
#define DESCRIBE(Name, operands)

enum { WARP = 32 };

template <class T> INLINE T* opaque(T* pointer) { return pointer; }

namespace plain {

enum { REAL_TILE_ROWS = 4, REAL_TILE_COLUMNS = 4, COMPLEX_TILE = 2 };
enum { REAL_FIXED_ORDER = 0, COMPLEX_FIXED_ORDER = 0, MOST_GROUPS = 1 };

typedef double Real;
typedef int Index;

// The threads of a warp interleave their workspaces, so that they read one cell together from 256
// consecutive bytes. A thread's pointer is offset by its lane, and it touches `value` alone.
struct Cell {
    double value, of_other_threads[WARP - 1];
    INLINE operator double() const { return value; }
    INLINE void operator=(double number) { value = number; }
    void operator=(const Cell&) = delete;
};

INLINE Real splat(double value) { return value; }
INLINE Real root(Real a) { return sqrt(a); }
INLINE Real logarithm(Real a) { return log(a); }
INLINE bool any_lane(bool mask) { return mask; }
// The compiler never fuses this product into an addition.
INLINE Real rounded_product(Real a, Real b) { return __dmul_rn(a, b); }
INLINE Real product_error(Real a, Real b, Real product) { return fma(a, b, -product); }

struct Port {
    const long long* arguments;  // (address, doubles from one problem to the next) for each array
    long long problem;

    struct Row {
        double* first;
        INLINE Real read(Index k) const { return first[k]; }
        INLINE void expect(Index) const {}
        INLINE void write(Index k, Real value) const { first[k] = value; }
    };

    INLINE Row open(int index) const {
        return {reinterpret_cast<double*>(arguments[2 * index]) +
                problem * arguments[2 * index + 1]};
    }
};

}  // namespace plain

// KERNELS

// `workspace` holds `cells` numbers for each thread of the grid, rounded up to whole warps.
extern "C" __global__ void run_program(const int* code, const int* tables, const double* constants,
                                       long long constant_count, double* workspace, long long cells,
                                       const long long* arguments, long long count) {
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= count) return;
    const long long doubles = cells * (sizeof(Cell) / sizeof(double));  // of a warp
    Cell* work = reinterpret_cast<Cell*>(workspace + thread / WARP * doubles + thread % WARP);
    for (long long i = 0; i < constant_count; ++i) work[i] = splat(constants[i]);
    const Port port = {arguments, thread};
    interpret(code, tables, Groups{{work}, 1}, &port);
}
