// Sparse constraint matrices. pattern.py in the backends describes the table that these read.

struct Pattern {
    Index n, blocks, order;
    const int *block_start, *light_end, *variable, *piece_start, *term_start, *row, *column;

    INLINE explicit Pattern(const int* table) : n(table[0]), blocks(table[1]), order(table[2]) {
        const int pieces = table[3], terms = table[4], entries = table[5];
        block_start = table + 6;
        light_end = block_start + blocks + 1;
        variable = light_end + blocks;
        piece_start = variable + pieces;
        term_start = piece_start + pieces + 1;
        row = term_start + terms + 1;
        column = row + entries;
    }
    INLINE Index first_entry(Index piece) const { return term_start[piece_start[piece]]; }
};

template <class T> INLINE T value_of(const Cell* values, Index entry) {
    return Field<T>::load(values + entry * Field<T>::cells);
}

// Re <V, z> over the stored half V of one piece.
template <class T>
INLINE Real piece_inner(const Pattern& s, const Cell* values, Index piece, Matrix<T> z) {
    Real even = splat(0), odd = splat(0);
    Index e = s.first_entry(piece), end = s.first_entry(piece + 1);
    for (; e + 1 < end; e += 2) {
        even += inner(value_of<T>(values, e), z(s.row[e], s.column[e]));
        odd += inner(value_of<T>(values, e + 1), z(s.row[e + 1], s.column[e + 1]));
    }
    if (e < end) even += inner(value_of<T>(values, e), z(s.row[e], s.column[e]));
    return even + odd;
}

template <class T>
KERNEL void sparse_combine(const Pattern s, const Cell* values, const Cell* x, Cell* result) {
    clear(result, s.blocks * s.order * s.order * Field<T>::cells);
    for (Index b = 0; b < s.blocks; ++b) {
        const Matrix<T> out = member<T>(result, b, s.order);
        for (Index piece = s.block_start[b]; piece < s.block_start[b + 1]; ++piece) {
            Real weight = x[s.variable[piece]];
            for (Index e = s.first_entry(piece); e < s.first_entry(piece + 1); ++e) {
                T entry = value_of<T>(values, e) * weight;
                out.add(s.row[e], s.column[e], entry);
                out.add(s.column[e], s.row[e], conjugate(entry));
            }
        }
    }
}

template <class T> KERNEL void sparse_inner(const Pattern s, const Cell* values, Cell* z, Cell* out) {
    clear(out, s.n);
    for (Index b = 0; b < s.blocks; ++b)
        for (Index piece = s.block_start[b]; piece < s.block_start[b + 1]; ++piece) {
            Cell* sum = out + s.variable[piece];
            *sum = Real(*sum) + splat(2) * piece_inner(s, values, piece, member<T>(z, b, s.order));
        }
}

// For each term v e' + e v' of a piece, four columns: P v, P e in `left`; Q e, Q v in `right`.
// Then P A Q = left right'.
template <class T>
INLINE void apply_to_terms(const Pattern& s, const Cell* values, Index piece, Matrix<T> p,
                           Matrix<T> q, Matrix<T> left, Matrix<T> right) {
    for (Index t = s.piece_start[piece], k = 0; t < s.piece_start[piece + 1]; ++t, k += 2) {
        Index first = s.term_start[t], unit = s.column[first];
        // P and Q are Hermitian, so their columns are read as conjugated rows.
        T value = value_of<T>(values, first);
        for (Index i = 0; i < s.order; ++i) {
            left.set(i, k, conjugate(p(s.row[first], i)) * value);
            left.set(i, k + 1, conjugate(p(unit, i)));
            right.set(i, k, conjugate(q(unit, i)));
            right.set(i, k + 1, conjugate(q(s.row[first], i)) * value);
        }
        for (Index e = first + 1; e < s.term_start[t + 1]; ++e) {
            value = value_of<T>(values, e);
            for (Index i = 0; i < s.order; ++i) {
                left.add(i, k, conjugate(p(s.row[e], i)) * value);
                right.add(i, k + 1, conjugate(q(s.row[e], i)) * value);
            }
        }
    }
}

// Adds Re tr(A_i P A_j Q) to row j of `result`, for the pieces i that precede j in a block, and
// half of it for i = j. Only rows with j % parts == part are touched, so threads can share the job.
// `work` holds a matrix and 4 (most terms in a light piece) columns.
template <class T>
KERNEL void sparse_schur_half(const Pattern s, const Cell* values, Cell* p, Cell* q, Cell* work,
                              Cell* result, Index part, Index parts) {
    const Index m = s.order, cells = Field<T>::cells;
    const Matrix<T> y = row_major<T>(work, m);
    for (Index b = 0; b < s.blocks; ++b)
        for (Index first = s.block_start[b], j = first; j < s.light_end[b]; ++j) {
            if (parts > 1 && s.variable[j] % parts != part) continue;
            const Index rank = 2 * (s.piece_start[j + 1] - s.piece_start[j]);
            const Matrix<T> left = {y.at(m, 0), cells, m * cells, 1}, right = left.from(0, rank);
            apply_to_terms(s, values, j, member<T>(p, b, m), member<T>(q, b, m), left, right);
            // Form all of Y = P A Q + Q A P when that is cheaper than only the entries asked for.
            const bool whole = 4 * (s.first_entry(j + 1) - s.first_entry(first)) > m * m;
            if (whole) {
                product(left, right.adjoint(), y, m, m, rank, 0);
                hermitian_part(y, y, m);
            }
            Cell* out = result + s.variable[j] * s.n;
            for (Index i = first; i <= j; ++i) {
                Real sum = whole ? splat(2) * piece_inner(s, values, i, y) : splat(0);
                for (Index e = s.first_entry(i); !whole && e < s.first_entry(i + 1); ++e) {
                    T entry = number<T>(0), mirrored = entry;
                    for (Index k = 0, r = s.row[e], c = s.column[e]; k < rank; ++k) {
                        entry = add_product(entry, left(r, k), conjugate(right(c, k)));
                        mirrored = add_product(mirrored, right(r, k), conjugate(left(c, k)));
                    }
                    sum += inner(value_of<T>(values, e), entry + mirrored);
                }
                out[s.variable[i]] = Real(out[s.variable[i]]) + (i == j ? sum * splat(0.5) : sum);
            }
        }
}

// a += a', in tiles that fit the cache. Threads take turns by rows of tiles.
KERNEL void add_transpose(Matrix<Real> a, Index n, Index part, Index parts) {
    const Index tile = 32;
    for (Index top = part * tile; top < n; top += parts * tile)
        for (Index side = 0; side <= top; side += tile)
            for (Index i = top; i < least(n, top + tile); ++i)
                for (Index j = side; j < least(i + 1, side + tile); ++j) {
                    Real sum = a(i, j) + a(j, i);
                    a.set(i, j, sum);
                    a.set(j, i, sum);
                }
}
