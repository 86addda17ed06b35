// GPU kernels that hold small blocks, or strips of larger ones, in a thread's registers. Every
// build includes this file, but only CUDA in double precision (WAITS_FOR_MEMORY) runs them.
//
// Each kernel is compiled for a bound W on the order, and pads smaller blocks with zeros. That
// costs only arithmetic, whose units are idle anyway while the thread waits for memory.

// A thread has registers for about 110 doubles: a SHORT x LONG strip, its operands, and the
// callers' variables.
template <class T> struct Held {
    enum { SHORT = Field<T>::cells == 1 ? 5 : 4, LONG = Field<T>::cells == 1 ? 10 : 4 };
};

// Calls use(Fixed<W>()) and returns true, if this build holds blocks of order m in registers.
template <class T, class Use> INLINE bool if_held(Index m, Use use) {
    if constexpr (WAITS_FOR_MEMORY) {
        if (m <= Held<T>::SHORT) use(Fixed<Held<T>::SHORT>());
        else if (m <= Held<T>::LONG) use(Fixed<Held<T>::LONG>());
        return m <= Held<T>::LONG;
    }
    return false;
}

template <class T> INLINE T entry_if(bool is_there, Matrix<T> a, Index i, Index j) {
    return is_there ? a(i, j) : number<T>(0);
}

// Reads rows [begin, end) of column j of `a`, and zeroes the other entries. One pointer walks down
// the column; otherwise the compiler would keep each row's address in registers.
template <class T, int N>
INLINE void read_column(T (&entries)[N], Matrix<T> a, Index j, Index begin, Index end) {
    a = a.anchored(0, j);
    UNROLL for (int i = 0; i < N; ++i, a = a.anchored(1, 0)) entries[i] =
        entry_if(begin <= i && i < end, a, 0, 0);
}

// Returns entry (i, j) of a packed matrix (operations/dense.h).
template <class T> INLINE T packed_entry(const Cell* packed, Index i, Index j, Index m) {
    if (i == j) return Field<T>::from(packed[i]);
    return Field<T>::load(packed + packed_place<T>(most(i, j), least(i, j), m), i > j ? 1 : -1);
}

enum TripleFlag {  // used together with LEFT_LOWER, RIGHT_LOWER, RIGHT_UPPER and ONLY_LOWER
    MIDDLE_PACKED = 128,
    HERMITIAN_PART = 256,  // store the Hermitian part of the result
};

// out = a b c, for a contiguous b. A strip of a b never leaves the registers.
template <class T, int W>
KERNEL void triple_product(Matrix<T> a, Matrix<T> b, Matrix<T> c, Matrix<T> out, Index m,
                           int flags) {
    constexpr int HEIGHT = Held<T>::SHORT, STEPS = W > HEIGHT ? 1 : W;
    ROLLED for (Index top = 0; top < least(m, W); top += HEIGHT) {
        const Index bottom = least(top + HEIGHT, m), depth = flags & LEFT_LOWER ? bottom : m;
        const Index columns = flags & ONLY_LOWER ? bottom : m;
        const Index width = flags & RIGHT_UPPER ? columns : m;  // of the strip
        Tile<T, HEIGHT, W> strip = {};
        ROLLED for (Index first = 0; first < least(depth, W); first += STEPS)
            UNROLL for (int step = 0; step < STEPS; ++step) {
            const Index k = first + step;
            const Index reach = k < depth ? width : 0;
            T left[HEIGHT], right[W] = {};
            read_column(left, a.from(top, 0), k, flags & LEFT_LOWER ? k - top : 0,
                        k < depth ? m - top : 0);
            if (flags & MIDDLE_PACKED)
                loop<W>(0, reach, [&](Index j) { right[j] = packed_entry<T>(b.first, k, j, m); });
            else
                loop<W>(0, reach,
                        [&](Index j) { right[j] = row_major<T>(b.first, m).anchored(k, 0)(0, j); });
            strip.each([&](T& sum, int i, int j) { sum = add_product(sum, left[i], right[j]); });
        }
        ROLLED for (Index first = 0; first < least(columns, W); first += STEPS) {
            Tile<T, HEIGHT, STEPS> tile = {};
            UNROLL for (int step = 0; step < STEPS; ++step) {
                const Index j = first + step, end = flags & RIGHT_UPPER ? j + 1 : m;
                T factors[W];
                read_column(factors, c, j, flags & RIGHT_LOWER ? j : 0, j < columns ? end : 0);
                strip.each([&](T entry, int i, int k) {
                    tile.entries[i][step] = add_product(tile.entries[i][step], entry, factors[k]);
                });
            }
            tile.each([&](T entry, int i, int step) {
                if constexpr (W == HEIGHT)
                    if (flags & HERMITIAN_PART)
                        entry = (entry + conjugate(tile.entries[step][i])) * splat(0.5);
                if (top + i < m && first + step < (flags & ONLY_LOWER ? top + i + 1 : m))
                    out.set(top + i, first + step, entry);
            });
        }
    }
    if (W > HEIGHT && flags & HERMITIAN_PART) add_adjoint(out, out, m, 0.5);
}

