// General matrix products on a CPU, blocked so that a tile of the result stays in registers.

template <class T, int ROWS, int COLUMNS>
INLINE void product_tile(const Matrix<T>& a, const Matrix<T>& b, const Matrix<T>& out, Index row,
                         Index column, Index begin, Index end, int flags) {
    T sums[ROWS][COLUMNS];
    UNROLL for (int i = 0; i < ROWS; ++i) UNROLL for (int j = 0; j < COLUMNS; ++j) sums[i][j] =
        number<T>(0);
    Matrix<T> left = a.anchored(row, begin), right = b.anchored(begin, column);
    ROLLED for (Index rest = end - begin; rest > 0; --rest) {
        T factors[COLUMNS];
        UNROLL for (int j = 0; j < COLUMNS; ++j) factors[j] = right(0, j);
        UNROLL for (int i = 0; i < ROWS; ++i) {
            const T entry = left(i, 0);
            UNROLL for (int j = 0; j < COLUMNS; ++j) sums[i][j] =
                add_product(sums[i][j], entry, factors[j]);
        }
        left = left.anchored(0, 1), right = right.anchored(1, 0);
    }
    Matrix<T> line = {opaque(out.at(row, column)), out.row_step, Field<T>::cells, 1};
    if (flags & (ACCUMULATE | DEDUCT)) {
        const Real sign = splat(flags & DEDUCT ? -1 : 1);
        UNROLL for (int i = 0; i < ROWS; ++i, line = line.anchored(1, 0))
            UNROLL for (int j = 0; j < COLUMNS; ++j) line.add(0, j, sums[i][j] * sign);
    } else {
        UNROLL for (int i = 0; i < ROWS; ++i, line = line.anchored(1, 0))
            UNROLL for (int j = 0; j < COLUMNS; ++j) line.set(0, j, sums[i][j]);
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

// out = (a + a') scale, in tiles that fit the cache. It may work in place.
template <class T> KERNEL void add_adjoint(Matrix<T> a, Matrix<T> out, Index m, double scale) {
    if (library_add_adjoint(a, out, m, scale)) return;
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
