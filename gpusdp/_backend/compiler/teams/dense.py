"""The operations on dense constraints, as a team's instructions."""

import math
from collections.abc import Iterator

from gpusdp._backend.compiler.tracing.constraints import Packed
from gpusdp._backend.compiler.tracing.kinds import COMPLEX, REAL
from gpusdp._backend.compiler.tracing.layouts import layout_of
from gpusdp._backend.compiler.tracing.stacks import operand
from gpusdp._backend.compiler.tracing.traced import Traced, computed
from gpusdp._backend.trees import Array

from .stacks import TeamStacks

# The Schur build's shares of a team's shared memory: for the scaled constraints, and for the half
# products of those that it is scaling. The iterate and its factors need the rest.
SCALED_SHARE, HALF_SHARE = 0.36, 0.2
LEAST_SLICE = 32  # a narrower slice would cost more to add to the Schur matrix than to multiply
MOST_RUNS = 200  # each run takes instructions of its own, so longer runs keep a program short


def _runs(count: int, longest: float) -> Iterator[slice]:
    """Cuts a range into the fewest runs of at most `longest`. All but the last are alike."""
    runs = min(math.ceil(count / max(1, int(longest))), MOST_RUNS)
    length = math.ceil(count / runs)
    return (slice(first, min(count, first + length)) for first in range(0, count, length))


class TeamDense(TeamStacks):
    def _rows_of(self, dense: Packed) -> Traced:
        return self.xp.reshape(dense.numbers, (1, dense.numbers.shape[1], -1))

    def _unpack_into(self, out: Traced, packed: Traced) -> None:
        """Unpacks (1, rows, blocks, numbers). In both arrays only the rows may have gaps."""
        _, rows, blocks, order, _ = out.shape
        sizes = {"is_complex": out.is_complex, "rows": rows, "count": blocks, "order": order}
        steps = {"out_step": out.layout.steps[1], "packed_step": packed.layout.steps[1]}
        self._write("UnpackRows", out, packed=packed.start, **sizes, **steps)

    def dense_matrices(self, dense: Packed) -> Array:
        out = self._new(dense.kind, (*dense.numbers.shape[:-1], dense.order, dense.order))
        self._unpack_into(out, dense.numbers)
        return out

    def dense_combine(self, dense: Packed, x: Array) -> Array:
        operand(x, (REAL, dense.numbers.shape[:2]))
        total = self.multiply(x[:, None, :], self._rows_of(dense))
        if dense.order == 1 and dense.kind == REAL:
            return self.xp.reshape(total, dense.element[1])
        packed = self.xp.reshape(total, (1, 1, *dense.numbers.shape[2:]))
        return self.dense_matrices(dense._replace(numbers=packed))[:, 0]

    def dense_inner(self, dense: Packed, stack: Array) -> Array:
        rows, matrices = self._rows_of(dense), operand(stack, dense.element)
        type = REAL, (1, rows.shape[2])
        if dense.order == 1 and dense.kind == REAL:
            return self.matvec(rows, Traced(self.tape, matrices, layout_of(*type)))
        sizes = {"is_complex": dense.kind == COMPLEX, "count": stack.shape[1], "order": dense.order}
        return self.matvec(rows, computed(self.tape, "Pack", type, **sizes, matrices=matrices))

    def dense_schur(self, dense: Packed, left: Array, right: Array | None) -> Array:
        """Scales as many blocks at a time as fit in shared memory, and adds their Gram matrix."""
        left = self._packed_as(left, dense)
        right = self.adjoint(left) if right is None else self._packed_as(right, dense)
        _, n, blocks, _ = dense.numbers.shape
        schur, room = self._new(REAL, (1, n, n)), SCALED_SHARE * self.shared_cells
        per_block = n * left.layout.cells // blocks
        is_in_shared = per_block <= room
        for some in _runs(blocks, room / per_block):
            rows = self._scaled(dense, left[:, some], right[:, some], some, is_in_shared)
            # Rows that are in device memory come in by slices, since each is read many times.
            width = rows.shape[2] if is_in_shared else max(LEAST_SLICE, room / n)
            for part in _runs(rows.shape[2], width):
                own = rows if is_in_shared else rows[:, :, part].contiguous()
                self._write(
                    "Gram",
                    schur,
                    accumulates=some.start + part.start > 0,
                    count=n,
                    length=own.shape[2],
                    rows=own.start,
                    row_step=own.layout.steps[1],
                )
        return schur

    def _packed_as(self, stack: Traced, dense: Packed) -> Traced:
        return Traced(self.tape, operand(stack, dense.element), layout_of(*dense.element))

    def _scaled(
        self, dense: Packed, left: Traced, right: Traced, blocks: slice, is_in_shared: bool
    ) -> Traced:
        """Returns a row of real numbers for each variable i: L A_i R in these blocks."""
        n, length = dense.numbers.shape[1], left.layout.cells
        if dense.order == 1 and dense.kind == REAL:
            return dense.numbers[:, :, blocks, 0] * (left * right)[:, None, :, 0, 0]
        # Rows of an odd length start in different banks of shared memory.
        rows = self._new(REAL, (1, n, length | 1))
        steps = 0, rows.layout.steps[1], *layout_of(*left.layout.type).steps[1:]
        scaled = Traced(
            self.tape, rows.start, layout_of(dense.kind, (1, n, *left.shape[1:]), steps)
        )
        share = HALF_SHARE if is_in_shared else (SCALED_SHARE + HALF_SHARE) / 2
        for some in _runs(n, share * self.shared_cells / length):
            part = scaled[:, some]
            unpacked = part if is_in_shared else self._new(*part.layout.type)
            half = self._new(*part.layout.type)
            self._unpack_into(unpacked, dense.numbers[:, some, blocks])
            self._multiply_into(half, left[:, None], unpacked)
            self._multiply_into(part, half, right[:, None])
        return rows[:, :, :length]
