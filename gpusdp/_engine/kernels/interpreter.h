// Runs a traced program on one lane group. The tracer reads the opcodes from this file.
//
// An instruction is [opcode, length, operands...]. An operand that names an array is the offset of
// its first cell in the workspace. Truth values are 0 and 1.

// clang-format off
enum Opcode {
    COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, MULTIPLY_ADD, MULTIPLY_DEDUCT, MAXIMUM, MINIMUM,
    LESS, LESS_EQUAL, EQUAL, WHERE, ABSOLUTE, SQUARE_ROOT, LOGARITHM, LOW_PART,
    SUM, LARGEST, DOT,
    GATHER, PLACE, LOAD, STORE, JUMP, JUMP_IF_NONE, STOP,
    PRODUCT, IDENTITY, HERMITIAN, CHOLESKY, INVERT_LOWER, LOWER_GRAM, CONGRUENCE, SOLVE_CHOLESKY, SOLVE,
    NEGATIVITY, EIGENVALUES, EIGENVECTORS, PACK, UNPACK, DENSE_SCHUR,
    SPARSE_COMBINE, SPARSE_INNER, SPARSE_SQUARED, SPARSE_SCHUR,
};
// clang-format on

enum { PREFETCHED = 4096 };  // numbers of each problem's array; more would not stay in the cache

// A lane of one problem gets its vector code from the compiler, which needs to know the steps.
template <int A, int B, int C, class Function>
INLINE bool known_steps(Cell* out, const Cell* a, const Cell* b, const Cell* c, int count,
                        Function function) {
    const Real first_a = *a, first_b = *b, first_c = *c;
    for (int k = 0; k < count; ++k)
        out[k] =
            function(A ? Real(a[k]) : first_a, B ? Real(b[k]) : first_b, C ? Real(c[k]) : first_c);
    return true;
}

template <class Function>
INLINE bool plain_loop(Cell* out, const Cell* a, const Cell* b, const Cell* c, int a_step,
                       int b_step, int c_step, int count, Function function) {
    if (count < 16 || c_step != 1) return false;
    if (a_step == 1 && b_step == 1) return known_steps<1, 1, 1>(out, a, b, c, count, function);
    if (a_step == 1 && b_step == 0) return known_steps<1, 0, 1>(out, a, b, c, count, function);
    return a_step == 0 && b_step == 1 && known_steps<0, 1, 1>(out, a, b, c, count, function);
}

// Operands: out, count, then (array, step) for three inputs. A long instruction adds two outer
// loops: their counts, then two steps for each input.
template <class Function> INLINE void elementwise(const int* code, Cell* work, Function function) {
    const int* o = code + 2;
    const int count = o[1], a_step = o[3], b_step = o[5], c_step = o[7];
    const bool nested = code[1] > 10;
    Cell* out = work + o[0];
    if (count == 1 && !nested) {
        *out = function(work[o[2]], work[o[4]], work[o[6]]);
        return;
    }
    for (int i = 0; i < (nested ? o[8] : 1); ++i)
        for (int j = 0; j < (nested ? o[9] : 1); ++j) {
            const Cell *a = work + o[2], *b = work + o[4], *c = work + o[6];
            if (nested)
                a += i * o[10] + j * o[11], b += i * o[12] + j * o[13], c += i * o[14] + j * o[15];
            if (!HAS_LIBRARY || !plain_loop(out, a, b, c, a_step, b_step, c_step, count, function))
                for (int k = 0; k < count; ++k, a += a_step, b += b_step, c += c_step)
                    out[k] = function(*a, *b, *c);
            out += count;
        }
}

// When all lanes choose the same array, the other need not be read.
INLINE bool copy_if_unanimous(const int* code, Cell* work) {
    const int *o = code + 2, count = o[1];
    if (code[1] > 10 || count < 8 || o[3] != 0 || o[5] != 1 || o[7] != 1) return false;
    const Mask chosen = Real(work[o[2]]) != splat(0);
    if (any_lane(chosen) && any_lane(!chosen)) return false;
    const Cell* source = work + o[any_lane(chosen) ? 4 : 6];
    Cell* out = work + o[0];
    if (out != source)
        for (int k = 0; k < count; ++k) out[k] = Real(source[k]);
    return true;
}

// Operands: out, rows, count, then (array, row step) for two inputs.
template <class Fold, class Join>
INLINE void reduce(const int* o, Cell* work, Real start, Fold fold, Join join) {
    for (int i = 0; i < o[1]; ++i) {
        const Cell *a = work + o[3] + i * o[4], *b = work + o[5] + i * o[6];
        Real w = start, x = start, y = start, z = start;  // four chains hide the latency
        int k = 0;
        for (; k + 3 < o[2]; k += 4) {
            w = fold(w, a[k], b[k]), x = fold(x, a[k + 1], b[k + 1]);
            y = fold(y, a[k + 2], b[k + 2]), z = fold(z, a[k + 3], b[k + 3]);
        }
        for (; k < o[2]; ++k) w = fold(w, a[k], b[k]);
        work[o[0] + i] = join(join(w, x), join(y, z));
    }
}

