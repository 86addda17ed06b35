// Eigenvalues of Hermitian matrices. A lane that has converged is frozen while the others go on,
// so no member's result depends on its neighbours.

// Divides the lower triangle by its largest entry, which it returns, so that squares are safe.
template <class T> INLINE Real normalise_lower(Matrix<T> a, Matrix<T> out, Index m) {
    Real size = splat(1e-290), poison = splat(0);
    for (Index i = 0; i < m; ++i)
        for (Index j = 0; j <= i; ++j) {
            Real entry = entry_size(a(i, j));
            size = choose(entry > size, entry, size);
            poison += entry * splat(0);
        }
    size += poison;
    Real reciprocal = splat(1) / size;
    for (Index i = 0; i < m; ++i)
        for (Index j = 0; j <= i; ++j) out.set(i, j, a(i, j) * reciprocal);
    return size;
}

struct Tridiagonal {
    Cell* diagonal;
    Cell* coupling;  // coupling[i] is the squared modulus of entry (i, i - 1)
    Real scale;
};

// Householder reduction of the lower triangle of `source`, which may be the start of `work`.
// `work` holds (m + 3) m numbers.
template <class T> KERNEL Tridiagonal tridiagonalise(Matrix<T> source, Cell* work, Index m) {
    const Matrix<T> a = row_major<T>(work, m), w = a.from(m, 0);
    Tridiagonal out = {a.at(m + 1, 0), a.at(m + 2, 0), normalise_lower(source, a, m)};
    if (library_tridiagonalise(a, out.diagonal, out.coupling, m)) return out;
    for (Index r = m - 1; r > 0; --r) {
        const Matrix<T> u = a.from(r, 0);  // the conjugate of the reflector, built in row r
        Real square = splat(0);
        for (Index j = 0; j < r; ++j) square += inner(u(0, j), u(0, j));
        out.diagonal[r] = real_part(a(r, r));
        out.coupling[r] = square;
        if (r == 1) break;
        T last = u(0, r - 1);
        Real norm = root(square), size = entry_size(last);
        T phase = choose(real_part(last) < splat(0), number<T>(-1), number<T>(1));
        if constexpr (Field<T>::cells == 2) {
            size = root(inner(last, last));
            phase = choose(size > splat(1e-140), last * (splat(1) / size), phase);
        }
        u.set(0, r - 1, last + phase * norm);
        Real beta = choose(square > splat(1e-200), splat(1) / (square + norm * size), splat(0));
        for (Index i = 0; i < r; ++i) {
            T along = conjugate(u(0, i)), sum = along * real_part(a(i, i));
            for (Index j = 0; j < i; ++j) {
                sum = add_product(sum, a(i, j), conjugate(u(0, j)));
                w.set(0, j, add_product(w(0, j), conjugate(a(i, j)), along));
            }
            w.set(0, i, sum);
        }
        Real overlap = splat(0);
        for (Index i = 0; i < r; ++i) overlap += inner(conjugate(u(0, i)), w(0, i));
        overlap *= beta * splat(0.5);
        for (Index i = 0; i < r; ++i) {
            T v = conjugate(u(0, i)), q = (w(0, i) - v * overlap) * beta;
            w.set(0, i, q);
            for (Index j = 0; j <= i; ++j)
                a.set(i, j, a(i, j) - v * conjugate(w(0, j)) - q * u(0, j));
        }
    }
    out.diagonal[0] = real_part(a(0, 0));
    out.coupling[0] = splat(0);
    return out;
}

// min(ceiling, smallest eigenvalue), approached from below by Laguerre's method. With g and h the
// sums of 1/(eigenvalue - x) and of its square, g/h bounds the distance left, and so the error.
KERNEL Real lowest_eigenvalue(Tridiagonal t, Index m, Real ceiling, double accuracy) {
    const Real order = splat(double(m)), others = order - splat(1);
    Real mean = splat(0), spread = splat(0);
    for (Index i = 0; i < m; ++i) mean += Real(t.diagonal[i]);
    mean *= splat(1.0 / m);
    for (Index i = 0; i < m; ++i) {
        Real deviation = Real(t.diagonal[i]) - mean;
        spread += deviation * deviation + splat(2) * Real(t.coupling[i]);
    }
    Real x = mean - root(spread * splat((m - 1.0) / m));  // exact up to order 2
    Real limit = ceiling / t.scale;
    Mask active = x < limit;
    for (int round = 0; m > 2 && round < 400 && any_lane(active); ++round) {
        // The characteristic polynomial and two derivatives, by the three-term recurrence.
        Real p = splat(1), dp = splat(0), ddp = splat(0), q = dp, dq = dp, ddq = dp, worst = p;
        for (Index i = 0; i < m; ++i) {
            Real d = Real(t.diagonal[i]) - x, e = t.coupling[i];
            Real next = d * p - e * q, dnext = d * dp - (e * dq + p);
            Real ddnext = d * ddp - (e * ddq + splat(2) * dp);
            q = p, dq = dp, ddq = ddp, p = next, dp = dnext, ddp = ddnext;
            worst = choose(p < worst, p, worst);
            if (i % 8 == 7) {
                Real rescale = splat(1) / p;
                p *= rescale, dp *= rescale, ddp *= rescale;
                q *= rescale, dq *= rescale, ddq *= rescale;
            }
        }
        Real reciprocal = splat(1) / p, g = -dp * reciprocal, h = g * g - ddp * reciprocal;
        // The small term keeps rounding from overshooting a cluster.
        Real discriminant = others * (order * h - g * g + order * splat(2e-15) * g * g);
        Real step = order / (g + root(choose(discriminant > splat(0), discriminant, splat(0))));
        active = active & (worst > splat(0)) & (step > splat(0));
        x = choose(active, x + step, x);
        Real allowed = step + splat(accuracy) * magnitude(x) + splat(4e-16);
        active = active & (g > h * allowed) & (x < limit);
    }
    return smaller(ceiling, x * t.scale);
}

