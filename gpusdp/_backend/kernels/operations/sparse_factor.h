// Supernodal L D L' factorisation, for the CPU builds. A matrix is stored in the *panels* of its
// factor: dense, column-major blocks of columns that have the same rows. _backend/sparse/panels.py
// builds the table that Panels reads.

struct Panel {
    Index first, width, height;  // its first column, how many it has, and their length
    const int* rows;             // row indices, starting with its own columns
    Index cell;

    // Returns columns [begin, end), with all their rows.
    INLINE Panel columns(Index begin, Index end) const {
        return {first + begin, end - begin, height, rows, cell + begin * height};
    }
};

struct Panels {
    Index size, count, cells;
    const int *node, *sign, *first, *row_start, *cell, *update_start, *rows, *updates;

    INLINE explicit Panels(const int* table) : size(table[0]), count(table[1]), cells(table[2]) {
        node = table + 3;
        sign = node + size;
        first = sign + size;
        row_start = first + count + 1;
        cell = row_start + count + 1;
        update_start = cell + count + 1;
        rows = update_start + count + 1;
        updates = rows + row_start[count];
    }
    INLINE Panel operator[](Index k) const {
        return {first[k], first[k + 1] - first[k], row_start[k + 1] - row_start[k],
                rows + row_start[k], cell[k]};
    }
};

// Adds piece j's part of its variable's column to `sums`. `schur_row` halves the diagonal entry.
template <class T>
INLINE void add_piece(const Pattern& s, const Cell* values, Index j, Index block, Cell* p, Cell* q,
                      Cell* work, Cell* sums) {
    const Index first = s.block_start[block];
    if (Field<T>::cells == 2 || s.order > 1)
        return schur_row(s, values, first, j, member<T>(p, block, s.order),
                         member<T>(q, block, s.order), work, sums);
    // A linear row adds to the variables of earlier columns too, whose sums are not read again.
    const Real weight = Real(values[j]) * Real(p[block]) * Real(q[block]) * splat(4);
    for (Index e = first; e < s.block_start[block + 1]; ++e)
        sums[s.owner[e]] = add_product(Real(sums[s.owner[e]]), Real(values[e]), weight);
}

template <class T> KERNEL void execute(const AddSchur op, Workspace work, const int* tables) {
    const Pattern s(tables + op.pattern);
    const Panels panels(tables + op.panels);
    const int *piece_start = tables + op.pieces, *pieces = piece_start + panels.size + 1;
    const Real of_diagonal = splat(Field<T>::cells == 2 || s.order > 1 ? 2 : 1);
    const auto job = [&](Index part, Index parts, Cell* sums) {
        clear(sums, panels.size);
        for (Index k = 0; k < panels.count; ++k) {
            const Panel panel = panels[k];
            for (Index c = 0, j = panel.first; c < panel.width; ++c, ++j) {
                if (piece_start[j] == piece_start[j + 1] || (parts > 1 && j % parts != part))
                    continue;
                for (Index i = piece_start[j]; i < piece_start[j + 1]; ++i)
                    add_piece<T>(s, work + op.values, pieces[2 * i], pieces[2 * i + 1], work + op.p,
                                 work + op.q, sums + panels.size, sums);
                Cell* column = work + op.out + panel.cell + c * panel.height;
                sums[panels.node[j]] = Real(sums[panels.node[j]]) * of_diagonal;
                for (Index i = c; i < panel.height; ++i) {
                    Cell& sum = sums[panels.node[panel.rows[i]]];
                    column[i] = Real(column[i]) + Real(sum), sum = splat(0);
                }
            }
        }
    };
    share_out(op.is_large, work + op.scratch, op.scratch_cells, job);
}

KERNEL void execute(const Scatter op, Workspace work, const int* tables) {
    Cell *out = work + op.out, *source = work + op.source;
    clear(out, op.cleared);
    for (Index k = 0; k < op.count; ++k) out[tables[op.offsets + k]] = source[k];
}

// target -= weight source
INLINE void deduct(Cell* target, const Cell* source, Real weight, Index count) {
    INDEPENDENT for (Index i = 0; i < count; ++i) target[i] =
        add_product(Real(target[i]), Real(source[i]), -weight);
}

