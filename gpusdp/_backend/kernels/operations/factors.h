// Cholesky factors, their inverses and linear solves, on a CPU. A failed problem gets NaN.

// The panel width of builds without square tiles, which leave most of the work to `product`.
// Double-double takes eight, to fill the vectors of cpu/wide_product.h.
enum { PANEL = EPSILON < 1e-20 ? 8 : 4 };

// Factors a `rows` x `width` panel in place. Its first `width` rows are the diagonal block.
template <class T> INLINE void factor_panel(Matrix<T> a, Index width, Index rows) {
    Real reciprocals[PANEL] = {};
    ROLLED for (Index i = 0; i < rows; ++i) {
        ROLLED for (Index j = 0; j < least(i, width); ++j) {
            T entry = a(i, j);
            ROLLED for (Index k = 0; k < j; ++k) entry =
                add_product(entry, a(i, k), -conjugate(a(j, k)));
            a.set(i, j, entry * reciprocals[j]);
        }
        if (i >= width) continue;
        Real square = real_part(a(i, i));
        ROLLED for (Index k = 0; k < i; ++k) square -= inner(a(i, k), a(i, k));
        const Real pivot = pivot_of(square);
        reciprocals[i] = splat(1) / pivot;
        a.set(i, i, Field<T>::from(pivot));
        ROLLED for (Index j = i + 1; j < width; ++j) a.set(i, j, number<T>(0));
    }
}

template <class T> INLINE void factor_in_panels(Matrix<T> a, Index m) {
    for (Index first = 0, width; first < m; first += width) {
        width = tile_extent(m - first, PANEL);
        const Matrix<T> below = a.from(first, 0), panel = a.anchored(first, first);
        if (first) product(below, below.adjoint(), panel, m - first, width, first, DEDUCT);
        factor_panel(panel, width, m - first);
    }
}

// out out' = a + Diag(extra), reading the lower triangle. NaN always reaches the last pivot.
template <int M, class T>
INLINE void cholesky(Matrix<T> a, const Cell* extra, Matrix<T> out, Index m) {
    if constexpr (Field<T>::square_tile > 0) {
        cholesky_by_tiles<M>(a, extra, out, m);
    } else {
        in_ranges(m * m > THREADED_PASS, m, [&](Index first, Index count) INLINED {
            ROLLED for (Index i = first; i < first + count; ++i) {
                copy(a.at(i, 0), out.at(i, 0), (i + 1) * Field<T>::cells);
                clear(out.at(i, i + 1), (m - i - 1) * Field<T>::cells);
                if (extra) out.add(i, i, Field<T>::from(extra[i]));
            }
        });
        if (!library_cholesky(out, m)) factor_in_panels(out, m);
    }
}

// Finishes `height` rows of the inverse. `lower` and `out` point at the diagonal block. The
// `before` columns to its left hold these rows of `lower` times the inverse so far.
template <class T>
INLINE void invert_panel(Matrix<T> lower, Matrix<T> out, Index height, Index before) {
    ROLLED for (Index i = 0; i < height; ++i) {
        const Real reciprocal = splat(1) / real_part(lower(i, i));
        ROLLED for (Index j = -before; j < i; ++j) {
            T sum = j < 0 ? out(i, j) : number<T>(0);
            ROLLED for (Index k = most(j, 0); k < i; ++k) sum =
                add_product(sum, lower(i, k), out(k, j));
            out.set(i, j, sum * -reciprocal);
        }
        out.set(i, i, Field<T>::from(reciprocal));
    }
}

template <int M, class T> INLINE void invert_lower(Matrix<T> lower, Matrix<T> out, Index m) {
    if (library_invert_lower(lower, out, m)) return;
    clear_upper<M>(out, m);
    if constexpr (Field<T>::square_tile > 0) invert_by_tiles<M>(lower, out, m);
    else
        for (Index first = 0, height; first < m; first += height) {
            height = tile_extent(m - first, PANEL);
            if (first)
                product(lower.from(first, 0), out, out.from(first, 0), height, first, first,
                        RIGHT_LOWER);
            invert_panel(lower.anchored(first, first), out.anchored(first, first), height, first);
        }
}

// x = (lower lower')^-1 b, given the reciprocals of the diagonal.
INLINE void solve_cholesky(Matrix<Real> lower, const Cell* reciprocals, const Cell* b, Cell* x,
                           Index m) {
    if (library_solve_cholesky(lower, b, x, m)) return;
    // Two rows at a time, which share their reads of x.
    if (m % 2) x[0] = Real(b[0]) * Real(reciprocals[0]);
    for (Index i = m % 2; i < m; i += 2) {
        const Cell *row = lower.at(i, 0), *next = lower.at(i + 1, 0);
        Real first = b[i], second = b[i + 1];
        for (Index k = 0; k < i; ++k)
            first -= Real(row[k]) * Real(x[k]), second -= Real(next[k]) * Real(x[k]);
        x[i] = first = first * Real(reciprocals[i]);
        x[i + 1] = (second - Real(next[i]) * first) * Real(reciprocals[i + 1]);
    }
    for (Index i = m - 2; i >= 0; i -= 2) {
        const Cell *row = lower.at(i, 0), *next = lower.at(i + 1, 0);
        const Real second = Real(x[i + 1]) * Real(reciprocals[i + 1]);
        const Real first = (Real(x[i]) - Real(next[i]) * second) * Real(reciprocals[i]);
        x[i] = first, x[i + 1] = second;
        for (Index k = i - 1; k >= 0; --k)
            x[k] = Real(x[k]) - Real(next[k]) * second - Real(row[k]) * first;
    }
    if (m % 2) x[0] = Real(x[0]) * Real(reciprocals[0]);
}

template <class T>
INLINE void swap_rows_where(Mask mask, Matrix<T> a, Index p, Index q, Index begin, Index end) {
    for (Index j = begin; j < end; ++j) {
        T upper = a(p, j), lower = a(q, j);
        a.set(p, j, choose(mask, lower, upper));
        a.set(q, j, choose(mask, upper, lower));
    }
}

// Gaussian elimination with partial pivoting. It destroys `a` and turns `b` into the solution.
template <class T> KERNEL void eliminate(Matrix<T> a, Matrix<T> b, Index m, Index columns) {
    for (Index p = 0; p < m; ++p) {
        for (Index i = p + 1; i < m; ++i) {
            Mask better = entry_size(a(i, p)) > entry_size(a(p, p));
            if (!any_lane(better)) continue;
            swap_rows_where(better, a, p, i, p, m);
            swap_rows_where(better, b, p, i, 0, columns);
        }
        T reciprocal = conjugate(a(p, p)) * (splat(1) / inner(a(p, p), a(p, p)));
        for (Index j = p + 1; j < m; ++j) a.set(p, j, a(p, j) * reciprocal);
        for (Index j = 0; j < columns; ++j) b.set(p, j, b(p, j) * reciprocal);
        for (Index i = p + 1; i < m; ++i) {
            T factor = a(i, p);
            for (Index j = p + 1; j < m; ++j) a.set(i, j, a(i, j) - factor * a(p, j));
            for (Index j = 0; j < columns; ++j) b.set(i, j, b(i, j) - factor * b(p, j));
        }
    }
    for (Index p = m - 1; p > 0; --p)
        for (Index i = 0; i < p; ++i)
            for (Index j = 0; j < columns; ++j) b.set(i, j, b(i, j) - a(i, p) * b(p, j));
}
