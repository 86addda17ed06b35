// Calls to SciPy's BLAS and LAPACK, for the `single` build. Each library_* function returns false
// if it leaves the job to the caller. BLAS is column-major, so it sees our matrices transposed.

enum { HAS_LIBRARY = 1, GRAM_SLICE = 1 << 30 };

// In the order of ROUTINES in _backend/numpy/backend.py. A complex routine follows its real one.
// clang-format off
enum Routine {
    GEMM = 0, TRMM = 2, TRSM = 4, SYRK = 6, POTRF = 8, TRTRI = 10, TRMV = 12, SYMV = 14, SYTRD = 16,
    GEMV = 18, TRSV, SYEVD, HEEVD, STEV, ROUTINE_COUNT,
};
// clang-format on
void* routines[ROUTINE_COUNT];

template <class A> const A* address(const A& value) { return &value; }
template <class A> A* address(A* pointer) { return pointer; }

// Fortran takes every argument by address.
template <class T = Real, class... A> void call(Routine routine, A... arguments) {
    typedef void (*Function)(decltype(static_cast<const void*>(address(arguments)))...);
    reinterpret_cast<Function>(routines[routine + Field<T>::cells - 1])(address(arguments)...);
}

template <class T> int leading(Matrix<T> a) { return int(a.row_step / Field<T>::cells); }

// How BLAS addresses a matrix: its transpose flag and leading dimension.
struct Operand {
    char flag;  // 0 if BLAS cannot address the matrix
    int leading;
};

template <class T> Operand operand(Matrix<T> a, Index rows, Index columns) {
    const Index cells = Field<T>::cells;
    const bool conjugated = cells == 2 && a.sign < 0;
    if (!conjugated && (columns == 1 || a.column_step == cells) &&
        (rows == 1 || a.row_step >= columns * cells))
        return {'N', int(most(a.row_step / cells, columns))};
    if ((rows == 1 || a.row_step == cells) && (columns == 1 || a.column_step >= rows * cells))
        return {conjugated ? 'C' : 'T', int(most(a.column_step / cells, rows))};
    return {0, 0};
}

enum { SPARSE_SHARE = 12 };  // a factor is sparse if at most 1 entry in this many is nonzero

template <int COUNT> INLINE bool are_zero(const Cell* cells) {
    unsigned long long bits[COUNT], any = 0;
    __builtin_memcpy(bits, cells, sizeof bits);
    UNROLL for (int k = 0; k < COUNT; ++k) any |= bits[k];
    return !(any << 1);  // without the sign, since -0 is 0 too
}

// Adds a(0, r) times row r of b to `target`, for each r in `rows`.
template <int COUNT, class T>
INLINE void add_rows(Matrix<T> a, Matrix<T> b, const int* rows, T* target, Index columns) {
    T factors[COUNT];
    const T* sources[COUNT];
    for (int k = 0; k < COUNT; ++k)
        factors[k] = a(0, rows[k]), sources[k] = reinterpret_cast<const T*>(b.at(rows[k], 0));
    INDEPENDENT for (Index j = 0; j < columns; ++j) {
        T sum = target[j];
        UNROLL for (int k = 0; k < COUNT; ++k) sum = add_product(sum, factors[k], sources[k][j]);
        target[j] = sum;
    }
}

// out = a b, skipping the zeros of `a`. Returns false if `a` is not sparse enough. It serves slacks
// and their search directions, which are as sparse as the data.
template <class T>
bool sparse_product(Matrix<T> a, Matrix<T> b, Matrix<T> out, Index rows, Index columns,
                    Index depth) {
    enum { RUN = 8 };  // entries that are tested for zero together
    if (a.column_step != Field<T>::cells) return false;
    std::vector<int> places, starts(1);  // of the nonzeros, row by row
    for (Index i = 0; i < rows; ++i) {
        const T* row = reinterpret_cast<const T*>(a.at(i, 0));
        for (Index first = 0; first < depth; first += RUN) {
            if (first + RUN <= depth && are_zero<RUN * Field<T>::cells>(a.at(i, first))) continue;
            for (Index k = first; k < least(depth, first + RUN); ++k)
                if (entry_size(row[k]) != 0) places.push_back(k);
        }
        if (Index(places.size()) > rows * depth / SPARSE_SHARE) return false;
        starts.push_back(places.size());
    }
    in_ranges(rows * columns > THREADED_PASS, rows, [&](Index first, Index count) {
        for (Index i = first; i < first + count; ++i) {
            T* target = reinterpret_cast<T*>(out.at(i, 0));
            const int *next = places.data() + starts[i], *end = places.data() + starts[i + 1];
            clear(out.at(i, 0), columns * Field<T>::cells);
            for (; next + 4 <= end; next += 4) add_rows<4>(a.from(i, 0), b, next, target, columns);
            for (; next < end; ++next) add_rows<1>(a.from(i, 0), b, next, target, columns);
        }
    });
    return true;
}

