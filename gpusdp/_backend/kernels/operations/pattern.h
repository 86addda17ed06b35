// Sparse constraint matrices, for every build. A *piece* is one constraint's part in one block,
// stored as V with A = V + V'. Column v of V gives the *term* v e' + e v' of A, where e is a unit
// vector. _backend/sparse/pattern.py builds the table that Pattern reads.

struct Pattern {
    Index n, blocks, order;
    const int *block_start, *variable, *piece_start, *entry_start, *term_start, *row, *column,
        *owner;

    INLINE explicit Pattern(const int* table) : n(table[0]), blocks(table[1]), order(table[2]) {
        const int pieces = table[3], terms = table[4], entries = table[5];
        block_start = table + 6;
        variable = block_start + blocks + 1;
        piece_start = variable + pieces;
        entry_start = piece_start + pieces + 1;
        term_start = entry_start + pieces + 1;
        row = term_start + terms + 1;
        column = row + entries;
        owner = column + entries;
    }
    INLINE Index first_entry(Index piece) const { return entry_start[piece]; }
};

template <class T> INLINE T value_of(const Cell* values, Index entry) {
    return Field<T>::load(values + entry * Field<T>::cells);
}

// Adds entry f's contribution to `schur_row`, by one formula for each pair of entries.
template <class T>
INLINE void add_entry_pairs(const Pattern& s, const Cell* values, Index f, Index begin, Index own,
                            Index end, Matrix<T> p, Matrix<T> q, Cell* out) {
    const Matrix<T> p_row = p.anchored(s.row[f], 0), p_column = p.anchored(s.column[f], 0);
    const Matrix<T> q_row = q.anchored(s.row[f], 0), q_column = q.anchored(s.column[f], 0);
    const auto add = [&](Index from, Index to, T value) INLINED {
        ROLLED for (Index e = from; e < to; ++e) {
            const Index r = s.row[e], c = s.column[e];
            const T direct = add_product(conjugate(p_row(0, r)) * q_column(0, c), p_column(0, c),
                                         conjugate(q_row(0, r)));
            const T crossed = add_product(conjugate(p_column(0, r)) * q_row(0, c), p_row(0, c),
                                          conjugate(q_column(0, r)));
            const T entry = add_product(value * direct, conjugate(value), crossed);
            out[s.owner[e]] = Real(out[s.owner[e]]) + inner(value_of<T>(values, e), entry);
        }
    };
    add(begin, own, value_of<T>(values, f));
    add(own, end, value_of<T>(values, f) * splat(0.5));
}
