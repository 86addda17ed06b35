// Runs a grid of thread blocks, one block at a time, and each warp up to its next barrier.
//
// The threads of a warp run in lockstep. After a branch the two sides run in turn, and rejoin at
// the branch's immediate post-dominator. This is stricter than a GPU, which also lets the two sides
// meet at a barrier or a vote, and excuses threads that have exited.

#include "machine.h"
#include "arithmetic.h"
#include "memory.h"

void branch(Warp& warp, const Instruction& i, u32 taken) {
    Path& path = warp.paths.back();
    if (taken == path.threads) path.next = i.number;
    if (taken == path.threads || !taken) return;
    const Path jumps = {i.number, i.extra, taken},
               goes_on = {path.next, i.extra, path.threads & ~taken};
    // The whole path waits at the rejoining point, unless the path below it already waits there.
    if (path.rejoin == i.extra) warp.paths.pop_back();
    else path.next = i.extra;
    warp.paths.insert(warp.paths.end(), {jumps, goes_on});
}

// Returns the lanes that this lane names, after checking that they all execute the same call.
u32 partners(Warp& warp, s32 mask_register, int lane, u32 active, const std::string& what) {
    const u32 mask = warp[mask_register][lane];
    if (!(mask >> lane & 1)) fail("a thread is not in the mask of its " + what, warp, lane);
    for_lanes(mask, [&](int other) {
        if (!(active >> other & 1) || u32(warp[mask_register][other]) != mask)
            fail("a thread misses a " + what, warp, other);
    });
    return mask;
}

enum Vote { ANY, ALL, BALLOT };

template <Vote KIND> void vote(Warp& warp, const Instruction& i, u32 active) {
    u32 in_favour = 0;
    for_lanes(active, [&](int lane) { in_favour |= u32(warp[i.a][lane] & 1) << lane; });
    u64 results[LANES];
    for_lanes(active, [&](int lane) {
        const u32 mask = partners(warp, i.b, lane, active, "vote"), yes = in_favour & mask;
        results[lane] = KIND == ANY ? yes != 0 : KIND == ALL ? yes == mask : yes;
    });
    for_lanes(active, [&](int lane) { warp[i.d][lane] = results[lane]; });
    warp.wait_for(i.a);
}

enum Shuffle { UP, DOWN, BUTTERFLY, INDEX };

// Operand c holds a clamp on the source lane, and a mask that splits the warp into segments.
template <Shuffle KIND> void shuffle(Warp& warp, const Instruction& i, u32 active) {
    u64 results[LANES];
    for_lanes(active, [&](int lane) {
        const u32 mask = partners(warp, i.e, lane, active, "shuffle");
        const int b = warp[i.b][lane] & 31, clamp = warp[i.c][lane] & 31;
        const int segment = warp[i.c][lane] >> 8 & 31, start = lane & segment;
        const int bound = start | (clamp & ~segment);
        int source = KIND == UP          ? lane - b
                     : KIND == DOWN      ? lane + b
                     : KIND == BUTTERFLY ? lane ^ b
                                         : start | (b & ~segment);
        const bool is_in_range = KIND == UP ? source >= bound : source <= bound;
        source = is_in_range ? source : lane;
        if (!(mask >> source & 1)) fail("a shuffle reads a thread outside its mask", warp, lane);
        results[lane] = warp[i.a][source], warp[i.number][lane] = is_in_range;
    });
    for_lanes(active, [&](int lane) { warp[i.d][lane] = results[lane]; });
    warp.wait_for(i.a);
}

// Each partner comes to know all that any partner knew, so that barriers order transitively.
void sync_warp(Warp& warp, const Instruction& i, u32 active) {
    ++launch.clock, count_barrier(warp);
    for_lanes(active, [&](int lane) {
        const u32 mask = partners(warp, i.a, lane, active, "warp barrier");
        if (lane != first_lane(mask)) return;
        u32 known[LANES] = {};
        for_lanes(mask, [&](int t) {
            for (int u = 0; u < LANES; ++u) known[u] = std::max(known[u], warp.synced[t][u]);
        });
        for_lanes(mask, [&](int t) { known[t] = launch.clock; });
        for_lanes(mask, [&](int t) { std::copy(known, known + LANES, warp.synced[t]); });
    });
}

void sync_block(Warp& warp, const Instruction& i, u32 active) {
    if (!active) return;
    if (warp[i.a][first_lane(active)] || i.b != ALWAYS)
        fail("only barrier 0, of the whole block, is supported", warp, first_lane(active));
    if (active != warp.threads)
        fail("a thread misses a barrier", warp, first_lane(warp.threads & ~active));
    warp.barrier = warp.paths.back().next, count_barrier(warp);
}

