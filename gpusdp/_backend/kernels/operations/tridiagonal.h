// Tridiagonal reduction of Hermitian matrices and their smallest eigenvalue, for every build. A
// converged lane is frozen while the others go on, so no result depends on the other lanes.

// Divides the lower triangle by its largest entry, which it returns, so that squares stay in range.
template <int M, class T> INLINE Real normalise_lower(Matrix<T> a, Matrix<T> out, Index m) {
    Real size = splat(1e-290), poison = splat(0);
    loop<M>(0, m, [&](Index i) INLINED {
        loop<M>(0, i + 1, [&](Index j) INLINED {
            const Real entry = entry_size(a(i, j));
            size = choose(entry > size, entry, size);
            poison += entry * splat(0);
        });
    });
    size += poison;
    const Real reciprocal = splat(1) / size;
    loop<M>(0, m, [&](Index i) INLINED {
        loop<M>(0, i + 1, [&](Index j) INLINED { out.set(i, j, a(i, j) * reciprocal); });
    });
    return size;
}

// Bounds the largest eigenvalue from above by the spectrum's mean and variance (Wolkowicz and
// Styan, 1980). The bound is exact up to order 2. Reads only the lower triangle.
template <int M, class T> INLINE Real eigenvalue_ceiling(Matrix<T> a, Index m) {
    Real mean = splat(0), spread = splat(0);
    loop<M>(0, m, [&](Index i) INLINED { mean += real_part(a(i, i)); });
    mean *= splat(1.0 / m);
    loop<M>(0, m, [&](Index i) INLINED {
        const Real deviation = real_part(a(i, i)) - mean;
        Real below = splat(0);
        loop<M>(0, i, [&](Index j) INLINED { below += inner(a(i, j), a(i, j)); });
        spread += deviation * deviation + splat(2) * below;
    });
    return mean + root(spread * splat((m - 1.0) / m));
}

// One of a stack of tridiagonal matrices, each of which takes 2 m + 3 cells.
struct Tridiagonal {
    Cell* diagonal;
    Cell* coupling;         // coupling[i] is the squared modulus of entry (i, i - 1)
    Cell* scale;            // multiplies the eigenvalues, to undo normalisation
    Cell *floor, *is_open;  // for the search: a lower bound, and whether it may still rise

    INLINE Tridiagonal(Cell* stack, Index index, Index m)
        : diagonal(stack + index * (2 * m + 3)),
          coupling(diagonal + m),
          scale(coupling + m),
          floor(scale + 1),
          is_open(floor + 1) {}
};

// Calls use(first, height, Fixed<bound on height>()) for bands of rows, which share vector loads.
template <int M, class T, class Use> INLINE void in_bands(Index rows, Use use) {
    if constexpr (M > 0) use(0, rows, Fixed<M>());
    else
        in_runs<Field<T>::tile_rows>(
            rows, [&](Index first, auto fixed) INLINED { use(first, fixed.value, fixed); });
}

// w = a conj(u), from the lower triangle of the first r rows.
template <int M, class T>
INLINE void hermitian_image(Matrix<T> a, Matrix<T> u, Matrix<T> w, Index r) {
    in_bands<M, T>(r, [&](Index first, Index height, auto fixed) INLINED {
        constexpr int H = decltype(fixed)::value;
        const Matrix<T> band = a.from(first, 0), corner = a.from(first, first);
        T along[H], sums[H];
        loop<H>(0, height, [&](Index i) INLINED {
            along[i] = conjugate(u(0, first + i));
            sums[i] = along[i] * real_part(corner(i, i));
            loop<H>(0, i, [&](Index j) INLINED {
                const T entry = corner(i, j);
                sums[i] = add_product(sums[i], entry, along[j]);
                sums[j] = add_product(sums[j], conjugate(entry), along[i]);
            });
        });
        ROLLED for (Index j = 0; j < first; ++j) {
            const T own = conjugate(u(0, j));
            T sum = w(0, j);
            loop<H>(0, height, [&](Index i) INLINED {
                const T entry = band(i, j);
                sums[i] = add_product(sums[i], entry, own);
                sum = add_product(sum, conjugate(entry), along[i]);
            });
            w.set(0, j, sum);
        }
        loop<H>(0, height, [&](Index i) INLINED { w.set(0, first + i, sums[i]); });
    });
}

