// The instructions on sparse constraint matrices, on a CPU. operations/pattern.h has their terms.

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

template <class T> KERNEL void execute(const SparseCombine op, Workspace work, const int* tables) {
    const Pattern s(tables + op.pattern);
    const Cell *values = work + op.values, *x = work + op.x;
    Cell* result = work + op.out;
    clear(result, s.blocks * s.order * s.order * Field<T>::cells);
    for (Index b = 0; b < s.blocks; ++b) {
        const Matrix<T> out = member<T>(result, b, s.order);
        const Index end = s.first_entry(s.block_start[b + 1]);
        for (Index e = s.first_entry(s.block_start[b]); e < end; ++e) {
            const Index row = s.row[e], column = s.column[e];
            const T entry = value_of<T>(values, e) * Real(x[s.owner[e]]);
            if (row == column) {
                out.add(row, row, entry + conjugate(entry));
            } else {
                const T sum = out(row, column) + entry;
                out.set(row, column, sum);
                out.set(column, row, conjugate(sum));
            }
        }
    }
}

template <class T> KERNEL void execute(const SparseInner op, Workspace work, const int* tables) {
    const Pattern s(tables + op.pattern);
    Cell *values = work + op.values, *z = work + op.matrices, *out = work + op.out;
    clear(out, s.n);
    for (Index b = 0; b < s.blocks; ++b) {
        const Matrix<T> block = member<T>(z, b, s.order);
        const Index first = s.block_start[b], last = s.block_start[b + 1];
        const Index begin = s.first_entry(first), end = s.first_entry(last);
        const auto add = [&](Cell* sum, Real half) INLINED { *sum = Real(*sum) + splat(2) * half; };
        if (end - begin < 2 * (last - first))  // too short for a loop per piece
            for (Index e = begin; e < end; ++e)
                add(out + s.owner[e], inner(value_of<T>(values, e), block(s.row[e], s.column[e])));
        else
            for (Index piece = first; piece < last; ++piece)
                add(out + s.variable[piece], piece_inner(s, values, piece, block));
    }
}

// Computes the stored values of the matrices whose entries are |A_ij|^2.
template <class T> KERNEL void execute(const SparseSquared op, Workspace work, const int* tables) {
    const Pattern s(tables + op.pattern);
    Cell *values = work + op.values, *out = work + op.out;
    for (Index e = 0; e < s.first_entry(s.block_start[s.blocks]); ++e) {
        const T value = value_of<T>(values, e);
        out[e] = inner(value, value) * splat(s.row[e] == s.column[e] ? 2 : 1);
    }
}

// Writes four columns for each term of a piece: P v and P e in `left`, Q e and Q v in `right`. Then
// P A Q = left right'.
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

// Expands a piece into the dense matrix `a`. Returns true if it has rank one, v v' / d for a column
// v with diagonal entry d, and then puts P v / d in `left` and Q v in `right`.
template <class T>
INLINE bool expand_piece(const Pattern& s, const Cell* values, Index piece, Matrix<T> p,
                         Matrix<T> q, Matrix<T> a, Matrix<T> left, Matrix<T> right) {
    const Index m = s.order;
    Index pivot = -1;
    clear(a.first, m * m * Field<T>::cells);
    for (Index e = s.first_entry(piece); e < s.first_entry(piece + 1); ++e) {
        a.add(s.row[e], s.column[e], value_of<T>(values, e));
        a.add(s.column[e], s.row[e], conjugate(value_of<T>(values, e)));
        if (s.row[e] == s.column[e]) pivot = s.row[e];
    }
    if (pivot < 0) return false;
    const Real reciprocal = splat(1) / real_part(a(pivot, pivot));
    for (Index i = 0; i < m; ++i) {
        const T factor = a(i, pivot) * reciprocal;
        for (Index j = 0; j <= i; ++j)
            if (any_lane(!(entry_size(a(i, j) - factor * a(pivot, j)) <=
                           splat(1e-15) * entry_size(a(i, j)))))
                return false;
    }
    product(p, a.from(0, pivot), row_major<T>(left.first, 1), m, 1, m, 0);
    product(q, a.from(0, pivot), row_major<T>(right.first, 1), m, 1, m, 0);
    for (Index i = 0; i < m; ++i) left.set(i, 0, left(i, 0) * reciprocal);
    return true;
}

// The fixed cost of a low-rank product, roughly in multiply-adds.
enum { PRODUCT_OVERHEAD = 150 };

