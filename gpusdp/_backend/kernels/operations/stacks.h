// Instructions on stacks of matrices, on a CPU. M is the compile-time order, or 0.

// Calls body(b, scratch) for each matrix of a stack, with `cells` cells of scratch. Threads take
// whole matrices, which is faster than splitting each one, unless the load would be uneven.
template <class Body>
INLINE void each_member(Index count, Index m, Cell* scratch, Index cells, Body body) {
    enum { MANY_EACH = 4 };  // matrices per thread, above which one extra hardly matters
    const Index threads = threads_for(count * m * m > THREADED_STACK);
    const bool is_shared = threads > 1 && (count % threads == 0 || count > MANY_EACH * threads);
    share_out(is_shared, scratch, cells, [&](Index part, Index parts, Cell* own) INLINED {
        for (Index b = count * part / parts; b < count * (part + 1) / parts; ++b) body(b, own);
    });
}

template <class T> KERNEL void execute(const Product op, Workspace work) {
    Cell* out = work + op.out;
    for (Index i = 0; i < op.outer; ++i)
        for (Index j = 0; j < op.inner; ++j, out += op.rows * op.columns * Field<T>::cells) {
            Cell* a = work + op.a + i * op.a_outer + j * op.a_inner;
            Cell* b = work + op.b + i * op.b_outer + j * op.b_inner;
            product(strided<T>(a, op.a_row, op.a_column, op.a_sign),
                    strided<T>(b, op.b_row, op.b_column, op.b_sign), row_major<T>(out, op.columns),
                    op.rows, op.columns, op.depth, 0);
        }
}

template <class T> KERNEL void execute(const Identity op, Workspace work) {
    const Index m = op.order;
    clear(work + op.out, op.count * m * m * Field<T>::cells);
    for (Index b = 0; b < op.count; ++b)
        for (Index i = 0; i < m; ++i) member<T>(work + op.out, b, m).set(i, i, number<T>(1));
}

template <class T> KERNEL void execute(const Hermitian op, Workspace work) {
    const Index m = op.order;
    for (Index b = 0; b < op.count; ++b)
        add_adjoint(member<T>(work + op.matrices, b, m), member<T>(work + op.out, b, m), m, 0.5);
}

template <class T, int M> KERNEL void execute(const Sandwich op, Workspace work) {
    const Index m = M ? M : op.order;
    const Index cells = m * m * Field<T>::cells;
    each_member(op.count, m, work + op.scratch, cells, [&](Index b, Cell* scratch) INLINED {
        const auto block = [&](int stack) { return member<T>(work + stack, b, m); };
        Temporary<T, M> for_half, for_whole;
        const Matrix<T> half = for_half.or_else(scratch, m);
        const Matrix<T> whole = for_whole.or_else(block(op.out).first, m);
        // The right product comes first, since sparsity is exploited only in a left factor: by
        // `skipping_zeros`, or by cpu/library.h in its build.
        if (M || HAS_LIBRARY || !skipping_zeros(block(op.matrices), block(op.right), half, m))
            square_product<M>(block(op.matrices), block(op.right), half, m);
        if constexpr (!M && Field<T>::square_tile > 0) {
            hermitian_product<T>(block(op.left).first, half.first, whole.first, m);
        } else {
            square_product<M>(block(op.left), half, whole, m);
            hermitian_part<M>(whole, block(op.out), m);
        }
    });
}

template <class T, int M> KERNEL void execute(const Congruence op, Workspace work) {
    const Index m = M ? M : op.order;
    for (Index b = 0; b < op.count; ++b) {
        const auto block = [&](int stack) { return member<T>(work + stack, b, m); };
        lower_congruence<M>(block(op.lower), block(op.matrices), work + op.scratch, block(op.out),
                            m);
        mirror_lower<M>(block(op.out), m);
    }
}

template <class T, int M> KERNEL void execute(const RescaledSquare op, Workspace work) {
    const Index m = M ? M : op.order;
    Real total = splat(0);
    for (Index b = 0; b < op.count; ++b) {
        const Matrix<T> a = member<T>(work + op.matrices, b, m);
        const Cell* rows = work + op.rows + b * m;
        loop<M>(0, m, [&](Index i) INLINED {
            const Real own = rows[i];
            Real below = splat(0);
            loop<M>(0, i, [&](Index j) INLINED {
                const T entry = a(i, j) * (own * Real(rows[j]));
                below += inner(entry, entry);
            });
            const T diagonal = a(i, i) * (own * own);
            total += splat(2) * below + inner(diagonal, diagonal);
        });
    }
    work[op.out] = total;
}

