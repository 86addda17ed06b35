// A team's elementwise instructions, reductions and copies. Neighbouring threads take neighbouring
// cells, so that accesses coalesce in device memory and meet no bank conflicts in shared memory.

// Returns function(a, b, c).
INLINE Real applied(Function function, Real a, Real b, Real c) {
    Real result;
    with_function(function, [&](auto apply) { result = apply(a, b, c); });
    return result;
}

INLINE void run(const Elementwise& op, Team team) {
    const Cell *a = team + op.a, *b = team + op.b, *c = team + op.c;
    Cell* out = team + op.out;
    share<3>(
        team.threads(), op.outer * op.middle * op.inner,
        [&](Index cell) {
            const auto [line, k] = op.middle > 1 ? in_rows(cell, op.inner) : Position{0, cell};
            const auto [i, j] = op.outer > 1 ? in_rows(line, op.middle) : Position{0, line};
            return Several<Real, 3>{a[i * op.a_outer + j * op.a_middle + k * op.a_inner],
                                    b[i * op.b_outer + j * op.b_middle + k * op.b_inner],
                                    c[i * op.c_outer + j * op.c_middle + k * op.c_inner]};
        },
        [&](Index cell, auto x) { out[cell] = applied(op.function, x[0], x[1], x[2]); });
}

INLINE void run(const Combine& op, Team team) {
    const In arrays[] = {op.a, op.b, op.c, op.d};
    const In cells[] = {op.a_weight, op.b_weight, op.c_weight, op.d_weight};
    const Step signs[] = {op.a_sign, op.b_sign, op.c_sign, op.d_sign};
    Cell* out = team + op.out;
    if (team.threads().rank >= op.count) return;
    with_count<4>(op.terms, [&](auto fixed) {
        constexpr int TERMS = decltype(fixed)::value;
        Real weights[TERMS];
        const Cell* terms[TERMS];
        UNROLL for (int t = 0; t < TERMS; ++t) {
            const Real weight = team[cells[t]];
            weights[t] = signs[t] < 0 ? -weight : weight, terms[t] = team + arrays[t];
        }
        share<TERMS>(
            team.threads(), op.count,
            [&](Index k) {
                Several<Real, TERMS> x;
                UNROLL for (int t = 0; t < TERMS; ++t) x.values[t] = terms[t][k];
                return x;
            },
            [&](Index k, auto x) {
                Real sum = weights[0] * x[0];
                UNROLL for (int t = 1; t < TERMS; ++t) sum = sum + weights[t] * x[t];
                out[k] = sum;
            });
    });
}

// out[k] = get(k)
template <class Get> INLINE void fill(Team team, Cell* out, Index count, Get get) {
    share<1>(team.threads(), count, get, [&](Index k, Real value) { out[k] = value; });
}

INLINE void copy(Team team, const Cell* source, Cell* target, Index count) {
    fill(team, target, count, [&](Index k) { return Real(source[k]); });
}

// Sets entry k of row i of `out` to get(i, k).
template <class Op, class Get> INLINE void fill_rows(const Op& op, Team team, Get get) {
    Cell* out = team + op.out;
    const auto place = [&](Index k) { return op.rows > 1 ? in_rows(k, op.count) : Position{0, k}; };
    share<1>(
        team.threads(), op.rows * op.count,
        [&](Index k) { return get(place(k).row, place(k).column); },
        [&](Index k, Real value) { out[place(k).row * op.out_step + place(k).column] = value; });
}

INLINE void run(const Choose& op, Team team) {
    if (Real(team[op.mask]) != splat(0)) copy(team, team + op.chosen, team + op.out, op.count);
    else if (!(op.other == op.out)) copy(team, team + op.other, team + op.out, op.count);
}

INLINE void run(const Place& op, Team team) {
    const Cell* source = team + op.source;
    fill_rows(op, team, [&](Index i, Index k) { return Real(source[i * op.count + k]); });
}

INLINE void run(const Gather& op, Team team, const int* tables) {
    const Cell* source = team + op.source;
    fill(team, team + op.out, op.count,
         [&](Index k) { return Real(source[tables[op.offsets + k]]); });
}

INLINE void run(const Load& op, Team team, const int* tables, Port port) {
    const auto source = port.open(op.source);
    fill_rows(op, team, [&](Index i, Index k) {
        return source.read(i * op.source_step +
                           (op.offsets == NO_ARRAY ? k : tables[op.offsets + k]));
    });
}

INLINE void run(const Store& op, Team team, const int*, Port port) {
    const auto target = port.open(op.target);
    const Cell* source = team + op.source;
    share<1>(
        team.threads(), op.count, [&](Index k) { return Real(source[k]); },
        [&](Index k, Real value) { target.write(k, value); });
}

template <class Reduction, class Join>
INLINE void reduce_rows(const Reduction& op, Team team, Real start, Join join) {
    deal(team.threads(), op.rows, op.count, [&](Index i, Threads group) {
        const Cell* row = (team + op.source) + i * op.row_step;
        Real result = start;
        share<1>(
            group, op.count, [&](Index k) { return Real(row[k * op.step]); },
            [&](Index, Real value) { result = join(result, value); });
        result = joined(group, result, join);
        if (!group.rank) (team + op.out)[i] = result;
    });
}

INLINE void run(const Sum& op, Team team) {
    reduce_rows(op, team, splat(0), [](Real a, Real b) { return a + b; });
}

INLINE void run(const Largest& op, Team team) {
    reduce_rows(op, team, -infinity(), [](Real a, Real b) { return larger(a, b); });
}

INLINE void run(const Dot& op, Team team) {
    const Cell *a = team + op.a, *b = team + op.b;
    deal(team.threads(), 1, op.count, [&](Index, Threads group) {
        Real sum = splat(0);
        share<2>(
            group, op.count, [&](Index k) { return Several<Real, 2>{a[k], b[k]}; },
            [&](Index, auto x) { sum = sum + x[0] * x[1]; });
        sum = summed(group, sum);
        if (!group.rank) team[op.out] = sum;
    });
}
