// Full spectra of Hermitian matrices, for every build. Converged lanes freeze, as in tridiagonal.h.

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
    for (Index i = 0; i < m; ++i) out[i] = Real(d[i]) * Real(*t.scale);
}

// Whether an entry, of squared modulus `square`, still matters beside its two diagonal entries.
INLINE Mask needs_rotation(Real square, Real first, Real second) {
    return square > splat(EPSILON * EPSILON / 5) * magnitude(first * second) +
                        splat(EPSILON * EPSILON * 2e-29);
}

// The Jacobi rotation that zeroes such an entry. It is the identity in lanes that are not active.
struct Rotation {
    Real ratio, cosine;  // the tangent is the entry times `ratio`

    INLINE Rotation(Real square, Real first, Real second, Mask active) {
        const Real half = (second - first) * splat(0.5), radius = root(half * half + square);
        ratio = splat(1) / choose(half < splat(0), half - radius, half + radius);
        ratio = choose(active, ratio, splat(0));
        cosine = splat(1) / root(splat(1) + square * ratio * ratio);
    }
};

enum { JACOBI_SWEEPS = 40 };  // convergence is quadratic, and takes about ten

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
    Real scale = normalise_lower<0>(source, a, m);
    mirror_lower<0>(a, m);
    if (library_diagonalise(a, values, vectors, m)) {
        for (Index i = 0; i < m; ++i) values[i] = Real(values[i]) * scale;
        return;
    }
    for (Index i = 0; i < m; ++i)
        for (Index j = 0; j < m; ++j) vectors.set(i, j, number<T>(i == j));
    bool rotated = true;
    for (int sweep = 0; rotated && sweep < JACOBI_SWEEPS; ++sweep) {
        rotated = false;
        for (Index p = 0; p < m; ++p)
            for (Index q = p + 1; q < m; ++q) {
                T entry = a(p, q);
                Real square = inner(entry, entry);
                Real first = real_part(a(p, p)), second = real_part(a(q, q));
                Mask active = needs_rotation(square, first, second);
                if (!any_lane(active)) continue;
                rotated = true;
                const auto [ratio, c] = Rotation(square, first, second, active);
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
