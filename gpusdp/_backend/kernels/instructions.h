// The instruction set, for every build. Python parses this file too (sources.py), and refuses a
// binary that was built from other definitions.
//
// A definition gives a name, an opcode and operands, each of which is one int in a program. `out`
// comes first and `scratch` last. Matrices are row-major. A cell is one real number of the
// workspace, so a complex number takes two. Truth values are 0 and 1. Each build defines
// Address, which is the number of an array's first cell wherever a program is interpreted.

typedef Address In, Out, Scratch;  // an array in the workspace; NO_ARRAY if left out
typedef int Table;                 // an offset into the program's integer tables
typedef int Slot;                  // which of the caller's arrays
typedef int Count, Step, Flag, Distance, Function;

enum { NO_ARRAY = -1 };

#define INSTRUCTION(Name, number, ...) \
    struct Name {                      \
        enum { OPCODE = number };      \
        int opcode;                    \
        __VA_ARGS__;                   \
    };                                 \
    DESCRIBE(Name, #number ", " #__VA_ARGS__)
#define FUNCTIONS(...)    \
    enum { __VA_ARGS__ }; \
    DESCRIBE(Functions, #__VA_ARGS__)

// clang-format off

// Functions of up to three numbers, defined in operations/functions.h.
FUNCTIONS(MULTIPLY_ADD, MULTIPLY, ADD, SUBTRACT, MULTIPLY_DEDUCT, DIVIDE, COPY, WHERE, MAXIMUM,
          MINIMUM, LESS, LESS_EQUAL, EQUAL, ABSOLUTE, SQUARE_ROOT, LOGARITHM, LOW_PART)

// Arithmetic

INSTRUCTION(Scalar, 0, Out out; Function function; In a, b, c)
// Three nested loops over strided inputs. The result is contiguous.
INSTRUCTION(Elementwise, 1, Out out; Function function; In a, b, c; Count outer, middle, inner;
            Step a_outer, a_middle, a_inner, b_outer, b_middle, b_inner, c_outer, c_middle, c_inner)
// The sum of the first `terms` arrays, each times its weight and its sign, 1 or -1.
INSTRUCTION(Combine, 2, Out out; Count count, terms; In a, a_weight; Step a_sign; In b, b_weight;
            Step b_sign; In c, c_weight; Step c_sign; In d, d_weight; Step d_sign)
// out = mask ? chosen : other, with one truth value for the whole array.
INSTRUCTION(Choose, 3, Out out; Count count; In mask, chosen, other)
INSTRUCTION(Sum, 4, Out out; Count rows, count; In source; Step row_step, step)
INSTRUCTION(Largest, 5, Out out; Count rows, count; In source; Step row_step, step)
INSTRUCTION(Dot, 6, Out out; Count count; In a, b)

// Moving numbers

INSTRUCTION(Gather, 7, Out out; Count count; In source; Table offsets)
INSTRUCTION(Place, 8, Out out; Step out_step; Count rows, count; In source)
// Without a table of offsets, a row is read from its start.
INSTRUCTION(Load, 9, Out out; Step out_step; Count rows, count; Slot source; Step source_step;
            Table offsets)
INSTRUCTION(Store, 10, Slot target; Count count; In source)

// Control

INSTRUCTION(Jump, 11, Distance distance)
// A lane group whose mask is all false jumps, and waits at a Rejoin for the other groups.
INSTRUCTION(JumpIfNone, 12, Distance distance; In mask)
INSTRUCTION(Rejoin, 13, Flag unused)
// Lets problems move between lanes and groups (cpu/regrouping.h). `mask` marks the unfinished ones.
// `live` has (first, count) for each run of cells in use, and ends with a count of 0.
INSTRUCTION(Regroup, 14, In mask; Table live)
INSTRUCTION(Stop, 15, Flag unused)

// Stacks of `count` matrices. Backend, in portable/backend.py, says what each one computes.

// Two nested loops over strided factors. A sign of -1 conjugates its factor.
INSTRUCTION(Product, 16, Out out; Flag is_complex; Count outer, inner, rows, columns, depth;
            In a; Step a_outer, a_inner, a_row, a_column, a_sign;
            In b; Step b_outer, b_inner, b_row, b_column, b_sign)
INSTRUCTION(Identity, 17, Out out; Flag is_complex; Count count, order)
INSTRUCTION(Hermitian, 18, Out out; Flag is_complex; Count count, order; In matrices)
INSTRUCTION(Sandwich, 19, Out out; Flag is_complex; Count count, order; In matrices, left, right;
            Scratch scratch)
INSTRUCTION(Congruence, 20, Out out; Flag is_complex; Count count, order; In matrices, lower;
            Scratch scratch)
INSTRUCTION(RescaledSquare, 21, Out out; Flag is_complex; Count count, order; In matrices, rows)
INSTRUCTION(BalancedRows, 22, Out out; Flag is_complex; Count count, order, rounds;
            In matrices, imbalance; Scratch scratch)
INSTRUCTION(Cholesky, 23, Out out; Flag is_complex; Count count, order; In matrices, extra_diagonal)
INSTRUCTION(InvertLower, 24, Out out; Flag is_complex; Count count, order; In matrices)
INSTRUCTION(LowerGram, 25, Out out; Flag is_complex; Count count, order; In matrices)
INSTRUCTION(SolveFactored, 26, Out out; Count order; In lower, reciprocal_pivots, right_side)
INSTRUCTION(Solve, 27, Out out; Flag is_complex; Count count, order, columns;
            In matrices, right_sides; Scratch scratch)
INSTRUCTION(Eigenvalues, 28, Out out; Flag is_complex; Count count, order; In matrices;
            Scratch scratch)
// `out` holds the eigenvectors, then the eigenvalues.
INSTRUCTION(Eigenvectors, 29, Out out; Flag is_complex; Count count, order; In matrices;
            Scratch scratch)
// max(least, -smallest eigenvalue) over `matrices` and, if given, `second`. With `lower` and
// `second_lower`, it is estimated for L A L' in place of each A (the relative negativity).
INSTRUCTION(Negativity, 30, Out out; Flag is_complex; Count count, order;
            In matrices, lower, second, second_lower, least; Scratch scratch)
INSTRUCTION(RelativeRadius, 31, Out out; Flag is_complex; Count count, order;
            In matrices, lower, centre; Scratch scratch)

// Constraints on `variables` variables: packed (operations/dense.h) or sparse
// (operations/sparse.h).

INSTRUCTION(Unpack, 32, Out out; Flag is_complex; Count count, order; In packed)
INSTRUCTION(DenseCombine, 33, Out out; Flag is_complex; Count variables, count, order; In packed, x;
            Scratch scratch)
INSTRUCTION(DenseInner, 34, Out out; Flag is_complex; Count variables, count, order;
            In packed, matrices; Scratch scratch)
INSTRUCTION(DenseSchur, 35, Out out; Flag is_complex; Count variables, count, order, per_pass;
            In packed, left, right; Scratch scratch)
INSTRUCTION(SparseCombine, 36, Out out; Flag is_complex; Table pattern; In values, x)
INSTRUCTION(SparseInner, 37, Out out; Flag is_complex; Table pattern; In values, matrices)
INSTRUCTION(SparseSquared, 38, Out out; Flag is_complex; Table pattern; In values)
INSTRUCTION(SparseSchur, 39, Out out; Flag is_complex; Table pattern; In values, p, q;
            Count scratch_cells; Scratch scratch)

// Sparse symmetric matrices and their factors (operations/sparse_factor.h). CPU only.

// Zeroes `cleared` cells of `out`, then sets out[offsets[k]] = source[k].
INSTRUCTION(Scatter, 40, Out out; Count cleared, count; In source; Table offsets)
// Adds a SparseSchur to `out`. `pieces` has each column's start, then (piece, block) pairs.
INSTRUCTION(AddSchur, 41, Out out; Flag is_complex, is_large; Table pattern, panels, pieces;
            In values, p, q; Count scratch_cells; Scratch scratch)
// `out` holds the factor, then the magnitudes of the pivots.
INSTRUCTION(SparseFactor, 42, Out out; Table panels; In matrix, shift, extra_diagonal;
            Scratch scratch)
INSTRUCTION(SparseSolve, 43, Out out; Table panels; Count count; In factor, right_side;
            Scratch scratch)

// GPU only (cuda/). A team of threads works on a whole stack at once, so compiler/teams/ builds the
// fused instructions above from these and from the simple ones.

// A Product whose outer loop takes steps of `out_step` in the result.
INSTRUCTION(Products, 44, Out out; Step out_step; Flag is_complex;
            Count outer, inner, rows, columns, depth;
            In a; Step a_outer, a_inner, a_row, a_column, a_sign;
            In b; Step b_outer, b_inner, b_row, b_column, b_sign)
// out[i][j] = row i . row j, plus what it held if it `accumulates`.
INSTRUCTION(Gram, 45, Out out; Flag accumulates; Count count, length; In rows; Step row_step)
// Unpacks `count` matrices in each row.
INSTRUCTION(UnpackRows, 46, Out out; Step out_step; Flag is_complex; Count rows, count, order;
            In packed; Step packed_step)
// Packs the matrices, with the entries off the diagonal doubled.
INSTRUCTION(Pack, 47, Out out; Flag is_complex; Count count, order; In matrices)
// max(least, -smallest eigenvalue) of each matrix, which it overwrites. If `is_step`, the matrices
// are in the units of a step, and the result is only as accurate as a step needs.
INSTRUCTION(Negativities, 48, Out out; Flag is_complex, is_step; Count count, order;
            In matrices, least; Scratch scratch)
// All eigenvalues of each matrix, which it overwrites.
INSTRUCTION(Spectra, 49, Out out; Flag is_complex; Count count, order; In matrices; Scratch scratch)
// out[r] = the sum of weight a[i] b[j] over the (weight, i, j) in `terms` from starts[r] on.
INSTRUCTION(SparseSums, 50, Out out; Count rows, longest; Table starts, terms; In a, b)
// The matrix that gives SparseSchur when it is added to its transpose.
// `light` has each variable's start, then (piece, block) pairs. `heavy` has such pairs.
INSTRUCTION(SchurRows, 51, Out out; Flag is_complex; Count variables, order, heavy_count, longest;
            Table pattern, light, heavy; In values, p, q; Scratch scratch)

// clang-format on

#undef INSTRUCTION
#undef FUNCTIONS
