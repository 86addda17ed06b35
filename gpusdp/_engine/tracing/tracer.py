"""The backend whose operations are instructions for the kernels.

The kernels trust their operands, so every operation checks its kinds and shapes here.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..pattern import Pattern
from ..portable.backend import LEAST_NEGATIVITY
from ..trees import Array, Tree, flatten, map_arrays
from .control import TracedLoops
from .instructions import NO_ARRAY
from .kinds import COMPLEX, REAL, TRUTH, Shape, Type, kind_of
from .layouts import PER_PROBLEM, layout_of, merged_loops, padded_loops
from .namespace import Namespace, reduced
from .traced import Traced, computed, constant, elementwise

# The dense Schur build takes small blocks together until a scaled constraint has this many numbers.
GRAM_DEPTH = 64
_PRODUCT_LOOPS = "outer", "inner", "a_outer", "a_inner", "b_outer", "b_inner"
NUMBER: Type = (REAL, PER_PROBLEM)


class Packed(NamedTuple):
    """Dense constraints as dense.h stores them."""

    numbers: Traced  # (1, n, k, packed size)
    order: int
    kind: str

    @property
    def element(self) -> Type:
        return self.kind, (1, self.numbers.shape[2], self.order, self.order)


def _packing(order: int, is_complex: bool) -> np.ndarray:
    """Where the numbers of a packed matrix lie in a full one."""
    width, (i, j) = 1 + is_complex, np.nonzero(np.tri(order, k=-1, dtype=bool))
    below = width * (i * order + j)[:, None] + np.arange(width)
    return np.concatenate([width * (order + 1) * np.arange(order), below.ravel()])


def _operand(array: Traced | None, type: Type) -> int:
    """Where a contiguous form of the array starts, if it is of that type."""
    if array is None:
        return NO_ARRAY
    if array.layout.type != type:
        raise TypeError(f"the kernel wants {type[0]} {type[1]}, not {array.kind} {array.shape}")
    return array.contiguous().start


def _require_square(name: str, stack: Traced) -> None:
    if stack.kind == TRUTH or stack.ndim < 3 or stack.shape[-1] != stack.shape[-2]:
        raise TypeError(f"{name} is of square matrices, not of {stack.kind} {stack.shape}")


class Tracer(TracedLoops):
    """Records each operation of `Backend` instead of doing it."""

    def __init__(self, extended: bool) -> None:
        super().__init__()
        self.is_extended = extended

    # Moving data

    def argument(self, slot: int, dtype: Any, shape: Shape) -> Traced:
        """One problem's share, whose shape is given, of one of the caller's arrays."""
        kind = kind_of(dtype, (REAL, COMPLEX))
        cells = math.prod(shape) * (1 + (kind == COMPLEX))
        rows = {"out_step": 0, "rows": 1, "count": cells, "source_step": cells, "offsets": NO_ARRAY}
        array = computed(self.tape, "Load", (kind, (1, *shape)), source=slot, **rows)
        array.slot = slot
        return array

    def store(self, tree: Any, first_slot: int) -> None:
        arrays: list[Traced] = []
        flatten(tree, arrays)
        if any(type(a) is not Traced or a.kind == TRUTH or a.shape[:1] != (1,) for a in arrays):
            raise TypeError("a program returns only traced numbers that have a batch axis")
        slots = enumerate(arrays, first_slot)
        for mask, run in groupby(slots, lambda each: each[1].needed_where):
            with nullcontext() if mask is None else self.tape.unless_none(mask):
                for slot, array in run:
                    source = array.contiguous().start
                    self.tape.record("Store", target=slot, count=array.layout.cells, source=source)

    def upload(self, host: np.ndarray) -> Array:
        kind_of(host.dtype)
        return constant(self.tape, host)

    def constant(self, value: Any, width: int = 1) -> Array:
        start = value.start if type(value) is Traced else self.tape.number(float(value))
        return Traced(self.tape, start, layout_of(REAL, (1, width), (0, 0)))

    def for_later(self, tree: Any) -> Any:
        """A program's results are rounded to double, so the rest goes beside them."""
        if not self.is_extended:
            return tree
        return tree, map_arrays(lambda array: elementwise("low part", array), tree)

    def recalled(self, kept: Any) -> Any:
        if not self.is_extended:
            return kept
        return map_arrays(lambda high, low: elementwise("+", high, low), *kept)

    def only_if(self, needed: Array, tree: Tree) -> Tree:
        def guard(array: Traced) -> Traced:
            alias = array.view(array.shape, array.layout.steps)
            alias.needed_where = needed.start
            return alias

        return map_arrays(guard, tree)

    # Small conveniences

    def is_complex(self, array: Array) -> bool:
        return bool(array.is_complex)

    def indicator(self, mask: Array) -> Array:
        if mask.kind != TRUTH:
            raise TypeError(f"an indicator is of truth values, not of {mask.kind} ones")
        return mask.retyped(REAL)

    def identity(self, like: Array) -> Array:
        order = like.shape[-1]
        type = like.kind, (1,) * (like.ndim - 2) + (order, order)
        return computed(
            self.tape, "Identity", type, is_complex=like.is_complex, count=1, order=order
        )

    def real(self, array: Array) -> Array:
        return Namespace.real(array)

    def total(self, array: Array) -> Array:
        return reduced("Sum", array, array.ndim - 1)

    def largest(self, array: Array) -> Array:
        return reduced("Largest", array, array.ndim - 1)

    def diagonal(self, matrices: Array) -> Array:
        _require_square("A diagonal", matrices)
        *stack, row, column = matrices.layout.steps
        layout = layout_of(REAL, matrices.shape[:-1], (*stack, row + column))
        return Traced(self.tape, matrices.start, layout)

    def squared(self, array: Array) -> Array:
        if not array.is_complex:
            return array * array
        parts = array.as_reals()
        return parts[..., 0] * parts[..., 0] + parts[..., 1] * parts[..., 1]

    def dot(self, a: Array, b: Array) -> Array:
        type = (REAL, a.shape) if a.kind == TRUTH else a.layout.type
        return computed(
            self.tape, "Dot", NUMBER, count=a.layout.cells, a=_operand(a, type), b=_operand(b, type)
        )

    # Stacks of matrices

    def multiply(self, a: Array, b: Array) -> Array:
        if a.kind != b.kind or a.kind == TRUTH or a.ndim != b.ndim or a.shape[-1] != b.mT.shape[-1]:
            raise TypeError(f"the kernels cannot multiply {a.kind} {a.shape} by {b.kind} {b.shape}")
        stack, loops = merged_loops(
            (a.shape[:-2], b.shape[:-2]), (a.layout.steps[:-2], b.layout.steps[:-2])
        )
        if len(loops) > 2:
            return self.multiply(
                *(x.broadcast_to(stack + x.shape[-2:]).contiguous() for x in (a, b))
            )
        (rows, depth), columns = a.shape[-2:], b.shape[-1]
        return computed(
            self.tape,
            "Product",
            (a.kind, (*stack, rows, columns)),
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
        """Its result is like the stack, unless a type is given."""
        _require_square(name, stack)
        sizes = {"count": math.prod(stack.shape[:-2]), "order": stack.shape[-1]}
        matrices = {"is_complex": stack.is_complex, "matrices": stack.contiguous().start}
        return computed(self.tape, name, type or stack.layout.type, **sizes, **matrices, **rest)

    @staticmethod
    def _room(stack: Traced, matrices: int, tridiagonals: int = 0) -> int:
        """Cells of scratch for so many of the stack's matrices, and one row more."""
        order, width = stack.shape[-1], 1 + stack.is_complex
        return (matrices * order + 1) * order * width + tridiagonals * (2 * order + 3)

    @staticmethod
    def _for_each(factors: Traced | None, stack: Traced) -> int:
        """An operand with a matrix for each of the stack's."""
        if factors is not None and (factors.ndim, factors.shape[-2:]) == (
            stack.ndim,
            stack.shape[-2:],
        ):
            factors = factors.broadcast_to(stack.shape)
        return _operand(factors, stack.layout.type)

    def hermitian(self, matrices: Array) -> Array:
        return self._on_stack("Hermitian", matrices)

    def sandwich(self, left: Array, matrices: Array, right: Array) -> Array:
        p, q, room = (
            self._for_each(left, matrices),
            self._for_each(right, matrices),
            self._room(matrices, 1),
        )
        return self._on_stack("Sandwich", matrices, left=p, right=q, scratch=room)

    def congruence(self, lower: Array, matrices: Array) -> Array:
        factors, room = self._for_each(lower, matrices), self._room(matrices, 1)
        return self._on_stack("Congruence", matrices, lower=factors, scratch=room)

    def rescaled_square(self, matrices: Array, rows: Array) -> Array:
        scales = _operand(rows, (REAL, matrices.shape[:-1]))
        return self._on_stack("RescaledSquare", matrices, NUMBER, rows=scales)

    def balanced_rows(self, energy: Array, imbalance: float, rounds: int) -> Array:
        _operand(energy, (REAL, energy.shape))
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
        extra = _operand(extra_diagonal, (REAL, (1, matrix.shape[-1])))
        _operand(matrix, (REAL, (1, *matrix.shape[-2:])))
        lower = self._on_stack("Cholesky", matrix, extra_diagonal=extra)
        return lower, self.diagonal(lower)

    def solve_factored(self, factor: Array, vector: Array) -> Array:
        n = vector.shape[-1]
        return computed(
            self.tape,
            "SolveFactored",
            vector.layout.type,
            order=n,
            lower=_operand(factor, (REAL, (1, n, n))),
            reciprocal_pivots=(1 / self.diagonal(factor)).start,
            right_side=_operand(vector, (REAL, (1, n))),
        )

    def solve(self, matrices: Array, right_sides: Array) -> Array:
        columns = right_sides.shape[-1]
        sides = _operand(right_sides, (matrices.kind, (*matrices.shape[:-1], columns)))
        operands = {"columns": columns, "right_sides": sides, "scratch": self._room(matrices, 1)}
        return self._on_stack("Solve", matrices, right_sides.layout.type, **operands)

    def eigenvalues(self, matrices: Array) -> Array:
        type = REAL, matrices.shape[:-1]
        return self._on_stack("Eigenvalues", matrices, type, scratch=self._room(matrices, 2, 1))

    def eigenvectors(self, matrices: Array) -> tuple[Array, Array]:
        shape = matrices.shape[:-1]
        type = REAL, (1, matrices.layout.cells + math.prod(shape))
        start = self._on_stack(
            "Eigenvectors", matrices, type, scratch=self._room(matrices, 1)
        ).start
        vectors = Traced(self.tape, start, layout_of(*matrices.layout.type))
        return Traced(self.tape, start + matrices.layout.cells, layout_of(REAL, shape)), vectors

    def _negativity(self, stack: Traced, lower: Traced | None, least: float) -> Traced:
        room = self._room(stack, 2, math.prod(stack.shape[:-2]))
        operands = {"lower": self._for_each(lower, stack), "least": self.tape.number(least)}
        return self._on_stack("Negativity", stack, NUMBER, **operands, scratch=room)

    def negativity(self, stack: Array) -> Array:
        return self._negativity(stack, None, 0.0)

    def relative_negativity(self, lower: Array, stack: Array) -> Array:
        return self._negativity(stack, lower, LEAST_NEGATIVITY)

    def relative_radius(self, lower: Array, stack: Array, centre: float) -> Array:
        operands = {"lower": self._for_each(lower, stack), "centre": self.constant(centre).start}
        return self._on_stack(
            "RelativeRadius", stack, NUMBER, **operands, scratch=self._room(stack, 2)
        )

    # Dense constraints

    def bind_dense(self, parts: Sequence[Array]) -> Packed:
        """Loads one triangle of each matrix, straight from the caller's arrays."""
        kind, (_, n, _, order, _) = parts[0].layout.type
        packing, blocks = _packing(order, kind == COMPLEX), sum(part.shape[2] for part in parts)
        row, full = blocks * len(packing), order * order * (1 + (kind == COMPLEX))
        buffer, offset = self.tape.allocate(n * row), 0
        for part in parts:
            if part.slot is None or part.layout.type != (kind, (1, n, part.shape[2], order, order)):
                raise TypeError("dense constraints are arguments that differ only in their blocks")
            table = (full * np.arange(part.shape[2])[:, None] + packing).ravel()
            self.tape.record(
                "Load",
                (REAL, (1, n, len(table))),
                buffer,
                out=buffer + offset,
                out_step=row,
                rows=n,
                count=len(table),
                source=part.slot,
                source_step=part.layout.cells // n,
                offsets=self.tape.table(table),
            )
            offset += len(table)
        return Packed(
            Traced(self.tape, buffer, layout_of(REAL, (1, n, blocks, len(packing)))), order, kind
        )

    def _dense(self, name: str, dense: Packed, type: Type, **rest: int) -> Traced:
        _, n, blocks, _ = dense.numbers.shape
        sizes = {"variables": n, "count": blocks, "order": dense.order}
        is_complex = dense.kind == COMPLEX
        return computed(
            self.tape,
            name,
            type,
            is_complex=is_complex,
            packed=dense.numbers.start,
            **sizes,
            **rest,
        )

    def dense_matrices(self, dense: Packed) -> Array:
        stack, order = dense.numbers.shape[:-1], dense.order
        return computed(
            self.tape,
            "Unpack",
            (dense.kind, (*stack, order, order)),
            is_complex=dense.kind == COMPLEX,
            count=math.prod(stack),
            order=order,
            packed=dense.numbers.start,
        )

    def dense_squared(self, dense: Packed) -> Packed:
        squares, order = dense.numbers * dense.numbers, dense.order
        if dense.kind == COMPLEX and order > 1:
            below = squares[..., order::2] + squares[..., order + 1 :: 2]
            squares = Namespace.concat([squares[..., :order], below], axis=-1)
        return Packed(squares, order, REAL)

    def dense_mapped(self, dense: Packed, function: Callable[[Array], Array]) -> Packed:
        start = _operand(function(dense.numbers), dense.numbers.layout.type)
        return dense._replace(
            numbers=Traced(self.tape, start, layout_of(REAL, dense.numbers.shape))
        )

    def dense_combine(self, dense: Packed, x: Array) -> Array:
        n, room = dense.numbers.shape[1], math.prod(dense.numbers.shape[2:])
        weights = _operand(x, (REAL, (1, n)))
        return self._dense("DenseCombine", dense, dense.element, x=weights, scratch=room)

    def dense_inner(self, dense: Packed, stack: Array) -> Array:
        n, room = dense.numbers.shape[1], math.prod(dense.numbers.shape[2:])
        matrices = _operand(stack, dense.element)
        return self._dense("DenseInner", dense, (REAL, (1, n)), matrices=matrices, scratch=room)

    def dense_schur(self, dense: Packed, left: Array, right: Array | None) -> Array:
        _, n, blocks, packed = dense.numbers.shape
        sides = {"left": _operand(left, dense.element), "right": _operand(right, dense.element)}
        full = left.layout.cells // blocks
        size = packed if right is None else full
        per_pass = min(blocks, max(1, (GRAM_DEPTH if n < 64 else 4 * GRAM_DEPTH) // size))
        room = 3 * full + n * (per_pass * size + 8)
        return self._dense(
            "DenseSchur", dense, (REAL, (1, n, n)), **sides, per_pass=per_pass, scratch=room
        )

    # Sparse constraints

    def _sparse(
        self, name: str, pattern: Pattern, values: Traced, type: Type, **rest: int
    ) -> Traced:
        numbers = _operand(values, (COMPLEX if values.is_complex else REAL, (1, len(pattern.row))))
        table = self.tape.table(pattern.table, pattern)
        return computed(
            self.tape,
            name,
            type,
            is_complex=values.is_complex,
            pattern=table,
            values=numbers,
            **rest,
        )

    @staticmethod
    def _element(pattern: Pattern, values: Traced) -> Type:
        return values.kind, (1, pattern.blocks, pattern.order, pattern.order)

    def sparse_combine(self, pattern: Pattern, values: Array, x: Array) -> Array:
        element, weights = self._element(pattern, values), _operand(x, (REAL, (1, pattern.n)))
        return self._sparse("SparseCombine", pattern, values, element, x=weights)

    def sparse_inner(self, pattern: Pattern, values: Array, stack: Array) -> Array:
        matrices = _operand(stack, self._element(pattern, values))
        return self._sparse(
            "SparseInner", pattern, values, (REAL, (1, pattern.n)), matrices=matrices
        )

    def sparse_squared(self, pattern: Pattern, values: Array) -> Array:
        return self._sparse("SparseSquared", pattern, values, (REAL, values.shape))

    def sparse_schur(self, pattern: Pattern, values: Array, p: Array, q: Array) -> Array:
        element, room = self._element(pattern, values), pattern.schur_work * (1 + values.is_complex)
        return self._sparse(
            "SparseSchur",
            pattern,
            values,
            (REAL, (1, pattern.n, pattern.n)),
            p=_operand(p, element),
            q=_operand(q, element),
            scratch=room,
            scratch_cells=room,
        )