// Adds Re tr(A_i P A_j Q) to `out`, for piece j and the pieces i that precede it in its block, and
// half of it for i = j. It picks a formula to suit the piece: entry by entry, low rank, or dense.
template <class T>
INLINE void schur_row(const Pattern& s, const Cell* values, Index first, Index j, Matrix<T> p,
                      Matrix<T> q, Cell* work, Cell* out) {
    const Index begin = s.first_entry(first), own = s.first_entry(j), end = s.first_entry(j + 1);
    const Index m = s.order, cells = Field<T>::cells, asked = end - begin;
    Index rank = 2 * (s.piece_start[j + 1] - s.piece_start[j]);
    // Form all of P A Q + Q A P when that is cheaper than only the entries that are asked for.
    const auto is_cheaper_whole = [&] {
        const double per_entry = HAS_LIBRARY ? 1 + rank / 6.0 : rank + 1.0;
        return 4.0 * asked * rank > m * m * per_entry + PRODUCT_OVERHEAD;
    };
    if (2 * (end - own) == rank && !is_cheaper_whole()) {  // each term has a single entry
        for (Index f = own; f < end; ++f) add_entry_pairs(s, values, f, begin, own, end, p, q, out);
        return;
    }
    const Matrix<T> y = row_major<T>(work, m), left = {y.at(m, 0), cells, m * cells, 1};
    const Matrix<T> right = left.from(0, rank);
    if (!HAS_LIBRARY || rank < 8 + m / 4) {
        apply_to_terms(s, values, j, p, q, left, right);
    } else if (expand_piece(s, values, j, p, q, y, left, right)) {
        rank = 1;
    } else {
        product(y, q, y.from(m, 0), m, m, m, 0);
        product(p, y.from(m, 0), y, m, m, m, 0);
        rank = 0;
    }
    const bool whole = !rank || is_cheaper_whole();
    if (whole && rank) product(left, right.adjoint(), y, m, m, rank, 0);
    // Symmetrise y and sum piece by piece if pieces are long, unless little of a large y is read.
    if (whole && asked > 4 * (j - first) && (!HAS_LIBRARY || 16 * asked > m * m)) {
        add_adjoint(y, y, m, 1);
        for (Index i = first; i <= j; ++i)
            out[s.variable[i]] =
                Real(out[s.variable[i]]) + piece_inner(s, values, i, y) * splat(i < j ? 1 : 0.5);
        return;
    }
    auto add_entries = [&](auto entry) {
        for (Index e = begin; e < end; ++e) {
            Real term = inner(value_of<T>(values, e), entry(s.row[e], s.column[e]));
            out[s.owner[e]] = Real(out[s.owner[e]]) + (e < own ? term : term * splat(0.5));
        }
    };
    auto from_columns = [&](Index r, Index c, Index count) {
        T entry = number<T>(0), mirrored = entry;
        for (Index k = 0; k < count; ++k) {
            entry = add_product(entry, left(r, k), conjugate(right(c, k)));
            mirrored = add_product(mirrored, right(r, k), conjugate(left(c, k)));
        }
        return entry + mirrored;
    };
    if (whole) add_entries([&](Index r, Index c) { return y(r, c) + conjugate(y(c, r)); });
    else if (rank == 2) add_entries([&](Index r, Index c) { return from_columns(r, c, 2); });
    else add_entries([&](Index r, Index c) { return from_columns(r, c, rank); });
}

constexpr double THREADED_PAIRS = 2e5;  // variables times entries, above which threads pay off

// Builds the Schur matrix. `schur_work` in _backend/sparse/pattern.py sizes the scratch.
template <class T> KERNEL void execute(const SparseSchur op, Workspace work, const int* tables) {
    const Pattern s(tables + op.pattern);
    Cell *values = work + op.values, *p = work + op.p, *q = work + op.q, *result = work + op.out;
    const bool large = double(s.n) * s.first_entry(s.block_start[s.blocks]) > THREADED_PAIRS;
    // Variables are dealt round-robin, so that each thread writes its own rows of the result.
    share_out(large, work + op.scratch, op.scratch_cells, [=](Index part, Index parts, Cell* own) {
        for (Index i = part; i < s.n; i += parts) clear(result + i * s.n, s.n);
        const auto add_rows = [&](Index b, auto is_taken) INLINED {
            for (Index first = s.block_start[b], j = first; j < s.block_start[b + 1]; ++j)
                if ((parts == 1 || s.variable[j] % parts == part) && !is_taken(j))
                    schur_row(s, values, first, j, member<T>(p, b, s.order),
                              member<T>(q, b, s.order), own, result + s.variable[j] * s.n);
        };
        if constexpr (HAS_LIBRARY && Field<T>::cells == 1) {
            RowsTogether<Pattern, T> together(s, values, result);
            for (Index b = 0; b < s.blocks; ++b) {
                together.begin_block(s.block_start[b], member<T>(p, b, s.order).first,
                                     member<T>(q, b, s.order).first);
                add_rows(b, [&](Index j) { return together.takes(j); });
                together.finish();
            }
        } else {
            for (Index b = 0; b < s.blocks; ++b) add_rows(b, [](Index) INLINED { return false; });
        }
    });
    add_adjoint(row_major<Real>(result, s.n), row_major<Real>(result, s.n), s.n, 1);
}
