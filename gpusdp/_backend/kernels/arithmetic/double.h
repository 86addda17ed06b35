// Precision-dependent helpers for the builds in double. double_double.h has their counterparts.

constexpr double EPSILON = 2.3e-16;

INLINE Real low_part(Real) { return splat(0); }
template <class Mask> INLINE Real choose(Mask mask, Real a, Real b) { return mask ? a : b; }
// Written so that the compiler can contract it to a fused multiply-add.
INLINE Real add_product(Real sum, Real a, Real b) { return sum + a * b; }
