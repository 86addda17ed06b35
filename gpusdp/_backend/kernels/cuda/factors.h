// A team's Cholesky factors, their inverses and linear solves. A failed problem gets NaN.
//
// M is the order if the loops over it are unrolled, and otherwise 0. The smallest blocks get a
// thread each, and the CPU's kernels. Larger ones get a thread, or a group, for each row.

template <class T, int M> constexpr bool FITS_A_THREAD = 0 < M && M <= Field<T>::fixed_order;

// The rows of `count` blocks, dealt to a team for many passes. locate(b, i) gives what a pass needs
// to know of row i of block b. A thread keeps that for its first row, which is usually its only
// one.
template <class Locate> struct DealtRows {
    Index count, m;
    Locate locate;
    Threads group, groups;
    decltype(locate(0, 0)) own;

    // Each pass adds about `terms` terms for a row.
    INLINE DealtRows(Team team, Index count, Index m, Index terms, Locate locate)
        : count(count),
          m(m),
          locate(locate),
          group(group_for(team.threads(), count * m, terms)),
          groups(groups_of(team.threads(), group)),
          own(row(groups.rank)) {}

    INLINE auto row(Index item) const {
        const auto [b, i] = count > 1 ? in_rows(item, m) : Position{0, item};
        return locate(b, i);
    }
    template <class Body> INLINE void pass(Body body) const {
        each(groups, count * m,
             [&](Index item) { body(count * m <= groups.size() ? own : row(item)); });
    }
};

// Calls body(b, i) for each row i of each block b.
template <class Body> INLINE void each_row(Team team, Index count, Index m, Body body) {
    each(team.threads(), count * m, [&](Index item) {
        const auto [b, i] = in_rows(item, m);
        body(b, i);
    });
}

// Row i of a block, in the stack that an instruction reads and in the one that it writes.
template <class T> struct BlockRow {
    Index i;
    Matrix<T> given, out, given_row, out_row, out_column;

    INLINE BlockRow(Matrix<T> given, Matrix<T> out, Index i)
        : i(i),
          given(given),
          out(out),
          given_row(given.from(i, 0)),
          out_row(out.from(i, 0)),
          out_column(out.from(0, i)) {}
};

// A row's sums have m / 2 terms on average, and a group joins its sums in every pass. By the
// counts, that pays only as if the sums had m / FACTOR_DISCOUNT terms. A reflection has three such
// sums.
enum { FACTOR_DISCOUNT = 8, REFLECTION_DISCOUNT = 4 };

template <class T, class Op> INLINE auto block_rows(const Op& op, Team team) {
    return DealtRows(team, op.count, op.order, op.order / FACTOR_DISCOUNT, [=](Index b, Index i) {
        return BlockRow<T>(member<T>(team + op.matrices, b, op.order),
                           member<T>(team + op.out, b, op.order), i);
    });
}

// Each pass finds one column. Until the end the diagonal holds what is left of the pivots' squares,
// and the upper triangle holds the transpose, whose rows neighbouring threads read together.
template <class T, int M> INLINE void cholesky_by_columns(const Cholesky& op, Team team) {
    const Index m = op.order;
    const auto rows = block_rows<T>(op, team);
    const Threads group = rows.group;
    rows.pass([&](BlockRow<T> row) {
        Real square = real_part(row.given_row(0, row.i));
        if (is_given(op.extra_diagonal)) square += (team + op.extra_diagonal)[row.i];
        if (!group.rank) *row.out_row.at(0, row.i) = usable_square(square);
    });
    team.wait();
    loop<M>(0, m - 1, [&](Index j) {
        rows.pass([&](BlockRow<T> row) {
            if (row.i <= j) return;
            T entry = group.rank ? number<T>(0) : row.given_row(0, j);
            share<2 * Field<T>::cells, (M > 0)>(
                group, j,
                [&](Index k) { return Several<T, 2>{row.out_column(k, 0), row.out(k, j)}; },
                [&](Index, auto x) { entry = add_product(entry, x[0], -conjugate(x[1])); });
            entry = summed(group, entry);
            if (group.rank) return;
            entry = entry * reciprocal_root(*row.out.at(j, j));
            Cell* square = row.out_row.at(0, row.i);
            *square = add_inner(*square, entry, -entry);
            row.out_row.set(0, j, entry), row.out_column.set(j, 0, entry);
        });
        team.wait();
    });
    rows.pass([&](BlockRow<T> row) {
        loop<M>(0, m - 1, [&](Index k) {
            if (k < row.i && group.takes(k)) row.out_column.set(k, 0, number<T>(0));
        });
        if (!group.rank)
            row.out_row.set(0, row.i, Field<T>::from(pivot_of(*row.out_row.at(0, row.i))));
    });
}

