// Products of contiguous square matrices, which are most of an iteration, on a CPU. Their
// flags are compile-time constants, so the zeros of a triangular factor are skipped. An upper
// triangular factor is stored as its lower triangular adjoint.

// Computes one tile from the first rows of `a` and the first columns of `b`. The sum crosses a
// triangular factor's diagonal from index `corner`, where each step adds or drops a row or column
// of the tile. LOWER, for a tile on the result's diagonal, skips the entries above it.
template <class T, int FLAGS, int ROWS, int COLUMNS, bool LOWER>
INLINE void square_tile(Matrix<T> a, Matrix<T> b, Matrix<T> out, Index corner, Index m) {
    constexpr bool BY_ROWS = FLAGS & (LEFT_LOWER | LEFT_UPPER);
    constexpr bool BY_COLUMNS = !BY_ROWS && FLAGS & (RIGHT_LOWER | RIGHT_UPPER);
    constexpr bool OPENS = !(FLAGS & (LEFT_LOWER | RIGHT_UPPER));  // the sum starts at the corner
    constexpr int CORNER = BY_ROWS ? ROWS : BY_COLUMNS ? COLUMNS : 1;
    T sums[ROWS][COLUMNS];
    Matrix<T> left = a.anchored(0, corner), right = b.anchored(corner, 0);
    // Adds one term. k is its index within the corner, or -1 outside it.
    const auto add_next = [&](int k) INLINED {
        T factors[COLUMNS];
        UNROLL for (int j = 0; j < COLUMNS; ++j) factors[j] = right(0, j);
        UNROLL for (int i = 0; i < ROWS; ++i)
            UNROLL for (int j = 0; j < (LOWER ? i + 1 : COLUMNS); ++j) {
            const int own = BY_ROWS ? i : BY_COLUMNS ? j : 0;
            if (k == (OPENS ? own : 0)) sums[i][j] = left(i, 0) * factors[j];
            else if (k < 0 || (OPENS ? own < k : k <= own))
                sums[i][j] = add_product(sums[i][j], left(i, 0), factors[j]);
        }
        left = left.anchored(0, 1), right = right.anchored(1, 0);
    };
    UNROLL for (int k = 0; k < CORNER; ++k) add_next(k);
    if (!OPENS) left = a, right = b;
    for (Index rest = OPENS ? m - corner - CORNER : corner; rest > 0; --rest) add_next(-1);
    UNROLL for (int i = 0; i < ROWS; ++i, out = out.anchored(1, 0))
        UNROLL for (int j = 0; j < (LOWER ? i + 1 : COLUMNS); ++j) out.set(0, j, sums[i][j]);
}

// Computes the tiles of ROWS rows from `row`, in columns [begin, end).
template <class T, int FLAGS, int ROWS, int COLUMNS, bool LOWER = false>
KERNEL void square_strip(Cell* left, Cell* right, Cell* result, Index row, Index begin, Index end,
                         Index m) {
    const Matrix<T> stored[] = {row_major<T>(left, m), row_major<T>(right, m)};
    const Matrix<T> a = (FLAGS & LEFT_UPPER ? stored[0].adjoint() : stored[0]).anchored(row, 0);
    const Matrix<T> b = FLAGS & RIGHT_UPPER ? stored[1].adjoint() : stored[1];
    const Matrix<T> out = row_major<T>(result, m).anchored(row, 0);
    for (Index column = begin; column < end; column += COLUMNS) {
        const Index corner = FLAGS & (LEFT_LOWER | LEFT_UPPER)     ? row
                             : FLAGS & (RIGHT_LOWER | RIGHT_UPPER) ? column
                                                                   : 0;
        square_tile<T, FLAGS, ROWS, COLUMNS, LOWER>(a, b.anchored(0, column),
                                                    out.anchored(0, column), corner, m);
    }
}

// Cuts rows and columns alike: into tiles of size WIDE up to `narrow_from`, then of WIDE - 1.
template <class T, int FLAGS, int WIDE>
INLINE void tiled_square(Cell* a, Cell* b, Cell* out, Index narrow_from, Index m) {
    const auto strips = [&](auto fixed, Index begin, Index end) INLINED {
        constexpr int ROWS = decltype(fixed)::value;
        for (Index row = begin; row < end; row += ROWS) {
            const Index last = FLAGS & ONLY_LOWER ? row : m, middle = least(narrow_from, last);
            if (middle) square_strip<T, FLAGS, ROWS, WIDE>(a, b, out, row, 0, middle, m);
            if (middle < last)
                square_strip<T, FLAGS, ROWS, WIDE - 1>(a, b, out, row, middle, last, m);
            if constexpr (FLAGS & ONLY_LOWER)
                square_strip<T, FLAGS, ROWS, ROWS, true>(a, b, out, row, row, row + ROWS, m);
        }
    };
    strips(Fixed<WIDE>(), 0, narrow_from);
    strips(Fixed<WIDE - 1>(), narrow_from, m);
}