template <class T>
INLINE bool held_product(Matrix<T> a, Matrix<T> b, Matrix<T> c, Matrix<T> out, Index m, int flags) {
    return if_held<T>(m, [&](auto bound) INLINED {
        triple_product<T, decltype(bound)::value>(a, b, c, out, m, flags);
    });
}

// Loads the lower triangle of `a` into registers.
template <class T, int W> INLINE Tile<T, W, W> lower_triangle(Matrix<T> a, Index m) {
    Tile<T, W, W> tile;
    tile.template each<true>([&](T& entry, int i, int j) { entry = entry_if(i < m, a, i, j); });
    return tile;
}

template <class T, int W> INLINE void store_lower(Tile<T, W, W>& tile, Matrix<T> out, Index m) {
    tile.template each<true>([&](T& entry, int i, int j) {
        if (i < m && j < i) out.set(j, i, number<T>(0));
        if (i < m) out.set(i, j, entry);
    });
}

// The register version of `cholesky` in operations/factors.h.
template <class T, int W>
KERNEL void cholesky_held(Matrix<T> a, const Cell* extra, Matrix<T> out, Index m) {
    Tile<T, W, W> tile = lower_triangle<T, W>(a, m);
    auto& l = tile.entries;
    UNROLL for (int i = 0; i < W; ++i) if (extra && i < m) l[i][i] =
        l[i][i] + Field<T>::from(extra[i]);
    UNROLL for (int j = 0; j < W; ++j) if (j < m) {
        const Real pivot = pivot_of(real_part(l[j][j])), reciprocal = splat(1) / pivot;
        l[j][j] = Field<T>::from(pivot);
        UNROLL for (int i = j + 1; i < W; ++i) {
            l[i][j] = l[i][j] * reciprocal;
            UNROLL for (int k = j + 1; k <= i; ++k) l[i][k] =
                add_product(l[i][k], l[i][j], -conjugate(l[k][j]));
        }
    }
    store_lower(tile, out, m);
}

// Inverts a lower triangular matrix, overwriting it in registers row by row.
template <class T, int W> KERNEL void invert_held(Matrix<T> lower, Matrix<T> out, Index m) {
    Tile<T, W, W> tile = lower_triangle<T, W>(lower, m);
    auto& l = tile.entries;
    UNROLL for (int i = 0; i < W; ++i) if (i < m) {
        const Real reciprocal = splat(1) / real_part(l[i][i]);
        UNROLL for (int j = 0; j < i; ++j) {
            T sum = l[i][j] * l[j][j];
            UNROLL for (int k = j + 1; k < i; ++k) sum = add_product(sum, l[i][k], l[k][j]);
            l[i][j] = sum * -reciprocal;
        }
        l[i][i] = Field<T>::from(reciprocal);
    }
    store_lower(tile, out, m);
}
