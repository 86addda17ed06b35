// The state that the machine's instructions work on.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <map>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <vector>

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using s8 = int8_t;
using s16 = int16_t;
using s32 = int32_t;
using s64 = int64_t;

constexpr int LANES = 32;
constexpr s32 AT_EXIT = -1;
enum { ALWAYS, IGNORED, THREAD, LANE, BLOCK, BLOCK_SIZE, GRID_SIZE };  // assembler.FIXED_REGISTERS

// See assembler.Instruction.
struct Instruction {
    s32 opcode, guard, is_negated, d, a, b, c, e, number, extra;
};

// See device.Counts.
struct Counts {
    u64 instructions, fp64, shared_passes, sectors, barriers, path_instructions, path_barriers,
        trips;
};

struct Register {
    u64 lanes[LANES];
    u64 trip;  // how many dependent trips to device memory must end before its value is ready
};

// Threads of a warp that run together, until they reach `rejoin` or return.
struct Path {
    s32 next, rejoin;
    u32 threads;
};

struct Warp {
    int index;    // within its block
    u32 threads;  // the lanes that were launched
    std::vector<Register> registers;
    std::vector<u8> local;              // each lane's parameters and stack, one lane after another
    std::vector<Path> paths;            // the last one is running
    s32 barrier;                        // the instruction that it waits at, or AT_EXIT
    u64 instructions, barriers, trips;  // since the launch, or those of a warp that it waited for
    u32 synced[LANES][LANES];  // [t][u]: lane u's accesses before this time are visible to lane t

    u64* operator[](s32 number) { return registers[number].lanes; }
    // Instructions issue in order, so a warp stalls until the operand has arrived.
    void wait_for(s32 number) { trips = std::max(trips, registers[number].trip); }
};

struct Launch {
    int block;
    u32 clock;         // advances at each barrier, of a warp or of the block
    u32 barrier_time;  // the block's accesses before this time are visible to all its threads
    u64 local_bytes;
    Counts counts;
} launch;

inline void count_instructions(Warp& warp, int count) {
    launch.counts.instructions += count, warp.instructions += count;
}

inline void count_barrier(Warp& warp) { ++launch.counts.barriers, ++warp.barriers; }

using Handler = void (*)(Warp&, const Instruction&, u32 active);
std::map<std::string, Handler> handlers;  // by opcode

[[noreturn]] void fail(const std::string& what, const Warp& warp, int lane) {
    const int thread = warp.index * LANES + lane;
    throw std::runtime_error(what + ", in thread " + std::to_string(thread) + " of block " +
                             std::to_string(launch.block) + ", before instruction " +
                             std::to_string(warp.paths.empty() ? 0 : warp.paths.back().next));
}

inline int first_lane(u32 mask) { return __builtin_ctz(mask); }

template <class Body> inline void for_lanes(u32 mask, Body body) {
    for (; mask; mask &= mask - 1) body(first_lane(mask));
}

template <class T> inline T from_bits(u64 bits) {
    T value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
}

// A signed number is sign-extended, as PTX does when it loads into a wider register.
template <class T> inline u64 to_bits(T value) {
    if constexpr (std::is_integral_v<T>) return u64(value);
    u64 bits = 0;
    std::memcpy(&bits, &value, sizeof value);
    return bits;
}