class SparseFactoring {
    // Up to STRIP columns are factored one by one; `product` does the rest. An update whose width
    // times its column count is below THIN_UPDATE is too small for `product`.
    enum { STRIP = 8, THIN_UPDATE = 4 };

    const Panels& panels;
    Cell *storage, *pivots, *sizes, *spare;  // pivots and sizes are indexed by column
    std::vector<int> place;                  // each row's index within the current panel

    Matrix<Real> columns_of(const Panel& panel) const {
        return row_major<Real>(storage + panel.cell, panel.height);
    }

    // Returns `count` rows from `begin` of the panel's first columns, times their pivots.
    Matrix<Real> scaled_rows(const Panel& panel, Index begin, Index count, Index columns) const {
        const Matrix<Real> source = columns_of(panel), scaled = row_major<Real>(spare, columns);
        for (Index c = 0; c < columns; ++c)
            for (Index i = 0; i < count; ++i)
                scaled.set(i, c, source(c, begin + i) * Real(pivots[panel.first + c]));
        return scaled;
    }

    // Subtracts the update from `earlier`, whose rows [begin, end) are columns of `panel`.
    void update(const Panel& panel, const Panel& earlier, Index begin, Index end) const {
        const Matrix<Real> target = columns_of(panel), source = columns_of(earlier).from(0, begin);
        const int *rows = earlier.rows + begin, *place = this->place.data();
        const Index count = end - begin, height = earlier.height - begin;
        if (earlier.width * count < THIN_UPDATE || earlier.width == 1) {
            for (Index c = 0; c < earlier.width; ++c)
                for (Index j = 0; j < count; ++j) {
                    const Real weight = -source(c, j) * Real(pivots[earlier.first + c]);
                    Cell* column = target.at(place[rows[j]], 0);
                    for (Index i = j; i < height; ++i)
                        column[place[rows[i]]] =
                            add_product(Real(column[place[rows[i]]]), source(c, i), weight);
                }
            return;
        }
        const Matrix<Real> scaled = scaled_rows(earlier, begin, count, earlier.width);
        const Index top = place[rows[0]];
        if (place[rows[height - 1]] - top == height - 1)
            return product(scaled, source, target.from(top, top), count, height, earlier.width,
                           DEDUCT);
        const Matrix<Real> change = row_major<Real>(scaled.at(count, 0), height);
        product(scaled, source, change, count, height, earlier.width, 0);
        for (Index j = 0; j < count; ++j)
            for (Index i = j; i < height; ++i)
                target.add(place[rows[j]], place[rows[i]], -change(j, i));
    }

    // Factors column c. Regularisation moves its pivot away from 0 by its `extra`, plus `shift`
    // times the magnitudes of the terms that were subtracted from it.
    void finish_column(const Panel& panel, Index c, Index strip, Real shift, const Cell* extra) {
        const Matrix<Real> own = columns_of(panel);
        const Index j = panel.first + c;
        for (Index k = strip; k < c; ++k)
            deduct(own.at(c, c), own.at(k, c), own(k, c) * Real(pivots[panel.first + k]),
                   panel.height - c);
        const Real sign = splat(panels.sign[j]);
        Real size = own(c, c) * sign + shift * Real(sizes[j]) + Real(extra[panels.node[j]]);
        size = choose(size > splat(0), size, not_a_number());
        const Real reciprocal = sign / size;
        pivots[j] = size * sign, own.set(c, c, reciprocal);
        for (Index i = c + 1; i < panel.height; ++i) {
            const Real entry = own(c, i) * reciprocal;
            own.set(c, i, entry);
            sizes[panel.rows[i]] = add_product(Real(sizes[panel.rows[i]]), entry * entry, size);
        }
    }

