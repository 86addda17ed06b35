// Matrix products, blocked so that a tile of the result stays in registers.

template <class T, int ROWS, int COLUMNS>
INLINE void product_tile(const Matrix<T>& a, const Matrix<T>& b, const Matrix<T>& out, Index row,
                         Index column, Index begin, Index end, int flags) {
    T sums[ROWS][COLUMNS];
    UNROLL for (int i = 0; i < ROWS; ++i)
        UNROLL for (int j = 0; j < COLUMNS; ++j) sums[i][j] = number<T>(0);
    const Cell *left = a.at(row, begin), *right = b.at(begin, column);
    for (Index k = begin; k < end; ++k, left += a.column_step, right += b.row_step) {
        T factors[COLUMNS];
        UNROLL for (int j = 0; j < COLUMNS; ++j)
            factors[j] = Field<T>::load(right + j * b.column_step, b.sign);
        UNROLL for (int i = 0; i < ROWS; ++i) {
            T entry = Field<T>::load(left + i * a.row_step, a.sign);
            UNROLL for (int j = 0; j < COLUMNS; ++j)
                sums[i][j] = add_product(sums[i][j], entry, factors[j]);
        }
    }
    const Matrix<T> corner = {out.at(row, column), out.row_step, Field<T>::cells, 1};
    if (flags & (ACCUMULATE | DEDUCT)) {
        Real sign = splat(flags & DEDUCT ? -1 : 1);
        UNROLL for (int i = 0; i < ROWS; ++i)
            UNROLL for (int j = 0; j < COLUMNS; ++j) corner.add(i, j, sums[i][j] * sign);
    } else {
        UNROLL for (int i = 0; i < ROWS; ++i)
            UNROLL for (int j = 0; j < COLUMNS; ++j) corner.set(i, j, sums[i][j]);
    }
}

template <class T, int ROWS, int COLUMNS>
INLINE void pick_tile(Index rows, Index columns, const Matrix<T>& a, const Matrix<T>& b,
                      const Matrix<T>& out, Index row, Index column, Index begin, Index end,
                      int flags) {
    if constexpr (ROWS > 1 && COLUMNS == Field<T>::tile_columns)
        if (rows < ROWS)
            return pick_tile<T, ROWS - 1, COLUMNS>(rows, columns, a, b, out, row, column, begin,
                                                   end, flags);
    if constexpr (COLUMNS > 1)
        if (columns < COLUMNS)
            return pick_tile<T, ROWS, COLUMNS - 1>(rows, columns, a, b, out, row, column, begin,
                                                   end, flags);
    product_tile<T, ROWS, COLUMNS>(a, b, out, row, column, begin, end, flags);
}

// The last two tiles share what is left evenly, because a thin tile is bound by its loads.
INLINE Index tile_extent(Index left, Index limit) {
    return left <= limit ? left : left < 2 * limit ? (left + 1) / 2 : limit;
}

// out = a b, where a is rows x depth. The rows of `out` must be contiguous.
template <class T>
KERNEL void product(const Matrix<T> a, const Matrix<T> b, const Matrix<T> out, Index rows,
                    Index columns, Index depth, int flags) {
    if (library_product(a, b, out, rows, columns, depth, flags)) return;
    for (Index i = 0, height; i < rows; i += height) {
        height = tile_extent(rows - i, Field<T>::tile_rows);
        Index last = flags & ONLY_LOWER ? least(columns, i + height) : columns;
        for (Index j = 0, width; j < last; j += width) {
            width = tile_extent(last - j, Field<T>::tile_columns);
            Index begin = most(flags & LEFT_UPPER ? i : 0, flags & RIGHT_LOWER ? j : 0);
            Index end = least(flags & LEFT_LOWER ? i + height : depth,
                              flags & RIGHT_UPPER ? j + width : depth);
            pick_tile<T, Field<T>::tile_rows, Field<T>::tile_columns>(height, width, a, b, out, i,
                                                                      j, begin, end, flags);
        }
    }
}

// Square matrices of order M, each stored row by row. Nothing is left to decide at run time.
template <class T, int M> KERNEL void fixed_products(Cell* a, Cell* b, Cell* out, Index count) {
    for (Index k = 0; k < count; ++k) {
        const Matrix<T> left = member<T>(a, k, M), right = member<T>(b, k, M);
        for (int i = 0; i < M; ++i) {
            T sums[M];
            UNROLL for (int j = 0; j < M; ++j) sums[j] = left(i, 0) * right(0, j);
            UNROLL for (int l = 1; l < M; ++l)
                UNROLL for (int j = 0; j < M; ++j)
                    sums[j] = add_product(sums[j], left(i, l), right(l, j));
            UNROLL for (int j = 0; j < M; ++j) member<T>(out, k, M).set(i, j, sums[j]);
        }
    }
}

// The products of two stacks, if their order is so small that choosing tiles would cost more.
template <class T, int M = FIXED_ORDER>
INLINE bool small_products(Cell* a, Cell* b, Cell* out, Index count, Index m) {
    if constexpr (M < 2) return false;
    else if (m == M) return fixed_products<T, M>(a, b, out, count), true;
    else return small_products<T, M - 1>(a, b, out, count, m);
}

// The lower triangle of r x r', for a lower triangular r. `half` is a work matrix.
template <class T>
INLINE void lower_congruence(Matrix<T> r, Matrix<T> x, Matrix<T> half, Matrix<T> out, Index m) {
    // Both products tile their rows alike, so the second reads only what the first has written.
    product(r, x, half, m, m, m, HAS_LIBRARY ? LEFT_LOWER : LEFT_LOWER | ONLY_LOWER);
    product(half, r.adjoint(), out, m, m, m, RIGHT_UPPER | ONLY_LOWER);
}

// out = (a + a') scale, in tiles that fit the cache. It may work in place.
template <class T> KERNEL void add_adjoint(Matrix<T> a, Matrix<T> out, Index m, double scale) {
    const Index tile = 16;
    for (Index top = 0; top < m; top += tile)
        for (Index side = 0; side <= top; side += tile)
            for (Index i = top; i < least(m, top + tile); ++i)
                for (Index j = side; j < least(i + 1, side + tile); ++j) {
                    T sum = (a(i, j) + conjugate(a(j, i))) * splat(scale);
                    out.set(j, i, conjugate(sum));
                    out.set(i, j, sum);
                }
}