// Calls TRMM or TRSM on the m by n matrix `out`. `on_left` is the triangle's side in our row-major
// view. The other arguments are as BLAS takes them.
template <class T>
void by_triangle(Routine routine, bool on_left, char half, char flag, T alpha, const Cell* triangle,
                 int step, Matrix<T> out, int m, int n) {
    const bool large = 0.5 * m * n * (on_left ? m : n) > THREADED_PRODUCT;
    in_ranges(large, on_left ? n : m, [&](int first, int count) {
        call<T>(routine, on_left ? 'R' : 'L', half, flag, 'N', on_left ? count : n,
                on_left ? m : count, alpha, triangle, step,
                on_left ? out.at(0, first) : out.at(first, 0), leading(out));
    });
}

// The lower triangle of out = alpha a a' + beta out, for an m by k matrix a. It works in bands of
// rows: of equal area for the threads or, if a is upper triangular, thin ones that skip its zeros.
template <class T>
void add_gram_in_bands(Matrix<T> a, Matrix<T> out, int m, int k, double alpha, double beta,
                       bool is_upper) {
    enum { TRIANGLE_BAND = 64 };  // rows; thinner ones are slow in BLAS
    const Operand left = operand(a, m, k), right = operand(a.adjoint(), k, m);
    const bool large = 0.5 * m * m * k > THREADED_PRODUCT;
    const Index bands = is_upper ? most(1, m / TRIANGLE_BAND) : threads_for(large);
    const auto edge = [&](Index band) {
        const double share = double(band) / bands;
        return band < bands ? int(m * (is_upper ? share : root(share))) / 4 * 4 : m;
    };
    in_parts(large, bands, [&](Index band) {
        const int top = edge(band), rows = edge(band + 1) - top,
                  zeros = is_upper ? least(top, k) : 0;
        call<T>(SYRK, 'U', right.flag, rows, k - zeros, alpha, a.at(top, zeros), right.leading,
                beta, out.at(top, top), leading(out));
        if (top)
            call<T>(GEMM, right.flag, left.flag, top, rows, k - zeros, number<T>(alpha),
                    a.at(0, zeros), right.leading, a.at(top, zeros), left.leading, number<T>(beta),
                    out.at(top, 0), leading(out));
    });
}

template <class T>
bool library_product(Matrix<T> a, Matrix<T> b, Matrix<T> out, Index rows, Index columns,
                     Index depth, int flags) {
    if (rows * columns * depth < 200 || !routines[GEMM]) return false;
    const Operand left = operand(a, rows, depth), right = operand(b, depth, columns);
    if (!left.flag || !right.flag) return false;
    const int m = rows, n = columns, k = depth, target = leading(out);
    const bool fresh = !(flags & (ACCUMULATE | DEDUCT)), large = least(m, least(n, k)) >= 48;
    if constexpr (Field<T>::cells == 1)
        if (flags == (ONLY_LOWER | ACCUMULATE) && a.first == b.first && left.flag == 'N' &&
            n < 24 && k >= 256)
            return add_gram_by_rows(a, out, n, k), true;
    const T alpha = number<T>(flags & DEDUCT ? -1 : 1), beta = number<T>(!fresh);
    if (large && !flags && left.flag == 'N' && right.flag == 'N' &&
        sparse_product(a, b, out, m, n, k))
        return true;
    if (Field<T>::cells == 1 && (m == 1 || (n == 1 && target == 1))) {
        const Operand matrix = m == 1 ? right : left;
        const int wide = m == 1 ? n : k, tall = m == 1 ? k : m,
                  step = m == 1 ? a.column_step : b.row_step;
        const bool plain = matrix.flag == 'N';
        call(GEMV, plain == (m == 1) ? 'N' : 'T', plain ? wide : tall, plain ? tall : wide, alpha,
             m == 1 ? b.first : a.first, matrix.leading, m == 1 ? a.first : b.first,
             step ? step : 1, beta, out.first, 1);
    } else if (flags & ONLY_LOWER && a.first == b.first && m == n && n >= 24 &&
               (left.flag == 'N') != (right.flag == 'N')) {
        add_gram_in_bands(a, out, m, k, real_part(alpha), real_part(beta), flags & LEFT_UPPER);
    } else if (large && fresh && flags & (LEFT_LOWER | RIGHT_LOWER | RIGHT_UPPER)) {
        const bool on_left = flags & LEFT_LOWER;
        const Operand triangle = on_left ? left : right;
        for (Index i = 0; i < m; ++i)
            for (Index j = 0; j < n; ++j) out.set(i, j, on_left ? b(i, j) : a(i, j));
        const bool stored_lower = (on_left || flags & RIGHT_LOWER) == (triangle.flag == 'N');
        by_triangle(TRMM, on_left, stored_lower ? 'U' : 'L', triangle.flag, alpha,
                    on_left ? a.first : b.first, triangle.leading, out, m, n);
    } else {
        const bool is_tall = m >= n;
        in_ranges(1.0 * m * n * k > THREADED_PRODUCT, most(m, n), [&](int first, int count) {
            const Index i = is_tall ? first : 0, j = first - i;
            call<T>(GEMM, right.flag, left.flag, is_tall ? n : count, is_tall ? count : m, k, alpha,
                    b.at(0, j), right.leading, a.at(i, 0), left.leading, beta, out.at(i, j),
                    target);
        });
    }
    return true;
}

