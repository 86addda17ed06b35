// Builds the real CUDA source for the host, and runs a grid of it thread by thread.

#include <cmath>
#include <cstring>
#include <type_traits>
#include <utility>

#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__

static double __dmul_rn(double a, double b) {
    volatile double product = a * b;
    return product;
}

struct Dimension {
    unsigned x;
};
static Dimension blockIdx, blockDim, threadIdx;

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

template <class... P>
void run_grid(void (*kernel)(P...), unsigned grid, unsigned block, void** values) {
    blockDim.x = block;
    // Backwards, since a GPU promises no order.
    for (blockIdx.x = grid; blockIdx.x--;)
        for (threadIdx.x = block; threadIdx.x--;)
            run_thread(kernel, values, std::index_sequence_for<P...>());
}

// For each parameter: 'p', 'i' or 'f', and the size of what it is or points to.
template <class... P> void describe(void (*)(P...), char* out) {
    ((*out++ = std::is_pointer_v<P>    ? 'p'
               : std::is_integral_v<P> ? 'i'
                                       : 'f',
      *out++ = '0' + sizeof(std::remove_pointer_t<P>)),
     ...);
}

extern "C" void signature(char* out) { describe(run_program, out); }
extern "C" void launch(unsigned grid, unsigned block, void** values) {
    run_grid(run_program, grid, block, values);
}
