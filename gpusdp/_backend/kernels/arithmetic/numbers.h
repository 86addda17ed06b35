// Real and complex numbers, strided matrix views and copy loops, for every build.
//
// The kernels (see kernels.h) include nothing. Each build first defines its *lane*, the number type
// that they run on: Real (one number per problem), Cell (a Real in memory), Index, splat
// (broadcast), root, logarithm, any_lane, the tile sizes, the fixed orders, MOST_GROUPS, and the
// macros at the top of cpu/module.cpp. It then adds double.h or double_double.h. The
// problems that share one Real are a *lane group*. In comments, a' is the adjoint.

INLINE Real not_a_number() { return splat(QUIET_NAN); }
INLINE Real infinity() { return splat(INFINITE_DOUBLE); }
INLINE Real magnitude(Real a) { return choose(a < splat(0), -a, a); }
// Both propagate NaN, so that a failed problem stays marked.
INLINE Real larger(Real a, Real b) { return choose((a > b) | (a != a), a, b); }
INLINE Real smaller(Real a, Real b) { return choose((a < b) | (a != a), a, b); }
INLINE Index least(Index a, Index b) { return a < b ? a : b; }
INLINE Index most(Index a, Index b) { return a > b ? a : b; }

typedef Cell* Workspace;  // work + operand is the address of that array
typedef decltype((splat(0) < splat(0)) & (splat(0) < splat(0))) Mask;

struct Complex {
    Real re, im;
};

INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator-(Complex a) { return {-a.re, -a.im}; }
INLINE Complex operator*(Complex a, Real b) { return {a.re * b, a.im * b}; }
INLINE Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

INLINE Real conjugate(Real a) { return a; }
INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }
INLINE Real real_part(Real a) { return a; }
INLINE Real real_part(Complex a) { return a.re; }
// Re(conj(a) b)
INLINE Real inner(Real a, Real b) { return a * b; }
INLINE Real inner(Complex a, Complex b) { return a.re * b.re + a.im * b.im; }
INLINE Real entry_size(Real a) { return magnitude(a); }
INLINE Real entry_size(Complex a) { return magnitude(a.re) + magnitude(a.im); }
INLINE auto is_nonzero(Real a) { return a != splat(0); }
INLINE Mask is_nonzero(Complex a) { return is_nonzero(a.re) | is_nonzero(a.im); }
INLINE Complex choose(Mask mask, Complex a, Complex b) {
    return {choose(mask, a.re, b.re), choose(mask, a.im, b.im)};
}
INLINE Complex add_product(Complex sum, Complex a, Complex b) {
    return {add_product(add_product(sum.re, a.re, b.re), -a.im, b.im),
            add_product(add_product(sum.im, a.re, b.im), a.im, b.re)};
}

// sum + inner(a, b)
INLINE Real add_inner(Real sum, Real a, Real b) { return add_product(sum, a, b); }
INLINE Real add_inner(Real sum, Complex a, Complex b) {
    return add_product(add_product(sum, a.re, b.re), a.im, b.im);
}

INLINE void store(Cell* cell, Real value) { cell[0] = value; }
INLINE void store(Cell* cell, Complex value) {
    cell[0] = value.re;
    cell[1] = value.im;
}

// What differs between real and complex entries: size in cells, tile sizes and loading.
template <class T> struct Field;

template <> struct Field<Real> {
    enum { cells = 1, tile_rows = REAL_TILE_ROWS, tile_columns = REAL_TILE_COLUMNS };
    enum {
        fixed_order = REAL_FIXED_ORDER,
        square_tile = REAL_FIXED_ORDER > 0 ? REAL_TILE_COLUMNS : 0
    };
    static INLINE Real load(const Cell* cell, double = 1) { return cell[0]; }
    static INLINE Real from(Real value) { return value; }
};

template <> struct Field<Complex> {
    enum { cells = 2, tile_rows = COMPLEX_TILE, tile_columns = COMPLEX_TILE };
    enum {
        fixed_order = COMPLEX_FIXED_ORDER,
        square_tile = COMPLEX_FIXED_ORDER > 0 ? COMPLEX_TILE : 0
    };
    static INLINE Complex load(const Cell* cell, double sign = 1) {
        return {cell[0], Real(cell[1]) * splat(sign)};
    }
    static INLINE Complex from(Real value) { return {value, splat(0)}; }
};

template <class T> INLINE T number(double value) { return Field<T>::from(splat(value)); }

template <class T> struct Matrix {
    Cell* first;
    Index row_step, column_step;  // in cells
    double sign;                  // -1 conjugates every entry that is read

    INLINE Cell* at(Index i, Index j) const { return first + i * row_step + j * column_step; }
    INLINE T operator()(Index i, Index j) const { return Field<T>::load(at(i, j), sign); }
    INLINE void set(Index i, Index j, T value) const { store(at(i, j), value); }
    INLINE void add(Index i, Index j, T value) const { set(i, j, (*this)(i, j) + value); }
    INLINE Matrix from(Index i, Index j) const { return {at(i, j), row_step, column_step, sign}; }
    // Like `from`, but stops the compiler from redoing this offset in every later address.
    INLINE Matrix anchored(Index i, Index j) const {
        return {opaque(at(i, j)), row_step, column_step, sign};
    }
    INLINE Matrix adjoint() const { return {first, column_step, row_step, -sign}; }
};

template <class T> INLINE Matrix<T> row_major(Cell* first, Index columns) {
    return {first, columns * Field<T>::cells, Field<T>::cells, 1};
}

template <class T> INLINE Matrix<T> strided(Cell* first, Step row, Step column, Step sign) {
    return {first, row, column, double(sign)};
}

// Matrix number `index` of a contiguous stack of square matrices.
template <class T> INLINE Matrix<T> member(Cell* stack, Index index, Index order) {
    return row_major<T>(stack + index * order * order * Field<T>::cells, order);
}

// The cells of a packed matrix (operations/dense.h), and the offset of its entry (i, j), i > j.
template <class T> INLINE Index packed_size(Index m) {
    return m + m * (m - 1) / 2 * Field<T>::cells;
}

template <class T> INLINE Index packed_place(Index i, Index j, Index m) {
    return m + ((i * (i - 1) >> 1) + j) * Field<T>::cells;
}

// out[k] = get(k)
template <class Get> INLINE void fill(Cell* out, Index count, Get get) {
    for (Index k = 0; k < count; ++k) out[k] = get(k);
}

INLINE void clear(Cell* cells, Index count) {
    for (Index i = 0; i < count; ++i) cells[i] = splat(0);
}

INLINE void copy(const Cell* source, Cell* target, Index count) {
#ifndef __CUDACC__  // NVRTC has no memmove, and looks the name up even in a discarded branch
    constexpr Index WORTH_A_CALL = 64;
    if constexpr (sizeof(Cell) == sizeof(double))
        if (count > WORTH_A_CALL)
            return (void)__builtin_memmove(target, source, count * sizeof(Cell));
#endif
    fill(target, count, [&](Index k) INLINED { return Real(source[k]); });
}

// Flags of `product`. Triangular operands store their zeros, so their flags only save work.
enum ProductFlag {
    LEFT_LOWER = 1,
    LEFT_UPPER = 2,
    RIGHT_LOWER = 4,
    RIGHT_UPPER = 8,
    ONLY_LOWER = 16,  // entries above the diagonal of the result are left undefined
    ACCUMULATE = 32,
    DEDUCT = 64,
};
