// GPU versions of operations/rows.h, run only by CUDA in double precision. They take many rows at
// once, so that each number is read about once and about twenty loads are in flight together.

enum { HELD_ROWS = 20, FEW_ROWS = 4 };  // runs of FEW_ROWS load several columns at once

// Calls use(first, height, Fixed<bound on height>()) for each run of rows.
template <class Use> INLINE void in_held_runs(Index count, Use use) {
    ROLLED for (Index first = 0; first < count; first += HELD_ROWS) {
        if (count - first <= FEW_ROWS) use(first, count - first, Fixed<FEW_ROWS>());
        else use(first, least(count - first, HELD_ROWS), Fixed<HELD_ROWS>());
    }
}

template <class T> INLINE void combine_held_rows(Matrix<T> rows, Cell* x, Cell* out, Index count) {
    const Index length = rows.row_step;
    in_held_runs(count, [&](Index first, Index height, auto bound) {
        constexpr int ROWS = decltype(bound)::value;
        Real weights[ROWS] = {};
        loop<ROWS>(0, height, [&](Index i) { weights[i] = x[first + i]; });
        const auto sum_at = [&](Index k) {
            Real sum = first ? Real(out[k]) : splat(0), entries[ROWS];
            read_column(entries, rows.from(first, 0), k, 0, height);
            UNROLL for (int i = 0; i < ROWS; ++i) sum = add_product(sum, weights[i], entries[i]);
            return sum;
        };
        stream<HELD_ROWS / ROWS>(length, sum_at, [&](Index k, Real sum) { out[k] = sum; });
    });
}

// Adds a b' to a tile of `out`, clipped to `rows` x `columns`. If LOWER, b is a.
template <int ROWS, int COLUMNS, bool LOWER>
KERNEL void add_held_tile(Matrix<Real> a, Matrix<Real> b, Matrix<Real> out, Index rows,
                          Index columns, Index length) {
    // A tile with few rows leaves registers for the operands of several steps.
    constexpr int STEPS = ROWS < Held<Real>::LONG && COLUMNS <= ROWS ? HELD_ROWS / ROWS : 1;
    Tile<Real, ROWS, COLUMNS> tile = {};
    ROLLED for (Index first = 0; first < length; first += STEPS)
        UNROLL for (int step = 0; step < STEPS; ++step) {
        const Index k = first + step;
        Real left[ROWS], right[COLUMNS];
        read_column(left, a, k, 0, k < length ? rows : 0);
        if (!LOWER) read_column(right, b, k, 0, k < length ? columns : 0);
        tile.template each<LOWER>([&](Real& sum, int i, int j) {
            sum = add_product(sum, left[i], LOWER ? left[j % ROWS] : right[j]);
        });
    }
    UNROLL for (int j = 0; j < COLUMNS; ++j) if (j < columns) {
        Real before[ROWS];
        read_column(before, out, j, LOWER ? j : 0, rows);
        Matrix<Real> line = out.anchored(0, j);
        UNROLL for (int i = 0; i < ROWS;
                    ++i, line = line.anchored(1, 0)) if (i < rows && (!LOWER || j <= i))
            line.set(0, 0, before[i] + tile.entries[i][j]);
    }
}

template <class T> INLINE void dot_held_rows(Matrix<T> rows, Cell* vector, Cell* out, Index count) {
    const Index length = rows.row_step;
    clear(out, count);
    in_held_runs(count, [&](Index first, Index height, auto bound) {
        add_held_tile<decltype(bound)::value, 1, false>(
            rows.from(first, 0), row_major<Real>(vector, length), row_major<Real>(out + first, 1),
            height, 1, length);
    });
}

template <class T>
INLINE void add_held_gram(Matrix<T> rows, Matrix<T> out, Index count, Index length) {
    constexpr int SHORT = Held<T>::SHORT, LONG = Held<T>::LONG;
    ROLLED for (Index first = 0; first < count; first += LONG) {
        const Matrix<T> band = rows.from(first, 0);
        const Index height = least(count - first, LONG);
        if_held<T>(height, [&](auto bound) {
            constexpr int W = decltype(bound)::value;
            add_held_tile<W, W, true>(band, band, out.from(first, first), height, height, length);
        });
        ROLLED for (Index row = first + height; row < count; row += SHORT)
            add_held_tile<SHORT, LONG, false>(rows.from(row, 0), band, out.from(row, first),
                                              count - row, height, length);
    }
}