// The Householder reflection I - beta v v' that leaves only the last entry of a row.
template <class T> struct Reflection {
    T shift;  // v is the conjugate of the row, once this is added to the row's last entry
    Real beta;

    // `square` is the squared norm of the row.
    INLINE Reflection(T last, Real square) {
        Real norm = root(square), size = entry_size(last);
        T phase = choose(real_part(last) < splat(0), number<T>(-1), number<T>(1));
        if constexpr (Field<T>::cells == 2) {
            size = root(inner(last, last));
            phase = choose(size > splat(1e-140), last * (splat(1) / size), phase);
        }
        shift = phase * norm;
        beta = choose(square > splat(1e-200), splat(1) / (square + norm * size), splat(0));
    }
};

// Applies the Householder reflection that eliminates row r of `a` left of the subdiagonal.
template <int M, class T> INLINE void reflect(Matrix<T> a, Matrix<T> w, Index r, Real square) {
    const Matrix<T> u = a.from(r, 0);  // the conjugate of the reflector, built in row r
    const T last = u(0, r - 1);
    const Reflection<T> reflection(last, square);
    const Real beta = reflection.beta;
    u.set(0, r - 1, last + reflection.shift);
    hermitian_image<M>(a, u, w, r);
    Real overlap = splat(0);
    loop<M>(0, r, [&](Index i) INLINED { overlap += inner(conjugate(u(0, i)), w(0, i)); });
    overlap *= beta * splat(0.5);
    in_bands<M, T>(r, [&](Index first, Index height, auto fixed) INLINED {
        constexpr int H = decltype(fixed)::value;
        const Matrix<T> band = a.from(first, 0);
        T v[H], q[H];
        const auto updated = [&](Index i, Index j, T v_j, T q_j) INLINED {
            return add_product(add_product(band(i, j), -v[i], conjugate(q_j)), -q[i],
                               conjugate(v_j));
        };
        loop<H>(0, height, [&](Index i) INLINED {
            v[i] = conjugate(u(0, first + i));
            q[i] = (w(0, first + i) - v[i] * overlap) * beta;
        });
        loop<H>(0, height, [&](Index i) INLINED {
            w.set(0, first + i, q[i]);
            loop<H>(0, i + 1, [&](Index j) INLINED {
                band.set(i, first + j, updated(i, first + j, v[j], q[j]));
            });
        });
        ROLLED for (Index j = 0; j < first; ++j) {
            const T v_j = conjugate(u(0, j)), q_j = w(0, j);
            T found[H];
            loop<H>(0, height, [&](Index i) INLINED { found[i] = updated(i, j, v_j, q_j); });
            loop<H>(0, height, [&](Index i) INLINED { band.set(i, j, found[i]); });
        }
    });
}

// Reduces the lower triangle of `a`, which it destroys. `scratch` holds a row.
template <int M, class T>
INLINE void tridiagonalise(Matrix<T> a, Cell* scratch, const Tridiagonal& out, Index m) {
    if (library_tridiagonalise(a, out.diagonal, out.coupling, m)) return;
    Temporary<T, M> for_row;
    const Matrix<T> row = for_row.or_else(scratch, m);
    loop<M>(0, m, [&](Index done) INLINED {
        const Index r = m - 1 - done;
        Real square = splat(0);
        loop<M>(0, r, [&](Index j) INLINED { square += inner(a(r, j), a(r, j)); });
        out.diagonal[r] = real_part(a(r, r));
        out.coupling[r] = square;
        if (r > 1) reflect<M>(a, row, r, square);
    });
}

// Reduces a normalised copy, so any magnitude is safe. `scratch` holds a matrix and a row.
template <int M, class T>
KERNEL void tridiagonalise_scaled(Matrix<T> source, Cell* scratch, const Tridiagonal out,
                                  Index order) {
    const Index m = M ? M : order;
    Temporary<T, M> for_copy;
    const Matrix<T> a = for_copy.or_else(scratch, m);
    *out.scale = normalise_lower<M>(row_major<T>(source.first, m), a, m);
    tridiagonalise<M>(a, member<T>(scratch, 1, m).first, out, m);
}

