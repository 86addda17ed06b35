"""The operations on stacks of matrices, as a team's instructions.

A CPU fuses the steps of an operation, to keep one block in its cache. A team takes each step for
the whole stack at once, and so uses the portable definitions over a few simple instructions.
"""

import math
from typing import Any

from gpusdp._backend.compiler.tape import buffer_of
from gpusdp._backend.compiler.tracing.kinds import REAL, Shape
from gpusdp._backend.compiler.tracing.layouts import layout_of
from gpusdp._backend.compiler.tracing.namespace import reduced
from gpusdp._backend.compiler.tracing.stacks import NUMBER, operand, require_square
from gpusdp._backend.compiler.tracing.traced import Traced, computed
from gpusdp._backend.compiler.tracing.tracer import Tracer
from gpusdp._backend.interface import LEAST_NEGATIVITY
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.precision import Precision
from gpusdp._backend.trees import Array

from .team import Team

ROTATION_CELLS = 4  # of a Pairing in cuda/jacobi.h, apart from its sine

RESIDENT_STACKS = 16  # with room for this many, the stacks that matter stay in shared memory
PRODUCT_STACKS = 3  # two factors and their product


def _span(array: Traced) -> int:
    """Returns the number of cells from a view's first to its last."""
    reach = sum((n - 1) * step for n, step in zip(array.shape, array.layout.steps, strict=True))
    return reach + 1 + array.is_complex


