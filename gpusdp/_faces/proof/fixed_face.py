"""The face of Z that follows when constraints fix a singular principal block entry by entry."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpusdp._backend.arrays import entries_at
from gpusdp._backend.placement import backend_for
from gpusdp._backend.trees import Array
from gpusdp._problem.form import Form

from .entries import with_batch_axis
from .exact import Echelon, echelon, keep_singular
from .face import Face


class FixedFace(Face):
    """A face of Z. Each step names a principal submatrix that is fixed and singular.

    Each of its entries is fixed by a constraint of its own. Then Z v = 0 for each null vector v.
    """

    name = "fixed blocks"

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self.c, lower = form.c, self.entries.where(self.entries.row >= self.entries.column)
        is_alone = np.bincount(lower.variable, minlength=form.n + 1) == 1
        is_alone &= np.append(~self.is_in_equality, False)
        # Maps (row, column, unit) to (variable, coefficient / unit), where the unit is 1 or i.
        self._fixing: dict[tuple[int, int, complex], tuple[int, float]] = {}
        self._read: list[np.ndarray] = []
        lone = (array.tolist() for array in lower.where(is_alone[lower.variable]))
        for variable, row, column, value in zip(*lone, strict=True):
            unit, size = (1j, value.imag) if value.imag else (1, value.real)
            is_exact_divisor = abs(math.frexp(size)[0]) == 0.5
            if is_exact_divisor and value == unit * size:
                self._fixing[row, column, unit] = variable, size

    def values_read(self, batch: Form) -> list[Array]:
        c = with_batch_axis(batch.c)
        divisors = [block.coefficients.array for block in batch.blocks if not block.is_shared]
        if divisors:
            return [*divisors, c]
        return [keep_singular(self.submatrix(rows, c)) for rows in self._read]

    def fixed_places(self) -> np.ndarray:
        """Returns (row, column) for each entry of the lower triangle whose real part is fixed."""
        return np.array([key[:2] for key in self._fixing if key[2] == 1], int).reshape(-1, 2)

    def _parts(self, rows: np.ndarray) -> Iterator[tuple[int, int, complex, int, float]]:
        """Yields (i, j, unit, variable, size) for each fixed real or imaginary part of an entry.

        Imaginary parts are used only if all are fixed. The real parts suffice otherwise, since a
        real v with v' Re(Z) v = 0 is a null vector of Z.
        """
        for unit, below in ((1, 0), (1j, -1)):
            places = [*zip(*np.tril_indices(len(rows), below), strict=True)]
            keys = [(rows[i], rows[j], unit) for i, j in places]
            if not all(key in self._fixing for key in keys):
                return
            for (i, j), key in zip(places, keys, strict=True):
                yield int(i), int(j), unit, *self._fixing[key]

    def submatrix(self, rows: np.ndarray, c: Array) -> Array:
        """Returns the submatrix of Z that each c fixes, on c's device; 0 if it is not fixed."""
        shape = (2, len(rows), len(rows))  # real and imaginary parts
        variables, weights = np.zeros(shape, int), np.zeros(shape)
        for i, j, unit, variable, size in self._parts(rows):
            place = int(unit == 1j), i, j
            variables[place], weights[place] = variable, 1 / (2 * size)
        with (backend := backend_for(c)).activated():
            parts = backend.asarray(entries_at(c, 1, variables)) * backend.upload(weights)
            half, imaginary = parts[:, 0, ...], parts[:, 1, ...]
            if bool(backend.xp.any(imaginary != 0)):
                half = half + imaginary * 1j
            whole = half + backend.adjoint(half)
        return whole if c.ndim == 2 else whole[0, ...]

    def _singular(self, rows: np.ndarray) -> Echelon | None:
        self._read.append(rows)
        matrix = self.submatrix(rows, self.c)
        # A submatrix that is not fixed reads as 0, and proves nothing. A row that is fixed at 0 is
        # the job of `ConstraintFace`.
        found = echelon(matrix[None]) if (matrix.diagonal().real > 0).all() else None
        return found if found is not None and len(found.pivots) < len(rows) else None

    def holds(self, step: Any) -> bool:
        return (rows := self.rows_of(step)) is not None and self._singular(rows) is not None

    def _narrow(self, steps: list[list[int]]) -> None:
        for rows in self._disjoint_rows(steps):
            if found := self._singular(rows):
                self.kept[self._mix(rows, found)[1]] = False
                # The pivots' basis vectors must span the range, so the change is the dual one.
                pivots, others, values = self.mixing.pop()
                self.mixing.append((others, pivots, -values.conj()))

    def direction(self, step: list[int]) -> dict[int, float]:
        """Returns a costless change of x that adds the null space's projector to S."""
        rows = self.starts[step[0]] + np.array(step[1:])
        null = np.linalg.eigh(self.submatrix(rows, self.c))[1][:, : (~self.kept[rows]).sum()]
        projector = null @ null.T.conj()
        return {
            variable: (projector[i, j] / unit).real / size
            for i, j, unit, variable, size in self._parts(rows)
        }
