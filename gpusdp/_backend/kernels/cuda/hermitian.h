// A team's instructions that build, pack and unpack Hermitian matrices.

template <class T> INLINE void set_mirrored(Matrix<T> a, Index i, Index j, T entry) {
    if (Field<T>::cells == 2 && i == j) entry = Field<T>::from(real_part(entry));
    a.set(j, i, conjugate(entry)), a.set(i, j, entry);
}

// Like `share`, but calls get(b, i, j) and put(b, i, j, value) over `count` lower triangles. A
// thread keeps to one position while it goes through the matrices, and so finds it only once.
template <int LOADS, class Get, class Put>
INLINE void share_triangles(Team team, Index count, Index m, Get get, Put put) {
    const Threads threads = team.threads();
    const int shift = least(threads.shift, 32 - __clz(triangle(m) - 1));
    const Threads positions = {threads.rank & ((1 << shift) - 1), shift};
    each(positions, triangle(m), [&](Index k) {
        const Position at = in_triangle(k, m);
        share<LOADS>(
            groups_of(threads, positions), count,
            [&](Index b) { return get(b, at.row, at.column); },
            [&](Index b, auto value) { put(b, at.row, at.column, value); });
    });
}

template <class T> INLINE void run(const Identity& op, Team team) {
    Cell* out = team + op.out;
    share_triangles<1>(
        team, op.count, op.order, [](Index, Index i, Index j) { return number<T>(i == j); },
        [&](Index b, Index i, Index j, T entry) {
            set_mirrored(member<T>(out, b, op.order), i, j, entry);
        });
}

template <class T> INLINE void run(const Hermitian& op, Team team) {
    Cell *matrices = team + op.matrices, *out = team + op.out;
    share_triangles<2 * Field<T>::cells>(
        team, op.count, op.order,
        [&](Index b, Index i, Index j) {
            const Matrix<T> a = member<T>(matrices, b, op.order);
            return Several<T, 2>{a(i, j), a(j, i)};
        },
        [&](Index b, Index i, Index j, auto x) {
            set_mirrored(member<T>(out, b, op.order), i, j, (x[0] + conjugate(x[1])) * splat(0.5));
        });
}

// The offset of entry (i, j), i >= j, in a packed matrix. A diagonal entry takes one cell.
template <class T> INLINE Index packed_offset(Index i, Index j, Index m) {
    return i == j ? i : packed_place<T>(i, j, m);
}

template <class T> INLINE void run(const UnpackRows& op, Team team) {
    const Index m = op.order;
    Cell *packed = team + op.packed, *out = team + op.out;
    const auto place = [&](Index k) { return op.rows > 1 ? in_rows(k, op.count) : Position{0, k}; };
    share_triangles<Field<T>::cells>(
        team, op.rows * op.count, m,
        [&](Index matrix, Index i, Index j) {
            const auto [row, b] = place(matrix);
            const Cell* cell =
                packed + packed_offset<T>(i, j, m) + (row * op.packed_step + b * packed_size<T>(m));
            return Field<T>::cells == 2 && i == j ? Field<T>::from(*cell) : Field<T>::load(cell);
        },
        [&](Index matrix, Index i, Index j, T entry) {
            const auto [row, b] = place(matrix);
            set_mirrored(member<T>(out + row * op.out_step, b, m), i, j, entry);
        });
}

template <class T> INLINE void run(const Pack& op, Team team) {
    const Index m = op.order;
    Cell *matrices = team + op.matrices, *out = team + op.out;
    share_triangles<Field<T>::cells>(
        team, op.count, m,
        [&](Index b, Index i, Index j) { return member<T>(matrices, b, m)(i, j); },
        [&](Index b, Index i, Index j, T entry) {
            Cell* cell = out + (b * packed_size<T>(m) + packed_offset<T>(i, j, m));
            if (Field<T>::cells == 2 && i == j) *cell = real_part(entry);
            else store(cell, i == j ? entry : entry + entry);
        });
}
