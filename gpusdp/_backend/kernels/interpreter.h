// The CPU's interpreter: runs a program (instructions.h) on a few lane groups.
//
// All groups execute an instruction before the next one starts. They share the cost of decoding it,
// and the processor works on one group while another waits for a result.

enum { PREFETCHED = 4096 };  // numbers per problem and array; more would not stay in the cache

// `Port` moves numbers between the caller's arrays and the lanes. port.open(slot) gives an object
// with read(index), write(index, value) and expect(count), which prefetches `count` numbers.
template <class Port>
KERNEL void execute(const Load op, Workspace work, const int* tables, const Port& port) {
    const auto source = port.open(op.source);
    const int* offsets = op.offsets == NO_ARRAY ? nullptr : tables + op.offsets;
    source.expect(least(Index(op.rows) * op.source_step, PREFETCHED));
    for (Index i = 0; i < op.rows; ++i) {
        fill(work + op.out + i * op.out_step, op.count, [&](Index k) INLINED {
            return source.read(i * op.source_step + (offsets ? offsets[k] : k));
        });
    }
}

template <class Port>
KERNEL void execute(const Store op, Workspace work, const int*, const Port& port) {
    const auto target = port.open(op.target);
    const Cell* source = work + op.source;
    for (Index k = 0; k < op.count; ++k) target.write(k, source[k]);
}

KERNEL void execute(const Gather op, Workspace work, const int* tables) {
    const Cell* source = work + op.source;
    fill(work + op.out, op.count,
         [&](Index k) INLINED { return Real(source[tables[op.offsets + k]]); });
}

template <class Op, class... Rest>
INLINE void by_field(const Op& op, const Groups& groups, Rest... rest) {
    if (op.is_complex)
        groups.each([&](Workspace work) INLINED { execute<Complex>(op, work, rest...); });
    else groups.each([&](Workspace work) INLINED { execute<Real>(op, work, rest...); });
}

template <class T, class Op> INLINE void by_order(const Op& op, const Groups& groups) {
    with_order<T>(op.order, [&](auto m) INLINED {
        groups.each([&](Workspace work) INLINED { execute<T, decltype(m)::value>(op, work); });
    });
}

template <class Op> INLINE void by_field_and_order(const Op& op, const Groups& groups) {
    if (op.is_complex) by_order<Complex>(op, groups);
    else by_order<Real>(op, groups);
}

template <class Op, class... Rest>
INLINE void for_all(const Op& op, const Groups& groups, Rest... rest) {
    groups.each([&](Workspace work) INLINED { execute(op, work, rest...); });
}

// Which of the groups are running, and where the others wait.
struct Crew {
    Groups all, running;
    const int* waits_at[MOST_GROUPS];

    INLINE explicit Crew(const Groups& groups) : all(groups), running(groups), waits_at{} {}

    template <class Body> INLINE void each_running(Body body) const {
        for (int group = 0; group < least(all.count, MOST_GROUPS); ++group)
            if (!waits_at[group]) body(group, all.work[group]);
    }
    INLINE void count_running() {
        running.count = 0;
        each_running([&](int, Workspace work) INLINED { running.work[running.count++] = work; });
    }
    // Makes groups whose mask is all false wait at `place`. Returns whether any still runs.
    INLINE bool skip_to(const int* place, In mask) {
        if constexpr (MOST_GROUPS == 1) return any_lane(Real(all.work[0][mask]) != splat(0));
        each_running([&](int group, Workspace work) INLINED {
            waits_at[group] = any_lane(Real(work[mask]) != splat(0)) ? nullptr : place;
        });
        count_running();
        return running.count;
    }
    INLINE void rejoin(const int* place) {
        if constexpr (MOST_GROUPS == 1) return;
        for (const int*& own : waits_at) own = own == place ? nullptr : own;
        count_running();
    }
};

#define CASE(Name, statement)                                  \
    case Name::OPCODE: {                                       \
        const Name& op = *reinterpret_cast<const Name*>(code); \
        code += sizeof(Name) / sizeof(int);                    \
        statement;                                             \
        break;                                                 \
    }

// Runs `code`, with one port per group. Returns null at the end or, if `pauses`, the next Regroup.
template <class Port>
INLINE const Regroup* interpret(const int* code, const int* tables, const Groups& all,
                                const Port* ports, bool pauses = false) {
    Crew crew(all);
    const Groups& groups = crew.running;
    const auto through_ports = [&](const auto& op) INLINED {
        crew.each_running([&](int group, Workspace work)
                              INLINED { execute(op, work, tables, ports[group]); });
    };
    for (;;) {
        if (*code == Scalar::OPCODE)
            code = run_scalars(reinterpret_cast<const Scalar*>(code), groups);
        switch (*code) {
            CASE(Elementwise, execute(op, groups));
            CASE(Combine, execute(op, groups));
            CASE(Choose, for_all(op, groups));
            CASE(Sum, for_all(op, groups));
            CASE(Largest, for_all(op, groups));
            CASE(Dot, for_all(op, groups));
            CASE(Gather, for_all(op, groups, tables));
            CASE(Place, for_all(op, groups));
            CASE(Load, through_ports(op));
            CASE(Store, through_ports(op));
            CASE(Jump, code = &op.opcode + op.distance);
            CASE(JumpIfNone, if (!crew.skip_to(&op.opcode + op.distance, op.mask)) code =
                                 &op.opcode + op.distance);
            CASE(Rejoin, crew.rejoin(&op.opcode));
            CASE(Regroup, if (pauses) return &op);
            CASE(Product, by_field(op, groups));
            CASE(Identity, by_field(op, groups));
            CASE(Hermitian, by_field(op, groups));
            CASE(Sandwich, by_field_and_order(op, groups));
            CASE(Congruence, by_field_and_order(op, groups));
            CASE(RescaledSquare, by_field_and_order(op, groups));
            CASE(BalancedRows, for_all(op, groups));
            CASE(Cholesky, by_field_and_order(op, groups));
            CASE(InvertLower, by_field_and_order(op, groups));
            CASE(LowerGram, by_field_and_order(op, groups));
            CASE(SolveFactored, for_all(op, groups));
            CASE(Solve, by_field(op, groups));
            CASE(Eigenvalues, by_field_and_order(op, groups));
            CASE(Eigenvectors, by_field(op, groups));
            CASE(Negativity, by_field_and_order(op, groups));
            CASE(RelativeRadius, by_field_and_order(op, groups));
            CASE(Unpack, by_field(op, groups));
            CASE(DenseCombine, by_field_and_order(op, groups));
            CASE(DenseInner, by_field_and_order(op, groups));
            CASE(DenseSchur, by_field_and_order(op, groups));
            CASE(SparseCombine, by_field(op, groups, tables));
            CASE(SparseInner, by_field(op, groups, tables));
            CASE(SparseSquared, by_field(op, groups, tables));
            CASE(SparseSchur, by_field(op, groups, tables));
            CASE(Scatter, for_all(op, groups, tables));
            CASE(AddSchur, by_field(op, groups, tables));
            CASE(SparseFactor, for_all(op, groups, tables));
            CASE(SparseSolve, for_all(op, groups, tables));
        default: return nullptr;  // Stop
        }
    }
}

#undef CASE
