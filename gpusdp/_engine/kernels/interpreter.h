// Runs a program, whose instructions are in instructions.h, on one lane group.

enum { PREFETCHED = 4096 };  // numbers of each problem's array; more would not stay in the cache

// `Port` moves numbers between the caller's arrays and the lanes: port.open(slot) gives an object
// with read(index), write(index, value), and expect(count) before so many are read.
template <class Port>
KERNEL void execute(const Load op, Cell* work, const int* tables, const Port& port) {
    const auto source = port.open(op.source);
    const int* offsets = op.offsets == NO_ARRAY ? nullptr : tables + op.offsets;
    source.expect(least(Index(op.rows) * op.source_step, PREFETCHED));
    for (Index i = 0; i < op.rows; ++i) {
        Cell* out = work + op.out + i * op.out_step;
        for (Index k = 0; k < op.count; ++k)
            out[k] = source.read(i * op.source_step + (offsets ? offsets[k] : k));
    }
}

template <class Port> KERNEL void execute(const Store op, Cell* work, const Port& port) {
    const auto target = port.open(op.target);
    for (Index k = 0; k < op.count; ++k) target.write(k, work[op.source + k]);
}

KERNEL void execute(const Gather op, Cell* work, const int* tables) {
    for (Index k = 0; k < op.count; ++k)
        work[op.out + k] = Real(work[op.source + tables[op.offsets + k]]);
}

template <class Op, class... Rest> INLINE void by_field(const Op& op, Rest... rest) {
    if (op.is_complex) execute<Complex>(op, rest...);
    else execute<Real>(op, rest...);
}

template <class Op> INLINE void by_field_and_order(const Op& op, Cell* work) {
    if (op.is_complex)
        with_order<Complex>(op.order,
                            [&](auto m) { execute<Complex, decltype(m)::value>(op, work); });
    else with_order<Real>(op.order, [&](auto m) { execute<Real, decltype(m)::value>(op, work); });
}

#define CASE(Name, statement)                                  \
    case Name::OPCODE: {                                       \
        const Name& op = *reinterpret_cast<const Name*>(code); \
        code += sizeof(Name) / sizeof(int);                    \
        statement;                                             \
        break;                                                 \
    }

template <class Port>
INLINE void interpret(const int* code, const int* tables, Cell* work, const Port& port) {
    for (;;) {
        if (*code == Scalar::OPCODE)
            code = run_scalars(reinterpret_cast<const Scalar*>(code), work);
        switch (*code) {
            CASE(Elementwise, execute(op, work));
            CASE(Combine, execute(op, work));
            CASE(Choose, execute(op, work));
            CASE(Sum, execute(op, work));
            CASE(Largest, execute(op, work));
            CASE(Dot, execute(op, work));
            CASE(Gather, execute(op, work, tables));
            CASE(Place, execute(op, work));
            CASE(Load, execute(op, work, tables, port));
            CASE(Store, execute(op, work, port));
            CASE(Jump, code = &op.opcode + op.distance);
            CASE(JumpIfNone,
                 if (!any_lane(Real(work[op.mask]) != splat(0))) code = &op.opcode + op.distance);
            CASE(Product, by_field(op, work));
            CASE(Identity, by_field(op, work));
            CASE(Hermitian, by_field(op, work));
            CASE(Sandwich, by_field_and_order(op, work));
            CASE(Congruence, by_field_and_order(op, work));
            CASE(RescaledSquare, by_field_and_order(op, work));
            CASE(Cholesky, by_field_and_order(op, work));
            CASE(InvertLower, by_field_and_order(op, work));
            CASE(LowerGram, by_field_and_order(op, work));
            CASE(SolveFactored, execute(op, work));
            CASE(Solve, by_field(op, work));
            CASE(Eigenvalues, by_field_and_order(op, work));
            CASE(Eigenvectors, by_field(op, work));
            CASE(Negativity, by_field_and_order(op, work));
            CASE(RelativeRadius, by_field_and_order(op, work));
            CASE(Unpack, by_field(op, work));
            CASE(DenseCombine, by_field_and_order(op, work));
            CASE(DenseInner, by_field_and_order(op, work));
            CASE(DenseSchur, by_field_and_order(op, work));
            CASE(SparseCombine, by_field(op, work, tables));
            CASE(SparseInner, by_field(op, work, tables));
            CASE(SparseSquared, by_field(op, work, tables));
            CASE(SparseSchur, by_field(op, work, tables));
        default: return;  // Stop
        }
    }
}

#undef CASE
