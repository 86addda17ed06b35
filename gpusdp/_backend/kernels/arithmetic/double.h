// Precision-dependent helpers for the builds in double. double_double.h has their counterparts.

constexpr double EPSILON = 2.3e-16;

INLINE Real low_part(Real) { return splat(0); }
template <class Mask> INLINE Real choose(Mask mask, Real a, Real b) { return mask ? a : b; }
#ifdef __CUDACC__
INLINE Real add_product(Real sum, Real a, Real b) { return fma(a, b, sum); }
INLINE Real reciprocal_root(Real a) { return rsqrt(a); }
#else
// Written so that the compiler can contract it to a fused multiply-add, where there is one.
INLINE Real add_product(Real sum, Real a, Real b) { return sum + a * b; }
INLINE Real reciprocal_root(Real a) { return splat(1) / root(a); }
#endif
