// A team's eigenvalues. The team reduces all blocks of a stack to tridiagonal form together, and
// then a thread for each block runs the CPU's search. M is as in factors.h.

// One block of a stack that is reduced in place, with its share of the scratch.
template <class T> struct Reducing {
    Matrix<T> a, vectors;  // a reflection's v is row 0 of `vectors`, and beta a v is row 1
    Tridiagonal result;
    Cell* beta;

    // The scratch holds all the Tridiagonals, and then two rows for each block.
    template <class Op>
    INLINE Reducing(const Op& op, Team team, Index b)
        : a(member<T>(team + op.matrices, b, op.order)),
          vectors(
              row_major<T>(Tridiagonal(team + op.scratch, op.count, op.order).diagonal, op.order)
                  .from(2 * b, 0)),
          result(team + op.scratch, b, op.order),
          beta(result.floor) {}
};

// Divides each lower triangle by its largest entry, and mirrors it into `out`, which may be the
// same stack. spare(b) points to m + 1 cells, of which the last gets that entry.
template <class T, class Spare>
INLINE void normalise(Team team, Cell* source, Cell* out, Index count, Index m, Spare spare) {
    each_row(team, count, m, [&](Index b, Index i) {
        Real size = splat(1e-290);
        ROLLED for (Index j = 0; j <= i; ++j) size =
            larger(size, entry_size(member<T>(source, b, m)(i, j)));
        spare(b)[i] = size + size * splat(0);  // an infinite entry gives NaN
    });
    team.wait();
    each_row(team, count, m, [&](Index b, Index i) {
        Real size = splat(0);
        ROLLED for (Index j = 0; j < m; ++j) size = larger(size, spare(b)[j]);
        if (!i) spare(b)[m] = size;
        const Real reciprocal = splat(1) / size;
        ROLLED for (Index j = 0; j <= i; ++j)
            set_mirrored(member<T>(out, b, m), i, j, member<T>(source, b, m)(i, j) * reciprocal);
    });
    team.wait();
}

// Column i of such a block, and of its two vectors.
template <class T> struct ReducingColumn : Reducing<T> {
    Index i;
    Matrix<T> column, own;

    INLINE ReducingColumn(Reducing<T> block, Index i)
        : Reducing<T>(block), i(i), column(block.a.from(0, i)), own(block.vectors.from(0, i)) {}
};

// Finds entry i of the reflection that eliminates row r, and of its image. It reads column i for
// row i, so that neighbouring threads read neighbouring cells.
template <int M, class T>
INLINE void find_reflection(Threads group, const ReducingColumn<T>& block, Index r) {
    const Matrix<T> a = block.a;
    T image = number<T>(0);
    Real square = splat(0);
    share<2 * Field<T>::cells, (M > 0)>(
        group, r, [&](Index j) { return Several<T, 2>{a(r, j), block.column(j, 0)}; },
        [&](Index, auto x) {
            image = add_product(image, x[0], x[1]), square = add_inner(square, x[0], x[0]);
        });
    image = summed(group, image), square = summed(group, square);
    if (group.rank) return;
    const Reflection<T> reflection(a(r, r - 1), square);
    image = add_product(image, reflection.shift, block.column(r - 1, 0));
    const T shift = choose(block.i == r - 1, reflection.shift, number<T>(0));
    block.own.set(0, 0, conjugate(block.column(r, 0) + shift));
    block.own.set(1, 0, conjugate(image) * reflection.beta);
    if (!block.i) *block.beta = reflection.beta, block.result.coupling[r] = square;
}

// Applies that reflection to column i of the first r rows, from both sides.
template <int M, class T>
INLINE void apply_reflection(Threads group, const ReducingColumn<T>& block, Index r) {
    const Matrix<T> column = block.column, vectors = block.vectors;
    Real overlap = splat(0);
    share<2 * Field<T>::cells, (M > 0)>(
        group, r, [&](Index j) { return Several<T, 2>{vectors(0, j), vectors(1, j)}; },
        [&](Index, auto x) { overlap = add_inner(overlap, x[0], x[1]); });
    overlap = summed(group, overlap) * Real(*block.beta);
    const T of_image = -conjugate(block.own(0, 0));
    const T of_reflector = conjugate(block.own(0, 0) * overlap - block.own(1, 0));
    share<3 * Field<T>::cells, (M > 0)>(
        group, r,
        [&](Index j) { return Several<T, 3>{column(j, 0), vectors(0, j), vectors(1, j)}; },
        [&](Index j, auto x) {
            column.set(j, 0, add_product(add_product(x[0], x[1], of_reflector), x[2], of_image));
        });
}

// Reduces the stack op.matrices, and calls use(b, tridiagonal) in one thread for each block. If
// `is_normal`, the matrices are Hermitian and their squares are in range already.
template <class T, int M, class Op, class Use>
INLINE void with_tridiagonals(const Op& op, Team team, bool is_normal, Use use) {
    const Index m = op.order;
    if constexpr (!FITS_A_THREAD<T, M>) {
        if (!is_normal)  // a Tridiagonal's scale follows its couplings
            normalise<T>(team, team + op.matrices, team + op.matrices, op.count, m,
                         [&](Index b) { return Reducing<T>(op, team, b).result.coupling; });
        const DealtRows columns(team, op.count, m, m / REFLECTION_DISCOUNT, [&](Index b, Index i) {
            return ReducingColumn<T>(Reducing<T>(op, team, b), i);
        });
        loop<M>(0, m - 2, [&](Index done) {
            const Index r = m - 1 - done;
            columns.pass([&](auto own) {
                if (own.i < r) find_reflection<M>(columns.group, own, r);
            });
            team.wait();
            columns.pass([&](auto own) {
                if (own.i < r) apply_reflection<M>(columns.group, own, r);
            });
            team.wait();
        });
    }
    each(team.threads(), op.count, [&](Index b) {
        const Reducing<T> block(op, team, b);
        const Tridiagonal& result = block.result;
        if constexpr (FITS_A_THREAD<T, M>) {
            tridiagonalise_scaled<M>(block.a, block.a.first, result, m);
        } else {
            loop<M>(0, m, [&](Index i) { result.diagonal[i] = real_part(block.a(i, i)); });
            result.coupling[0] = splat(0);
            if (m > 1) result.coupling[1] = inner(block.a(1, 0), block.a(1, 0));
            if (is_normal) *result.scale = splat(1);
        }
        use(b, result);
    });
}

template <class T, int M> INLINE void run(const Negativities& op, Team team) {
    with_tridiagonals<T, M>(op, team, op.is_step, [&](Index b, const Tridiagonal& reduced) {
        const Real lowest = lowest_eigenvalue<M>(
            reduced.diagonal, 1, op.order, -Real(team[op.least]), op.is_step ? STEP_ACCURACY : 0);
        (team + op.out)[b] = splat(0) - lowest;
    });
}

template <class T, int M> INLINE void run(const Spectra& op, Team team) {
    with_tridiagonals<T, M>(op, team, false, [&](Index b, const Tridiagonal& reduced) {
        all_eigenvalues(reduced, (team + op.out) + b * op.order, op.order);
    });
}
