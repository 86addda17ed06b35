"""The face of Z that follows from semidefinite constraints with a zero right-hand side."""

from collections import defaultdict
from typing import Any

import numpy as np

from gpusdp._backend.arrays import namespace_of
from gpusdp._backend.trees import Array
from gpusdp._problem.form import Form

from .entries import Entries
from .exact import CLEAR_PIVOT, Echelon, chosen_on_host, echelon, least_eigenvalue
from .face import Face


class ConstraintFace(Face):
    """A face of Z. Each step names a variable i with c[i] = 0 and A[i] semidefinite on the face.

    The variable must be in no equality, and in no second-order or exponential block. Then A[i].Z =
    0 confines Z to the null space of A[i].
    """

    name = "semidefinite constraints"

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        self.is_costless = (form.c == 0) & ~self.is_in_equality
        in_cones = self.entries.variable[self.is_in_cone[self.entries.row]]
        self.is_costless[in_cones[in_cones < form.n]] = False
        self._bounds = np.searchsorted(self.entries.variable, np.arange(form.n + 1))
        self._echelons: dict[tuple[tuple[int, ...], tuple[int, ...]], Echelon | None] = {}
        self._first_diagonal: dict[int, float] = {}

    def values_read(self, batch: Form) -> list[Array]:
        values = []
        for variables, listed in self._echelons:
            rows = np.array(listed)
            if (block := batch.blocks[self.block_of[rows[0]]]).is_shared:
                continue
            for variable in variables:
                matrices = self._submatrices(block.coefficients.array[:, variable], rows)
                if len(variables) == 1:  # for a clearly nonzero eigenvalue, only its sign matters
                    xp = namespace_of(matrices)
                    is_negative = xp.real(matrices[:, :1, :1]) < 0
                    least = least_eigenvalue(xp.where(is_negative, -matrices, matrices))
                    verdict = np.sign(least) * (abs(least) > CLEAR_PIVOT)
                    matrices = chosen_on_host(verdict == 0, matrices)
                    values.append(verdict)
                values.append(matrices)
        return values

    def direction(self, step: int) -> dict[int, float]:
        """Returns a costless change of x that adds a semidefinite matrix of size about 1 to S."""
        return {step: 1 / self._first_diagonal[step]}

    def holds(self, step: Any) -> bool:
        if type(step) is not int or not 0 <= step < self.n or not self.is_costless[step]:
            return False
        own = self._signed(step)
        diagonal = own.where(own.row == own.column)
        if not len(own.row) or (diagonal.value.real <= 0).any():
            return False
        return bool(np.isin(own.row, diagonal.row).all()) and all(
            self._echelon([step], rows) is not None for rows in self._linked_rows(own)
        )

    def _signed(self, variable: int) -> Entries:
        """Returns A[variable] on the face, negated if its first diagonal entry is negative."""
        own = self.on_face(self.entries.where(slice(*self._bounds[variable : variable + 2])))
        diagonal = own.value[own.row == own.column].real
        self._first_diagonal[variable] = first = float(diagonal[0]) if len(diagonal) else 1.0
        return own._replace(value=own.value * np.sign(first))

    def _linked_rows(self, own: Entries) -> list[np.ndarray]:
        """Returns the rows that have an entry off the diagonal, grouped by block."""
        rows = np.flatnonzero(np.bincount(own.row[own.row != own.column]))
        return [rows[self.block_of[rows] == j] for j in np.unique(self.block_of[rows])]

    def _echelon(self, variables: list[int], rows: np.ndarray) -> Echelon | None:
        if (key := (tuple(variables), tuple(rows.tolist()))) not in self._echelons:
            terms = [self._signed(variable).matrix(rows) for variable in variables]
            self._echelons[key] = echelon(np.array(terms))
        return self._echelons[key]

    def is_definite(self, variable: int) -> bool:
        """Whether the matrix of a step that holds is definite on the rows that it touches."""
        return not any(
            self._is_singular(variable, r) for r in self._linked_rows(self._signed(variable))
        )

    def _is_singular(self, variable: int, rows: np.ndarray) -> bool:
        found = self._echelon([variable], rows)
        return found is None or len(found.pivots) < len(rows)

    def _narrow(self, steps: list[int]) -> None:
        kept, singular = self.kept.copy(), defaultdict(list)
        for variable in steps:
            own = self._signed(variable)
            gone = own.row
            for rows in self._linked_rows(own):
                if self._is_singular(variable, rows):
                    singular[self.block_of[rows[0]]].append((variable, rows))
                    gone = np.setdiff1d(gone, rows)
            kept[gone] = False
        for pieces in singular.values():  # the sum's null space is the intersection of theirs
            rows = np.unique(np.concatenate([rows for _, rows in pieces]))
            rows = rows[kept[rows]]
            if len(rows) and (found := self._echelon([v for v, _ in pieces], rows)) is not None:
                kept[self._mix(rows, found)[0]] = False
        self.kept = kept
