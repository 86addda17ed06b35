// Rows of a real sparse Schur matrix, for the `single` build. Each vector element takes one piece
// (operations/sparse.h), so an entry of an earlier piece serves several rows in a few vector loads.
//
// A term v e' + e v' of a row's piece has four *images*: P v, P e, Q v and Q e. With a term
// w f' + f w' of an earlier piece it gives
//     (w'P v)(f'Q e) + (w'P e)(f'Q v) + (w'Q v)(f'P e) + (w'Q e)(f'P v).

// T is always Real. It is a parameter so that callers compile in builds that lack this class.
template <class Pattern, class T> class RowsTogether {
    enum { VECTORS = 2, ROWS = VECTORS * WIDTH };  // two keep the multipliers busy
    enum { P_V, P_E, Q_V, Q_E, IMAGES };           // image k goes with image IMAGES - 1 - k
    enum { LARGEST_WHOLE = 120 };                  // the order at which `whole` fills 1 MB

    union Numbers {  // one for each row
        Vector vectors[VECTORS];
        double of_row[ROWS];

        INLINE void add(const Numbers& a, double weight) {
            UNROLL for (int v = 0; v < VECTORS; ++v) vectors[v] += a.vectors[v] * weight;
        }
        INLINE void add_pairs(const Numbers* images, const Numbers* others) {
            UNROLL for (int k = 0; k < IMAGES; ++k) UNROLL for (int v = 0; v < VECTORS; ++v)
                vectors[v] += images[k].vectors[v] * others[IMAGES - 1 - k].vectors[v];
        }
    };

    const Pattern pattern;
    const double *const values, *p = nullptr, *q = nullptr;
    double* const result;
    Index first = 0, count = 0, pieces[ROWS];  // the block's first piece; the queued pieces
    std::vector<Numbers> images, whole, sums;  // per block row; per entry; per earlier piece
    std::vector<double> p_v, q_v;

    Index terms_of(Index piece) const {
        return pattern.piece_start[piece + 1] - pattern.piece_start[piece];
    }
    Index entries_through(Index piece) const {
        return pattern.first_entry(piece + 1) - pattern.first_entry(first);
    }

    // The costs are rough counts of the loads and stores for one row.
    double cost_by_terms(Index piece) const {
        return 4.0 * terms_of(piece) * entries_through(piece) / WIDTH;
    }
    double cost_by_whole(Index piece) const {
        const double m = pattern.order;
        if (m > LARGEST_WHOLE) return INFINITY;
        return (3 * m * m * terms_of(piece) + 2 * entries_through(piece)) / WIDTH;
    }

    double cost_of_images(Index piece) const {
        return 2.0 * IMAGES * pattern.order * terms_of(piece);
    }
    // The cost of `schur_row`: entry by entry, or through a whole product.
    double cost_alone(Index piece) const {
        const double m = pattern.order, terms = terms_of(piece), asked = entries_through(piece);
        return std::min(5 * terms * asked, m * m * (1 + terms / 3) + 2 * asked);
    }

    // Computes the images of term number `term` of each queued piece, or zeros if it has none.
    KERNEL void find_images(Index term) {
        const Pattern s = pattern;
        const Index m = s.order;
        double *of_p = p_v.data(), *of_q = q_v.data();
        for (Index row = 0; row < count; ++row) {
            const Index t = s.piece_start[pieces[row]] + least(term, terms_of(pieces[row]) - 1);
            const Index begin = s.term_start[t];
            const Index end = term < terms_of(pieces[row]) ? s.term_start[t + 1] : begin;
            INDEPENDENT for (Index i = 0; i < m; ++i) of_p[i] = of_q[i] = 0;
            for (Index e = begin; e < end; ++e) {
                const double value = values[e], *p_row = p + s.row[e] * m,
                             *q_row = q + s.row[e] * m;
                INDEPENDENT for (Index i = 0; i < m; ++i) {
                    of_p[i] += value * p_row[i];
                    of_q[i] += value * q_row[i];
                }
            }
            const double *p_e = p + s.column[begin] * m, *q_e = q + s.column[begin] * m;
            Numbers* own = images.data();
            for (Index i = 0; i < m; ++i, own += IMAGES) {
                own[P_V].of_row[row] = of_p[i], own[P_E].of_row[row] = p_e[i];
                own[Q_V].of_row[row] = of_q[i], own[Q_E].of_row[row] = q_e[i];
            }
        }
    }

    KERNEL void sum_by_terms(Index terms, Index last) {
        const Pattern s = pattern;
        const Numbers* found = images.data();
        const double* weights = values;
        for (Index term = 0; term < terms; ++term) {
            find_images(term);
            Numbers* sum = sums.data();
            for (Index i = first; i <= last; ++i, ++sum) {
                Numbers total = term ? *sum : Numbers{};
                for (Index t = s.piece_start[i]; t < s.piece_start[i + 1]; ++t) {
                    Numbers along[IMAGES] = {};
                    for (Index e = s.term_start[t]; e < s.term_start[t + 1]; ++e)
                        UNROLL for (int k = 0; k < IMAGES; ++k) along[k].add(
                            found[s.row[e] * IMAGES + k], weights[e]);
                    total.add_pairs(along, found + s.column[s.term_start[t]] * IMAGES);
                }
                *sum = total;
            }
        }
    }

    // Computes the sums from the lower triangle of P A Q + Q A P.
    KERNEL void sum_by_whole(Index terms, Index last) {
        const Pattern s = pattern;
        whole.resize(s.order * (s.order + 1) / 2);
        const Numbers *found = images.data(), *entries = whole.data();
        for (Index term = 0; term < terms; ++term) {
            find_images(term);
            Numbers* entry = whole.data();
            for (Index r = 0; r < s.order; ++r) {
                const Numbers* at = found + r * IMAGES;
                const Numbers own[] = {at[P_V], at[P_E], at[Q_V], at[Q_E]};
                for (Index c = 0; c <= r; ++c, ++entry) {
                    Numbers total = term ? *entry : Numbers{};
                    total.add_pairs(own, found + c * IMAGES);
                    *entry = total;
                }
            }
        }
        const auto add = [=, weights = values](Numbers& total, Index e) INLINED {
            const Index r = most(s.row[e], s.column[e]), c = least(s.row[e], s.column[e]);
            total.add(entries[(r * (r + 1) >> 1) + c], weights[e]);
        };
        for (Index i = first; i <= last; ++i) {
            Numbers even = {}, odd = {};
            Index e = s.first_entry(i), end = s.first_entry(i + 1);
            for (; e + 1 < end; e += 2) add(even, e), add(odd, e + 1);
            if (e < end) add(even, e);
            even.add(odd, 1);
            sums[i - first] = even;
        }
    }

    KERNEL void add_sums_to_rows() const {
        enum { BAND = 128 };  // earlier pieces per pass, so that their sums stay in the cache
        const int* variable = pattern.variable + first;
        const Numbers* found = sums.data();
        for (Index begin = 0; begin <= pieces[count - 1] - first; begin += BAND)
            for (Index row = 0; row < count; ++row) {
                const Index own = pieces[row] - first, end = least(begin + BAND, own);
                double* out = result + variable[own] * pattern.n;
                for (Index i = begin; i < end; ++i) out[variable[i]] += found[i].of_row[row];
                if (!begin) out[variable[own]] += found[own].of_row[row] / 2;
            }
    }

public:
    RowsTogether(const Pattern& pattern, const double* values, double* result)
        : pattern(pattern), values(values), result(result) {}

    void begin_block(Index first_piece, const double* own_p, const double* own_q) {
        first = first_piece, p = own_p, q = own_q;
    }

    // Queues the piece, or returns false to leave it to `schur_row`. Those left have many terms
    // (`schur_row` detects rank one), or come too early in the block for their images to pay off.
    bool takes(Index piece) {
        if (piece - first < ROWS || terms_of(piece) > 4 + pattern.order / 8) return false;
        const double of_sums = std::min(cost_by_terms(piece), cost_by_whole(piece));
        if (of_sums + cost_of_images(piece) > cost_alone(piece)) return false;
        pieces[count++] = piece;
        if (count == ROWS) finish();
        return true;
    }

    // Adds the rows of the queued pieces to the result.
    void finish() {
        if (!count) return;
        const Index last = pieces[count - 1], m = pattern.order;
        Index terms = 0;
        for (Index row = 0; row < count; ++row) terms = most(terms, terms_of(pieces[row]));
        images.resize(IMAGES * m), p_v.resize(m), q_v.resize(m);
        sums.resize(most(sums.size(), last + 1 - first));
        if (cost_by_whole(last) < cost_by_terms(last)) sum_by_whole(terms, last);
        else sum_by_terms(terms, last);
        add_sums_to_rows();
        count = 0;
    }
};
