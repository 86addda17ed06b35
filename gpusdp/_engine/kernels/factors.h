// Cholesky factors, their inverses, and linear solves. A member that fails gets NaN.

// Factors are made in panels of at most this many columns or rows, which are finished in registers.
// wide_product.h needs eight columns at once.
template <class T>
constexpr int PANEL = Field<T>::square_tile ? Field<T>::square_tile
                      : EPSILON < 1e-20     ? 8
                                            : 4;

// Calls use(first, width, Fixed<width>()) for each panel; with Fixed<0> if orders are not fixed.
template <class T, class Use> INLINE void in_panels(Index m, Use use) {
    for (Index first = 0, width; first < m; first += width) {
        width = tile_extent(m - first, PANEL<T>);
        if constexpr (Field<T>::square_tile == 0) use(first, width, Fixed<0>());
        else with_count<PANEL<T>>(width, [&](auto fixed) INLINED { use(first, width, fixed); });
    }
}

// Replaces `rows` rows, whose first `width` make a Hermitian matrix, by the same of its factor.
template <int M, class T> INLINE void factor_panel(Matrix<T> a, Index width, Index rows) {
    Real reciprocals[M ? M : PANEL<T>] = {};
    const auto solve_row = [&](Matrix<T> row, Index columns) INLINED {
        loop<M>(0, columns, [&](Index j) INLINED {
            T entry = row(0, j);
            loop<M>(0, j, [&](Index k) INLINED {
                entry = add_product(entry, row(0, k), -conjugate(a(j, k)));
            });
            row.set(0, j, entry * reciprocals[j]);
        });
    };
    loop<M>(0, width, [&](Index i) INLINED {
        solve_row(a.from(i, 0), i);
        Real pivot = real_part(a(i, i));
        loop<M>(0, i, [&](Index k) INLINED { pivot -= inner(a(i, k), a(i, k)); });
        pivot = root(choose((pivot > splat(0)) & (pivot < splat(1e308)), pivot, not_a_number()));
        reciprocals[i] = splat(1) / pivot;
        a.set(i, i, Field<T>::from(pivot));
        loop<M>(i + 1, width, [&](Index j) INLINED { a.set(i, j, number<T>(0)); });
    });
    for (Index i = width; i < rows; ++i) solve_row(a.anchored(i, 0), width);
}

// out out' = a + Diag(extra), reading the lower triangle. NaN always reaches the last pivot.
template <int M, class T>
INLINE void cholesky(Matrix<T> a, const Cell* extra, Matrix<T> out, Index m) {
    loop<M>(0, m, [&](Index i) INLINED {
        loop<M>(0, i + 1, [&](Index j) INLINED { out.set(i, j, a(i, j)); });
        loop<M>(i + 1, m, [&](Index j) INLINED { out.set(i, j, number<T>(0)); });
    });
    if (extra) loop<M>(0, m, [&](Index i) INLINED { out.add(i, i, Field<T>::from(extra[i])); });
    if constexpr (M > 0) factor_panel<M>(out, M, M);
    else if (!library_cholesky(out, m))
        in_panels<T>(m, [&](Index first, Index width, auto fixed) INLINED {
            constexpr int WIDTH = decltype(fixed)::value;
            const Matrix<T> below = out.from(first, 0), panel = out.anchored(first, first);
            if (first) product(below, below.adjoint(), panel, m - first, width, first, DEDUCT);
            factor_panel<WIDTH>(panel, WIDTH ? WIDTH : width, m - first);
        });
}

// `lower` and `out` start on the diagonal. Finishes `height` rows of the inverse, whose `before`
// earlier columns hold the product of these rows of `lower` and the inverse so far.
template <int M, class T>
INLINE void invert_panel(Matrix<T> lower, Matrix<T> out, Index height, Index before) {
    Real reciprocals[M ? M : PANEL<T>] = {};
    loop<M>(0, height, [&](Index i) INLINED {
        reciprocals[i] = splat(1) / real_part(lower(i, i));
        loop<M>(0, i, [&](Index j) INLINED {
            T sum = lower(i, j) * reciprocals[j];
            loop<M>(j + 1, i,
                    [&](Index k) INLINED { sum = add_product(sum, lower(i, k), out(k, j)); });
            out.set(i, j, sum * -reciprocals[i]);
        });
        out.set(i, i, Field<T>::from(reciprocals[i]));
    });
    for (Index j = -before; j < 0; ++j) {
        const Matrix<T> column = out.anchored(0, j);
        T found[M ? M : PANEL<T>] = {};
        loop<M>(0, height, [&](Index i) INLINED {
            T sum = column(i, 0);
            loop<M>(0, i, [&](Index k) INLINED { sum = add_product(sum, lower(i, k), found[k]); });
            column.set(i, 0, found[i] = sum * -reciprocals[i]);
        });
    }
}

template <int M, class T> INLINE void invert_lower(Matrix<T> lower, Matrix<T> out, Index m) {
    if (library_invert_lower(lower, out, m)) return;
    loop<M>(0, m, [&](Index i) INLINED {
        loop<M>(i + 1, m, [&](Index j) INLINED { out.set(i, j, number<T>(0)); });
    });
    if constexpr (M > 0) invert_panel<M>(lower, out, M, 0);
    else
        in_panels<T>(m, [&](Index first, Index height, auto fixed) INLINED {
            constexpr int HEIGHT = decltype(fixed)::value;
            if (first)
                product(lower.from(first, 0), out, out.from(first, 0), height, first, first,
                        RIGHT_LOWER);
            invert_panel<HEIGHT>(lower.anchored(first, first), out.anchored(first, first),
                                 HEIGHT ? HEIGHT : height, first);
        });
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
