// What double_double.h defines for its own Real, for a lane whose Real is a double or a vector.

constexpr double EPSILON = 2.3e-16;

INLINE Real low_part(Real) { return splat(0); }
template <class Mask> INLINE Real choose(Mask mask, Real a, Real b) { return mask ? a : b; }
// In the order that contracts to a fused multiply-add.
INLINE Real add_product(Real sum, Real a, Real b) { return sum + a * b; }
