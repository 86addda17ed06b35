// The lane of the CPU builds that solve one problem at a time: a Real is a plain double.

enum { REAL_TILE_ROWS = 3, REAL_TILE_COLUMNS = 3, COMPLEX_TILE = 2 };
enum { REAL_FIXED_ORDER = 0, COMPLEX_FIXED_ORDER = 0, MOST_GROUPS = 1 };

typedef double Real;
typedef double Cell;
typedef long long Index;

INLINE Real splat(double value) { return value; }
INLINE Real root(Real a) { return __builtin_sqrt(a); }
INLINE Real fused(Real a, Real b, Real c) { return __builtin_fma(a, b, c); }
INLINE Real logarithm(Real a) { return __builtin_log(a); }
INLINE bool any_lane(bool mask) { return mask; }

// Reads and writes one problem's rows of the caller's arrays; see interpreter.h.
struct Port {
    const Argument* arguments;
    long long problem, count;

    struct Row {
        double* first;
        INLINE Real read(Index k) const { return first[k]; }
        INLINE void expect(Index) const {}
        INLINE void write(Index k, Real value) const { first[k] = value; }
    };

    INLINE Row open(int index) const {
        return {arguments[index].first + problem * arguments[index].step};
    }
};