// out = a b, of order M, or of order m if M is 0.
template <int M, int FLAGS = 0, class T>
INLINE void square_product(Matrix<T> a, Matrix<T> b, Matrix<T> out, Index m) {
    constexpr int TILE = Field<T>::square_tile;
    if constexpr (M > 0) {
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
        return;
    } else if constexpr (TILE > 0) {
        const Index narrow_from = m - (TILE - 1) * ((TILE - m % TILE) % TILE);
        if (narrow_from >= 0)
            return tiled_square<T, FLAGS, TILE>(a.first, b.first, out.first, narrow_from, m);
    }
    product(a, b, out, m, m, m, FLAGS);
}

// out = a b for an `a` with very sparse rows, as sparse constraints have. Returns false at the
// first row that is too full. Terms are summed in the same order as in `square_product`.
template <class T> INLINE bool skipping_zeros(Matrix<T> a, Matrix<T> b, Matrix<T> out, Index m) {
    constexpr int FEW = 3;  // with more nonzeros in a row, tiles are faster at modest orders
    ROLLED for (Index i = 0; i < m; ++i) {
        Index columns[FEW] = {}, count = 0;
        ROLLED for (Index k = 0; k < m; ++k) {
            if (!any_lane(is_nonzero(a(i, k)))) continue;
            if (count == FEW) return false;
            columns[count++] = k;
        }
        with_count<FEW>(most(count, 1), [&](auto fixed) INLINED {
            constexpr int TERMS = decltype(fixed)::value;
            T factors[TERMS];
            UNROLL for (int t = 0; t < TERMS; ++t) factors[t] = a(i, columns[t]);
            ROLLED for (Index j = 0; j < m; ++j) {
                T sum = factors[0] * b(columns[0], j);
                UNROLL for (int t = 1; t < TERMS; ++t) sum =
                    add_product(sum, factors[t], b(columns[t], j));
                out.set(i, j, sum);
            }
        });
    }
    return true;
}

// The lower triangle of r x r', for a lower triangular r. `scratch` holds a matrix.
template <int M, class T>
INLINE void lower_congruence(Matrix<T> r, Matrix<T> x, Cell* scratch, Matrix<T> out, Index m) {
    Temporary<T, M> for_half;
    const Matrix<T> half = for_half.or_else(scratch, m);
    // Both products are tiled alike, so the second reads only what the first has written.
    square_product<M, HAS_LIBRARY ? LEFT_LOWER : LEFT_LOWER | ONLY_LOWER>(r, x, half, m);
    square_product<M, RIGHT_UPPER | ONLY_LOWER>(half, r.adjoint(), out, m);
}

// out = the Hermitian part of a b. Each tile also accumulates its mirror image across the diagonal.
template <class T> KERNEL void hermitian_product(Cell* left, Cell* right, Cell* result, Index m) {
    const Matrix<T> a = row_major<T>(left, m), b = row_major<T>(right, m);
    const Matrix<T> out = row_major<T>(result, m);
    const Real factor = splat(-0.5);  // negative, since Tile::deduct subtracts
    in_tile_bands<0, T>(m, [&](Index first, auto fixed) INLINED {
        constexpr int HEIGHT = decltype(fixed)::value, WIDTH = Field<T>::square_tile;
        ROLLED for (Index column = 0; column < first; column += WIDTH) {
            Tile<T, HEIGHT, WIDTH> tile;
            tile.each([&](T& entry, int, int) INLINED { entry = number<T>(0); });
            tile.deduct(a.anchored(first, 0), b.anchored(0, column), m);
            tile.deduct(b.adjoint().anchored(first, 0), a.adjoint().anchored(0, column), m);
            const Matrix<T> below = out.anchored(first, column),
                            above = out.anchored(column, first);
            tile.each([&](T& entry, int i, int j) INLINED {
                below.set(i, j, entry * factor), above.set(j, i, conjugate(entry * factor));
            });
        }
        Tile<T, HEIGHT, HEIGHT> tile;
        tile.each([&](T& entry, int, int) INLINED { entry = number<T>(0); });
        tile.deduct(a.anchored(first, 0), b.anchored(0, first), m);
        const Matrix<T> corner = out.anchored(first, first);
        tile.each([&](T& entry, int i, int j) INLINED {
            corner.set(i, j, (entry + conjugate(tile.entries[j][i])) * factor);
        });
    });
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
