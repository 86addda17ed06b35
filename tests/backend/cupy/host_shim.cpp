// Lets the tests compile the CUDA interpreter for the host, where it runs as one team of one
// thread. That is fast enough for every solver test. tests/backend/ptx runs real teams.

#include <cmath>
#include <cstring>
#include <type_traits>
#include <utility>

#define __device__
#define __global__
#define __shared__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(threads, blocks)

constexpr struct {
    unsigned x;
} blockIdx = {0}, threadIdx = {0}, blockDim = {1}, gridDim = {1};

double shared_memory[1 << 15];

static void __syncthreads() {}
static int __clz(unsigned bits) { return bits ? __builtin_clz(bits) : 32; }
static double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
static bool __any_sync(unsigned, bool vote) { return vote; }
static double __shfl_xor_sync(unsigned, double, int) { __builtin_trap(); }

static double __dmul_rn(double a, double b) {
    volatile double product = a * b;
    return product;
}

#include "kernels.cu"

template <class T> T read(const void* bytes) {
    T value;
    std::memcpy(&value, bytes, sizeof value);
    return value;
}

template <class... P, std::size_t... I>
void run_thread(void (*kernel)(P...), void** values, std::index_sequence<I...>) {
    kernel(read<P>(values[I])...);
}

template <class... P> void run_thread(void (*kernel)(P...), void** values) {
    run_thread(kernel, values, std::index_sequence_for<P...>());
}

// Writes each parameter's kind ('p', 'i' or 'f') and the size of its value or pointee.
template <class... P> void describe(void (*)(P...), char* out) {
    ((*out++ = std::is_pointer_v<P>    ? 'p'
               : std::is_integral_v<P> ? 'i'
                                       : 'f',
      *out++ = '0' + sizeof(std::remove_pointer_t<P>)),
     ...);
}

extern "C" void signature(char* out) { describe(run_program, out); }

extern "C" void launch(void** values) { run_thread(run_program, values); }
