"""The backend's operations on dense and sparse constraints, as instructions."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array

from .kinds import COMPLEX, REAL, Type
from .layouts import layout_of
from .namespace import Namespace
from .stacks import TracedStacks, operand
from .traced import Traced, computed

# One pass of the dense Schur build takes small blocks up to this many numbers per constraint.
GRAM_DEPTH = 64


class Packed(NamedTuple):
    """Dense constraints as dense.h stores them."""

    numbers: Traced  # (1, n, k, packed size)
    order: int
    kind: str

    @property
    def element(self) -> Type:
        return self.kind, (1, self.numbers.shape[2], self.order, self.order)


def _packing(order: int, is_complex: bool) -> np.ndarray:
    """Returns the offset in a full matrix of each number of a packed one."""
    width, (i, j) = 1 + is_complex, np.nonzero(np.tri(order, k=-1, dtype=bool))
    below = width * (i * order + j)[:, None] + np.arange(width)
    return np.concatenate([width * (order + 1) * np.arange(order), below.ravel()])


class TracedConstraints(TracedStacks):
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
        data = {"is_complex": dense.kind == COMPLEX, "packed": dense.numbers.start}
        return computed(self.tape, name, type, **data, **sizes, **rest)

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

    def dense_largest(self, dense: Packed) -> Array:
        return self.largest(dense.numbers)

    def dense_mapped(self, dense: Packed, function: Callable[[Array], Array]) -> Packed:
        start = operand(function(dense.numbers), dense.numbers.layout.type)
        return dense._replace(
            numbers=Traced(self.tape, start, layout_of(REAL, dense.numbers.shape))
        )

    def dense_combine(self, dense: Packed, x: Array) -> Array:
        n, room = dense.numbers.shape[1], math.prod(dense.numbers.shape[2:])
        weights = operand(x, (REAL, (1, n)))
        return self._dense("DenseCombine", dense, dense.element, x=weights, scratch=room)

    def dense_inner(self, dense: Packed, stack: Array) -> Array:
        n, room = dense.numbers.shape[1], math.prod(dense.numbers.shape[2:])
        matrices = operand(stack, dense.element)
        return self._dense("DenseInner", dense, (REAL, (1, n)), matrices=matrices, scratch=room)

    def dense_schur(self, dense: Packed, left: Array, right: Array | None) -> Array:
        _, n, blocks, packed = dense.numbers.shape
        sides = {"left": operand(left, dense.element), "right": operand(right, dense.element)}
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
        numbers = operand(values, (COMPLEX if values.is_complex else REAL, (1, len(pattern.row))))
        table = self.tape.table(pattern.table, pattern)
        data = {"is_complex": values.is_complex, "pattern": table, "values": numbers}
        return computed(self.tape, name, type, **data, **rest)

    @staticmethod
    def _element(pattern: Pattern, values: Traced) -> Type:
        return values.kind, (1, pattern.blocks, pattern.order, pattern.order)

    def sparse_combine(self, pattern: Pattern, values: Array, x: Array) -> Array:
        element, weights = self._element(pattern, values), operand(x, (REAL, (1, pattern.n)))
        return self._sparse("SparseCombine", pattern, values, element, x=weights)

    def sparse_inner(self, pattern: Pattern, values: Array, stack: Array) -> Array:
        matrices = operand(stack, self._element(pattern, values))
        return self._sparse(
            "SparseInner", pattern, values, (REAL, (1, pattern.n)), matrices=matrices
        )

    def sparse_squared(self, pattern: Pattern, values: Array) -> Array:
        return self._sparse("SparseSquared", pattern, values, (REAL, values.shape))

    def sparse_schur(self, pattern: Pattern, values: Array, p: Array, q: Array) -> Array:
        element, room = self._element(pattern, values), pattern.schur_work * (1 + values.is_complex)
        type = REAL, (1, pattern.n, pattern.n)
        sides = {"p": operand(p, element), "q": operand(q, element)}
        return self._sparse(
            "SparseSchur", pattern, values, type, **sides, scratch=room, scratch_cells=room
        )
