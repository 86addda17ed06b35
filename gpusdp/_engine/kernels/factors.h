// Cholesky factors, their inverses, and linear solves. A member that fails gets NaN.

// The least width of a panel: wide_product.h needs several columns at once.
constexpr Index PANEL = EPSILON < 1e-20 ? 8 : 1;

// out out' = a + Diag(extra), reading the lower triangle. NaN always reaches the last pivot.
template <class T> KERNEL void cholesky(Matrix<T> a, const Cell* extra, Matrix<T> out, Index m) {
    for (Index i = 0; i < m; ++i) {
        for (Index j = 0; j <= i; ++j) out.set(i, j, a(i, j));
        for (Index j = i + 1; j < m; ++j) out.set(i, j, number<T>(0));
        if (extra) out.add(i, i, Field<T>::from(extra[i]));
    }
    if (library_cholesky(out, m)) return;
    const Index panel = m <= 12 ? m : most(PANEL, Field<T>::tile_columns);
    for (Index first = 0; first < m; first += panel) {
        Index last = least(m, first + panel);
        Matrix<T> below = out.from(first, 0);
        if (first)
            product(below, below.adjoint(), out.from(first, first), m - first, last - first, first,
                    DEDUCT);
        for (Index j = first; j < last; ++j) {
            Real pivot = real_part(out(j, j));
            for (Index k = first; k < j; ++k) pivot -= inner(out(j, k), out(j, k));
            pivot =
                root(choose((pivot > splat(0)) & (pivot < splat(1e308)), pivot, not_a_number()));
            Real reciprocal = splat(1) / pivot;
            out.set(j, j, Field<T>::from(pivot));
            for (Index i = first; i < j; ++i) out.set(i, j, number<T>(0));
            for (Index i = j + 1; i < m; ++i) {
                T entry = out(i, j);
                for (Index k = first; k < j; ++k)
                    entry = add_product(entry, out(i, k), -conjugate(out(j, k)));
                out.set(i, j, entry * reciprocal);
            }
        }
    }
}

template <class T> KERNEL void invert_lower(Matrix<T> lower, Matrix<T> out, Index m) {
    if (library_invert_lower(lower, out, m)) return;
    const Index panel = m <= 12 ? m : most(PANEL, Field<T>::tile_rows);
    clear(out.first, m * m * Field<T>::cells);
    for (Index first = 0; first < m; first += panel) {
        Index last = least(m, first + panel);
        if (first)
            product(lower.from(first, 0), out, out.from(first, 0), last - first, first, first,
                    RIGHT_LOWER);
        for (Index i = first; i < last; ++i) {
            Real reciprocal = splat(1) / real_part(lower(i, i));
            for (Index j = 0; j < i; ++j) {
                T sum = out(i, j);
                for (Index k = most(first, j); k < i; ++k)
                    sum = add_product(sum, lower(i, k), out(k, j));
                out.set(i, j, sum * -reciprocal);
            }
            out.set(i, i, Field<T>::from(reciprocal));
        }
    }
}

// x = (lower lower')^-1 b
KERNEL void solve_cholesky(Matrix<Real> lower, const Cell* b, Cell* x, Index m) {
    if (library_solve_cholesky(lower, b, x, m)) return;
    for (Index i = 0; i < m; ++i) {
        Real sum = b[i], reciprocal = splat(1) / lower(i, i);
        for (Index k = 0; k < i; ++k) sum -= lower(i, k) * Real(x[k]);
        x[i] = sum * reciprocal;
    }
    for (Index i = m - 1; i >= 0; --i) {
        Real value = Real(x[i]) * (splat(1) / lower(i, i));
        x[i] = value;
        for (Index k = 0; k < i; ++k) x[k] = Real(x[k]) - lower(i, k) * value;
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
