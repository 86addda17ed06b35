// Compile-time matrix orders and loop helpers, for every build. SIMD builds compile a kernel for
// each small order, where loop overhead would dominate. The template parameter M is that order, or
// 0 if the order is known only at run time.

template <int N> struct Fixed {
    enum { value = N };
};

// Calls use(Fixed<count>()), for a count from 1 to MOST.
template <int MOST, class Use> INLINE void with_count(Index count, Use use) {
    if constexpr (MOST > 1)
        if (count < MOST) return with_count<MOST - 1>(count, use);
    use(Fixed<MOST>());
}

// Calls use(Fixed<order>()) if that order has kernels of its own, and use(Fixed<0>()) otherwise.
template <class T, int M = Field<T>::fixed_order, class Use>
INLINE void with_order(Index order, Use use) {
    if constexpr (M < 2) use(Fixed<0>());
    else if (order == M) use(Fixed<M>());
    else with_order<T, M - 1>(order, use);
}

// Calls body(i) for i in [begin, end). If M is not 0, end is at most M and the loop is unrolled.
template <int M, class Body> INLINE void loop(Index begin, Index end, Body body) {
    if constexpr (M == 0) {
        ROLLED for (Index i = begin; i < end; ++i) body(i);
    } else {
        UNROLL for (Index i = 0; i < M; ++i) if (begin <= i && i < end) body(i);
    }
}

// A work matrix: in registers or on the stack if its order is fixed, otherwise in `scratch`.
template <class T, int M> struct Temporary {
    Cell own[M * M * Field<T>::cells];
    INLINE Matrix<T> or_else(Cell*, Index) { return row_major<T>(own, M); }
};

template <class T> struct Temporary<T, 0> {
    INLINE Matrix<T> or_else(Cell* scratch, Index order) { return row_major<T>(scratch, order); }
};

template <int M, class T> INLINE void mirror_lower(Matrix<T> a, Index order) {
    loop<M>(0, order, [&](Index i) INLINED {
        loop<M>(0, i, [&](Index j) INLINED { a.set(j, i, conjugate(a(i, j))); });
        if (Field<T>::cells == 2) a.set(i, i, Field<T>::from(real_part(a(i, i))));
    });
}
