// Products with a real matrix of long, contiguous rows, on a CPU. A few rows are read side
// by side from start to end, which the processor can prefetch.

enum { RUN_OF_ROWS = REAL_TILE_ROWS };

// out = sum_i x_i row_i
KERNEL void combine_rows(Cell* rows, Cell* x, Cell* out, Index count, Index length) {
    if (library_product(row_major<Real>(x, count), row_major<Real>(rows, length),
                        row_major<Real>(out, length), Index(1), length, count, 0))
        return;
    in_runs<RUN_OF_ROWS>(count, [&](Index first, auto fixed) INLINED {
        constexpr int ROWS = decltype(fixed)::value;
        const Cell* run = rows + first * length;
        Real weights[ROWS];
        UNROLL for (int i = 0; i < ROWS; ++i) weights[i] = x[first + i];
        for (Index k = 0; k < length; ++k) {
            Real sum = first ? Real(out[k]) : splat(0);
            UNROLL for (int i = 0; i < ROWS; ++i) sum =
                add_product(sum, weights[i], Real(run[i * length + k]));
            out[k] = sum;
        }
    });
}

// out_i = row_i . vector
KERNEL void dot_rows(Cell* rows, Cell* vector, Cell* out, Index count, Index length) {
    if (library_product(row_major<Real>(rows, length), row_major<Real>(vector, 1),
                        row_major<Real>(out, 1), count, Index(1), length, 0))
        return;
    in_runs<RUN_OF_ROWS>(count, [&](Index first, auto fixed) INLINED {
        constexpr int ROWS = decltype(fixed)::value;
        const Cell* run = rows + first * length;
        Real sums[ROWS];
        UNROLL for (int i = 0; i < ROWS; ++i) sums[i] = splat(0);
        for (Index k = 0; k < length; ++k) {
            const Real entry = vector[k];
            UNROLL for (int i = 0; i < ROWS; ++i) sums[i] =
                add_product(sums[i], entry, Real(run[i * length + k]));
        }
        UNROLL for (int i = 0; i < ROWS; ++i) out[first + i] = sums[i];
    });
}

// Adds row_i . row_j to the lower triangle of `out`, for ROWS rows.
template <int ROWS> INLINE void add_triangle(Matrix<Real> rows, Matrix<Real> out, Index length) {
    Real sums[ROWS][ROWS];
    loop<ROWS>(0, ROWS, [&](Index i) INLINED {
        loop<ROWS>(0, i + 1, [&](Index j) INLINED { sums[i][j] = splat(0); });
    });
    ROLLED for (Index k = 0; k < length; ++k) {
        Real entries[ROWS];
        loop<ROWS>(0, ROWS, [&](Index i) INLINED {
            entries[i] = rows.first[i * rows.row_step + k];
            loop<ROWS>(0, i + 1, [&](Index j) INLINED {
                sums[i][j] = add_product(sums[i][j], entries[i], entries[j]);
            });
        });
    }
    loop<ROWS>(0, ROWS, [&](Index i) INLINED {
        loop<ROWS>(0, i + 1, [&](Index j) INLINED { out.add(i, j, sums[i][j]); });
    });
}

// Adds row_i . row_j to the lower triangle of `out`, and leaves the upper one undefined.
KERNEL void add_gram(Matrix<Real> rows, Matrix<Real> out, Index count, Index length) {
    if (library_product(rows, rows.adjoint(), out, count, count, length,
                        int(ONLY_LOWER | ACCUMULATE)))
        return;
    for (Index k = 0, slice; k < length; k += slice) {
        slice = tile_extent(length - k, GRAM_SLICE);
        in_runs<RUN_OF_ROWS>(count, [&](Index first, auto fixed) INLINED {
            constexpr int ROWS = decltype(fixed)::value;
            add_triangle<ROWS>(rows.from(first, k), out.from(first, first), slice);
            product(rows.from(first, k), rows.from(0, k).adjoint(), out.from(first, 0), ROWS, first,
                    slice, ACCUMULATE);
        });
    }
}
