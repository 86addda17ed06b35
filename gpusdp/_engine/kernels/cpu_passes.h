// Passes over a batch's arrays outside any program, for which NumPy finds the rows too short.

INLINE unsigned long long bits_of(double value) {
    unsigned long long bits;
    __builtin_memcpy(&bits, &value, sizeof bits);
    return bits;
}

// Whether all the matrices are finite and equal their adjoint. A difference is 0 only for equal,
// finite numbers, so one test covers both.
template <int WIDTH> bool are_hermitian(const double* a, const double* end, long long m) {
    unsigned long long bits = 0;  // of all the differences
    const auto compare = [&](const double* below, const double* above) INLINED {
        bits |= bits_of(below[0] - above[0]);
        if (WIDTH == 2) bits |= bits_of(below[1] + above[1]);
    };
    // Short rows are slow to loop over, so small matrices go by a list of their pairs.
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