void define_control() {
    handlers["bra"] = branch;
    handlers["call"] = [](Warp& warp, const Instruction& i, u32 active) {
        warp.paths.push_back({i.number, AT_EXIT, active});
    };
    handlers["ret"] = [](Warp& warp, const Instruction&, u32 active) {
        warp.paths.back().threads &= ~active;
    };
    handlers["trap"] = [](Warp& warp, const Instruction&, u32 active) {
        if (active) fail("a trap", warp, first_lane(active));
    };
    handlers["bar.sync"] = sync_block, handlers["bar.warp.sync"] = sync_warp;
    handlers["vote.sync.any.pred"] = vote<ANY>, handlers["vote.sync.all.pred"] = vote<ALL>;
    handlers["vote.sync.ballot.b32"] = vote<BALLOT>;
    handlers["shfl.sync.up.b32"] = shuffle<UP>, handlers["shfl.sync.down.b32"] = shuffle<DOWN>;
    handlers["shfl.sync.bfly.b32"] = shuffle<BUTTERFLY>,
    handlers["shfl.sync.idx.b32"] = shuffle<INDEX>;
}

// See device._Job.
struct Job {
    const Instruction* code;
    const char* const* opcodes;
    const u64* initial_registers;
    const u8* initial_local;  // with the kernel's arguments in their places
    const u64* arrays;        // the address, the size, and whether it is initialised, of each
    s64 opcode_count, register_count, array_count, entry, local_bytes, shared_bytes, blocks,
        threads;
};

// Runs a warp until it waits at a barrier, or has returned.
void run_warp(Warp& warp, const Job& job, const std::vector<Handler>& by_opcode) {
    warp.barrier = AT_EXIT;
    while (!warp.paths.empty() && warp.barrier == AT_EXIT) {
        Path& path = warp.paths.back();
        if (!path.threads || path.next == path.rejoin) {
            warp.paths.pop_back();
            continue;
        }
        const Instruction& i = job.code[path.next++];
        u32 active = path.threads;
        if (i.guard != ALWAYS) {
            for_lanes(active, [&](int lane) {
                active ^= u32((warp[i.guard][lane] & 1) == u64(i.is_negated)) << lane;
            });
            warp.wait_for(i.guard);
        }
        count_instructions(warp, 1);
        by_opcode[i.opcode](warp, i, active);
    }
}

void start_warp(Warp& warp, int index, const Job& job) {
    const s64 count = std::min<s64>(LANES, job.threads - index * LANES);
    warp = Warp{index, count == LANES ? ~0u : (1u << count) - 1};
    warp.registers.resize(job.register_count);
    for (s64 r = 0; r < job.register_count; ++r)
        std::fill_n(warp[r], LANES, job.initial_registers[r]);
    for (int lane = 0; lane < LANES; ++lane) {
        warp[THREAD][lane] = index * LANES + lane, warp[LANE][lane] = lane;
        warp[BLOCK][lane] = launch.block, warp[BLOCK_SIZE][lane] = job.threads;
        warp[GRID_SIZE][lane] = job.blocks;
        warp.local.insert(warp.local.end(), job.initial_local, job.initial_local + job.local_bytes);
    }
    warp.paths = {{s32(job.entry), AT_EXIT, warp.threads}};
}

void run_block(const Job& job, const std::vector<Handler>& by_opcode) {
    std::vector<u8> shared(job.shared_bytes);
    shared_memory = {shared.data(), shared.size(), false,
                     std::vector<Word>(shared.size() / WORD + 1)};
    std::vector<Warp> warps((job.threads + LANES - 1) / LANES);
    for (size_t k = 0; k < warps.size(); ++k) start_warp(warps[k], k, job);
    u64 instructions = 0, barriers = 0, trips = 0;
    do {
        launch.barrier_time = ++launch.clock;
        for (Warp& warp : warps)  // a barrier waits for the slowest warp
            warp.instructions = instructions, warp.barriers = barriers, warp.trips = trips;
        for (Warp& warp : warps) {
            run_warp(warp, job, by_opcode);
            if (warp.barrier != warps[0].barrier)
                fail("a thread misses a barrier", warp.barrier == AT_EXIT ? warp : warps[0], 0);
            instructions = std::max(instructions, warp.instructions);
            barriers = std::max(barriers, warp.barriers), trips = std::max(trips, warp.trips);
        }
    } while (warps[0].barrier != AT_EXIT);
    Counts& counts = launch.counts;
    counts.path_instructions = std::max(counts.path_instructions, instructions);
    counts.path_barriers = std::max(counts.path_barriers, barriers);
    counts.trips = std::max(counts.trips, trips);
}

// Returns null, or else a description of the first fault.
extern "C" const char* run_grid(const Job* job, Counts* counts) {
    static std::string fault;
    if (handlers.empty()) define_arithmetic(), define_memory(), define_control();
    try {
        std::vector<Handler> by_opcode;
        for (s64 k = 0; k < job->opcode_count; ++k) {
            const auto found = handlers.find(job->opcodes[k]);
            if (found == handlers.end())
                throw std::runtime_error(std::string("the machine has no instruction ") +
                                         job->opcodes[k]);
            by_opcode.push_back(found->second);
        }
        device_memory.clear();
        for (const u64* a = job->arrays; a < job->arrays + 3 * job->array_count; a += 3)
            device_memory.push_back(
                {(u8*)a[0], a[1], a[2] != 0, std::vector<Word>(a[1] / WORD + 1)});
        launch = {0, 0, 0, u64(job->local_bytes), {}};
        for (; launch.block < job->blocks; ++launch.block) run_block(*job, by_opcode);
    } catch (const std::runtime_error& error) {
        return (fault = error.what()).c_str();
    }
    *counts = launch.counts;
    return nullptr;
}
