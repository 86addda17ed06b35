"""The face of S that follows from zero diagonal entries and singular constant blocks."""

from typing import Any

import numpy as np

from gpusdp._problem.form import Form

from .entries import Entries
from .exact import echelon, keep_singular
from .face import Face


class SlackFace(Face):
    """A face of S. Each step names a principal submatrix that is constant and singular.

    Then S v = 0 for each null vector v. These equalities may force variables to 0, which makes more
    entries constant.
    """

    name, is_of_slack = "constant blocks", True

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self._read: list[np.ndarray] = []
        is_homogeneous = np.zeros(0, bool) if form.f is None else form.f[self.terms[0]] == 0
        self._homogeneous = [side[is_homogeneous] for side in self.terms]
        self.is_zero = np.zeros(form.n + 1, bool)  # by variable; False for the constant, at n
        self._find_zero_variables()

    def varying(self) -> Entries:
        entries = self.entries
        return entries.where((entries.variable < self.n) & ~self.is_zero[entries.variable])

    def constant(self) -> Entries:
        return self.entries.where(self.entries.variable == self.n)

    def values_read(self, batch: Form) -> list[np.ndarray]:
        constants = ((batch.blocks[self.block_of[rows[0]]].constant, rows) for rows in self._read)
        return [keep_singular(self._submatrices(a, rows)) for a, rows in constants if a.ndim == 3]

    def holds(self, step: Any) -> bool:
        if (rows := self.rows_of(step)) is None:
            return False
        varying = self.varying()
        if (np.isin(varying.row, rows) & np.isin(varying.column, rows)).any():
            return False
        matrix = self.constant().matrix(rows)
        if len(rows) == 1 or self.is_linear[rows[0]]:
            return len(rows) == 1 and not matrix.any()
        self._read.append(rows)
        found = echelon(matrix[None])
        return found is not None and len(found.pivots) < len(rows)

    def _narrow(self, steps: list[list[int]]) -> None:
        for rows in self._disjoint_rows(steps):
            if len(rows) > 1 and (found := echelon(self.constant().matrix(rows)[None])):
                rows = self._mix(rows, found)[1]
            self.kept[rows] = False
        if not self.mixing:
            self._find_zero_variables()

    def _find_zero_variables(self) -> None:
        """Marks each variable that is the only term left in a homogeneous equation as 0."""
        lost = self.entries.where(~self.kept[self.entries.row])
        places = 2 * (lost.row * len(self.kept) + lost.column.astype(np.int64))
        real, imaginary = lost.value.real != 0, lost.value.imag != 0
        own_equation, own_variable = self._homogeneous
        equation = np.concatenate([places[real], places[imaginary] + 1, -1 - own_equation])
        variable = np.concatenate([lost.variable[real], lost.variable[imaginary], own_variable])
        while len(variable):
            _, first, terms = np.unique(equation, return_index=True, return_counts=True)
            alone = variable[first[terms == 1]]
            self.is_zero[alone[alone < self.n]] = True
            if not (known := self.is_zero[variable]).any():
                return
            equation, variable = equation[~known], variable[~known]
