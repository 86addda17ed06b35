// Dense constraint matrices. Each is packed as reals: its diagonal, then the rows below it.

template <class T> INLINE Index packed_size(Index m) {
    return m + m * (m - 1) / 2 * Field<T>::cells;
}

template <class T> INLINE void pack(Matrix<T> a, Cell* out, Index m, double off_diagonal_weight) {
    for (Index i = 0; i < m; ++i) *out++ = real_part(a(i, i));
    for (Index i = 1; i < m; ++i)
        for (Index j = 0; j < i; ++j, out += Field<T>::cells)
            store(out, a(i, j) * splat(off_diagonal_weight));
}

template <class T> INLINE void unpack(const Cell* packed, Matrix<T> out, Index m) {
    for (Index i = 0; i < m; ++i) out.set(i, i, Field<T>::from(*packed++));
    for (Index i = 1; i < m; ++i)
        for (Index j = 0; j < i; ++j, packed += Field<T>::cells) {
            T entry = Field<T>::load(packed);
            out.set(i, j, entry);
            out.set(j, i, conjugate(entry));
        }
}

template <class T> INLINE bool is_diagonal(Matrix<T> lower, Index m) {
    for (Index i = m - 1; i > 0; --i)
        for (Index j = 0; j < i; ++j)
            if (any_lane(entry_size(lower(i, j)) != splat(0))) return false;
    return true;
}

// out = l a r for diagonal l and r, as at the start of every run.
template <class T>
INLINE void scale_sides(Matrix<T> l, Matrix<T> a, Matrix<T> r, Matrix<T> out, Index m) {
    for (Index i = 0; i < m; ++i) {
        const Real left = real_part(l(i, i));
        for (Index j = 0; j < m; ++j) out.set(i, j, a(i, j) * left * real_part(r(j, j)));
    }
}

// out[i][j] = Re sum over blocks of <L A_i R, L A_j R>, with L and R lower triangular; a null
// `right` stands for L'. The scaled matrices of `per_pass` blocks are made and used while they are
// in cache. `work` holds three matrices and n rows of per_pass matrices plus a cell.
template <class T>
KERNEL void dense_schur(const Cell* constraints, Cell* left, Cell* right, Cell* work, Cell* result,
                        Index n, Index blocks, Index m, Index per_pass) {
    const Index packed = packed_size<T>(m), size = right ? m * m * Field<T>::cells : packed;
    const Matrix<T> a = member<T>(work, 0, m), half = member<T>(work, 1, m);
    const Matrix<T> whole = member<T>(work, 2, m);
    // The odd row length spreads the rows over the cache's sets.
    const Matrix<Real> scaled = row_major<Real>(member<T>(work, 3, m).first, per_pass * size | 1);
    const Matrix<Real> out = row_major<Real>(result, n);
    clear(result, n * n);
    for (Index first = 0; first < blocks; first += per_pass) {
        Index count = least(per_pass, blocks - first);
        for (Index b = first; b < first + count; ++b) {
            const Matrix<T> l = member<T>(left, b, m), r = right ? member<T>(right, b, m) : l;
            const bool diagonal = is_diagonal(l, m) && is_diagonal(r, m);
            for (Index i = 0; i < n; ++i) {
                const Cell* source = constraints + (i * blocks + b) * packed;
                Cell* target = scaled.at(i, (b - first) * size);
                if (m == 1 && Field<T>::cells == 1) {
                    *target = Real(left[b]) * Real(*source) * Real(right ? right[b] : left[b]);
                    continue;
                }
                unpack(source, a, m);
                if (right && diagonal) {
                    scale_sides(l, a, r, row_major<T>(target, m), m);
                } else if (right) {
                    if (!small_products<T>(l.first, a.first, half.first, 1, m))
                        product(l, a, half, m, m, m, LEFT_LOWER);
                    if (!small_products<T>(half.first, r.first, target, 1, m))
                        product(half, r, row_major<T>(target, m), m, m, m, RIGHT_LOWER);
                } else {
                    if (diagonal) scale_sides(l, a, l, whole, m);
                    else lower_congruence(l, a, half, whole, m);
                    pack(whole, target, m, 1.4142135623730951);
                }
            }
        }
        const Index slice = GRAM_SLICE;
        for (Index k = 0; k < count * size; k += slice)
            product(scaled.from(0, k), scaled.from(0, k).adjoint(), out, n, n,
                    least(slice, count * size - k), ONLY_LOWER | ACCUMULATE);
    }
    mirror_lower(out, n);
}