// Operands: out, outer and inner counts, rows, columns, depth, then for each factor its array,
// steps along the two counts, row step, column step and sign.
template <class T> INLINE void stacked_product(const int* o, Cell* work) {
    const int *a = o + 6, *b = o + 12, rows = o[3], columns = o[4];
    Cell* out = work + o[0];
    const auto is_plain = [&](const int* factor) {
        const int row = rows * Field<T>::cells;
        return (o[2] == 1 || factor[2] == rows * row) && factor[3] == row &&
               factor[4] == Field<T>::cells && factor[5] > 0;
    };
    if (o[1] == 1 && rows == columns && rows == o[5] && is_plain(a) && is_plain(b) &&
        small_products<T>(work + a[0], work + b[0], out, o[2], rows))
        return;
    for (int i = 0; i < o[1]; ++i)
        for (int j = 0; j < o[2]; ++j, out += rows * columns * Field<T>::cells)
            product<T>({work + a[0] + i * a[1] + j * a[2], a[3], a[4], double(a[5])},
                       {work + b[0] + i * b[1] + j * b[2], b[3], b[4], double(b[5])},
                       row_major<T>(out, columns), rows, columns, o[5], 0);
}

// min(lowest, smallest eigenvalue): of `a` itself, or an estimate for its congruence with `lower`.
template <class T>
INLINE Real lowest_of(Matrix<T> a, Cell* lower, Matrix<T> spare, Index m, Real lowest) {
    if (m == 1) {
        Real scale = lower ? Real(*lower) * Real(*lower) : splat(1);
        return smaller(lowest, real_part(a(0, 0)) * scale);
    }
    if (library_lowest(a, lower, spare, m, lowest)) return lowest;
    if (lower) lower_congruence(row_major<T>(lower, m), a, spare.from(m, 0), spare, m);
    return lowest_eigenvalue(tridiagonalise(lower ? spare : a, spare.first, m), m, lowest,
                             lower ? 1e-4 : 0);
}

// Operands: out, count, order, first input, second input or -1, scratch, extra.
template <class T> INLINE void on_each_matrix(int opcode, const int* o, Cell* work) {
    const Index m = o[2];
    Cell *result = work + o[0], *second = o[4] < 0 ? nullptr : work + o[4], *scratch = work + o[5];
    const Matrix<T> spare = row_major<T>(scratch, m);
    // An estimate for a step length starts from LEAST_NEGATIVITY of portable/backend.py.
    Real lowest = splat(second ? -0.9 : 0);
    for (Index b = 0; b < o[1]; ++b) {
        const Matrix<T> a = member<T>(work + o[3], b, m), out = member<T>(result, b, m);
        switch (opcode) {
        case IDENTITY:
            clear(out.first, m * m * Field<T>::cells);
            for (Index i = 0; i < m; ++i) out.set(i, i, number<T>(1));
            break;
        case HERMITIAN: add_adjoint(a, out, m, 0.5); break;
        case CHOLESKY: cholesky(a, second, out, m); break;
        case INVERT_LOWER: invert_lower(a, out, m); break;
        case LOWER_GRAM:
            product(a.adjoint(), a, out, m, m, m, LEFT_UPPER | RIGHT_LOWER | ONLY_LOWER);
            mirror_lower(out, m);
            break;
        case CONGRUENCE:
            lower_congruence(member<T>(second, b, m), a, spare, out, m);
            mirror_lower(out, m);
            break;
        case SOLVE: {
            const Index size = m * o[6] * Field<T>::cells;
            for (Index k = 0; k < m * m * Field<T>::cells; ++k) scratch[k] = Real(a.first[k]);
            for (Index k = b * size; k < (b + 1) * size; ++k) result[k] = Real(second[k]);
            eliminate(spare, row_major<T>(result + b * size, o[6]), m, o[6]);
            break;
        }
        case NEGATIVITY:
            lowest =
                lowest_of(a, second ? member<T>(second, b, m).first : nullptr, spare, m, lowest);
            *result = splat(0) - lowest;
            break;
        case EIGENVALUES: all_eigenvalues(tridiagonalise(a, scratch, m), result + b * m, m); break;
        case EIGENVECTORS:  // the values follow the vectors
            diagonalise(a, spare, member<T>(result, o[1], m).first + b * m, out, m);
            break;
        case PACK: pack(a, result + b * packed_size<T>(m), m, 2); break;
        case UNPACK: unpack(work + o[3] + b * packed_size<T>(m), out, m); break;
        }
    }
}

