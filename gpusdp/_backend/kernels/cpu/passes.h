// CPU loops over a batch's arrays, outside any program. NumPy is slow on such short rows.

INLINE unsigned long long bits_of(double value) {
    unsigned long long bits;
    __builtin_memcpy(&bits, &value, sizeof bits);
    return bits;
}

// Returns whether all the matrices are finite and exactly Hermitian. A difference is 0 only for
// equal, finite numbers, so one test covers both. WIDTH is 1 for real entries and 2 for complex.
template <int WIDTH> bool are_hermitian(const double* a, const double* end, long long m) {
    unsigned long long bits = 0;  // the OR of all the differences
    const auto compare = [&](const double* below, const double* above) INLINED {
        bits |= bits_of(below[0] - above[0]);
        if (WIDTH == 2) bits |= bits_of(below[1] + above[1]);
    };
    // Short rows are slow to loop over, so small matrices use a list of index pairs.
    std::vector<std::pair<int, int>> pairs;
    for (int i = 0; i < m && m <= 64; ++i)
        for (int j = 0; j <= i; ++j) pairs.emplace_back((i * m + j) * WIDTH, (j * m + i) * WIDTH);
    for (const long long size = m * m * WIDTH; a < end && !(bits << 1); a += size) {
        if (pairs.empty())
            for (long long i = 0; i < m; ++i)
                for (long long j = 0; j <= i; ++j)
                    compare(a + (i * m + j) * WIDTH, a + (j * m + i) * WIDTH);
        else
            for (long long k = 0; k < size; k += 8) __builtin_prefetch(a + size + 512 + k);
        for (const auto& [below, above] : pairs) compare(a + below, a + above);
    }
    return !(bits << 1);  // without the sign, since -0 is 0 too
}

// out = x a' + y b', where x and y have `rows` numbers, and a and b have `columns`.
INLINE void outer_sum(const double* x, const double* a, const double* y, const double* b,
                      double* out, long long rows, long long columns) {
    for (long long i = 0; i < rows; ++i, out += columns) {
        const double of_a = x[i], of_b = y[i];
        INDEPENDENT for (long long k = 0; k < columns; ++k) out[k] = of_a * a[k] + of_b * b[k];
    }
}
