// The CUDA build's lane, in which a Real is a plain double, and the macros of the shared kernels.
//
// sources.py defines SPECIALISED if the build is for one program. Every kernel is then inlined
// where its sizes are constants, so that its loops unroll and its addresses become immediates.

#define INLINE __device__ __forceinline__
#define OUT_OF_LINE static __device__ __noinline__
#ifdef SPECIALISED
#define KERNEL INLINE
#define UNROLL_IF_KNOWN UNROLL
#else
#define KERNEL OUT_OF_LINE
#define UNROLL_IF_KNOWN ROLLED
#endif
#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")  // or the compiler unrolls every loop, and takes minutes
#define INLINED
// NVRTC has no names for these, and would work out 0 / 0 and 1 / 0 at run time.
#define QUIET_NAN __longlong_as_double(0x7ff8000000000000)
#define INFINITE_DOUBLE __longlong_as_double(0x7ff0000000000000)
#define DESCRIBE(Name, operands)

enum { WARP_SHIFT = 5, WARP = 1 << WARP_SHIFT };

#ifdef SPECIALISED
// The memory is a constant even where the offset is not, so that no access has to test for it.
struct Address {
    enum Memory { NONE, SHARED, DEVICE } memory;
    unsigned bytes;

    INLINE bool operator==(Address other) const {
        return memory == other.memory && bytes == other.bytes;
    }
};
INLINE bool is_given(Address array) { return array.memory != Address::NONE; }
#else
typedef int Address;
INLINE bool is_given(Address array) { return array >= 0; }
#endif

// A pointer keeps its origin, which tells the compiler whether it points into shared memory.
template <class T> INLINE T* opaque(T* pointer) { return pointer; }

namespace plain {

enum { REAL_TILE_ROWS = 4, REAL_TILE_COLUMNS = 4, COMPLEX_TILE = 2 };
// Up to these orders one thread factors a block in its registers, with the CPU's unrolled kernels.
enum { REAL_FIXED_ORDER = 6, COMPLEX_FIXED_ORDER = 4 };

typedef double Real;
typedef double Cell;
typedef int Index;

INLINE Real splat(double value) { return value; }
INLINE Real root(Real a) { return sqrt(a); }
INLINE Real logarithm(Real a) { return log(a); }
INLINE bool any_lane(bool mask) { return mask; }
// The compiler never fuses this product into an addition.
INLINE Real rounded_product(Real a, Real b) { return __dmul_rn(a, b); }
INLINE Real product_error(Real a, Real b, Real product) { return fma(a, b, -product); }

// Reads and writes one problem's rows of the caller's arrays.
struct Port {
    const long long* arguments;  // (address, doubles from one problem to the next) for each array
    long long problem;
    bool is_spare;  // a team past the end of the batch repeats the last problem, and stores nothing

    struct Row {
        double* first;
        bool is_spare;
        INLINE Real read(Index k) const { return first[k]; }
        INLINE void write(Index k, Real value) const {
            if (!is_spare) first[k] = value;
        }
    };

    INLINE Row open(int index) const {
        double* array = reinterpret_cast<double*>(arguments[2 * index]);
        return {array + problem * arguments[2 * index + 1], is_spare};
    }
};

}  // namespace plain
