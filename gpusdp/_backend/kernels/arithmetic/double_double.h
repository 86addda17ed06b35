// Double-double arithmetic for the extended builds, on CPU and GPU. A Real is the unevaluated sum
// of two doubles, with about 32 digits (Dekker 1971).
//
// Both halves use the lane in namespace `plain`. Each error term below is exact only if the
// operations happen as written: nothing may be reassociated, and plain::rounded_product must not be
// fused into the addition that uses it.

typedef plain::Real Half;
typedef plain::Index Index;
using plain::any_lane;

enum { REAL_TILE_ROWS = 2, REAL_TILE_COLUMNS = 2, COMPLEX_TILE = 1 };
enum { REAL_FIXED_ORDER = 0, COMPLEX_FIXED_ORDER = 0, MOST_GROUPS = 1 };
constexpr double EPSILON = 2.5e-32;

struct Real {
    Half high, low;  // high is the sum, rounded to double
};

struct Cell {
    plain::Cell high, low;
    INLINE operator Real() const { return {high, low}; }
    INLINE void operator=(Real value) { high = value.high, low = value.low; }
};

INLINE Real widened(Half value) { return {value, plain::splat(0)}; }
INLINE Real splat(double value) { return widened(plain::splat(value)); }
INLINE Real low_part(Real a) { return widened(a.low); }

INLINE auto operator<(Real a, Real b) {
    return (a.high < b.high) | ((a.high == b.high) & (a.low < b.low));
}
INLINE auto operator<=(Real a, Real b) {
    return (a.high < b.high) | ((a.high == b.high) & (a.low <= b.low));
}
INLINE auto operator>(Real a, Real b) { return b < a; }
INLINE auto operator==(Real a, Real b) { return (a.high == b.high) & (a.low == b.low); }
INLINE auto operator!=(Real a, Real b) { return (a.high != b.high) | (a.low != b.low); }

template <class Mask> INLINE Real choose(Mask mask, Real a, Real b) {
    return {mask ? a.high : b.high, mask ? a.low : b.low};
}

// a + b exactly.
INLINE Real exact_sum(Half a, Half b) {
    const Half sum = a + b, from_b = sum - a;
    return {sum, (a - (sum - from_b)) + (b - from_b)};
}

// a + b exactly, provided that |b| <= |a|.
INLINE Real normalised(Half a, Half b) {
    const Half sum = a + b;
    return {sum, b - (sum - a)};
}

// An infinite operand makes the error terms NaN. The result is then that of plain doubles.
INLINE Real unless_infinite(Real result, Half fallback) {
    return choose(result.low == result.low, result, widened(fallback));
}

// a b, not yet normalised: the low part may overlap the high part's last digit.
INLINE Real rough_product(Real a, Real b) {
    const Half product = plain::rounded_product(a.high, b.high);
    return {product,
            plain::product_error(a.high, b.high, product) + (a.high * b.low + a.low * b.high)};
}

INLINE Real operator-(Real a) { return {-a.high, -a.low}; }

INLINE Real operator+(Real a, Real b) {
    const Real high = exact_sum(a.high, b.high), low = exact_sum(a.low, b.low);
    const Real partial = normalised(high.high, high.low + low.high);
    return unless_infinite(normalised(partial.high, partial.low + low.low), high.high);
}

INLINE Real operator*(Real a, Real b) {
    const Real product = rough_product(a, b);
    return unless_infinite(normalised(product.high, product.low), product.high);
}

INLINE Real operator-(Real a, Real b) { return a + -b; }
INLINE void operator+=(Real& a, Real b) { a = a + b; }
INLINE void operator-=(Real& a, Real b) { a = a - b; }
INLINE void operator*=(Real& a, Real b) { a = a * b; }

// sum + a b for finite numbers, at half the cost. The error is small relative to the terms, not to
// their sum, which is all that an inner product can promise anyway.
INLINE Real add_product(Real sum, Real a, Real b) {
    const Real product = rough_product(a, b), high = exact_sum(sum.high, product.high);
    return normalised(high.high, high.low + (sum.low + product.low));
}

// Divides the high parts, then corrects with the quotient of the remainder.
INLINE Real operator/(Real a, Real b) {
    const Half first = a.high / b.high, product = plain::rounded_product(first, b.high);
    const Half rest = ((a.high - product) - plain::product_error(first, b.high, product)) +
                      (a.low - first * b.low);
    return unless_infinite(normalised(first, rest / b.high), first);
}

// Refines the root of the high part by one Newton step.
INLINE Real root(Real a) {
    const Half first = plain::root(a.high), square = plain::rounded_product(first, first);
    const Half rest = ((a.high - square) - plain::product_error(first, first, square)) + a.low;
    return unless_infinite(normalised(first, rest / (first + first)), first);
}

INLINE Real reciprocal_root(Real a) { return splat(1) / root(a); }

// Writes a = 2^e m with m near 1, and sums e log 2 + 2 atanh((m - 1) / (m + 1)) as a series.
KERNEL Real logarithm(Real a) {
    constexpr double ROOT = 1.4142135623730951;  // m ends within this factor of 1
    constexpr int LAST_POWER = 41;               // the terms after it are then below rounding
    const Real log_of_two = {plain::splat(0.6931471805599453),
                             plain::splat(2.3190468138462996e-17)};
    Real m = a, exponent = splat(0);
    ROLLED for (int bits = 512; bits; bits /= 2) {
        double power = 2;  // becomes 2^bits
        for (int reached = 1; reached < bits; reached *= 2) power *= power;
        const auto is_large = m > splat(power / ROOT), is_small = m < splat(ROOT / power);
        m *= choose(is_large, splat(1 / power), choose(is_small, splat(power), splat(1)));
        exponent += choose(is_large, splat(bits), choose(is_small, splat(-bits), splat(0)));
    }
    const Real ratio = (m - splat(1)) / (m + splat(1)), square = ratio * ratio;
    Real sum = splat(0);
    ROLLED for (int odd = LAST_POWER; odd > 0; odd -= 2) sum = sum * square + splat(2) / splat(odd);
    // Zeros, infinities and negative numbers get the plain result.
    const Half rough = plain::logarithm(a.high);
    return choose(rough - rough == plain::splat(0), exponent * log_of_two + ratio * sum,
                  widened(rough));
}

// The caller's arrays are always in double.
struct Port {
    plain::Port port;

    template <class Rows> struct Widening {
        Rows rows;
        INLINE Real read(Index k) const { return widened(rows.read(k)); }
        INLINE void expect(Index count) const { rows.expect(count); }
        INLINE void write(Index k, Real value) const { rows.write(k, value.high); }
    };

    INLINE auto open(int index) const {
        return Widening<decltype(port.open(index))>{port.open(index)};
    }
};
