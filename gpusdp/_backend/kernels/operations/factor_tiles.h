// Cholesky factors and their inverses, for the SIMD builds that have square tiles. Each tile is
// finished in registers and written once. A problem that fails gets NaN.

// Returns `square`, or NaN if it is not positive or is near overflow.
INLINE Real usable_square(Real square) {
    return choose((square > splat(0)) & (square < splat(1e308)), square, not_a_number());
}

INLINE Real pivot_of(Real square) { return root(usable_square(square)); }

template <int M, class T> INLINE void clear_upper(Matrix<T> a, Index m) {
    loop<M>(0, m, [&](Index i) INLINED {
        loop<M>(i + 1, m, [&](Index j) INLINED { a.set(i, j, number<T>(0)); });
    });
}

// The tiled `cholesky`. Until the end, the last column of `out` holds the pivots' reciprocals.
template <int M, class T>
INLINE void cholesky_by_tiles(Matrix<T> a, const Cell* extra, Matrix<T> out, Index m) {
    in_tile_bands<M, T>(m, [&](Index first, auto fixed) INLINED {
        constexpr int HEIGHT = decltype(fixed)::value, WIDTH = Field<T>::square_tile;
        const Matrix<T> given = a.anchored(first, 0), band = out.anchored(first, 0);
        ROLLED for (Index column = 0; column < first; column += WIDTH) {
            const Matrix<T> above = out.anchored(column, 0);
            Tile<T, HEIGHT, WIDTH> tile;
            tile.each([&](T& entry, int i, int j) INLINED { entry = given(i, column + j); });
            tile.deduct(band, above.adjoint(), column);
            UNROLL for (int j = 0; j < WIDTH; ++j) {
                UNROLL for (int k = 0; k < j; ++k) {
                    const T factor = -conjugate(above(j, column + k));
                    UNROLL for (auto& row : tile.entries) row[j] =
                        add_product(row[j], row[k], factor);
                }
                const Real reciprocal = *above.at(j, m - 1);
                UNROLL for (auto& row : tile.entries) row[j] = row[j] * reciprocal;
            }
            tile.each([&](T& entry, int i, int j) INLINED { band.set(i, column + j, entry); });
        }
        Tile<T, HEIGHT, HEIGHT> tile;
        auto& corner = tile.entries;
        tile.template each<true>([&](T& entry, int i, int j)
                                     INLINED { entry = given(i, first + j); });
        if (extra)
            UNROLL for (int i = 0; i < HEIGHT; ++i) corner[i][i] =
                corner[i][i] + Field<T>::from(extra[first + i]);
        tile.template deduct<true>(band, band.adjoint(), first);
        UNROLL for (int j = 0; j < HEIGHT; ++j) {
            const Real pivot = pivot_of(real_part(corner[j][j])), reciprocal = splat(1) / pivot;
            if (!M) *band.at(j, m - 1) = reciprocal;
            band.set(j, first + j, Field<T>::from(pivot));
            UNROLL for (int i = j + 1; i < HEIGHT; ++i) {
                band.set(i, first + j, corner[i][j] = corner[i][j] * reciprocal);
                UNROLL for (int k = j + 1; k <= i; ++k) corner[i][k] =
                    add_product(corner[i][k], corner[i][j], -conjugate(corner[k][j]));
            }
        }
    });
    clear_upper<M>(out, m);
}

// Inverts `lower`. The upper triangle of `out` must already be zero.
template <int M, class T> INLINE void invert_by_tiles(Matrix<T> lower, Matrix<T> out, Index m) {
    in_tile_bands<M, T>(m, [&](Index first, auto fixed) INLINED {
        constexpr int HEIGHT = decltype(fixed)::value, WIDTH = Field<T>::square_tile;
        const Matrix<T> given = lower.anchored(first, 0), band = out.anchored(first, 0);
        Real reciprocals[HEIGHT];
        Tile<T, HEIGHT, HEIGHT> inverse;
        inverse.template each<true>([&](T& entry, int i, int j) INLINED {
            if (!j) reciprocals[i] = splat(1) / real_part(given(i, first + i));
            entry = i == j ? number<T>(-1) : given(i, first + j) * reciprocals[j];
            UNROLL for (int k = j + 1; k < i; ++k) entry =
                add_product(entry, given(i, first + k), inverse.entries[k][j]);
            entry = entry * -reciprocals[i];
        });
        inverse.template each<true>([&](T& entry, int i, int j)
                                        INLINED { band.set(i, first + j, entry); });
        ROLLED for (Index column = 0; column < first; column += WIDTH) {
            Tile<T, HEIGHT, WIDTH> tile;
            tile.each([&](T& entry, int, int) INLINED { entry = number<T>(0); });
            tile.deduct(given.anchored(0, column), out.anchored(column, column), first - column);
            tile.each([&](T& entry, int i, int j) INLINED {
                UNROLL for (int k = 0; k < i; ++k) entry =
                    add_product(entry, -given(i, first + k), tile.entries[k][j]);
                entry = entry * reciprocals[i];
            });
            tile.each([&](T& entry, int i, int j) INLINED { band.set(i, column + j, entry); });
        }
    });
}
