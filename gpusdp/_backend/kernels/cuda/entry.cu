// The CUDA build's lane and entry point: one problem per thread. sources.py inserts the kernels at
// the marker comment below.

#define INLINE __device__ __forceinline__
#define KERNEL __device__ __noinline__
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")  // or the compiler unrolls every loop, and takes minutes
#define INLINED
#define INDEPENDENT
#define DESCRIBE(Name, operands)
// A warp branches as one, like a group of SIMD lanes. Threads that diverged within a program would
// not reconverge, since the hardware sees only the interpreter's code.
#define ANY_IN_GROUP(mask) __any_sync(live_threads[threadIdx.x / WARP], mask)

// Python reads these too. A multiprocessor has registers for four thread blocks. Their hot bytes,
// plus the driver's 1 kB per block, fit the 100 kB of shared memory that most GPUs have.
enum { WARP = 32, THREADS_PER_BLOCK = 64, RESIDENT_BLOCKS = 4, HOT_BYTES = 368 };

// A mask per warp of the threads that have a problem.
__shared__ unsigned live_threads[THREADS_PER_BLOCK / WARP];

// The first HOT_BYTES of each thread's workspace, where the linker puts small, often used arrays.
__shared__ double hot_numbers[THREADS_PER_BLOCK * HOT_BYTES / sizeof(double)];

template <class Cell> struct WorkspaceOf {
    enum { HOT_CELLS = HOT_BYTES * WARP / sizeof(Cell) };
    Cell* in_memory;

    // Returns a thread's first cell in an array that has `cells` cells per warp.
    static INLINE Cell* own(double* numbers, long long cells, long long thread) {
        const long long doubles = cells * (sizeof(Cell) / sizeof(double));
        return reinterpret_cast<Cell*>(numbers + thread / WARP * doubles + thread % WARP);
    }
    INLINE Cell* operator+(int cell) const {
        return (cell < HOT_CELLS ? own(hot_numbers, HOT_CELLS, threadIdx.x) : in_memory) + cell;
    }
    INLINE Cell& operator[](int cell) const { return *(*this + cell); }
};

constexpr bool IS_GPU = true;

// Hides a pointer's origin from the optimiser; see Matrix::anchored.
template <class T> INLINE T* opaque(T* pointer) {
#ifdef __CUDA_ARCH__
    asm volatile("" : "+l"(pointer));
#endif
    return pointer;
}

namespace plain {

enum { REAL_TILE_ROWS = 4, REAL_TILE_COLUMNS = 4, COMPLEX_TILE = 2 };
enum { REAL_FIXED_ORDER = 0, COMPLEX_FIXED_ORDER = 0, MOST_GROUPS = 1 };

typedef double Real;
typedef int Index;

// The threads of a warp interleave their workspaces, so that reading a cell is one coalesced access
// of 256 bytes. A thread's pointer is offset by its lane, and it touches only `value`.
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
extern "C" __global__ void __launch_bounds__(THREADS_PER_BLOCK, RESIDENT_BLOCKS)
    run_program(const int* code, const int* tables, const double* constants,
                long long constant_count, double* workspace, long long cells,
                const long long* arguments, long long count) {
    const long long thread = (long long)blockIdx.x * blockDim.x + threadIdx.x;
    if (thread >= count) return;
    const long long left = count - (thread - thread % WARP);  // problems from this warp's first on
    live_threads[threadIdx.x / WARP] = left < WARP ? (1u << left) - 1 : ~0u;
    const Workspace work = {Workspace::own(workspace, cells, thread)};
    for (int i = 0; i < constant_count; ++i) work[i] = splat(constants[i]);
    const Port port = {arguments, thread};
    interpret(code, tables, Groups{{work}, 1}, &port);
}
