"""Sparse symmetric matrices and their factors, as instructions.

These have no portable implementation. Only the CPU's kernels run them; other backends stay dense.
"""

from collections.abc import Sequence

import numpy as np

from gpusdp._backend.interface import SchurTerm
from gpusdp._backend.sparse.panels import Panels
from gpusdp._backend.trees import Array

from .constraints import TracedConstraints
from .kinds import REAL
from .layouts import layout_of
from .stacks import NUMBER, operand
from .traced import Traced, computed

THREADED_PAIRS = 1e6  # a Schur build uses threads above this many pairs of entries within blocks


def _pieces_by_column(panels: Panels, term: SchurTerm) -> np.ndarray:
    """Returns AddSchur's table `pieces`: each column's start, then (piece, block) pairs."""
    pattern = term.pattern
    block, variable = pattern.block[pattern.piece_start], pattern.variable[pattern.piece_start]
    pieces = np.flatnonzero(term.is_counted[block])
    column = panels.position[variable[pieces]]
    pieces = pieces[np.argsort(column, kind="stable")]
    starts = np.cumsum([0, *np.bincount(column, minlength=panels.size)])
    return np.concatenate([starts, np.stack([pieces, block[pieces]], axis=1).ravel()])


class TracedSparseFactors(TracedConstraints):
    def gathered(self, array: Array, places: np.ndarray) -> Array:
        source = operand(array, (REAL, array.shape))
        _require_within(places, array.layout.cells)
        operands = {"count": len(places), "source": source, "offsets": self.tape.table(places)}
        return computed(self.tape, "Gather", (REAL, (1, len(places))), **operands)

    def sparse_matrix(
        self,
        panels: Panels,
        terms: Sequence[SchurTerm],
        entries: Sequence[tuple[np.ndarray, Array]],
    ) -> Array:
        tape, type = self.tape, (REAL, (1, panels.cells))
        out, cleared = tape.allocate(panels.cells), panels.cells
        for places, numbers in entries or [(np.zeros(1, int), self.constant(0))]:
            _require_within(places, panels.cells)
            source, offsets = operand(numbers, (REAL, (1, len(places)))), tape.table(places)
            sizes = {"cleared": cleared, "count": len(places)}
            tape.record("Scatter", type, out, out=out, **sizes, source=source, offsets=offsets)
            cleared = 0
        for term in terms:
            if term.is_counted.any():
                tape.record("AddSchur", type, out, out=out, **self._term(panels, term))
        return Traced(tape, out, layout_of(*type))

    def _term(self, panels: Panels, term: SchurTerm) -> dict[str, int]:
        tape, (pattern, is_counted, values, p, q) = self.tape, term
        element = self._element(pattern, values)
        room = panels.size + pattern.schur_work * (1 + values.is_complex)
        sizes = np.bincount(pattern.block, minlength=pattern.blocks)[is_counted].astype(float)
        return {
            "is_complex": values.is_complex,
            "is_large": bool(sizes @ sizes > THREADED_PAIRS),
            "pattern": tape.table(pattern.table, pattern),
            "panels": tape.table(panels.table, panels),
            "pieces": tape.table(_pieces_by_column(panels, term)),
            "values": operand(values, (values.kind, (1, len(pattern.row)))),
            "p": operand(p, element),
            "q": operand(q, element),
            "scratch_cells": room,
            "scratch": tape.allocate(room),
        }

    def sparse_factor(
        self, panels: Panels, matrix: Array, shift: Array, extra_diagonal: Array
    ) -> tuple[Array, Array]:
        both = computed(
            self.tape,
            "SparseFactor",
            (REAL, (1, panels.cells + panels.size)),
            panels=self.tape.table(panels.table, panels),
            matrix=operand(matrix, (REAL, (1, panels.cells))),
            shift=operand(shift, NUMBER),
            extra_diagonal=operand(extra_diagonal, (REAL, (1, panels.size))),
            scratch=panels.factor_work,
        )
        return both[:, : panels.cells], both[:, panels.cells :]

    def sparse_solve(self, panels: Panels, factor: Array, vector: Array) -> Array:
        count = min(vector.shape[-1], panels.size)
        return computed(
            self.tape,
            "SparseSolve",
            (REAL, (1, count)),
            panels=self.tape.table(panels.table, panels),
            count=count,
            factor=operand(factor, (REAL, (1, panels.cells))),
            right_side=operand(vector, (REAL, (1, count))),
            scratch=panels.size + panels.tallest,
        )


def _require_within(places: np.ndarray, cells: int) -> None:
    if not len(places) or places.min() < 0 or places.max() >= cells:
        raise IndexError(f"the places must be some of {cells} cells")