// Sets `floor` to the Wolkowicz-Styan lower bound on the least eigenvalue. Returns an upper bound.
template <int M> INLINE Real start_search(const Tridiagonal& t, Index m) {
    Real mean = splat(0), spread = splat(0), least_entry = t.diagonal[0];
    loop<M>(0, m, [&](Index i) INLINED {
        const Real entry = t.diagonal[i];
        mean += entry, least_entry = choose(entry < least_entry, entry, least_entry);
    });
    mean *= splat(1.0 / m);
    loop<M>(0, m, [&](Index i) INLINED {
        const Real deviation = Real(t.diagonal[i]) - mean;
        spread += deviation * deviation + splat(2) * Real(t.coupling[i]);
    });
    *t.floor = mean - root(spread * splat((m - 1.0) / m));
    *t.is_open = splat(1);
    return least_entry;
}

// Raises `floor` by one step of Laguerre's method, and returns an upper bound. With g and h the
// sums of 1 / (eigenvalue - floor) and of its square, g / h bounds the remaining distance.
template <int M>
INLINE Real raise_floor(const Tridiagonal& t, Index m, Mask active, double accuracy) {
    const Real x = *t.floor, order = splat(double(m));
    // The characteristic polynomial and two derivatives, by the three-term recurrence.
    Real p = Real(t.diagonal[0]) - x, dp = splat(-1), ddp = splat(0), worst = p;
    Real q = splat(1), dq = ddp, ddq = ddp;
    loop<M>(1, m, [&](Index i) INLINED {
        const Real d = Real(t.diagonal[i]) - x, e = t.coupling[i];
        const Real next = d * p - e * q, dnext = d * dp - (e * dq + p);
        const Real ddnext = d * ddp - (e * ddq + splat(2) * dp);
        q = p, dq = dp, ddq = ddp, p = next, dp = dnext, ddp = ddnext;
        worst = choose(p < worst, p, worst);
        if (i % 8 == 7) {
            const Real rescale = splat(1) / p;
            p *= rescale, dp *= rescale, ddp *= rescale;
            q *= rescale, dq *= rescale, ddq *= rescale;
        }
    });
    const Real g = -dp, h = dp * dp - p * ddp;  // scaled by p and by p^2
    // The small term keeps rounding from overshooting a cluster.
    const Real discriminant = splat(m - 1.0) * (order * h - g * g + order * splat(2e-15) * g * g);
    const Real step =
        order * p / (g + root(choose(discriminant > splat(0), discriminant, splat(0))));
    const Real distance = p * g / h;
    active = active & (worst > splat(0)) & (step > splat(0));
    *t.floor = choose(active, x + step, x);
    const Real allowed = step + splat(accuracy) * magnitude(x + step) + splat(4e-16);
    *t.is_open = choose(active & (distance > allowed), splat(1), splat(0));
    return choose(active, x + distance, infinity());
}

constexpr double STEP_ACCURACY = 1e-4;  // a step goes at most 0.999 of the way, so this is enough

// Returns min(ceiling, the smallest eigenvalue of a stack), approached from below. The blocks step
// in turn, so that the processor overlaps them. A block drops out once another is provably lower.
template <int M>
KERNEL Real lowest_eigenvalue(Cell* stack, Index count, Index order, Real ceiling,
                              double accuracy) {
    const Index m = M ? M : order;
    Real upper = ceiling;
    const auto lower_to = [&](Real bound) { upper = choose(bound < upper, bound, upper); };
    for (Index b = 0; b < count; ++b) {
        const Tridiagonal t(stack, b, m);
        lower_to(start_search<M>(t, m) * Real(*t.scale));
    }
    bool is_searching = m > 2;
    for (int round = 0; is_searching && round < 400; ++round) {
        const Real known = upper;
        is_searching = false;
        for (Index b = 0; b < count; ++b) {
            const Tridiagonal t(stack, b, m);
            const Real scale = *t.scale;
            const Mask active = (Real(*t.is_open) > splat(0)) & (Real(*t.floor) * scale < known);
            if (!any_lane(active)) continue;
            is_searching = true;
            lower_to(raise_floor<M>(t, m, active, accuracy) * scale);
        }
    }
    for (Index b = 0; b < count; ++b) {
        const Tridiagonal t(stack, b, m);
        ceiling = smaller(ceiling, Real(*t.floor) * Real(*t.scale));
    }
    return ceiling;
}