// `add_adjoint` for real matrices, by small squares that are transposed in registers.
template <class T> bool library_add_adjoint(Matrix<T> a, Matrix<T> out, Index m, double scale) {
    enum { SIDE = 4, BAND = 32, AHEAD = 16 };  // a band's columns stay in the cache
    if (Field<T>::cells == 2 || m < 2 * SIDE || a.column_step != 1) return false;
    typedef double Row __attribute__((vector_size(SIDE * sizeof(double)), aligned(8), may_alias));
    const auto row = [](const Matrix<T>& of, Index i, Index j) -> Row& {
        return *reinterpret_cast<Row*>(of.at(i, j));
    };
    const auto square = [&](Index i, Index j) INLINED {
        Row sums[SIDE];
        UNROLL for (int k = 0; k < SIDE; ++k) {
            const Row across = {*a.at(j, i + k), *a.at(j + 1, i + k), *a.at(j + 2, i + k),
                                *a.at(j + 3, i + k)};
            sums[k] = (row(a, i + k, j) + across) * scale;
        }
        UNROLL for (int k = 0; k < SIDE; ++k) {
            row(out, i + k, j) = sums[k];
            row(out, j + k, i) = Row{sums[0][k], sums[1][k], sums[2][k], sums[3][k]};
        }
    };
    const Index whole = m / SIDE * SIDE;
    in_parts(m * m > THREADED_PASS, (whole + BAND - 1) / BAND, [&](Index band) {
        const Index top = band * BAND, bottom = least(whole, top + BAND);
        for (Index j = 0; j < bottom; j += SIDE)
            for (Index i = most(top, j); i < bottom; i += SIDE) {
                // Hardware prefetching misses such short runs of a large matrix's rows.
                UNROLL for (int k = 0; k < SIDE; ++k) __builtin_prefetch(a.at(j + AHEAD + k, i));
                UNROLL for (int k = 0; k < SIDE; ++k) __builtin_prefetch(a.at(i + k, j + AHEAD));
                square(i, j);
            }
    });
    for (Index i = whole; i < m; ++i)
        for (Index j = 0; j <= i; ++j)
            *out.at(i, j) = *out.at(j, i) = (*a.at(i, j) + *a.at(j, i)) * scale;
    return true;
}

// The next three functions recurse by halves, because OpenBLAS's own factorisation and inverse are
// far slower than its products. This one replaces `rows` by rows lower'^-1.
template <class T> void solve_by_halves(Matrix<T> lower, int m, Matrix<T> rows, int count) {
    const int half = m / 16 * 8, step = leading(lower);
    if (m <= 32)
        return by_triangle(TRSM, false, 'U', 'C', number<T>(1), lower.first, step, rows, count, m);
    solve_by_halves(lower, half, rows, count);
    call<T>(GEMM, 'C', 'N', m - half, count, half, number<T>(-1), lower.at(half, 0), step,
            rows.first, step, number<T>(1), rows.at(0, half), step);
    solve_by_halves(lower.from(half, half), m - half, rows.from(0, half), count);
}