template <class T, int M> INLINE void run(const Cholesky& op, Team team) {
    if constexpr (FITS_A_THREAD<T, M>) {
        const Cell* extra = is_given(op.extra_diagonal) ? team + op.extra_diagonal : nullptr;
        each(team.threads(), op.count, [&](Index b) {
            cholesky_by_tiles<M>(member<T>(team + op.matrices, b, M), extra,
                                 member<T>(team + op.out, b, M), M);
        });
    } else {
        cholesky_by_columns<T, M>(op, team);
    }
}

// Each column of the inverse is a forward substitution of its own, so none waits for another.
template <class T, int M> INLINE void invert_by_columns(const InvertLower& op, Team team) {
    const auto columns = block_rows<T>(op, team);
    const Threads group = columns.group;
    columns.pass([&](BlockRow<T> own) {
        const Real pivot = real_part(own.given_row(0, own.i));
        if (!group.rank) own.out_row.set(0, own.i, Field<T>::from(splat(1) / pivot));
    });
    team.wait();
    columns.pass([&](BlockRow<T> own) {
        loop<M>(0, op.order, [&](Index i) {
            T sum = number<T>(0);
            share<2 * Field<T>::cells, (M > 0)>(
                group, i,
                [&](Index k) { return Several<T, 2>{own.given(i, k), own.out_column(k, 0)}; },
                [&](Index, auto x) { sum = add_product(sum, x[0], x[1]); });
            sum = summed(group, sum) * -Real(*own.out.at(i, i));
            // The thread that stores an entry is the only one that reads it again.
            if (i != own.i && group.takes(i))
                own.out_column.set(i, 0, choose(i < own.i, number<T>(0), sum));
        });
    });
}

template <class T, int M> INLINE void run(const InvertLower& op, Team team) {
    if constexpr (FITS_A_THREAD<T, M>) {
        each(team.threads(), op.count, [&](Index b) {
            const Matrix<T> out = member<T>(team + op.out, b, M);
            invert_by_tiles<M>(member<T>(team + op.matrices, b, M), out, M);
            clear_upper<M>(out, M);
        });
    } else {
        invert_by_columns<T, M>(op, team);
    }
}

// One step of Gaussian elimination with partial pivoting, on one column. Column p of `a` stays as
// it is, so every thread can find the pivot in it.
template <class T> INLINE void eliminate_in(Matrix<T> column, Matrix<T> a, Index p, Index m) {
    Index best = p;
    ROLLED for (Index i = p + 1; i < m; ++i) if (entry_size(a(i, p)) > entry_size(a(best, p)))
        best = i;
    const T pivot = a(best, p);
    const T factor = column(best, 0) * (conjugate(pivot) * (splat(1) / inner(pivot, pivot)));
    column.set(best, 0, column(p, 0));
    column.set(p, 0, factor);
    ROLLED for (Index i = p + 1; i < m; ++i) column.add(i, 0, -(a(i == best ? p : i, p) * factor));
}

// The scratch holds a copy of the stack.
template <class T> INLINE void run(const Solve& op, Team team) {
    const Index m = op.order, size = m * op.columns * Field<T>::cells;
    const auto matrix = [&](Index b) { return member<T>(team + op.scratch, b, m); };
    const auto side = [&](Index b, Index j) {
        return row_major<T>((team + op.out) + b * size, op.columns).from(0, j);
    };
    copy(team, team + op.matrices, team + op.scratch, op.count * m * m * Field<T>::cells);
    copy(team, team + op.right_sides, team + op.out, op.count * size);
    ROLLED for (Index p = 0; p < m; ++p) {
        team.wait();
        each(team.threads(), op.count * (m + op.columns), [&](Index item) {
            const auto [b, j] = in_rows(item, m + op.columns);
            if (j > p) eliminate_in(j < m ? matrix(b).from(0, j) : side(b, j - m), matrix(b), p, m);
        });
    }
    ROLLED for (Index p = m - 1; p > 0; --p) {
        team.wait();
        each(team.threads(), op.count * op.columns * p, [&](Index item) {
            const auto [column, i] = in_rows(item, p);
            const auto [b, j] = in_rows(column, op.columns);
            side(b, j).add(i, 0, -(matrix(b)(i, p) * side(b, j)(p, 0)));
        });
    }
}
