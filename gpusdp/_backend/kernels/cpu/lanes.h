// The lane of the CPU's SIMD builds: one problem per element of the widest vector available.

#if defined(__AVX512F__)
enum { LANES = 8, REAL_TILE_ROWS = 5, REAL_TILE_COLUMNS = 5, COMPLEX_TILE = 3 };
#elif defined(__AVX2__)
enum { LANES = 4, REAL_TILE_ROWS = 4, REAL_TILE_COLUMNS = 3, COMPLEX_TILE = 2 };
#elif defined(__aarch64__)
enum { LANES = 2, REAL_TILE_ROWS = 4, REAL_TILE_COLUMNS = 4, COMPLEX_TILE = 2 };
#else
enum { LANES = 2, REAL_TILE_ROWS = 3, REAL_TILE_COLUMNS = 3, COMPLEX_TILE = 2 };
#endif

enum { MOST_GROUPS = 4 };

// x86 processors without AVX2 are too rare to justify compiling the fixed-order kernels.
#if defined(__AVX2__) || !defined(__x86_64__)
enum { REAL_FIXED_ORDER = 6, COMPLEX_FIXED_ORDER = 4 };
#else
enum { REAL_FIXED_ORDER = 0, COMPLEX_FIXED_ORDER = 0 };
#endif

typedef double Real __attribute__((vector_size(8 * LANES)));
typedef Real Cell;
typedef long long Index;

INLINE Real splat(double value) { return value - Real{}; }

INLINE Real logarithm(Real a) {
    for (int lane = 0; lane < LANES; ++lane) a[lane] = __builtin_log(a[lane]);
    return a;
}

#if defined(__AVX512F__)
INLINE Real root(Real a) { return _mm512_maskz_sqrt_pd(0xFF, a); }
INLINE Real fused(Real a, Real b, Real c) { return _mm512_fmadd_pd(a, b, c); }
template <class Mask> INLINE bool any_lane(Mask m) {
    return _mm512_test_epi64_mask(__m512i(m), __m512i(m));
}
#elif defined(__AVX2__)
INLINE Real root(Real a) { return _mm256_sqrt_pd(a); }
INLINE Real fused(Real a, Real b, Real c) { return _mm256_fmadd_pd(a, b, c); }
template <class Mask> INLINE bool any_lane(Mask m) { return _mm256_movemask_pd(__m256d(m)); }
#else
INLINE Real root(Real a) { return Real{__builtin_sqrt(a[0]), __builtin_sqrt(a[1])}; }
INLINE Real fused(Real a, Real b, Real c) {
    return Real{__builtin_fma(a[0], b[0], c[0]), __builtin_fma(a[1], b[1], c[1])};
}
template <class Mask> INLINE bool any_lane(Mask m) { return m[0] | m[1]; }
#endif

// Lanes past the end of the batch repeat its last problem, and so write what that one writes.
struct Port {
    const Argument* arguments;
    long long problems[LANES];

    Port() = default;
    Port(const Argument* arguments, long long first, long long count) : arguments(arguments) {
        for (int lane = 0; lane < LANES; ++lane)
            problems[lane] = first + lane < count ? first + lane : count - 1;
    }

    struct Rows {
        double* row[LANES];
        INLINE Real read(Index k) const {
            Real value = {};
            UNROLL for (int lane = 0; lane < LANES; ++lane) value[lane] = row[lane][k];
            return value;
        }
        // Many short rows defeat the processor's own prefetching.
        INLINE void expect(Index count) const {
            for (int lane = 0; lane < LANES; ++lane)
                for (Index k = 0; k < count; k += 8) __builtin_prefetch(row[lane] + k, 0, 2);
        }
        INLINE void write(Index k, Real value) const {
            UNROLL for (int lane = 0; lane < LANES; ++lane) row[lane][k] = value[lane];
        }
    };

    INLINE Rows open(int index) const {
        Rows rows;
        for (int lane = 0; lane < LANES; ++lane)
            rows.row[lane] = arguments[index].first + problems[lane] * arguments[index].step;
        return rows;
    }
};
