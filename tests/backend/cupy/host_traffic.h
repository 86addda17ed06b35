// Counts a GPU thread's accesses to its workspace in device memory, in the tests' host build.
//
// Loads are issued together, as one round *trip*, until something orders them: a store to the
// workspace, which they might alias; a new iteration of a rolled loop; or a branch on data. A cell
// counts once per trip. Registers and shared memory are not counted, and no cache is assumed.

#include <algorithm>
#include <vector>

namespace traffic {

enum { STACK_BYTES = 1 << 19 };

struct Totals {
    long long accesses, trips;  // over all threads
    long long votes;            // over all warps
    long long longest;          // the most trips of one thread
};

static Totals totals;
static const double* memory;
static std::vector<unsigned> read_in;  // for each double, the last trip that read it
static unsigned trip, lane;
static bool is_open;
static long long trips_by_lane[32];

inline void order() { is_open = false; }
inline void enter(unsigned next) { lane = next, order(); }

inline void start(const double* first, long long doubles) {
    totals = {}, memory = first, trip = 0;
    read_in.assign(doubles, 0);
}

inline void end_warp() {
    for (long long& own : trips_by_lane) {
        totals.trips += own, totals.longest = std::max(totals.longest, own);
        own = 0;
    }
}

inline bool is_in_memory(const double* place) { return size_t(place - memory) < read_in.size(); }

// On the host, the thread's stack stands in for its registers.
inline bool is_in_registers(const double* place) {
    return size_t((const char*)place - (const char*)__builtin_frame_address(0)) < STACK_BYTES;
}

// A double that counts its accesses. host_kernels.py substitutes it for a Cell's value.
struct Counted {
    double number;

    __attribute__((noinline)) operator double() const {
        if (!is_in_memory(&number)) return number;
        if (!is_open) is_open = true, ++trip, ++trips_by_lane[lane];
        unsigned& last = read_in[&number - memory];
        totals.accesses += last != trip, last = trip;
        return number;
    }
    __attribute__((noinline)) void operator=(double value) {
        if (is_in_memory(&number)) ++totals.accesses;
        if (!is_in_registers(&number)) order();
        number = value;
    }
};

}  // namespace traffic

#define ROLLED_FOR(...)                \
    for (__VA_ARGS__)                  \
        if (traffic::order(), false) { \
        } else