template <class T> bool factor_by_halves(Matrix<T> a, int m) {
    int half = m / 16 * 8, failure = 0, step = leading(a);
    if (m <= 48) return call<T>(POTRF, 'U', m, a.first, step, &failure), !failure;
    if (!factor_by_halves(a, half)) return false;
    in_ranges(0.5 * half * half * half > THREADED_PRODUCT, m - half, [&](int first, int count) {
        solve_by_halves(a, half, a.from(half + first, 0), count);
    });
    add_gram_in_bands(a.from(half, 0), a.from(half, half), m - half, half, -1.0, 1.0, false);
    return factor_by_halves(a.from(half, half), m - half);
}

template <class T> void invert_by_halves(Matrix<T> a, int m) {
    int half = m / 16 * 8, failure = 0, step = leading(a);
    if (m <= 32) return call<T>(TRTRI, 'U', 'N', m, a.first, step, &failure);
    // Two threads take a half each. More threads do better by sharing each half's products.
    const bool large = 1.0 * half * half * half > THREADED_PRODUCT;
    in_parts(threads_for(large) == 2, 2, [&](Index part) {
        invert_by_halves(part ? a.from(half, half) : a, part ? m - half : half);
    });
    const Matrix<T> corner = a.from(half, 0);
    by_triangle(TRMM, false, 'U', 'N', number<T>(-1), a.first, step, corner, m - half, half);
    by_triangle(TRMM, true, 'U', 'N', number<T>(1), a.at(half, half), step, corner, m - half, half);
}

template <class T> bool library_cholesky(Matrix<T> a, Index m) {
    if (m < 24 || !routines[POTRF]) return false;
    if (!factor_by_halves(a, m) || !std::isfinite(real_part(a(m - 1, m - 1))))
        a.set(m - 1, m - 1, Field<T>::from(not_a_number()));
    return true;
}

template <class T> bool library_invert_lower(Matrix<T> lower, Matrix<T> out, Index m) {
    if (m < 40 || !routines[TRTRI]) return false;
    std::copy(lower.first, lower.at(m, 0), out.first);
    invert_by_halves(out, m);
    return true;
}

bool library_solve_cholesky(Matrix<Real> lower, const Cell* b, Cell* x, Index m) {
    if (m < 24 || !routines[TRSV]) return false;
    std::copy(b, b + m, x);
    for (char flag : {'T', 'N'}) call(TRSV, 'U', flag, 'N', int(m), lower.first, int(m), x, 1);
    return true;
}

template <class T>
bool library_tridiagonalise(Matrix<T> a, Cell* diagonal, Cell* coupling, Index m) {
    if constexpr (Field<T>::cells == 1)
        if (10 <= m && m <= VECTOR_ORDER)
            return tridiagonalise_by_rows(a, diagonal, coupling, m), true;
    if (m < 24 || !routines[SYTRD]) return false;
    std::vector<T> work(33 * m);
    int failure, order = m;
    call<T>(SYTRD, 'U', order, a.first, order, diagonal, coupling + 1, &work[32 * m], work.data(),
            32 * order, &failure);
    coupling[0] = 0;
    for (Index i = 1; i < m; ++i) coupling[i] *= coupling[i];
    return true;
}

// `a` is Hermitian and is destroyed.
template <class T> bool library_diagonalise(Matrix<T> a, Cell* values, Matrix<T> vectors, Index m) {
    if (m < 12 || !routines[SYEVD] || !std::isfinite(real_part(a(0, 0)))) return false;
    int failure, order = m, size = 1 + 6 * m + 2 * m * m, integers = 3 + 5 * m;
    std::vector<double> work(3 * size_t(size));
    std::vector<int> integer_work(integers);
    if (Field<T>::cells == 1)
        call(SYEVD, 'V', 'U', order, a.first, order, values, work.data(), size, integer_work.data(),
             integers, &failure);
    else
        call(HEEVD, 'V', 'U', order, a.first, order, values, work.data(), size,
             &work[2 * size_t(size)], size, integer_work.data(), integers, &failure);
    for (Index i = 0; i < m; ++i)
        for (Index j = 0; j < m; ++j) vectors.set(i, j, a.adjoint()(i, j));
    if (failure) values[0] = not_a_number();
    return true;
}

