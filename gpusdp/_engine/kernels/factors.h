// Cholesky factors, their inverses, and linear solves. A member that fails gets NaN.

// The least width of a panel: wide_product.h needs several columns at once.
constexpr Index PANEL = EPSILON < 1e-20 ? 8 : 1;

enum { UNBLOCKED_ORDER = 12 };  // up to this, panels cost more than their products save

// Finishes columns `first` to `last` of a Cholesky factor, which have had those before deducted.
template <int M, class T> INLINE void factor_panel(Matrix<T> out, Index first, Index last, Index m) {
    loop<M>(first, last, [&](Index j) INLINED {
        Real pivot = real_part(out(j, j));
        loop<M>(first, j, [&](Index k) INLINED { pivot -= inner(out(j, k), out(j, k)); });
        pivot = root(choose((pivot > splat(0)) & (pivot < splat(1e308)), pivot, not_a_number()));
        const Real reciprocal = splat(1) / pivot;
        out.set(j, j, Field<T>::from(pivot));
        loop<M>(first, j, [&](Index i) INLINED { out.set(i, j, number<T>(0)); });
        loop<M>(j + 1, m, [&](Index i) INLINED {
            T entry = out(i, j);
            loop<M>(first, j,
                    [&](Index k) INLINED { entry = add_product(entry, out(i, k), -conjugate(out(j, k))); });
            out.set(i, j, entry * reciprocal);
        });
    });
}

// out out' = a + Diag(extra), reading the lower triangle. NaN always reaches the last pivot.
template <int M, class T>
INLINE void cholesky(Matrix<T> a, const Cell* extra, Matrix<T> out, Index m) {
    loop<M>(0, m, [&](Index i) INLINED {
        loop<M>(0, i + 1, [&](Index j) INLINED { out.set(i, j, a(i, j)); });
        loop<M>(i + 1, m, [&](Index j) INLINED { out.set(i, j, number<T>(0)); });
    });
    if (extra) loop<M>(0, m, [&](Index i) INLINED { out.add(i, i, Field<T>::from(extra[i])); });
    if constexpr (M > 0) return factor_panel<M>(out, 0, M, M);
    if (library_cholesky(out, m)) return;
    const Index panel = m <= UNBLOCKED_ORDER ? m : most(PANEL, Field<T>::tile_columns);
    for (Index first = 0; first < m; first += panel) {
        const Index last = least(m, first + panel);
        const Matrix<T> below = out.from(first, 0);
        if (first)
            product(below, below.adjoint(), out.from(first, first), m - first, last - first, first,
                    DEDUCT);
        factor_panel<0>(out, first, last, m);
    }
}

// Finishes rows `first` to `last` of an inverse. They hold the share of the rows before them.
template <int M, class T>
INLINE void invert_panel(Matrix<T> lower, Matrix<T> out, Index first, Index last) {
    loop<M>(first, last, [&](Index i) INLINED {
        const Real reciprocal = splat(1) / real_part(lower(i, i));
        loop<M>(0, i, [&](Index j) INLINED {
            T sum = j < first ? out(i, j) : number<T>(0);
            loop<M>(most(first, j), i,
                    [&](Index k) INLINED { sum = add_product(sum, lower(i, k), out(k, j)); });
            out.set(i, j, sum * -reciprocal);
        });
        out.set(i, i, Field<T>::from(reciprocal));
    });
}

template <int M, class T> INLINE void invert_lower(Matrix<T> lower, Matrix<T> out, Index m) {
    if (library_invert_lower(lower, out, m)) return;
    loop<M>(0, m,
            [&](Index i) INLINED { loop<M>(i + 1, m, [&](Index j) INLINED { out.set(i, j, number<T>(0)); }); });
    if constexpr (M > 0) return invert_panel<M>(lower, out, 0, M);
    const Index panel = m <= UNBLOCKED_ORDER ? m : most(PANEL, Field<T>::tile_rows);
    for (Index first = 0; first < m; first += panel) {
        const Index last = least(m, first + panel);
        if (first)
            product(lower.from(first, 0), out, out.from(first, 0), last - first, first, first,
                    RIGHT_LOWER);
        invert_panel<0>(lower, out, first, last);
    }
}

// x = (lower lower')^-1 b, given the reciprocals of the diagonal.
INLINE void solve_cholesky(Matrix<Real> lower, const Cell* reciprocals, const Cell* b, Cell* x,
                           Index m) {
    if (library_solve_cholesky(lower, b, x, m)) return;
    for (Index i = 0; i < m; ++i) {
        Real sum = b[i];
        for (Index k = 0; k < i; ++k) sum -= lower(i, k) * Real(x[k]);
        x[i] = sum * Real(reciprocals[i]);
    }
    for (Index i = m - 1; i >= 0; --i) {
        const Real value = Real(x[i]) * Real(reciprocals[i]);
        x[i] = value;
        for (Index k = i - 1; k >= 0; --k) x[k] = Real(x[k]) - lower(i, k) * value;
    }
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
