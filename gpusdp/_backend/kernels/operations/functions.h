// The functions of the elementwise instructions, for every build.

#define FUNCTION(name, expression) \
    case name: return use([](Real a, Real b, Real c) -> Real { return expression; })

// Calls `use` with the function as a lambda, so that each function compiles to its own loop.
template <class Use> INLINE void with_function(Function function, Use use) {
    switch (function) {
        FUNCTION(MULTIPLY_ADD, c + a * b);
        FUNCTION(MULTIPLY, a * b);
        FUNCTION(ADD, a + b);
        FUNCTION(SUBTRACT, a - b);
        FUNCTION(MULTIPLY_DEDUCT, c - a * b);
        FUNCTION(DIVIDE, a / b);
        FUNCTION(COPY, a);
        FUNCTION(WHERE, choose(a != splat(0), b, c));
        FUNCTION(MAXIMUM, larger(a, b));
        FUNCTION(MINIMUM, smaller(a, b));
        FUNCTION(LESS, choose(a < b, splat(1), splat(0)));
        FUNCTION(LESS_EQUAL, choose(a <= b, splat(1), splat(0)));
        FUNCTION(EQUAL, choose(a == b, splat(1), splat(0)));
        FUNCTION(ABSOLUTE, magnitude(a));
        FUNCTION(SQUARE_ROOT, root(a));
        FUNCTION(LOGARITHM, logarithm(a));
        FUNCTION(LOW_PART, low_part(a));
    }
}

#undef FUNCTION
