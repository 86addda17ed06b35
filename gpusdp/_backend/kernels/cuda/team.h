// A team is the threads that work on one problem: a power of two, from one to a whole thread block.
// Teams that are smaller than a warp share one, and go through a program together like SIMD lanes.
//
// The kernels share their loops with `share`, `each` and `deal`, and order their phases with
// Team::wait. Whoever calls a kernel waits after it.

extern __shared__ double shared_memory[];

// Threads that work on one thing: a team, or a group of neighbours within it.
struct Threads {
    Index rank;  // this thread's place among them
    int shift;   // the logarithm of their number

    INLINE Index size() const { return 1 << shift; }
    INLINE bool takes(Index k) const { return (k & (size() - 1)) == rank; }  // as `share` deals
};

#ifdef SPECIALISED
struct Layout {
    static constexpr int shift = TEAM_SHIFT, shared_cells = SHARED_CELLS;
    INLINE Layout(int, int) {}
};
constexpr bool IS_SPECIALISED = true;
#else
struct Layout {
    int shift, shared_cells;
};
constexpr bool IS_SPECIALISED = false;
#endif

// A team and its workspace, whose first `shared_cells` cells are in shared memory.
struct Team : Layout {
    Cell* in_memory;  // offset, so that in_memory + cell is right from shared_cells on

    INLINE Threads threads() const { return {Index(threadIdx.x) & ((1 << shift) - 1), shift}; }
    INLINE Index place_in_block() const { return 1 << shift < WARP ? threadIdx.x >> shift : 0; }

    INLINE Cell* own_shared() const {
        return reinterpret_cast<Cell*>(shared_memory) + place_in_block() * shared_cells;
    }
    INLINE Cell* operator+(int cell) const {
        return cell < shared_cells ? own_shared() + cell : in_memory + cell;
    }
#ifdef SPECIALISED
    INLINE Cell* operator+(Address array) const {
        Cell* first = array.memory == Address::SHARED ? own_shared() : in_memory;
        return reinterpret_cast<Cell*>(reinterpret_cast<char*>(first) + array.bytes);
    }
#endif
    template <class Place> INLINE Cell& operator[](Place place) const { return *(*this + place); }

    // A thread block is one team, or one warp of teams.
    INLINE void wait() const { __syncthreads(); }

    // The team's threads in this thread's warp.
    INLINE Threads own_warp() const {
        return 1 << shift < WARP ? threads() : Threads{Index(threadIdx.x % WARP), WARP_SHIFT};
    }

    // Returns whether the condition holds in any thread of the warp. Teams in a warp branch
    // together, so that all reach each barrier. All warps of one team must agree.
    INLINE bool any(bool is_so) const {
        is_so = __any_sync(~0u, is_so);
        wait();  // what follows may overwrite the cells that were just read
        return is_so;
    }
    INLINE bool any_has(int mask) const { return any(Real((*this)[mask]) != splat(0)); }
};

// The loads that a thread keeps in flight, since it stalls at the first use of any. A loop of
// unknown length takes fewer, because it does its remainder one by one.
enum { UNROLLED_IN_FLIGHT = 20, ROLLED_IN_FLIGHT = 8 };
enum { UNROLLED_LOADS = 80 };  // in one pass of a loop; more would only fill the instruction cache

// Calls put(k, get(k)) for this thread's share of each k below `count`. `get` only loads, about
// LOADS numbers, and several gets come before their puts. IS_KNOWN says that `count` is a constant
// in a specialised build.
template <int LOADS, bool IS_KNOWN = true, class Get, class Put>
INLINE void share(Threads threads, Index count, Get get, Put put) {
    constexpr bool UNROLLS = IS_SPECIALISED && IS_KNOWN;
    constexpr int IN_FLIGHT = UNROLLS ? UNROLLED_IN_FLIGHT : ROLLED_IN_FLIGHT;
    constexpr int AT_ONCE = LOADS < IN_FLIGHT ? IN_FLIGHT / LOADS : 1;
    constexpr int REPEATS = 1 + UNROLLS * UNROLLED_LOADS / (AT_ONCE * LOADS);
    const Index size = threads.size(), whole = unsigned(count >> threads.shift) / AT_ONCE * AT_ONCE;
    const auto several = [&](Index first, auto is_inside) {
        decltype(get(0)) values[AT_ONCE] = {};
        UNROLL for (int i = 0; i < AT_ONCE; ++i) if (is_inside(first + i * size)) values[i] =
            get(first + i * size);
        asm volatile("" ::: "memory");  // or each load sinks to its first use
        UNROLL for (int i = 0; i < AT_ONCE; ++i) if (is_inside(first + i * size))
            put(first + i * size, values[i]);
    };
#pragma unroll REPEATS
    for (Index step = 0; step < whole; step += AT_ONCE)
        several(step * size + threads.rank, [](Index) { return true; });
    const Index rest = whole * size + threads.rank;
    if constexpr (UNROLLS) several(rest, [&](Index k) { return k < count; });
    else ROLLED for (Index k = rest; k < count; k += size) put(k, get(k));
}

