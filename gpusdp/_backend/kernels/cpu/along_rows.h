// Kernels of the `single` build for real matrices too small for LAPACK to be fast. They vectorise
// along the rows. library.h calls them.

typedef lanes::Real Vector;
enum { WIDTH = lanes::LANES, VECTOR_ORDER = 64 };  // the largest order; it still fits the stack

INLINE Vector vector_at(const double* first) {
    Vector entries;
    __builtin_memcpy(&entries, first, sizeof entries);
    return entries;
}

INLINE double sum_of(Vector entries) {
    UNROLL for (int half = WIDTH / 2; half; half /= 2) UNROLL for (int k = 0; k < half; ++k)
        entries[k] += entries[k + half];
    return entries[0];
}

// `tridiagonalise` of operations/tridiagonal.h, on a copy with both triangles and padded rows.
KERNEL void tridiagonalise_by_rows(Matrix<Real> source, Cell* diagonal, Cell* coupling, Index m) {
    union Row {
        Vector vectors[VECTOR_ORDER / WIDTH];
        double entries[VECTOR_ORDER];
    } a[VECTOR_ORDER], w;
    for (Index i = 0; i < m; ++i) {
        a[i].vectors[(m - 1) / WIDTH] = Vector{};
        for (Index j = 0; j <= i; ++j) a[i].entries[j] = a[j].entries[i] = source(i, j);
    }
    Vector places;
    for (int k = 0; k < WIDTH; ++k) places[k] = k;
    for (Index r = m - 1; r > 0; --r) {
        Row& u = a[r];
        const Index last = (r - 1) / WIDTH;
        const auto is_before = places < lanes::splat(r - last * WIDTH);
        diagonal[r] = u.entries[r];
        u.vectors[last] = is_before ? u.vectors[last] : Vector{};
        Vector squares = {}, overlaps = {};
        for (Index v = 0; v <= last; ++v) squares += u.vectors[v] * u.vectors[v];
        const double square = coupling[r] = sum_of(squares), norm = root(square);
        if (r == 1 || !(square > 1e-200)) continue;
        const double pivot = u.entries[r - 1], beta = 1 / (square + norm * magnitude(pivot));
        u.entries[r - 1] = pivot < 0 ? pivot - norm : pivot + norm;
        for (Index v = 0; v <= last; ++v) {
            Vector even = r % 2 ? a[0].vectors[v] * u.entries[0] : Vector{}, odd = {};
            for (Index i = r % 2; i < r; i += 2)
                even += a[i].vectors[v] * u.entries[i],
                    odd += a[i + 1].vectors[v] * u.entries[i + 1];
            w.vectors[v] = even + odd;
            overlaps += w.vectors[v] * u.vectors[v];
        }
        const double overlap = sum_of(overlaps) * beta / 2;
        for (Index v = 0; v <= last; ++v)
            w.vectors[v] = (w.vectors[v] - u.vectors[v] * overlap) * beta;
        for (Index v = 0; v <= last; ++v) {
            const Vector along = u.vectors[v], image = w.vectors[v];
            for (Index i = 0; i < r; ++i)
                a[i].vectors[v] = a[i].vectors[v] - image * u.entries[i] - along * w.entries[i];
        }
    }
    diagonal[0] = a[0].entries[0], coupling[0] = 0;
}

// Adds row_i . row_j to the lower triangle of `out`, for a few long rows.
KERNEL void add_gram_by_rows(Matrix<Real> rows, Matrix<Real> out, Index count, Index length) {
    constexpr int TILE = WIDTH == 8 ? 4 : 3;  // as many sums as there are registers to spare
    for (Index top = 0; top < count; top += TILE)
        for (Index side = 0; side <= top; side += TILE) {
            const double *left[TILE], *right[TILE];
            UNROLL for (int i = 0; i < TILE; ++i) {
                left[i] = rows.at(least(top + i, count - 1), 0);
                right[i] = rows.at(least(side + i, count - 1), 0);
            }
            Vector sums[TILE][TILE] = {};
            for (Index k = 0; k + WIDTH <= length; k += WIDTH)
                UNROLL for (int i = 0; i < TILE; ++i) UNROLL for (int j = 0; j < TILE; ++j)
                    sums[i][j] += vector_at(left[i] + k) * vector_at(right[j] + k);
            double totals[TILE][TILE];
            UNROLL for (int i = 0; i < TILE; ++i) UNROLL for (int j = 0; j < TILE; ++j)
                totals[i][j] = sum_of(sums[i][j]);
            for (Index i = 0; i < least(TILE, count - top); ++i)
                for (Index j = 0; j < least(TILE, top + i + 1 - side); ++j) {
                    for (Index k = length - length % WIDTH; k < length; ++k)
                        totals[i][j] += left[i][k] * right[j][k];
                    out.add(top + i, side + j, totals[i][j]);
                }
        }
}
