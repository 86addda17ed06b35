// The GPU's interpreter, which runs any program on teams of any size. compiler/teams/specialise.py
// writes what takes its place in a build for one program.

// The interpreter's products pick a tile at run time. A large one makes the fewest loads, but only
// a small one keeps a whole team busy on a small matrix.
template <class T> INLINE void run(const Products& op, Team team) {
    constexpr int LARGE = Field<T>::tile_rows, SMALL = (LARGE + 1) / 2;
    const Index entries = op.outer * op.inner * op.rows * op.columns;
    if (op.rows == 1 || op.columns == 1) run<T, 1, 1>(op, team);
    else if (entries <= 2 * SMALL * SMALL * team.threads().size()) run<T, SMALL, SMALL>(op, team);
    else run<T, LARGE, LARGE>(op, team);
}

INLINE void run(const Gram& op, Team team) { run<REAL_TILE_ROWS>(op, team); }

template <class T, class Op> INLINE void run(const Op& op, Team team) {
    run<T, 0>(op, team);  // no loop over the order is unrolled
}

// Each kernel is a function of its own, which keeps the time to compile them short.
template <class Op, class... Rest> OUT_OF_LINE void plainly(const Op* op, Rest... rest) {
    run(Op(*op), rest...);
}

template <class T, class Op, class... Rest> OUT_OF_LINE void in_field(const Op* op, Rest... rest) {
    run<T>(Op(*op), rest...);
}

template <class Op, class... Rest> INLINE void by_field(const Op* op, Rest... rest) {
    if (op->is_complex) in_field<Complex>(op, rest...);
    else in_field<Real>(op, rest...);
}

// The team's first thread executes a run of Scalar instructions, which need no barriers between
// them. Returns the next address.
OUT_OF_LINE const int* run_scalars(const Scalar* op, Team team) {
    do {
        if (!team.threads().rank)
            team[op->out] = applied(op->function, team[op->a], team[op->b], team[op->c]);
    } while ((++op)->opcode == Scalar::OPCODE);
    return &op->opcode;
}

#define CASE(Name, statement)                                                  \
    case Name::OPCODE: {                                                       \
        [[maybe_unused]] const Name* op = reinterpret_cast<const Name*>(code); \
        code += sizeof(Name) / sizeof(int);                                    \
        statement;                                                             \
        break;                                                                 \
    }

INLINE void run_instructions(const int* code, const int* tables, Team team, Port port) {
    for (;; team.wait()) {
        switch (*code) {
            CASE(Scalar, code = run_scalars(op, team));
            CASE(Elementwise, plainly(op, team));
            CASE(Combine, plainly(op, team));
            CASE(Choose, plainly(op, team));
            CASE(Sum, plainly(op, team));
            CASE(Largest, plainly(op, team));
            CASE(Dot, plainly(op, team));
            CASE(Gather, plainly(op, team, tables));
            CASE(Place, plainly(op, team));
            CASE(Load, plainly(op, team, tables, port));
            CASE(Store, plainly(op, team, tables, port));
            CASE(Jump, code = &op->opcode + op->distance);
            CASE(JumpIfNone, if (!team.any_has(op->mask)) code = &op->opcode + op->distance);
            CASE(Rejoin, );
            CASE(Regroup, );
            CASE(Identity, by_field(op, team));
            CASE(Hermitian, by_field(op, team));
            CASE(Cholesky, by_field(op, team));
            CASE(InvertLower, by_field(op, team));
            CASE(Solve, by_field(op, team));
            CASE(Eigenvectors, by_field(op, team));
            CASE(Products, by_field(op, team));
            CASE(Gram, plainly(op, team));
            CASE(UnpackRows, by_field(op, team));
            CASE(Pack, by_field(op, team));
            CASE(Negativities, by_field(op, team));
            CASE(Spectra, by_field(op, team));
            CASE(SparseSums, plainly(op, team, tables));
            CASE(SchurRows, by_field(op, team, tables));
        default: return;  // Stop
        }
    }
}

#undef CASE
