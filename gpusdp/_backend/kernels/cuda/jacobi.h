// A team's eigenvectors, by Jacobi's method. Each round rotates disjoint pairs of rows at once, and
// the pairs change as in a round-robin tournament.

// One pair of one block in one round, and the cells that hold its rotation.
template <class T> struct Pairing {
    enum { COSINE, FIRST, SECOND, HAS_ROTATED, SINE, CELLS = SINE + Field<T>::cells };
    Index b, p, q;
    Cell* cells;

    static INLINE Index per_block(Index m) { return m / 2; }
    static INLINE Index rounds(Index m) { return m - 1 + m % 2; }

    // At an odd order, row `round` sits out. At an even one it meets the last row.
    INLINE Pairing(Cell* all, Index item, Index round, Index m) : cells(all + item * CELLS) {
        const auto [block, k] = in_rows(item, per_block(m));
        const Index seats = rounds(m), distance = k + m % 2;
        const Index one = (round + distance) % seats;
        const Index other = distance ? (round + seats - distance) % seats : m - 1;
        b = block, p = least(one, other), q = most(one, other);
    }
    INLINE Real cosine() const { return cells[COSINE]; }
    INLINE T sine() const { return Field<T>::load(cells + SINE); }

    INLINE void choose_rotation(Matrix<T> a, bool starts_sweep) const {
        const T entry = a(p, q);
        const Real square = inner(entry, entry);
        const Real first = real_part(a(p, p)), second = real_part(a(q, q));
        const Mask active = needs_rotation(square, first, second);
        const auto [ratio, c] = Rotation(square, first, second, active);
        cells[COSINE] = c, store(cells + SINE, entry * (ratio * c));
        cells[FIRST] = first - square * ratio, cells[SECOND] = second + square * ratio;
        if (active || starts_sweep) cells[HAS_ROTATED] = splat(active);
    }
    INLINE void rotate_columns_at(Matrix<T> a, Index i) const {
        rotate_columns(a.from(i, 0), 1, p, q, cosine(), sine());
    }
    INLINE void rotate_rows_at(Matrix<T> a, Index j) const {
        const T upper = a(p, j), lower = a(q, j), s = sine(), zero = number<T>(0);
        T above = upper * cosine() - lower * s, below = upper * conjugate(s) + lower * cosine();
        if (is_nonzero(s) && j == p) above = Field<T>::from(cells[FIRST]), below = zero;
        if (is_nonzero(s) && j == q) above = zero, below = Field<T>::from(cells[SECOND]);
        a.set(p, j, above), a.set(q, j, below);
    }
};

// The scratch holds a copy of the stack, m + 1 cells for each block, and then the Pairings.
template <class T> INLINE void run(const Eigenvectors& op, Team team) {
    const Index m = op.order, pairs = op.count * Pairing<T>::per_block(m);
    Cell *work = team + op.scratch, *vectors = team + op.out;
    Cell *sizes = member<T>(work, op.count, m).first, *rotations = sizes + op.count * (m + 1);
    run<T>(Identity{0, op.out, op.is_complex, op.count, m}, team);
    normalise<T>(team, team + op.matrices, work, op.count, m,
                 [&](Index b) { return sizes + b * (m + 1); });
    bool has_rotated = m > 1;
    ROLLED for (int sweep = 0; has_rotated && sweep < JACOBI_SWEEPS; ++sweep) {
        ROLLED for (Index round = 0; round < Pairing<T>::rounds(m); ++round) {
            const auto in_parallel = [&](Index width, auto body) {
                each(team.threads(), pairs * width, [&](Index item) {
                    const auto [pair, k] = in_rows(item, width);
                    const Pairing<T> own(rotations, pair, round, m);
                    body(own, member<T>(work, own.b, m), k);
                });
                team.wait();
            };
            in_parallel(1, [&](auto own, auto a, Index) { own.choose_rotation(a, !round); });
            in_parallel(m, [&](auto own, auto a, Index i) {
                own.rotate_columns_at(a, i), own.rotate_columns_at(member<T>(vectors, own.b, m), i);
            });
            in_parallel(m, [](auto own, auto a, Index j) { own.rotate_rows_at(a, j); });
        }
        // Every warp reads all the flags, so that all come to the same verdict.
        has_rotated = false;
        each(team.own_warp(), pairs, [&](Index k) {
            has_rotated |= is_nonzero(rotations[k * Pairing<T>::CELLS + Pairing<T>::HAS_ROTATED]);
        });
        has_rotated = team.any(has_rotated);
    }
    Cell* values = member<T>(vectors, op.count, m).first;
    each_row(team, op.count, m, [&](Index b, Index i) {
        values[b * m + i] = real_part(member<T>(work, b, m)(i, i)) * Real(sizes[b * (m + 1) + m]);
    });
}