    // Factors columns [begin, end) recursively, so that most of the work is in large products.
    void finish_columns(const Panel& panel, Index begin, Index end, Real shift, const Cell* extra) {
        if (end - begin <= STRIP) {
            for (Index c = begin; c < end; ++c) finish_column(panel, c, begin, shift, extra);
            return;
        }
        const Matrix<Real> own = columns_of(panel);
        const Index middle = begin + (end - begin + STRIP) / (2 * STRIP) * STRIP;
        finish_columns(panel, begin, middle, shift, extra);
        const Panel done = panel.columns(begin, middle);
        product(scaled_rows(done, middle, end - middle, done.width), own.from(begin, middle),
                own.from(middle, middle), end - middle, panel.height - middle, done.width, DEDUCT);
        finish_columns(panel, middle, end, shift, extra);
    }

public:
    SparseFactoring(const Panels& panels, Cell* storage, Cell* scratch)
        : panels(panels),
          storage(storage),
          pivots(scratch),
          sizes(scratch + panels.size),
          spare(scratch + 2 * panels.size),
          place(panels.size) {}

    // Factors in place, left-looking. The storage ends up as L, with 1 / D on its diagonal.
    void run(Real shift, const Cell* extra, Cell* pivot_sizes) {
        clear(sizes, panels.size);
        for (Index k = 0; k < panels.count; ++k) {
            const Panel panel = panels[k];
            for (Index i = 0; i < panel.height; ++i) place[panel.rows[i]] = i;
            for (Index u = panels.update_start[k]; u < panels.update_start[k + 1]; ++u) {
                const int* entry = panels.updates + 3 * u;
                update(panel, panels[entry[0]], entry[1], entry[2]);
            }
            finish_columns(panel, 0, panel.width, shift, extra);
        }
        for (Index j = 0; j < panels.size; ++j)
            pivot_sizes[panels.node[j]] = magnitude(Real(pivots[j]));
    }
};

KERNEL void execute(const SparseFactor op, Workspace work, const int* tables) {
    const Panels panels(tables + op.panels);
    copy(work + op.matrix, work + op.out, panels.cells);
    SparseFactoring(panels, work + op.out, work + op.scratch)
        .run(work[op.shift], work + op.extra_diagonal, work + op.out + panels.cells);
}

// Four sums, so that each addition need not wait for the last.
INLINE Real column_dot(const Cell* a, const Cell* b, Index count) {
    Real sums[4] = {};
    Index i = 0;
    for (; i + 4 <= count; i += 4)
        UNROLL for (int k = 0; k < 4; ++k) sums[k] =
            add_product(sums[k], Real(a[i + k]), Real(b[i + k]));
    for (; i < count; ++i) sums[0] = add_product(sums[0], Real(a[i]), Real(b[i]));
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// Solves L D L' x = b. Only the first `count` entries of b and x are passed; the rest of b is 0.
KERNEL void execute(const SparseSolve op, Workspace work, const int* tables) {
    const Panels panels(tables + op.panels);
    Cell *x = work + op.scratch, *own = x + panels.size;
    for (Index j = 0; j < panels.size; ++j)
        x[j] = panels.node[j] < op.count ? Real(work[op.right_side + panels.node[j]]) : splat(0);
    for (Index k = 0; k < panels.count; ++k) {
        const Panel panel = panels[k];
        const Cell* column = work + op.factor + panel.cell;
        for (Index i = 0; i < panel.height; ++i) own[i] = x[panel.rows[i]];
        for (Index c = 0; c < panel.width; ++c, column += panel.height) {
            deduct(own + c + 1, column + c + 1, own[c], panel.height - c - 1);
            own[c] = Real(own[c]) * Real(column[c]);
        }
        for (Index i = 0; i < panel.height; ++i) x[panel.rows[i]] = own[i];
    }
    for (Index k = panels.count - 1; k >= 0; --k) {
        const Panel panel = panels[k];
        for (Index i = 0; i < panel.height; ++i) own[i] = x[panel.rows[i]];
        for (Index c = panel.width - 1; c >= 0; --c) {
            const Cell* below = work + op.factor + panel.cell + c * panel.height + c + 1;
            own[c] = Real(own[c]) - column_dot(below, own + c + 1, panel.height - c - 1);
            x[panel.first + c] = Real(own[c]);
        }
    }
    for (Index j = 0; j < panels.size; ++j)
        if (panels.node[j] < op.count) work[op.out + panels.node[j]] = x[j];
}
