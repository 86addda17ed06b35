// A product and its exact rounding error, on which the CPU builds base double-double arithmetic.

// The empty assembly hides from the compiler that this is a product, so that it cannot fuse it.
INLINE Real rounded_product(Real a, Real b) {
    Real product = a * b;
#if defined(__x86_64__)
    asm("" : "+v"(product));
#elif defined(__aarch64__)
    asm("" : "+w"(product));
#else
    asm("" : "+m"(product));
#endif
    return product;
}

#if defined(__FMA__) || defined(__ARM_FEATURE_FMA)
INLINE Real product_error(Real a, Real b, Real product) { return fused(a, b, -product); }
#else
// Without FMA, Dekker's method splits each factor into halves whose products are exact.
INLINE Real product_error(Real a, Real b, Real product) {
    const auto upper_digits = [](Real x) {
        const Real shifted = rounded_product(x, splat(134217729.0));  // 2^27 + 1
        return shifted - (shifted - x);
    };
    const Real a1 = upper_digits(a), a2 = a - a1, b1 = upper_digits(b), b2 = b - b1;
    return (((a1 * b1 - product) + a1 * b2) + a2 * b1) + a2 * b2;
}
#endif
