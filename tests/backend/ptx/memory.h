// Loads and stores. Each is checked for its bounds and alignment. In shared and device memory it is
// also checked for reading what was never written, and for racing with another thread.

enum Space { GENERIC, LOCAL, SHARED, PARAMETER };  // a device address is its own generic address
constexpr u64 LOCAL_WINDOW = 1ull << 62, SHARED_WINDOW = 1ull << 61;  // above any host address
constexpr int WORD = 4, SECTOR = 32, BANKS = 32;  // accesses are tracked by words of four bytes

// Threads that have accessed a word, with no barrier known to lie between their accesses.
struct Accessors {
    enum { SEVERAL = -1 };
    s32 block, warp;
    u32 lanes, time;  // no lanes means that there has been no such access

    // Returns those of the lanes whose access is not ordered before what this thread does now.
    u32 unordered(const Warp& own, int lane) const {
        if (!lanes || block != launch.block) return lanes;
        if (time < launch.barrier_time) return 0;
        if (warp != own.index) return lanes;
        u32 found = 0;
        for_lanes(lanes & ~(1u << lane),
                  [&](int u) { found |= u32(time >= own.synced[lane][u]) << u; });
        return found;
    }

    // Earlier accesses that are ordered before this one are dropped, since it stands for them.
    void add(const Warp& own, int lane) {
        const u32 kept = unordered(own, lane);
        warp = kept && warp != own.index ? SEVERAL : own.index;
        block = kept && block != launch.block ? SEVERAL : launch.block;
        lanes = kept | 1u << lane, time = launch.clock;
    }
};

struct Word {
    Accessors writers, readers;
};

// An array in device memory, or a block's shared memory.
struct Region {
    u8* bytes;
    u64 size;
    bool is_initialised;
    std::vector<Word> words;

    bool holds(u64 offset, u64 count) const { return offset < size && count <= size - offset; }

    void check_read(const Warp& warp, int lane, u64 offset) {
        Word& word = words[offset / WORD];
        if (!word.writers.lanes && !is_initialised)
            fail("a read of memory that was never written", warp, lane);
        // Several writers have stored the same value, so it is enough to come after one of them.
        if (word.writers.lanes && word.writers.unordered(warp, lane) == word.writers.lanes)
            fail("a race: a read of what another thread wrote, with no barrier", warp, lane);
        word.readers.add(warp, lane);
    }

    void check_write(const Warp& warp, int lane, u64 offset, bool keeps_value) {
        Word& word = words[offset / WORD];
        if (word.readers.unordered(warp, lane))
            fail("a race: a write of what another thread read, with no barrier", warp, lane);
        const bool is_own_warp =
            word.writers.block == launch.block && word.writers.warp == warp.index;
        if (word.writers.unordered(warp, lane) && !(keeps_value && is_own_warp))
            fail("a race: a write of what another thread wrote, with no barrier", warp, lane);
        word.writers.add(warp, lane);
    }
};

Region shared_memory;
std::vector<Region> device_memory;

// Returns null for local memory. It changes `address` to an offset into the region.
inline Region* region_of(u64& address, u64 size, const Warp& warp, int lane) {
    if (address >= LOCAL_WINDOW) {
        address -= LOCAL_WINDOW;
        if (address + size > launch.local_bytes)
            fail("an access out of bounds of local memory", warp, lane);
        return nullptr;
    }
    if (address >= SHARED_WINDOW) {
        address -= SHARED_WINDOW;
        if (!shared_memory.holds(address, size))
            fail("an access out of bounds of shared memory", warp, lane);
        return &shared_memory;
    }
    for (Region& region : device_memory)
        if (region.holds(address - u64(region.bytes), size)) {
            address -= u64(region.bytes);
            return &region;
        }
    fail("an access out of bounds of every array", warp, lane);
}

// The distinct sectors or shared words that one instruction of a warp touches.
struct Touched {
    u64 items[LANES * 4];
    int count = 0;