// All eigenvalues, in no order, by the root-free QR iteration with Wilkinson's shift.
KERNEL void all_eigenvalues(Tridiagonal t, Cell* out, Index m) {
    Cell *d = t.diagonal, *e = t.coupling;
    const Real floor = splat(1e-60);  // keeps a split matrix from dividing 0 by 0
    for (Index last = m - 1; last > 0; --last)
        for (int round = 0; round < 60; ++round) {
            Real corner = e[last];
            Mask active = corner > splat(1e-32);
            if (!any_lane(active)) break;
            Real half = (Real(d[last - 1]) - Real(d[last])) * splat(0.5);
            Real radius = root(half * half + corner);
            Real shift =
                Real(d[last]) - corner / choose(half < splat(0), half - radius, half + radius);
            Real cosine = splat(1), sine = splat(0), gamma = Real(d[0]) - shift, p = gamma * gamma;
            for (Index i = 0; i < last; ++i) {
                Real b = Real(e[i + 1]) + floor, r = p + b, below = d[i + 1];
                Real old_cosine = cosine, old_gamma = gamma, inverse = splat(1) / r;
                Real secant = r / p;
                e[i] = choose(active, sine * r, e[i]);
                cosine = p * inverse, sine = b * inverse;
                gamma = cosine * (below - shift) - sine * old_gamma;
                d[i] = choose(active, old_gamma + (below - gamma), d[i]);
                p = choose(p > splat(1e-200), gamma * gamma * secant, old_cosine * b);
            }
            e[last] = choose(active, sine * p, corner);
            d[last] = choose(active, shift + gamma, d[last]);
        }
    for (Index i = 0; i < m; ++i) out[i] = Real(d[i]) * t.scale;
}

template <class T> INLINE void rotate_columns(Matrix<T> a, Index m, Index p, Index q, Real c, T s) {
    for (Index i = 0; i < m; ++i) {
        T left = a(i, p), right = a(i, q);
        a.set(i, p, left * c - right * conjugate(s));
        a.set(i, q, left * s + right * c);
    }
}

// Eigenvalues, in no order, and eigenvectors in columns, by cyclic Jacobi. `a` is a work matrix.
template <class T>
KERNEL void diagonalise(Matrix<T> source, Matrix<T> a, Cell* values, Matrix<T> vectors, Index m) {
    Real scale = normalise_lower(source, a, m);
    mirror_lower(a, m);
    if (library_diagonalise(a, values, vectors, m)) {
        for (Index i = 0; i < m; ++i) values[i] = Real(values[i]) * scale;
        return;
    }
    for (Index i = 0; i < m; ++i)
        for (Index j = 0; j < m; ++j) vectors.set(i, j, number<T>(i == j));
    bool rotated = true;
    for (int sweep = 0; rotated && sweep < 40; ++sweep) {
        rotated = false;
        for (Index p = 0; p < m; ++p)
            for (Index q = p + 1; q < m; ++q) {
                T entry = a(p, q);
                Real square = inner(entry, entry);
                Real first = real_part(a(p, p)), second = real_part(a(q, q));
                Mask active = square > splat(EPSILON * EPSILON / 5) * magnitude(first * second) +
                                           splat(EPSILON * EPSILON * 2e-29);
                if (!any_lane(active)) continue;
                rotated = true;
                Real half = (second - first) * splat(0.5), radius = root(half * half + square);
                Real ratio = splat(1) / choose(half < splat(0), half - radius, half + radius);
                ratio = choose(active, ratio, splat(0));
                Real c = splat(1) / root(splat(1) + square * ratio * ratio);
                rotate_columns(a, m, p, q, c, entry * (ratio * c));
                rotate_columns(vectors, m, p, q, c, entry * (ratio * c));
                a.set(p, p, Field<T>::from(first - square * ratio));
                a.set(q, q, Field<T>::from(second + square * ratio));
                a.set(p, q, choose(active, number<T>(0), entry));
                a.set(q, p, conjugate(a(p, q)));
                for (Index i = 0; i < m; ++i) {
                    if (i == p || i == q) continue;
                    a.set(p, i, conjugate(a(i, p)));
                    a.set(q, i, conjugate(a(i, q)));
                }
            }
    }
    for (Index i = 0; i < m; ++i) values[i] = real_part(a(i, i)) * scale;
}
