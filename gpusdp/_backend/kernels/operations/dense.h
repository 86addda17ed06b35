// Dense constraint matrices, on a CPU. Each block is packed as reals: the diagonal, then the
// strict lower triangle row by row. One variable's blocks form one contiguous row.

template <int M, class T>
INLINE void pack(Matrix<T> a, Cell* out, Index m, double off_diagonal_weight) {
    loop<M>(0, m, [&](Index i) INLINED {
        out[i] = real_part(a(i, i));
        loop<M>(0, i, [&](Index j) INLINED {
            store(out + packed_place<T>(i, j, m), a(i, j) * splat(off_diagonal_weight));
        });
    });
}

template <int M, class T> INLINE void unpack(const Cell* packed, Matrix<T> out, Index m) {
    loop<M>(0, m, [&](Index i) INLINED {
        out.set(i, i, Field<T>::from(packed[i]));
        loop<M>(0, i, [&](Index j) INLINED {
            const T entry = Field<T>::load(packed + packed_place<T>(i, j, m));
            out.set(i, j, entry);
            out.set(j, i, conjugate(entry));
        });
    });
}

template <class T> KERNEL void execute(const Unpack op, Workspace work) {
    for (Index b = 0; b < op.count; ++b)
        unpack<0>(work + op.packed + b * packed_size<T>(op.order),
                  member<T>(work + op.out, b, op.order), op.order);
}

template <class T, int M> KERNEL void execute(const DenseCombine op, Workspace work) {
    const Index m = M ? M : op.order, packed = packed_size<T>(m);
    Cell* sum = work + (m == 1 && Field<T>::cells == 1 ? op.out : op.scratch);
    combine_rows(work + op.packed, work + op.x, sum, op.variables, op.count * packed);
    if (sum == work + op.out) return;
    for (Index b = 0; b < op.count; ++b)
        unpack<M>(sum + b * packed, member<T>(work + op.out, b, m), m);
}

template <class T, int M> KERNEL void execute(const DenseInner op, Workspace work) {
    const Index m = M ? M : op.order, packed = packed_size<T>(m);
    for (Index b = 0; b < op.count; ++b)
        pack<M>(member<T>(work + op.matrices, b, m), work + op.scratch + b * packed, m, 2);
    dot_rows(work + op.packed, work + op.scratch, work + op.out, op.variables, op.count * packed);
}

template <class T> INLINE bool is_diagonal(Matrix<T> lower, Index m) {
    for (Index i = m - 1; i > 0; --i)
        for (Index j = 0; j < i; ++j)
            if (any_lane(is_nonzero(lower(i, j)))) return false;
    return true;
}

constexpr double ROOT_OF_TWO = 1.4142135623730951;  // makes a packed dot product equal <A, B>

// out = l a l', packed, for a packed a and a diagonal l, as at the start of every run.
template <class T> INLINE void scale_packed(Matrix<T> l, const Cell* a, Cell* out, Index m) {
    for (Index i = 0; i < m; ++i) {
        const Real left = real_part(l(i, i));
        out[i] = left * Real(a[i]) * left;
        for (Index j = 0, place = packed_place<T>(i, 0, m); j < i; ++j, place += Field<T>::cells)
            store(out + place,
                  Field<T>::load(a + place) * left * real_part(l(j, j)) * splat(ROOT_OF_TWO));
    }
}

// out = l a r for diagonal l and r.
template <class T>
INLINE void scale_sides(Matrix<T> l, Matrix<T> a, Matrix<T> r, Matrix<T> out, Index m) {
    for (Index i = 0; i < m; ++i) {
        const Real left = real_part(l(i, i));
        for (Index j = 0; j < m; ++j) out.set(i, j, a(i, j) * left * real_part(r(j, j)));
    }
}

// Puts L A_i R of block b in row i of `scaled`, or packed L A_i L' if there is no R.
template <class T, int M>
INLINE void scale_block(const DenseSchur& op, Workspace work, Index b, Matrix<Real> scaled) {
    const Index m = M ? M : op.order, packed = packed_size<T>(m);
    const bool has_right = op.right != NO_ARRAY;
    const Matrix<T> l = member<T>(work + op.left, b, m);
    const Matrix<T> r = member<T>(work + (has_right ? op.right : op.left), b, m);
    const auto source = [&](Index i)
                            INLINED { return work + op.packed + (i * op.count + b) * packed; };
    const auto spare = [&](Index which)
                           INLINED { return member<T>(work + op.scratch, which, m).first; };
    if (m == 1 && Field<T>::cells == 1) {
        const Real factor = Real(*l.first) * Real(*r.first);
        for (Index i = 0; i < op.variables; ++i) scaled.set(i, 0, Real(*source(i)) * factor);
        return;
    }
    const bool diagonal = (!M || !has_right) && is_diagonal(l, m) && is_diagonal(r, m);
    for (Index i = 0; i < op.variables; ++i) {
        Cell* target = scaled.at(i, 0);
        if (diagonal && !has_right) {
            scale_packed(l, source(i), target, m);
            continue;
        }
        Temporary<T, M> for_constraint, for_product;
        const Matrix<T> a = for_constraint.or_else(spare(0), m);
        const Matrix<T> partial = for_product.or_else(spare(1), m);
        unpack<M>(source(i), a, m);
        if (!has_right) {
            lower_congruence<M>(l, a, spare(2), partial, m);
            pack<M>(partial, target, m, ROOT_OF_TWO);
        } else if (!M && diagonal) {
            scale_sides(l, a, r, row_major<T>(target, m), m);
        } else {
            square_product<M, LEFT_LOWER>(l, a, partial, m);
            square_product<M, RIGHT_LOWER>(partial, r, row_major<T>(target, m), m);
        }
    }
}

// out[i][j] = Re sum over blocks of <L A_i R, L A_j R>, with L and R lower triangular, or R = L' if
// `right` is absent. It scales `per_pass` blocks at a time and uses them while they are in cache.
// The scratch holds three matrices, and for each variable per_pass matrices and 8 cells.
template <class T, int M> KERNEL void execute(const DenseSchur op, Workspace work) {
    const Index m = M ? M : op.order, n = op.variables;
    const Index size = op.right == NO_ARRAY ? packed_size<T>(m) : m * m * Field<T>::cells;
    // A row stride of an odd number of cache lines spreads the rows over the cache's sets.
    constexpr Index CELLS_OF_A_LINE = HAS_LIBRARY ? 8 : 1;
    const Matrix<Real> scaled = row_major<Real>(member<T>(work + op.scratch, 3, m).first,
                                                op.per_pass * size | CELLS_OF_A_LINE);
    const Matrix<Real> out = row_major<Real>(work + op.out, n);
    clear(out.first, n * n);
    for (Index first = 0; first < op.count; first += op.per_pass) {
        const Index count = least(op.per_pass, op.count - first);
        for (Index b = 0; b < count; ++b)
            scale_block<T, M>(op, work, first + b, scaled.from(0, b * size));
        add_gram(scaled, out, n, count * size);
    }
    mirror_lower<0>(out, n);
}
