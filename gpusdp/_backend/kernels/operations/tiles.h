// Tiles of a matrix that are held in registers, for every build.

template <class T, int ROWS, int COLUMNS> struct Tile {
    T entries[ROWS][COLUMNS];

    template <bool LOWER = false, class Body> INLINE void each(Body body) {
        UNROLL for (int i = 0; i < ROWS; ++i)
            UNROLL for (int j = 0; j < (LOWER ? i + 1 : COLUMNS); ++j) body(entries[i][j], i, j);
    }
    // Subtracts the product of the first `depth` columns of `a` and as many rows of `b`.
    template <bool LOWER = false> INLINE void deduct(Matrix<T> a, Matrix<T> b, Index depth) {
        ROLLED for (; depth > 0; --depth, a = a.anchored(0, 1), b = b.anchored(1, 0)) {
            T right[COLUMNS];
            UNROLL for (int j = 0; j < COLUMNS; ++j) right[j] = b(0, j);
            UNROLL for (int i = 0; i < ROWS; ++i) {
                const T left = -a(i, 0);
                UNROLL for (int j = 0; j < (LOWER ? i + 1 : COLUMNS); ++j) entries[i][j] =
                    add_product(entries[i][j], left, right[j]);
            }
        }
    }
};

// Calls use(first, Fixed<height>()) for each band of rows. All but the last are a full tile high.
template <int M, class T, class Use> INLINE void in_tile_bands(Index m, Use use) {
    if constexpr (M > 0) use(0, Fixed<M>());
    else
        ROLLED for (Index first = 0; first < m; first += Field<T>::square_tile)
            with_count<Field<T>::square_tile>(m - first,
                                              [&](auto fixed) INLINED { use(first, fixed); });
}

// Returns the next tile's size. The last two are balanced, since loads limit a thin tile's speed.
INLINE Index tile_extent(Index left, Index limit) {
    return left <= limit ? left : left < 2 * limit ? (left + 1) / 2 : limit;
}

// Calls use(first, Fixed<height>()) for each run of at most MOST rows.
template <int MOST, class Use> INLINE void in_runs(Index rows, Use use) {
    for (Index first = 0, height; first < rows; first += height) {
        height = tile_extent(rows - first, MOST);
        with_count<MOST>(height, [&](auto fixed) INLINED { use(first, fixed); });
    }
}