// Estimates the smallest eigenvalue of lower a lower' by the lowest Ritz value less its error
// bound, as _backend/portable/lanczos.py does.
template <class T> Real lanczos_lowest(Matrix<T> lower, Matrix<T> a, int m) {
    const int most_steps = 32;
    std::vector<T> basis((most_steps + 2) * size_t(m));
    double diagonal[most_steps], coupling[most_steps], estimate = 0, square = 0;
    for (int i = 0; i < m; ++i) {
        basis[i] = number<T>(std::sin(1.0 + i * (i + 0.5)));
        square += inner(basis[i], basis[i]);
    }
    for (int step = 1; step <= most_steps; ++step) {
        T *current = &basis[(step - 1) * size_t(m)], *image = current + m, *half = image + m;
        for (int i = 0; i < m; ++i) half[i] = current[i] = current[i] * (1 / root(square));
        call<T>(TRMV, 'U', 'N', 'N', m, lower.first, m, half, 1);
        call<T>(SYMV, 'U', m, number<T>(1), a.first, m, half, 1, number<T>(0), image, 1);
        call<T>(TRMV, 'U', 'C', 'N', m, lower.first, m, image, 1);
        diagonal[step - 1] = square = 0;
        for (int i = 0; i < m; ++i) diagonal[step - 1] += inner(current[i], image[i]);
        for (const T* known = current; known >= basis.data(); known -= m) {
            T overlap = number<T>(0);
            for (int i = 0; i < m; ++i)
                overlap = add_product(overlap, conjugate(known[i]), image[i]);
            for (int i = 0; i < m; ++i) image[i] = image[i] - overlap * known[i];
            if (known == basis.data()) break;
        }
        for (int i = 0; i < m; ++i) square += inner(image[i], image[i]);
        if (!std::isfinite(square)) return not_a_number();
        coupling[step - 1] = root(square);
        const bool exhausted = coupling[step - 1] <= 1e-8 * magnitude(diagonal[step - 1]);
        if (!exhausted && (step < 8 || step % 4)) continue;
        double values[most_steps], off[most_steps], vectors[most_steps * most_steps],
            work[2 * most_steps];
        int failure;
        std::copy(diagonal, diagonal + step, values);
        std::copy(coupling, coupling + step, off);
        call(STEV, 'V', step, values, off, vectors, step, work, &failure);
        const double error = magnitude(vectors[step - 1]) * coupling[step - 1];
        estimate = values[0] - error;
        if (exhausted || error <= 5e-3 * larger(-values[0], 1.0)) break;
    }
    return estimate;
}

enum { LANCZOS_ORDER = 64 };  // from this order, Lanczos or Cholesky beats finding eigenvalues

// Lowers `lowest` to the Lanczos estimate of each matrix in one or two stacks, in parallel.
template <class T>
bool library_relative_lowest(const Matrix<T> (&stacks)[2], const Matrix<T> (&lowers)[2],
                             Index sides, Index count, Index m, Real& lowest) {
    if (m < LANCZOS_ORDER || !routines[SYMV]) return false;
    std::vector<double> estimates(sides * count);
    in_parts(true, sides * count, [&](Index k) {
        const auto own = [&](const Matrix<T>* of) { return of[k % sides].from(k / sides * m, 0); };
        estimates[k] = lanczos_lowest(own(lowers), own(stacks), m);
    });
    for (double estimate : estimates) lowest = smaller(lowest, estimate);
    return true;
}

template <class T> bool library_is_definite(Matrix<T> a, Matrix<T> spare, Index m) {
    if (m < LANCZOS_ORDER || !routines[POTRF]) return false;
    std::copy(a.first, a.at(m, 0), spare.first);
    return factor_by_halves(spare, m) && std::isfinite(real_part(spare(m - 1, m - 1)));
}

// A dot product with four vector accumulators, so that no addition waits for the last.
bool library_dot(const Cell* a, const Cell* b, Index count, Cell* out) {
    enum { STEP = 4 * WIDTH, PIECE = 1 << 14 };  // fixed, so the thread count alters no sum
    if (count < 8 * STEP) return false;
    std::vector<double> sums((count + PIECE - 1) / PIECE);
    in_parts(count > THREADED_PASS, sums.size(), [&](Index piece) {
        const Index end = least(count, (piece + 1) * PIECE);
        Vector own[4] = {};
        Index k = piece * PIECE;
        for (; k + STEP <= end; k += STEP)
            UNROLL for (int v = 0; v < 4; ++v) own[v] +=
                vector_at(a + k + v * WIDTH) * vector_at(b + k + v * WIDTH);
        for (; k < end; ++k) own[0][0] += a[k] * b[k];
        sums[piece] = sum_of((own[0] + own[1]) + (own[2] + own[3]));
    });
    *out = 0;
    for (double sum : sums) *out += sum;
    return true;
}