template <class T>
KERNEL void matrix_instruction(int opcode, const int* o, const int* tables, Cell* work) {
    switch (opcode) {
    case PRODUCT: return stacked_product<T>(o, work);
    case DENSE_SCHUR:
        return dense_schur<T>(work + o[1], work + o[2], o[3] < 0 ? nullptr : work + o[3],
                              work + o[4], work + o[0], o[5], o[6], o[7], o[8]);
    case SPARSE_COMBINE:
        return sparse_combine<T>(Pattern(tables + o[1]), work + o[2], work + o[3], work + o[0]);
    case SPARSE_INNER:
        return sparse_inner<T>(Pattern(tables + o[1]), work + o[2], work + o[3], work + o[0]);
    case SPARSE_SQUARED: return sparse_squared<T>(Pattern(tables + o[1]), work + o[2], work + o[0]);
    case SPARSE_SCHUR:
        return sparse_schur<T>(Pattern(tables + o[1]), work + o[2], work + o[3], work + o[4],
                               work + o[5], o[6], work + o[0]);
    default: return on_each_matrix<T>(opcode, o, work);
    }
}

#define ELEMENTWISE(opcode, expression)                                                     \
    case opcode:                                                                            \
        elementwise(code, work, [](Real a, Real b, Real c) -> Real { return expression; }); \
        break

// `Port` moves numbers between the caller's arrays and the lanes: port.open(argument) gives an
// object with read(index), write(index, value), and expect(count) before so many are read.
template <class Port>
INLINE void interpret(const int* code, const int* tables, Cell* work, const Port& port) {
    auto plus = [](Real a, Real b) { return a + b; };
    for (const int* next;; code = next) {
        const int* o = code + 2;
        next = code + code[1];
        switch (code[0]) {
            ELEMENTWISE(COPY, a);
            ELEMENTWISE(ADD, a + b);
            ELEMENTWISE(SUBTRACT, a - b);
            ELEMENTWISE(MULTIPLY, a * b);
            ELEMENTWISE(DIVIDE, a / b);
            ELEMENTWISE(MULTIPLY_ADD, c + a * b);
            ELEMENTWISE(MULTIPLY_DEDUCT, c - a * b);
            ELEMENTWISE(MAXIMUM, larger(a, b));
            ELEMENTWISE(MINIMUM, smaller(a, b));
            ELEMENTWISE(LESS, choose(a < b, splat(1), splat(0)));
            ELEMENTWISE(LESS_EQUAL, choose(a <= b, splat(1), splat(0)));
            ELEMENTWISE(EQUAL, choose(a == b, splat(1), splat(0)));
            ELEMENTWISE(ABSOLUTE, magnitude(a));
            ELEMENTWISE(SQUARE_ROOT, root(a));
            ELEMENTWISE(LOGARITHM, logarithm(a));
            ELEMENTWISE(LOW_PART, low_part(a));
        case WHERE:
            if (!copy_if_unanimous(code, work))
                elementwise(code, work, [](Real a, Real b, Real c) -> Real {
                    return choose(a != splat(0), b, c);
                });
            break;
        case SUM:
            reduce(
                o, work, splat(0), [](Real s, Real a, Real) { return s + a; }, plus);
            break;
        case DOT:
            reduce(
                o, work, splat(0), [](Real s, Real a, Real b) { return s + a * b; }, plus);
            break;
        case LARGEST:
            reduce(
                o, work, splat(-1) / splat(0), [](Real s, Real a, Real) { return larger(s, a); },
                [](Real a, Real b) { return larger(a, b); });
            break;
        case GATHER:  // out, count, source, table
            for (int k = 0; k < o[1]; ++k) work[o[0] + k] = Real(work[o[2] + tables[o[3] + k]]);
            break;
        case PLACE:  // out, row step, source, rows, count
            for (int i = 0; i < o[3]; ++i)
                for (int k = 0; k < o[4]; ++k)
                    work[o[0] + i * o[1] + k] = Real(work[o[2] + i * o[4] + k]);
            break;
        case LOAD: {  // out, row step, argument, rows, count, row step there, table or -1
            const auto source = port.open(o[2]);
            const int count = o[4], *table = o[6] < 0 ? nullptr : tables + o[6];
            source.expect(least(Index(o[3]) * o[5], PREFETCHED));
            for (int i = 0; i < o[3]; ++i) {
                Cell* out = work + o[0] + i * o[1];
                for (int k = 0, row = i * o[5]; k < count; ++k)
                    out[k] = source.read(row + (table ? table[k] : k));
            }
            break;
        }
        case STORE: {  // source, count, argument
            const auto target = port.open(o[2]);
            for (int k = 0, count = o[1]; k < count; ++k) target.write(k, work[o[0] + k]);
            break;
        }
        case JUMP: next = code + o[0]; break;
        case JUMP_IF_NONE:
            if (!any_lane(Real(work[o[1]]) != splat(0))) next = code + o[0];
            break;
        case STOP: return;
        case SOLVE_CHOLESKY:  // out, order, factor, right-hand side
            solve_cholesky(row_major<Real>(work + o[2], o[1]), work + o[3], work + o[0], o[1]);
            break;
        default:  // the first operand of a matrix instruction says whether it is complex
            if (o[0]) matrix_instruction<Complex>(code[0], o + 1, tables, work);
            else matrix_instruction<Real>(code[0], o + 1, tables, work);
        }
    }
}

#undef ELEMENTWISE
