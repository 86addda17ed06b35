"""The backend's operations on stacks of matrices, as instructions."""

import math
from typing import Any

from gpusdp._backend.compiler.instructions import NO_ARRAY
from gpusdp._backend.interface import LEAST_NEGATIVITY
from gpusdp._backend.trees import Array

from .control import TracedLoops
from .kinds import REAL, TRUTH, Type
from .layouts import PER_PROBLEM, layout_of, merged_loops, padded_loops
from .traced import Traced, computed

_PRODUCT_LOOPS = "outer", "inner", "a_outer", "a_inner", "b_outer", "b_inner"
NUMBER: Type = (REAL, PER_PROBLEM)


def operand(array: Traced | None, type: Type) -> int:
    """Checks the array's type, and returns the first cell of a contiguous version of it."""
    if array is None:
        return NO_ARRAY
    if array.layout.type != type:
        raise TypeError(f"the kernel wants {type[0]} {type[1]}, not {array.kind} {array.shape}")
    return array.contiguous().start


def require_square(name: str, stack: Traced) -> None:
    if stack.kind == TRUTH or stack.ndim < 3 or stack.shape[-1] != stack.shape[-2]:
        raise TypeError(f"{name} is of square matrices, not of {stack.kind} {stack.shape}")


class TracedStacks(TracedLoops):
    def diagonal(self, matrices: Array) -> Array:
        require_square("A diagonal", matrices)
        *stack, row, column = matrices.layout.steps
        layout = layout_of(REAL, matrices.shape[:-1], (*stack, row + column))
        return Traced(self.tape, matrices.start, layout)

    def multiply(self, a: Array, b: Array) -> Array:
        type, operands = self._product_operands(a, b)
        return computed(self.tape, "Product", type, **operands)

    def _product_operands(self, a: Traced, b: Traced) -> tuple[Type, dict[str, int]]:
        if a.kind != b.kind or a.kind == TRUTH or a.ndim != b.ndim or a.shape[-1] != b.mT.shape[-1]:
            raise TypeError(f"the kernels cannot multiply {a.kind} {a.shape} by {b.kind} {b.shape}")
        stack, loops = merged_loops(
            (a.shape[:-2], b.shape[:-2]), (a.layout.steps[:-2], b.layout.steps[:-2])
        )
        if len(loops) > 2:
            return self._product_operands(
                *(x.broadcast_to(stack + x.shape[-2:]).contiguous() for x in (a, b))
            )
        (rows, depth), columns = a.shape[-2:], b.shape[-1]
        return (a.kind, (*stack, rows, columns)), dict(
            is_complex=a.is_complex,
            rows=rows,
            columns=columns,
            depth=depth,
            a=a.start,
            a_row=a.layout.steps[-2],
            a_column=a.layout.steps[-1],
            a_sign=a.layout.sign,
            b=b.start,
            b_row=b.layout.steps[-2],
            b_column=b.layout.steps[-1],
            b_sign=b.layout.sign,
            **dict(zip(_PRODUCT_LOOPS, sum(padded_loops(loops, 2, 2), ()), strict=True)),
        )

    def _on_stack(self, name: str, stack: Traced, type: Type | None = None, **rest: int) -> Traced:
        """Records an instruction on a stack. The result has the stack's type, unless given one."""
        require_square(name, stack)
        sizes = {"count": math.prod(stack.shape[:-2]), "order": stack.shape[-1]}
        matrices = {"is_complex": stack.is_complex, "matrices": stack.contiguous().start}
        return computed(self.tape, name, type or stack.layout.type, **sizes, **matrices, **rest)

    @staticmethod
    def _scratch(stack: Traced, matrices: int, tridiagonals: int = 0) -> int:
        """Returns the cells of scratch for this many matrices and tridiagonals, plus one row."""
        order, width = stack.shape[-1], 1 + stack.is_complex
        return (matrices * order + 1) * order * width + tridiagonals * (2 * order + 3)

    def _solve_scratch(self, matrices: Traced) -> int:
        return self._scratch(matrices, 1)

    def _eigenvector_scratch(self, matrices: Traced) -> int:
        return self._scratch(matrices, 1)

    @staticmethod
    def _per_matrix(factors: Traced | None, stack: Traced) -> int:
        """Returns `factors` as an operand, broadcast to one matrix for each of the stack's."""
        if factors is None:
            return NO_ARRAY
        if factors.ndim == stack.ndim and factors.shape[-2:] == stack.shape[-2:]:
            factors = factors.broadcast_to(stack.shape)
        return operand(factors, stack.layout.type)

    def hermitian(self, matrices: Array) -> Array:
        return self._on_stack("Hermitian", matrices)

    def sandwich(self, left: Array, matrices: Array, right: Array) -> Array:
        p = self._per_matrix(left, matrices)
        q = self._per_matrix(right, matrices)
        room = self._scratch(matrices, 1)
        return self._on_stack("Sandwich", matrices, left=p, right=q, scratch=room)

    def congruence(self, lower: Array, matrices: Array) -> Array:
        factors, room = self._per_matrix(lower, matrices), self._scratch(matrices, 1)
        return self._on_stack("Congruence", matrices, lower=factors, scratch=room)

    def rescaled_square(self, matrices: Array, rows: Array) -> Array:
        scales = operand(rows, (REAL, matrices.shape[:-1]))
        return self._on_stack("RescaledSquare", matrices, NUMBER, rows=scales)

    def balanced_rows(self, energy: Array, imbalance: float, rounds: int) -> Array:
        operand(energy, (REAL, energy.shape))
        limits = {"imbalance": self.tape.number(imbalance), "rounds": rounds}
        type = REAL, energy.shape[:-1]
        return self._on_stack("BalancedRows", energy, type, **limits, scratch=energy.shape[-1])

    def lower_gram(self, lower: Array) -> Array:
        return self._on_stack("LowerGram", lower)

    def cholesky(self, matrices: Array) -> Array:
        return self._on_stack("Cholesky", matrices, extra_diagonal=NO_ARRAY)

    def invert_lower(self, lower: Array) -> Array:
        return self._on_stack("InvertLower", lower)

    def factor(self, matrix: Array, extra_diagonal: Array) -> tuple[Array, Array]:
        extra = operand(extra_diagonal, (REAL, (1, matrix.shape[-1])))
        operand(matrix, (REAL, (1, *matrix.shape[-2:])))
        lower = self._on_stack("Cholesky", matrix, extra_diagonal=extra)
        return lower, self.diagonal(lower)

    def solve_factored(self, factor: Array, vector: Array) -> Array:
        n = vector.shape[-1]
        return computed(
            self.tape,
            "SolveFactored",
            vector.layout.type,
            order=n,
            lower=operand(factor, (REAL, (1, n, n))),
            reciprocal_pivots=(1 / self.diagonal(factor)).start,
            right_side=operand(vector, (REAL, (1, n))),
        )

    def solve(self, matrices: Array, right_sides: Array) -> Array:
        columns = right_sides.shape[-1]
        sides = operand(right_sides, (matrices.kind, (*matrices.shape[:-1], columns)))
        room = self._solve_scratch(matrices)
        operands = {"columns": columns, "right_sides": sides, "scratch": room}
        return self._on_stack("Solve", matrices, right_sides.layout.type, **operands)

    def eigenvalues(self, matrices: Array) -> Array:
        type = REAL, matrices.shape[:-1]
        return self._on_stack("Eigenvalues", matrices, type, scratch=self._scratch(matrices, 2, 1))

    def eigenvectors(self, matrices: Array) -> tuple[Array, Array]:
        shape = matrices.shape[:-1]
        type = REAL, (1, matrices.layout.cells + math.prod(shape))
        room = self._eigenvector_scratch(matrices)
        start = self._on_stack("Eigenvectors", matrices, type, scratch=room).start
        vectors = Traced(self.tape, start, layout_of(*matrices.layout.type))
        return Traced(self.tape, start + matrices.layout.cells, layout_of(REAL, shape)), vectors

    def _negativity(
        self, stack: Traced, lower: Traced | None, least: Any, second: Any = (None, None)
    ) -> Traced:
        least = self.constant(LEAST_NEGATIVITY) if least is None else least
        room = self._scratch(stack, 2, math.prod(stack.shape[:-2]))
        operands = {"lower": self._per_matrix(lower, stack), "least": operand(least, NUMBER)}
        operands["second_lower"] = self._per_matrix(second[0], stack)
        operands["second"] = operand(second[1], stack.layout.type)
        return self._on_stack("Negativity", stack, NUMBER, **operands, scratch=room)

    def negativity(self, stack: Array) -> Array:
        return self._negativity(stack, None, self.constant(0))

    def relative_negativity(self, lower: Array, stack: Array, least: Array = None) -> Array:
        return self._negativity(stack, lower, least)

    def larger_negativity(self, first: Any, second: Any, least: Array = None) -> Array:
        return self._negativity(first[1], first[0], least, second)

    def relative_radius(self, lower: Array, stack: Array, centre: float) -> Array:
        operands = {"lower": self._per_matrix(lower, stack), "centre": self.constant(centre).start}
        return self._on_stack(
            "RelativeRadius", stack, NUMBER, **operands, scratch=self._scratch(stack, 2)
        )
