"""The operations on sparse constraints, as a team's instructions."""

import numpy as np

from gpusdp._backend.compiler.tracing.kinds import REAL, Type
from gpusdp._backend.compiler.tracing.layouts import layout_of
from gpusdp._backend.compiler.tracing.stacks import operand
from gpusdp._backend.compiler.tracing.traced import Traced, computed
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array

from .stacks import TeamStacks

# A thread's instructions for one pair of entries of light pieces. For a heavy piece: the fixed
# instructions, and those for each term of each entry of P A Q and for each entry that is read.
PAIR_COST, PIECE_COST, TERM_COST, ENTRY_COST = 35, 250, 14, 16


def _light_pieces(pattern: Pattern, threads: int) -> np.ndarray:
    """Flags the pieces whose Schur rows one thread finds sooner than the whole team would.

    A piece's row takes all entries of its block up to its own.
    """
    starts = pattern.piece_start
    ends, blocks = np.append(starts[1:], len(pattern.row)), pattern.block[starts]
    asked = ends - np.searchsorted(pattern.block, blocks)
    terms = np.diff(np.searchsorted(pattern.term_start, [starts, ends]), axis=0)[0]
    by_thread = PAIR_COST * (ends - starts) * asked / min(threads, pattern.n)
    by_team = PIECE_COST + (TERM_COST * terms * pattern.order**2 + ENTRY_COST * asked) / threads
    return np.asarray(by_thread <= by_team)


class TeamSparse(TeamStacks):
    def sparse_squared(self, pattern: Pattern, values: Array) -> Array:
        return PortableBackend.sparse_squared(self, pattern, values)

    def _sums(self, type: Type, a: int, b: int, *terms: np.ndarray) -> Traced:
        """Records SparseSums. `terms` are the arrays of rows, weights, and places in a and in b."""
        rows, *columns = (each.ravel() for each in np.broadcast_arrays(*terms))
        lengths = np.bincount(rows, minlength=layout_of(*type).cells)
        tables = {
            "starts": self.tape.table(np.cumsum([0, *lengths])),
            "terms": self.tape.table(np.stack(columns, axis=1)[np.argsort(rows, kind="stable")]),
        }
        sizes = {"rows": len(lengths), "longest": int(lengths.max())}
        return computed(self.tape, "SparseSums", type, **sizes, **tables, a=a, b=b)

    def _value_cells(self, pattern: Pattern, values: Traced) -> tuple[int, np.ndarray]:
        """Returns the values' first cell, and a row of offsets for each part of a number."""
        count, width = len(pattern.row), 1 + values.is_complex
        return operand(values, (values.kind, (1, count))), np.arange(count * width).reshape(
            -1, width
        ).T

    def sparse_combine(self, pattern: Pattern, values: Array, x: Array) -> Array:
        start, cells = self._value_cells(pattern, values)
        width, order = len(cells), pattern.order
        mirror = (pattern.block * order + pattern.column) * order + pattern.row
        rows = width * np.stack([pattern.position, mirror])[:, None] + np.arange(width)[:, None]
        signs = np.array([[1, 1], [1, -1]])[:, :width, None]  # the mirror image is the conjugate
        weights = operand(x, (REAL, (1, pattern.n)))
        element = self._element(pattern, values)
        return self._sums(element, start, weights, rows, signs, cells, pattern.variable)

    def sparse_inner(self, pattern: Pattern, values: Array, stack: Array) -> Array:
        start, cells = self._value_cells(pattern, values)
        places = len(cells) * pattern.position + np.arange(len(cells))[:, None]
        matrices = operand(stack, self._element(pattern, values))
        terms = pattern.variable, np.array(2), cells, places
        return self._sums((REAL, (1, pattern.n)), start, matrices, *terms)

    def sparse_schur(self, pattern: Pattern, values: Array, p: Array, q: Array) -> Array:
        n, element, tape = pattern.n, self._element(pattern, values), self.tape
        is_light, starts = _light_pieces(pattern, self.team.size), pattern.piece_start
        pieces = np.stack([np.arange(len(starts)), pattern.block[starts]], axis=1)
        owners = pattern.variable[starts[is_light]]
        light = pieces[is_light][np.argsort(owners, kind="stable")]
        by_variable = np.cumsum([0, *np.bincount(owners, minlength=n)])
        room = 1 if is_light.all() else pattern.schur_work * (1 + values.is_complex)
        operands = {
            "pattern": tape.table(pattern.table, pattern),
            "light": tape.table(np.concatenate([by_variable, light.ravel()])),
            "heavy": tape.table(pieces[~is_light]),
            "heavy_count": len(pieces) - len(light),
            "longest": int(np.diff(starts, append=len(pattern.row)).max()),
            "values": self._value_cells(pattern, values)[0],
            "p": operand(self._staged(p), element),
            "q": operand(self._staged(q), element),
        }
        sizes = {"is_complex": values.is_complex, "variables": n, "order": pattern.order}
        half = computed(tape, "SchurRows", (REAL, (1, n, n)), **sizes, **operands, scratch=room)
        return half + half.mT