KERNEL void execute(const BalancedRows op, Workspace work) {
    const Index m = op.order;
    const Real allowed = Real(work[op.imbalance]) * splat(m), one = splat(1);
    const auto positive = [](Real a, Real otherwise) { return choose(a > splat(0), a, otherwise); };
    ROLLED for (Index b = 0; b < op.count; ++b) {
        Cell *energy = work + op.matrices + b * m * m, *r = work + op.out + b * m;
        Cell* sums = work + op.scratch;
        Mask has_gap = one < one;
        ROLLED for (Index i = 0; i < m; ++i) {
            const Real diagonal = energy[i * m + i];
            r[i] = choose(diagonal > splat(0), one / root(diagonal), splat(0));
            has_gap = has_gap | !(Real(r[i]) > splat(0));
        }
        if (any_lane(has_gap)) {
            dot_rows(energy, r, sums, m, m);
            ROLLED for (Index i = 0; i < m; ++i) r[i] =
                positive(r[i], one / positive(sums[i], one));
        }
        Real total;
        ROLLED for (Index round = 0;; ++round) {
            dot_rows(energy, r, sums, m, m);
            Real largest = total = splat(0);
            ROLLED for (Index i = 0; i < m; ++i) {
                const Real sum = Real(sums[i]) * Real(r[i]);
                sums[i] = sum, total += sum, largest = larger(largest, sum);
            }
            if (round == op.rounds || !any_lane(largest > allowed)) break;
            ROLLED for (Index i = 0; i < m; ++i) r[i] =
                Real(r[i]) / root(larger(Real(sums[i]) / allowed, one));
        }
        const Real factor = one / root(positive(total * splat(1.0 / m), one));
        ROLLED for (Index i = 0; i < m; ++i) r[i] = Real(r[i]) * factor;
    }
}

template <class T, int M> KERNEL void execute(const Cholesky op, Workspace work) {
    const Index m = M ? M : op.order;
    const Cell* extra = op.extra_diagonal == NO_ARRAY ? nullptr : work + op.extra_diagonal;
    each_member(op.count, m, nullptr, 0, [&](Index b, Cell*) INLINED {
        cholesky<M>(member<T>(work + op.matrices, b, m), extra, member<T>(work + op.out, b, m), m);
    });
}

template <class T, int M> KERNEL void execute(const InvertLower op, Workspace work) {
    const Index m = M ? M : op.order;
    each_member(op.count, m, nullptr, 0, [&](Index b, Cell*) INLINED {
        invert_lower<M>(member<T>(work + op.matrices, b, m), member<T>(work + op.out, b, m), m);
    });
}

template <class T, int M> KERNEL void execute(const LowerGram op, Workspace work) {
    const Index m = M ? M : op.order;
    each_member(op.count, m, nullptr, 0, [&](Index b, Cell*) INLINED {
        const Matrix<T> lower = member<T>(work + op.matrices, b, m);
        const Matrix<T> out = member<T>(work + op.out, b, m);
        square_product<M, LEFT_UPPER | RIGHT_LOWER | ONLY_LOWER>(lower.adjoint(), lower, out, m);
        mirror_lower<M>(out, m);
    });
}

KERNEL void execute(const SolveFactored op, Workspace work) {
    solve_cholesky(row_major<Real>(work + op.lower, op.order), work + op.reciprocal_pivots,
                   work + op.right_side, work + op.out, op.order);
}

template <class T> KERNEL void execute(const Solve op, Workspace work) {
    const Index m = op.order, size = m * op.columns * Field<T>::cells;
    copy(work + op.right_sides, work + op.out, op.count * size);
    for (Index b = 0; b < op.count; ++b) {
        copy(member<T>(work + op.matrices, b, m).first, work + op.scratch, m * m * Field<T>::cells);
        eliminate(row_major<T>(work + op.scratch, m),
                  row_major<T>(work + op.out + b * size, op.columns), m, op.columns);
    }
}

// Eigenvalues and Negativity have scratch for two matrices, a row, and then their Tridiagonals.
template <class T> INLINE Tridiagonal tridiagonal_in(Cell* scratch, Index block, Index m) {
    return Tridiagonal(scratch + (2 * m + 1) * m * Field<T>::cells, block, m);
}

