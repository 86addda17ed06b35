// A team's instructions on sparse constraints. operations/pattern.h has their terms. Each result
// is gathered by one thread or group, so that no two threads add to one cell.

INLINE void run(const SparseSums& op, Team team, const int* tables) {
    const Cell *a = team + op.a, *b = team + op.b;
    deal(team.threads(), op.rows, op.longest, [&](Index row, Threads group) {
        const int* start = tables + (op.starts + row);
        const int* terms = tables + (op.terms + 3 * start[0]);
        Real sum = splat(0);
        share<2, false>(
            group, start[1] - start[0],
            [&](Index k) { return Several<Real, 2>{a[terms[3 * k + 1]], b[terms[3 * k + 2]]}; },
            [&](Index k, auto x) { sum = sum + x[0] * splat(terms[3 * k]) * x[1]; });
        sum = summed(group, sum);
        if (!group.rank) (team + op.out)[row] = sum;
    });
}

// The whole team adds the row of one piece j, from y = P A_j Q = left' right. The scratch holds y,
// and then two rows of `left` and of `right` for each of the piece's terms.
template <class T>
INLINE void add_heavy_piece(const SchurRows& op, Team team, const Pattern& s, Index j, Index b) {
    const Index m = op.order, terms = s.piece_start[j + 1] - s.piece_start[j];
    const Cell* values = team + op.values;
    const Matrix<T> p = member<T>(team + op.p, b, m), q = member<T>(team + op.q, b, m);
    const Matrix<T> y = row_major<T>(team + op.scratch, m);
    const Matrix<T> left = y.from(m, 0), right = left.from(2 * terms, 0);
    each(team.threads(), terms * m, [&](Index item) {
        const auto [k, i] = in_rows(item, m);
        const int* entries = s.term_start + (s.piece_start[j] + k);
        T of_p = number<T>(0), of_q = of_p;
        ROLLED for (Index e = entries[0]; e < entries[1]; ++e) {
            const T value = conjugate(value_of<T>(values, e));
            of_p = add_product(of_p, value, p(s.row[e], i));
            of_q = add_product(of_q, value, q(s.row[e], i));
        }
        const Index unit = s.column[entries[0]];
        left.set(2 * k, i, of_p), right.set(2 * k, i, q(unit, i));
        left.set(2 * k + 1, i, p(unit, i)), right.set(2 * k + 1, i, of_q);
    });
    team.wait();
    each(team.threads(), m * m, [&](Index item) {
        const auto [r, c] = in_rows(item, m);
        T sum = number<T>(0);
        ROLLED for (Index k = 0; k < 2 * terms; k += 2) sum =
            add_product(add_product(sum, conjugate(left(k, r)), right(k, c)),
                        conjugate(left(k + 1, r)), right(k + 1, c));
        y.set(r, c, sum);
    });
    team.wait();
    const Index first = s.block_start[b];
    deal(team.threads(), j + 1 - first, op.longest, [&](Index k, Threads group) {
        const Index i = first + k;
        Real sum = splat(0);
        ROLLED for (Index e = s.first_entry(i) + group.rank; e < s.first_entry(i + 1);
                    e += group.size()) {
            const Index r = s.row[e], c = s.column[e];
            sum += inner(value_of<T>(values, e), y(r, c) + conjugate(y(c, r)));
        }
        sum = summed(group, sum) * splat(i < j ? 1 : 0.5);
        if (!group.rank) row_major<Real>(team + op.out, s.n).add(s.variable[j], s.variable[i], sum);
    });
}

// A thread takes all the light pieces of one variable, entry by entry. The heavy ones follow.
template <class T> INLINE void run(const SchurRows& op, Team team, const int* tables) {
    const Pattern s(tables + op.pattern);
    const int *starts = tables + op.light, *light = starts + s.n + 1, *heavy = tables + op.heavy;
    fill(team, team + op.out, op.variables * op.variables, [](Index) { return splat(0); });
    team.wait();
    each(team.threads(), op.variables, [&](Index variable) {
        ROLLED for (Index k = starts[variable]; k < starts[variable + 1]; ++k) {
            const Index j = light[2 * k], b = light[2 * k + 1];
            const Index begin = s.first_entry(s.block_start[b]);
            const Index own = s.first_entry(j), end = s.first_entry(j + 1);
            ROLLED for (Index f = own; f < end; ++f) add_entry_pairs(
                s, team + op.values, f, begin, own, end, member<T>(team + op.p, b, op.order),
                member<T>(team + op.q, b, op.order), (team + op.out) + variable * s.n);
        }
    });
    ROLLED for (Index k = 0; k < op.heavy_count; ++k)
        add_heavy_piece<T>(op, team, s, heavy[2 * k], heavy[2 * k + 1]);
}
