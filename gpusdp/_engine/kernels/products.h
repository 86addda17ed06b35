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

// The same for square matrices, whose order is M unless that is 0.
template <int M, int FLAGS = 0, class T>
INLINE void square_product(Matrix<T> a, Matrix<T> b, Matrix<T> out, Index m) {
    if constexpr (M == 0) product(a, b, out, m, m, m, FLAGS);
    else
        loop<M>(0, M, [&](Index i) INLINED {
            const Index columns = FLAGS & ONLY_LOWER ? i + 1 : M;
            T sums[M];
            loop<M>(0, columns, [&](Index j) INLINED {
                const Index begin = most(FLAGS & LEFT_UPPER ? i : 0, FLAGS & RIGHT_LOWER ? j : 0);
                const Index end =
                    least(FLAGS & LEFT_LOWER ? i + 1 : M, FLAGS & RIGHT_UPPER ? j + 1 : M);
                sums[j] = a(i, begin) * b(begin, j);
                loop<M>(begin + 1, end,
                        [&](Index k) INLINED { sums[j] = add_product(sums[j], a(i, k), b(k, j)); });
            });
            loop<M>(0, columns, [&](Index j) INLINED { out.set(i, j, sums[j]); });
        });
}

// The lower triangle of r x r', for a lower triangular r. `scratch` holds a matrix.
template <int M, class T>
INLINE void lower_congruence(Matrix<T> r, Matrix<T> x, Cell* scratch, Matrix<T> out, Index m) {
    Temporary<T, M> for_half;
    const Matrix<T> half = for_half.or_else(scratch, m);
    // Both products tile their rows alike, so the second reads only what the first has written.
    square_product<M, HAS_LIBRARY ? LEFT_LOWER : LEFT_LOWER | ONLY_LOWER>(r, x, half, m);
    square_product<M, RIGHT_UPPER | ONLY_LOWER>(half, r.adjoint(), out, m);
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

template <int M, class T> INLINE void hermitian_part(Matrix<T> a, Matrix<T> out, Index m) {
    if constexpr (M == 0) add_adjoint(a, out, m, 0.5);
    else
        loop<M>(0, M, [&](Index i) INLINED {
            out.set(i, i, Field<T>::from(real_part(a(i, i))));
            loop<M>(0, i, [&](Index j) INLINED {
                const T mean = (a(i, j) + conjugate(a(j, i))) * splat(0.5);
                out.set(i, j, mean);
                out.set(j, i, conjugate(mean));
            });
        });
}