template <class T, int M> KERNEL void execute(const Eigenvalues op, Workspace work) {
    const Index m = M ? M : op.order;
    const Tridiagonal reduced = tridiagonal_in<T>(work + op.scratch, 0, m);
    for (Index b = 0; b < op.count; ++b) {
        tridiagonalise_scaled<M>(member<T>(work + op.matrices, b, m), work + op.scratch, reduced,
                                 m);
        all_eigenvalues(reduced, work + op.out + b * m, m);
    }
}

template <class T> KERNEL void execute(const Eigenvectors op, Workspace work) {
    const Index m = op.order;
    Cell* values = member<T>(work + op.out, op.count, m).first;
    for (Index b = 0; b < op.count; ++b)
        diagonalise(member<T>(work + op.matrices, b, m), row_major<T>(work + op.scratch, m),
                    values + b * m, member<T>(work + op.out, b, m), m);
}

// Returns min(lowest, the smallest eigenvalue of the stack op.matrices).
template <class T, int M> INLINE Real lowest_in(const Negativity& op, Workspace work, Real lowest) {
    const Index m = M ? M : op.order;
    const bool is_relative = op.lower != NO_ARRAY;
    Cell* scratch = work + op.scratch;
    Index reduced = 0;
    for (Index b = 0; b < op.count; ++b) {
        const Matrix<T> a = member<T>(work + op.matrices, b, m);
        Cell* lower = is_relative ? member<T>(work + op.lower, b, m).first : nullptr;
        if (!is_relative && library_is_definite(a, row_major<T>(scratch, m), m)) continue;
        const Tridiagonal out = tridiagonal_in<T>(scratch, reduced++, m);
        if (is_relative) {
            Temporary<T, M> for_whitened;
            const Matrix<T> whitened = for_whitened.or_else(scratch, m);
            Cell* rest = member<T>(scratch, 1, m).first;
            lower_congruence<M>(row_major<T>(lower, m), a, rest, whitened, m);
            tridiagonalise<M>(whitened, rest, out, m);
            *out.scale = splat(1);  // only eigenvalues near -1 or below it matter
        } else {
            tridiagonalise_scaled<M>(a, scratch, out, m);
        }
    }
    Cell* first = tridiagonal_in<T>(scratch, 0, m).diagonal;
    return lowest_eigenvalue<M>(first, reduced, m, lowest, is_relative ? STEP_ACCURACY : 0);
}

template <class T, int M> KERNEL void execute(Negativity op, Workspace work) {
    Real lowest = -Real(work[op.least]);
    Index sides = 1 + (op.second != NO_ARRAY);
    if constexpr (HAS_LIBRARY) {
        const auto stack = [&](In place) { return row_major<T>(work + most(place, 0), op.order); };
        const Matrix<T> stacks[] = {stack(op.matrices), stack(op.second)};
        const Matrix<T> lowers[] = {stack(op.lower), stack(op.second_lower)};
        if (op.lower != NO_ARRAY &&
            library_relative_lowest(stacks, lowers, sides, op.count, op.order, lowest))
            sides = 0;
    }
    ROLLED for (; sides; --sides, op.matrices = op.second, op.lower = op.second_lower) lowest =
        lowest_in<T, M>(op, work, lowest);
    work[op.out] = splat(0) - lowest;
}

template <class T, int M> KERNEL void execute(const RelativeRadius op, Workspace work) {
    const Index m = M ? M : op.order;
    const T centre = Field<T>::from(work[op.centre]);
    Real largest = splat(0);
    for (Index b = 0; b < op.count; ++b) {
        Temporary<T, M> for_shifted, for_square;
        const Matrix<T> shifted = for_shifted.or_else(work + op.scratch, m);
        Cell* rest = member<T>(work + op.scratch, 1, m).first;
        lower_congruence<M>(member<T>(work + op.lower, b, m), member<T>(work + op.matrices, b, m),
                            rest, shifted, m);
        loop<M>(0, m, [&](Index i) INLINED { shifted.add(i, i, -centre); });
        mirror_lower<M>(shifted, m);
        const Matrix<T> square = for_square.or_else(rest, m);
        square_product<M, ONLY_LOWER>(shifted, shifted, square, m);
        largest = larger(largest, eigenvalue_ceiling<M>(square, m));
    }
    work[op.out] = root(largest);
}
