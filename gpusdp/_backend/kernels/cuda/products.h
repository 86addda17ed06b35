// A team's matrix products. A thread, or a group that shares the sum, holds a tile of the result in
// registers. A specialised build names each product's tile; the interpreter picks among a few.

// The rows, or the columns, of one tile. They are spread evenly over the matrix, so that
// neighbouring threads read neighbouring ones.
template <int SIZE> struct Spread {
    Index first, extent;

    static INLINE Index tiles(Index extent) { return unsigned(extent + SIZE - 1) / SIZE; }
    INLINE Index operator[](int k) const { return first + k * tiles(extent); }
    INLINE bool has(int k) const {
        return (k + 1) * tiles(extent) <= extent || (*this)[k] < extent;
    }
    // A tile that overhangs the matrix reads its first row again, and drops those results.
    INLINE Index readable(int k) const { return has(k) ? (*this)[k] : first; }
};

// Calls put(i, j, entry) for a tile of a b, in the group's first thread.
template <class T, int ROWS, int COLUMNS, class Put>
INLINE void multiply_tile(Threads group, Matrix<T> a, Matrix<T> b, Spread<ROWS> rows,
                          Spread<COLUMNS> columns, Index depth, Put put) {
    Matrix<T> left[ROWS], right[COLUMNS];
    UNROLL for (int i = 0; i < ROWS; ++i) left[i] = a.from(rows.readable(i), 0);
    UNROLL for (int j = 0; j < COLUMNS; ++j) right[j] = b.from(0, columns.readable(j));
    Tile<T, ROWS, COLUMNS> tile = {};
    share<(ROWS + COLUMNS) * Field<T>::cells>(
        group, depth,
        [&](Index k) {
            Several<T, ROWS + COLUMNS> x;
            UNROLL for (int i = 0; i < ROWS; ++i) x.values[i] = left[i](0, k);
            UNROLL for (int j = 0; j < COLUMNS; ++j) x.values[ROWS + j] = right[j](k, 0);
            return x;
        },
        [&](Index, auto x) {
            tile.each([&](T& sum, int i, int j) { sum = add_product(sum, x[i], x[ROWS + j]); });
        });
    in_butterfly(group,
                 [&](auto swap) { tile.each([&](T& sum, int, int) { sum = sum + swap(sum); }); });
    if (!group.rank)
        tile.each([&](T entry, int i, int j) {
            if (rows.has(i) && columns.has(j)) put(i, j, entry);
        });
}

template <class T, int ROWS, int COLUMNS> INLINE void run(const Products& op, Team team) {
    const Index across = Spread<COLUMNS>::tiles(op.columns);
    const Index tiles = Spread<ROWS>::tiles(op.rows) * across, count = op.outer * op.inner;
    deal(team.threads(), count * tiles, op.depth, [&](Index item, Threads group) {
        const auto [matrix, tile] = count > 1 ? in_rows(item, tiles) : Position{0, item};
        const auto [outer, inner] = op.outer > 1 ? in_rows(matrix, op.inner) : Position{0, matrix};
        const auto [row, column] = in_rows(tile, across);
        const Spread<ROWS> rows = {row, op.rows};
        const Spread<COLUMNS> columns = {column, op.columns};
        Cell* a = (team + op.a) + (outer * op.a_outer + inner * op.a_inner);
        Cell* b = (team + op.b) + (outer * op.b_outer + inner * op.b_inner);
        const Matrix<T> out = row_major<T>((team + op.out) + outer * op.out_step, op.columns)
                                  .from(inner * op.rows, 0);
        multiply_tile(group, strided<T>(a, op.a_row, op.a_column, op.a_sign),
                      strided<T>(b, op.b_row, op.b_column, op.b_sign), rows, columns, op.depth,
                      [&](int i, int j, T entry) { out.set(rows[i], columns[j], entry); });
    });
}

// A tile and its mirror image hold the same numbers, so only one of each pair is computed.
template <int SIZE> INLINE void run(const Gram& op, Team team) {
    const Matrix<Real> a = row_major<Real>(team + op.rows, op.row_step);
    const Matrix<Real> out = row_major<Real>(team + op.out, op.count);
    const Index across = Spread<SIZE>::tiles(op.count);
    deal(team.threads(), triangle(across), op.length, [&](Index item, Threads group) {
        const Position tile = in_triangle(item, across);
        const Spread<SIZE> rows = {tile.row, op.count}, columns = {tile.column, op.count};
        multiply_tile(group, a, a.adjoint(), rows, columns, op.length, [&](int i, int j, Real sum) {
            if (i < j && tile.row == tile.column) return;
            if (op.accumulates) sum = sum + out(rows[i], columns[j]);
            out.set(rows[i], columns[j], sum), out.set(columns[j], rows[i], sum);
        });
    });
}
