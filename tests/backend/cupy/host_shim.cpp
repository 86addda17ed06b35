// Lets the tests compile the CUDA source for the host, and runs its grid warp by warp.
//
// Each thread of a warp is a coroutine. It runs up to a vote (__any_sync), and waits there for the
// others. A GPU would hang or go wrong if one never came; here the launch fails, and says why.

#include <ucontext.h>

#include <cmath>
#include <cstring>
#include <type_traits>
#include <utility>
#include <vector>

#include "host_traffic.h"

#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(threads, blocks)
#define __shared__ static

static double __dmul_rn(double a, double b) {
    volatile double product = a * b;
    return product;
}

struct Dimension {
    unsigned x;
};
static Dimension blockIdx, blockDim, threadIdx;

namespace warp {

enum { SIZE = 32, STACK_BYTES = traffic::STACK_BYTES };

struct Thread {
    ucontext_t context;
    bool has_ended, vote;
    unsigned voters;
    int place;  // the source line of the vote
    char stack[STACK_BYTES];
};

static Thread* const threads = new Thread[SIZE];  // well away from shared memory
static ucontext_t scheduler;
static bool outcome;
static void (*body)();

static bool any(unsigned voters, bool vote, int place) {
    Thread& own = threads[threadIdx.x % SIZE];
    own.voters = voters, own.vote = vote, own.place = place;
    swapcontext(&own.context, &scheduler);
    return outcome;
}

// Runs `count` threads from `first` to their ends. Returns an error message, or null.
static const char* run(unsigned first, unsigned count) {
    for (unsigned lane = 0; lane < count; ++lane) {
        Thread& thread = threads[lane];
        getcontext(&thread.context);
        thread.context.uc_stack = {thread.stack, 0, STACK_BYTES};
        thread.context.uc_link = &scheduler;
        thread.has_ended = false;
        makecontext(
            &thread.context, [] { body(), threads[threadIdx.x % SIZE].has_ended = true; }, 0);
    }
    for (;;) {
        unsigned waiting = 0;
        for (unsigned lane = count; lane--;) {  // backwards, since a GPU promises no order
            if (threads[lane].has_ended) continue;
            threadIdx.x = first + lane;
            traffic::enter(lane);
            swapcontext(&scheduler, &threads[lane].context);
            waiting |= unsigned(!threads[lane].has_ended) << lane;
        }
        if (!waiting) return nullptr;
        outcome = false;
        for (unsigned lane = 0; lane < count; ++lane) {
            const Thread& thread = threads[lane];
            if (thread.has_ended) continue;
            if (thread.voters & ~waiting) return "a thread missed a vote";
            if (thread.voters != waiting) return "a thread came to a vote that leaves it out";
            if (thread.place != threads[__builtin_ctz(waiting)].place)
                return "threads are at different votes";
            outcome |= thread.vote;
        }
        ++traffic::totals.votes;
    }
}

}  // namespace warp

#define __any_sync(voters, vote) warp::any(voters, vote, __LINE__)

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

// Runs the grid, and counts the accesses to the `doubles` numbers that start at `memory`.
extern "C" const char* launch(unsigned grid, unsigned block, void** given, const double* memory,
                              long long doubles, traffic::Totals* totals) {
    static void** values;
    if (block > THREADS_PER_BLOCK) return "the block has more threads than the kernel's bound";
    values = given, blockDim.x = block;
    warp::body = [] { run_thread(run_program, values); };
    traffic::start(memory, doubles);
    for (blockIdx.x = grid; blockIdx.x--;)
        for (unsigned first = 0; first < block; first += warp::SIZE) {
            const char* fault = warp::run(first, std::min<unsigned>(warp::SIZE, block - first));
            if (fault) return fault;
            traffic::end_warp();
        }
    *totals = traffic::totals;
    return nullptr;
}