// Calls body(k) for this thread's share of each k below `count`.
template <class Body> INLINE void each(Threads threads, Index count, Body body) {
    ROLLED for (Index first = 0; first < count;
                first += threads.size()) if (first + threads.rank < count)
        body(first + threads.rank);
}

// The fewest terms per thread at which splitting a sum repays its shuffles.
enum { LEAST_TERMS = 3 };

// Returns this thread's group, for `items` sums of `terms` terms each. If threads are to spare,
// several in one warp share a sum. compiler/teams/tiles.py mirrors this.
INLINE Threads group_for(Threads threads, Index items, Index terms) {
    int shift = 0;
    UNROLL for (int size = 2; size <= WARP; size *= 2) shift +=
        items <= threads.size() / size && terms >= LEAST_TERMS * size;
    return {threads.rank & ((1 << shift) - 1), shift};
}

// Returns the groups that these threads form, with this thread's group as the rank.
INLINE Threads groups_of(Threads threads, Threads group) {
    return {threads.rank >> group.shift, threads.shift - group.shift};
}

// Calls body(item, group) for each item, which is a sum of `terms` terms.
template <class Body> INLINE void deal(Threads threads, Index items, Index terms, Body body) {
    const Threads group = group_for(threads, items, terms);
    each(groups_of(threads, group), items, [&](Index item) { body(item, group); });
}

// Returns the value of the thread whose lane differs from this one's by the bits of `distance`.
INLINE double swapped(double value, unsigned lanes, int distance) {
    return __shfl_xor_sync(lanes, value, distance);
}
template <class Parts> INLINE Parts swapped(Parts value, unsigned lanes, int distance) {
    auto& [first, second] = value;  // of a complex or a double-double number
    return {swapped(first, lanes, distance), swapped(second, lanes, distance)};
}

// Calls use(swap) once for each level of a butterfly. swap(value) returns the partner's value.
template <class Use> INLINE void in_butterfly(Threads group, Use use) {
    const unsigned first = group.size() < WARP ? threadIdx.x % WARP - group.rank : 0;
    const unsigned lanes = ~0u >> (32 - group.size()) << first;
    UNROLL_IF_KNOWN for (int level = 0; level < group.shift; ++level)
        use([&](auto value) { return swapped(value, lanes, 1 << level); });
}

// Joins the values of a group's threads, and gives each of them the result.
template <class T, class Join> INLINE T joined(Threads group, T value, Join join) {
    in_butterfly(group, [&](auto swap) { value = join(value, swap(value)); });
    return value;
}

template <class T> INLINE T summed(Threads group, T value) {
    return joined(group, value, [](T a, T b) { return a + b; });
}

template <class T, int N> struct Several {
    T values[N];
    INLINE T operator[](int k) const { return values[k]; }
};

struct Position {
    Index row, column;
};

// Returns the place of item k in rows of `columns` items. A specialised build divides by one
// multiplication, where that is exact for every k below the size of the workspace.
INLINE Position in_rows(unsigned k, unsigned columns) {
    unsigned row = k / columns;
#ifdef SPECIALISED
    if (columns & (columns - 1) && columns <= ~0u / ALL_CELLS) row = __umulhi(k, ~0u / columns + 1);
#endif
    return {Index(row), Index(k - row * columns)};
}

INLINE Index triangle(Index order) { return order * (order + 1) >> 1; }

// Returns the place of item k in a lower triangle. A short row and a long one together have
// order + 1 entries, so no square root is needed.
INLINE Position in_triangle(Index k, Index order) {
    const auto [i, j] = in_rows(k, order + 1);
    return j <= i ? Position{i, j} : Position{order - 1 - i, order - j};
}