class TeamStacks(Tracer):
    sandwich = PortableBackend.sandwich
    congruence = PortableBackend.congruence
    lower_gram = PortableBackend.lower_gram
    rescaled_square = PortableBackend.rescaled_square
    balanced_rows = PortableBackend.balanced_rows
    relative_radius = PortableBackend.relative_radius

    def __init__(self, precision: Precision, team: Team) -> None:
        super().__init__(precision)
        self.team, self.shared_cells = team, team.shared_bytes // precision.size

    def _switched(self, limit: Any) -> Any:
        return limit  # the host cannot reach into a running launch

    def _new(self, kind: str, shape: Shape) -> Traced:
        """Returns an array that no instruction has written yet."""
        layout = layout_of(kind, shape)
        return Traced(self.tape, self.tape.allocate(layout.cells), layout)

    def _write(self, name: str, out: Traced, **operands: int) -> None:
        """Records an instruction that writes `out`, which may be a part of a larger array."""
        self.tape.record(name, out.layout.type, out.start, out=out.start, **operands)

    # An iteration keeps about twenty stacks. If those do not all fit in shared memory, an operation
    # that goes over a stack many times works on a copy, which is short-lived and so finds room.

    def _is_crowded(self, cells: int) -> bool:
        return cells <= self.shared_cells < RESIDENT_STACKS * cells

    def _copied(self, array: Traced) -> Traced:
        """Copies all the cells that a view spans, and returns the same view of the copy."""
        own = self._new(REAL, (1, cells := _span(array)))
        self._write("Place", own, out_step=0, rows=1, count=cells, source=array.start)
        return Traced(self.tape, own.start, array.layout)

    def _staged(self, array: Traced) -> Traced:
        """Returns the array, or a copy if the array is likely to be in device memory."""
        if min(array.layout.steps) < 0 or not self._is_crowded(cells := _span(array)):
            return array
        is_new = buffer_of(array.start) == self.tape.entries[-1][2]
        return (
            array if is_new and PRODUCT_STACKS * cells <= self.shared_cells else self._copied(array)
        )

    def _staged_factors(self, a: Traced, b: Traced) -> tuple[Traced, Traced]:
        if 1 in (
            *a.shape[-2:],
            *b.shape[-2:],
        ):  # a vector gives no reuse
            return a, b
        if buffer_of(a.start) > buffer_of(b.start):  # the newer one first, while it still is new
            return self._staged(a), self._staged(b)
        near = self._staged(b)
        is_same = a.start == b.start and _span(a) == _span(b)
        return Traced(self.tape, near.start, a.layout) if is_same else self._staged(a), near

    def _kept(self, result: Traced) -> Traced:
        """Returns a copy of the result to keep, if the result itself should give up its room."""
        return self._copied(result) if self._is_crowded(result.layout.cells) else result

    def block_dot(self, a: Array, b: Array) -> Array:
        products = a.as_reals() * b.as_reals()
        return reduced("Sum", products, 3)[..., 0]

    # Products

    def multiply(self, a: Array, b: Array) -> Array:
        type, operands = self._product_operands(*self._staged_factors(a, b))
        step = layout_of(*type).cells // operands["outer"]
        return computed(self.tape, "Products", type, out_step=step, **operands)

    def _multiply_into(self, out: Traced, a: Traced, b: Traced) -> None:
        """Multiplies stacks of shape (1, outer, inner, m, m). Only the outer axis may have gaps."""
        _, outer, inner, order, _ = out.shape
        operands = {"outer": outer, "inner": inner, "out_step": out.layout.steps[1]}
        for name, factor in zip("ab", self._staged_factors(a, b), strict=True):
            loops = (f"{name}_{loop}" for loop in ("outer", "inner", "row", "column"))
            operands |= zip(loops, factor.layout.steps[1:], strict=True)
            operands |= {name: factor.start, f"{name}_sign": factor.layout.sign}
        sizes = dict.fromkeys(("rows", "columns", "depth"), order)
        self._write("Products", out, is_complex=out.is_complex, **sizes, **operands)

    # Factors

    def cholesky(self, matrices: Array) -> Array:
        return self._kept(super().cholesky(self._staged(matrices)))

    def invert_lower(self, lower: Array) -> Array:
        return self._kept(super().invert_lower(self._staged(lower)))

    def factor(self, matrix: Array, extra_diagonal: Array) -> tuple[Array, Array]:
        """Inverts the factor, so that a solve is two products and not a chain of 2 n barriers."""
        lower, pivots = super().factor(self._staged(matrix), extra_diagonal)
        return self.invert_lower(lower), pivots

    def solve_factored(self, factor: Array, vector: Array) -> Array:
        return self.matvec(factor.mT, self.matvec(factor, vector))

    def _solve_scratch(self, matrices: Traced) -> int:
        return matrices.layout.cells

    # Spectra

    def _eigenvector_scratch(self, matrices: Traced) -> int:
        count, order = math.prod(matrices.shape[:-2]), matrices.shape[-1]
        rotations = order // 2 * (ROTATION_CELLS + 1 + matrices.is_complex)
        return matrices.layout.cells + count * (order + 1 + rotations)

    def _stacks_like(self, stack: Traced, count: int) -> Traced:
        """Returns room for `count` such stacks, of shape (1, count, blocks, m, m)."""
        require_square("A spectrum", stack)
        return self._new(stack.kind, (1, count, math.prod(stack.shape[:-2]), *stack.shape[-2:]))

    def _own_copy(self, stack: Traced) -> Traced:
        own, source = self._stacks_like(stack, 1), stack.contiguous().start
        self._write("Place", own, out_step=0, rows=1, count=own.layout.cells, source=source)
        return own

    def _reduce(self, name: str, own: Traced, shape: Shape, **rest: int) -> Traced:
        """Records an instruction that reduces a stack to tridiagonal form, and so destroys it."""
        count, order, out = math.prod(own.shape[:-2]), own.shape[-1], self._new(REAL, shape)
        tridiagonal, two_rows = 2 * order + 3, 2 * order * (1 + own.is_complex)
        scratch = self.tape.allocate(count * (tridiagonal + two_rows))  # see Reducing in spectra.h
        sizes = {"is_complex": own.is_complex, "count": count, "order": order}
        self._write(name, out, **sizes, matrices=own.start, scratch=scratch, **rest)
        return out

    def eigenvalues(self, matrices: Array) -> Array:
        return self._reduce("Spectra", self._own_copy(matrices), matrices.shape[:-1])

    def _negativity(
        self, stack: Traced, lower: Traced | None, least: Any, second: Any = (None, None)
    ) -> Traced:
        least = operand(self.constant(LEAST_NEGATIVITY) if least is None else least, NUMBER)
        sides = [side for side in ((lower, stack), second) if side[0] is not None]
        own = self._stacks_like(stack, len(sides)) if sides else self._own_copy(stack)
        for k, (factors, change) in enumerate(sides):
            part = own[:, k : k + 1]
            starts = self._per_matrix(factors, stack), operand(change, stack.layout.type)
            left, middle = (Traced(self.tape, start, part.layout) for start in starts)
            self._multiply_into(part, self.multiply(left, middle), self.adjoint(left))
        shape = 1, math.prod(own.shape[:-2])
        return self.largest(
            self._reduce("Negativities", own, shape, is_step=bool(sides), least=least)
        )
