// Elementwise instructions and reductions on arrays of real numbers, on a CPU.

// The workspaces of the lane groups that execute an instruction together.
struct Groups {
    Workspace work[MOST_GROUPS];
    int count;

    template <class Body> INLINE void each(Body body) const {
        int group = 0;
        do body(work[group]);
        while (MOST_GROUPS > 1 && ++group < count);
    }
};

// Executes a run of Scalar instructions and returns the next address. Such runs are half a program.
KERNEL const int* run_scalars(const Scalar* op, const Groups& running) {
    with_count<MOST_GROUPS>(running.count, [&](auto fixed) INLINED {
        const Groups groups = running;
        do {
            const Index out = op->out, a = op->a, b = op->b, c = op->c;
            with_function(op->function, [&](auto function) INLINED {
                UNROLL for (int group = 0; group < decltype(fixed)::value; ++group) {
                    Workspace work = groups.work[group];
                    work[out] = function(work[a], work[b], work[c]);
                }
            });
        } while ((++op)->opcode == Scalar::OPCODE);
    });
    return &op->opcode;
}

template <class Function>
KERNEL void run_nested(const Elementwise op, Workspace work, Function function) {
    Cell* out = work + op.out;
    ROLLED for (Index i = 0; i < op.outer; ++i) ROLLED for (Index j = 0; j < op.middle; ++j) {
        const Cell* a = work + op.a + i * op.a_outer + j * op.a_middle;
        const Cell* b = work + op.b + i * op.b_outer + j * op.b_middle;
        const Cell* c = work + op.c + i * op.c_outer + j * op.c_middle;
        ROLLED for (Index k = 0; k < op.inner; ++k)* out++ =
            function(a[k * op.a_inner], b[k * op.b_inner], c[k * op.c_inner]);
    }
}

KERNEL void execute(const Elementwise& op, const Groups& groups) {
    const Index count = op.inner, a = op.a, b = op.b, c = op.c, out = op.out;
    const Index a_step = op.a_inner, b_step = op.b_inner, c_step = op.c_inner;
    // The compiler vectorises the `single` build's loop only if it knows the strides.
    const bool is_contiguous = HAS_LIBRARY && a_step == 1 && b_step == 1 && c_step == 1;
    with_function(op.function, [&](auto function) INLINED {
        groups.each([&](Workspace work) INLINED {
            if (op.middle > 1) run_nested(op, work, function);
            else if (is_contiguous)
                ROLLED for (Index k = 0; k < count; ++k) work[out + k] =
                    function(work[a + k], work[b + k], work[c + k]);
            else
                ROLLED for (Index k = 0; k < count; ++k) work[out + k] =
                    function(work[a + k * a_step], work[b + k * b_step], work[c + k * c_step]);
        });
    });
}

// `out` may overlap an input, provided that it starts at or before that input.
KERNEL void execute(const Combine& op, const Groups& groups) {
    const Index count = op.count, out = op.out, arrays[] = {op.a, op.b, op.c, op.d};
    const In cells[] = {op.a_weight, op.b_weight, op.c_weight, op.d_weight};
    const Step signs[] = {op.a_sign, op.b_sign, op.c_sign, op.d_sign};
    with_count<4>(op.terms, [&](auto fixed) INLINED {
        constexpr int TERMS = decltype(fixed)::value;
        groups.each([&](Workspace work) INLINED {
            Real weights[TERMS];
            UNROLL for (int t = 0; t < TERMS; ++t) weights[t] =
                Real(work[cells[t]]) * splat(signs[t]);
            const auto sum_at = [=](Index k) INLINED {
                Real sum = weights[0] * Real((work + arrays[0])[k]);
                UNROLL for (int t = 1; t < TERMS; ++t) sum =
                    sum + weights[t] * Real((work + arrays[t])[k]);
                return sum;
            };
            bool may_split = HAS_LIBRARY && count > THREADED_PASS;
            for (int t = 0; may_split && t < TERMS; ++t)
                may_split = arrays[t] <= out || arrays[t] >= out + count;
            in_ranges(may_split, count, [=](Index first, Index some) INLINED {
                const auto own = sum_at;  // a local copy, so no store can alias its weights
                INDEPENDENT for (Index k = first; k < first + some; ++k) work[out + k] = own(k);
            });
        });
    });
}

KERNEL void execute(const Choose op, Workspace work) {
    const Mask mask = Real(work[op.mask]) != splat(0);
    const Cell *chosen = work + op.chosen, *other = work + op.other;
    Cell* out = work + op.out;
    if (any_lane(mask) && any_lane(!mask)) {
        for (Index k = 0; k < op.count; ++k) out[k] = choose(mask, Real(chosen[k]), Real(other[k]));
        return;
    }
    const Cell* source = any_lane(mask) ? chosen : other;  // the other need not be read
    if (source != out) copy(source, out, op.count);
}

// Folds add(sum, k) over k below `count`, in four chains that hide latency. `join` merges them.
template <class Add, class Join> INLINE Real fold(Index count, Real start, Add add, Join join) {
    Real w = start, x = start, y = start, z = start;
    Index k = 0;
    for (; k + 3 < count; k += 4)
        w = add(w, k), x = add(x, k + 1), y = add(y, k + 2), z = add(z, k + 3);
    for (; k < count; ++k) w = add(w, k);
    return join(join(w, x), join(y, z));
}

template <class Reduction, class Join>
INLINE void reduce_rows(const Reduction& op, Workspace work, Real start, Join join) {
    for (Index i = 0; i < op.rows; ++i) {
        const Cell* row = work + op.source + i * op.row_step;
        const auto add = [&](Real sum, Index k) { return join(sum, row[k * op.step]); };
        work[op.out + i] = fold(op.count, start, add, join);
    }
}

KERNEL void execute(const Sum op, Workspace work) {
    reduce_rows(op, work, splat(0), [](Real a, Real b) { return a + b; });
}

KERNEL void execute(const Largest op, Workspace work) {
    reduce_rows(op, work, -infinity(), [](Real a, Real b) { return larger(a, b); });
}

KERNEL void execute(const Dot op, Workspace work) {
    const Cell *a = work + op.a, *b = work + op.b;
    if (library_dot(a, b, op.count, work + op.out)) return;
    const auto add = [&](Real sum, Index k) { return sum + Real(a[k]) * Real(b[k]); };
    work[op.out] = fold(op.count, splat(0), add, [](Real x, Real y) { return x + y; });
}

KERNEL void execute(const Place op, Workspace work) {
    for (Index i = 0; i < op.rows; ++i)
        copy(work + op.source + i * op.count, work + op.out + i * op.out_step, op.count);
}