    void add(u64 first, u64 last) {
        for (u64 item = first; item <= last; ++item)
            if (!count || (item > items[count - 1] && is_sorted) || !has(item)) push(item);
    }
    // Shared memory serves one word of each bank in a pass.
    int passes() const {
        int in_bank[BANKS] = {};
        for (int k = 0; k < count; ++k) ++in_bank[items[k] % BANKS];
        return *std::max_element(in_bank, in_bank + BANKS);
    }

private:
    bool is_sorted = true;  // as in a coalesced access, which then needs no search
    bool has(u64 item) const {
        return item == items[count - 1] || std::find(items, items + count, item) != items + count;
    }
    void push(u64 item) {
        is_sorted &= !count || item > items[count - 1];
        items[count++] = item;
    }
};

template <class T, Space SPACE, bool IS_STORE>
void access(Warp& warp, const Instruction& i, u32 active) {
    const u64 vector_bytes = i.extra;  // 0 for the later elements of a vector
    Touched sectors, words;
    for_lanes(active, [&](int lane) {
        u64 address = warp[i.a][lane] + s64(i.number);
        if (SPACE != GENERIC)
            address = u32(address) + (SPACE == SHARED ? SHARED_WINDOW : LOCAL_WINDOW);
        if (address % std::max<u64>(sizeof(T), SPACE == PARAMETER ? 0 : vector_bytes))
            fail("a misaligned access", warp, lane);
        Region* region = region_of(address, sizeof(T), warp, lane);
        u8* place =
            region ? region->bytes + address : &warp.local[lane * launch.local_bytes + address];
        T value = from_bits<T>(warp[i.b][lane]);
        for (u64 k = 0; region && k < sizeof(T); k += WORD) {
            if (IS_STORE)
                region->check_write(warp, lane, address + k,
                                    !std::memcmp(place, &value, sizeof value));
            else region->check_read(warp, lane, address + k);
        }
        if (IS_STORE) std::memcpy(place, &value, sizeof value);
        else std::memcpy(&value, place, sizeof value), warp[i.d][lane] = to_bits(value);
        if (!region || !vector_bytes) return;
        if (region == &shared_memory)
            words.add(address / WORD, (address + vector_bytes - 1) / WORD);
        // The program's code and tables are small integer arrays, which stay in the L1 cache.
        else if (sizeof(T) == 8 || !region->is_initialised)
            sectors.add(u64(place) / SECTOR, u64(place) / SECTOR);
    });
    // ptxas passes parameters in registers, and a vector is one instruction.
    count_instructions(warp, -(SPACE == PARAMETER || !vector_bytes));
    launch.counts.sectors += sectors.count;
    if (words.count) launch.counts.shared_passes += words.passes();
    warp.wait_for(i.a);
    if (IS_STORE) warp.wait_for(i.b);
    else warp.registers[i.d].trip = sectors.count ? warp.trips + 1 : 0;
}

template <class T> void define_accesses(const std::string& type) {
    const auto define = [&](const std::string& space, Handler load, Handler store) {
        handlers["ld." + space + type] = load, handlers["st." + space + type] = store;
    };
    define("", access<T, GENERIC, false>, access<T, GENERIC, true>);
    define("global.", access<T, GENERIC, false>, access<T, GENERIC, true>);
    define("local.", access<T, LOCAL, false>, access<T, LOCAL, true>);
    define("shared.", access<T, SHARED, false>, access<T, SHARED, true>);
    define("param.", access<T, PARAMETER, false>, access<T, PARAMETER, true>);
}

void define_memory() {
    for (auto type : {"u8", "b8"}) define_accesses<u8>(type);
    for (auto type : {"u16", "b16"}) define_accesses<u16>(type);
    for (auto type : {"u32", "b32", "f32"}) define_accesses<u32>(type);
    for (auto type : {"u64", "s64", "b64", "f64"}) define_accesses<u64>(type);
    define_accesses<s8>("s8"), define_accesses<s16>("s16"), define_accesses<s32>("s32");
    using T = u64;
    DEFINE("cvta.global.u64", ORDINARY, a);
    DEFINE("cvta.to.global.u64", ORDINARY, a);
    DEFINE("cvta.local.u64", ORDINARY, a + LOCAL_WINDOW);
    DEFINE("cvta.to.local.u64", ORDINARY, a - LOCAL_WINDOW);
    DEFINE("cvta.shared.u64", ORDINARY, a + SHARED_WINDOW);
    DEFINE("cvta.to.shared.u64", ORDINARY, a - SHARED_WINDOW);
}
