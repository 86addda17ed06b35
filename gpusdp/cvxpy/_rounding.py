"""Finds the rows of an equality that are only the rounding errors of its other rows.

CVXPY splits trace(A X) == 1 into a real and an imaginary row. If A is Hermitian up to rounding, the
imaginary row has coefficients near 1e-17, and would be enforced like any other row in small units.
So would the entries of S X == X S that read 0 = 0 for an exact S.
"""

from itertools import pairwise
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Zero

from gpusdp._backend.arrays import namespace_of
from gpusdp._model.noise import NOISE
from gpusdp._problem.validation import ROUNDING

from ._affine import Affine, Switches, Values
from ._linear_maps import moved_to, times

# The equalities that users wrote, by id. A solver is not told which of its rows CVXPY has paired.
_written: WeakValueDictionary[int, Any] = WeakValueDictionary()


def remember_equalities(model: Any) -> None:
    _written.update({c.id: c for c in model.constraints if isinstance(c, Equality | Zero)})


def _partners(program: Any) -> np.ndarray:
    """Returns, for each equality row, the row of its other (real or imaginary) half, or itself.

    The real half keeps the written constraint's id. The imaginary half follows, with a new id.
    The answer is stored on the program, which may outlive the model or be pickled without it.
    """
    if hasattr(program, "gpusdp_partners"):
        return np.asarray(program.gpusdp_partners)
    partner, first = np.arange(program.cone_dims.zero), 0
    for real, following in pairwise(program.constr_map[Zero]):
        written, rows = _written.get(real.id), first + np.arange(real.size)
        is_split = written is not None and written.is_complex() and following.id not in _written
        if is_split and following.shape == real.shape:
            partner[rows], partner[rows + real.size] = rows + real.size, rows
        first += real.size
    program.gpusdp_partners = partner
    return partner


def _matrices(program: Any) -> np.ndarray:
    """Returns, for each equality row, the first row of its matrix equality, or else itself."""
    owner, first = np.arange(program.cone_dims.zero), 0
    for equality in program.constr_map[Zero]:
        if sum(length > 1 for length in equality.shape) > 1:
            owner[first : first + equality.size] = first
        first += equality.size
    return owner


class RoundedEqualities:
    """Removes from [G h] the rows of complex and matrix equalities that are rounding errors.

    Each row has two *parts*: its coefficients and its constant. A part that is rounding error for
    all parameter values is dropped. A part that may be so only for some values is put under
    `Switches`, which set it to 0 in those members.

    Attributes:
        data, values: The remaining terms and their parameters, which refer to the `extended` table.
    """

    def __init__(self, program: Any, data: Affine, values: Values) -> None:
        self.data, self.values = data, values
        self._switches: Switches | None = None
        partner, matrix = _partners(program), _matrices(program)
        is_in_matrix = np.bincount(matrix, minlength=len(matrix))[matrix] > 1
        if not len(rows := np.flatnonzero((partner != np.arange(len(partner))) | is_in_matrix)):
            return
        # The halves of a complex matrix are one matrix.
        _, self._matrix, counts = np.unique(
            np.minimum(matrix, matrix[partner])[rows], return_inverse=True, return_counts=True
        )
        self._means = sp.csr_array((1 / counts[self._matrix], (self._matrix, range(len(rows)))))
        self._partner, chosen = np.searchsorted(rows, partner[rows]), np.isin(data.row, rows)
        row, column = np.searchsorted(rows, data.row[chosen]), data.column[chosen]
        part, parameter = row + len(rows) * (column == data.shape[1] - 1), data.parameter[chosen]
        _, first, entry = np.unique(
            row * data.shape[1] + column, return_index=True, return_inverse=True
        )
        shape = len(first), len(values.table)
        self._entries = sp.csr_array((data.value[chosen], (entry, parameter)), shape)
        places = part[first], np.arange(len(first))
        self._sums = sp.csr_array((np.ones(len(first)), places), (2 * len(rows), len(first)))
        varies = np.bincount(part, values.varies[parameter], 2 * len(rows)) > 0
        is_dropped, is_switched = np.zeros((2, len(chosen)), bool)
        is_dropped[chosen], is_switched[chosen] = (m[part] for m in self._decided(varies))
        if is_switched.any():
            group = part[is_switched[chosen]]
            self._switches = Switches(data, is_switched, group, len(values.table))
            data, self.values = (
                self._switches.affine,
                values.extended_to(self.extended(values.table)),
            )
        self.data = data.without(is_dropped)

    def extended(self, table: Any) -> Any:
        """Appends the switched parts' parameters to a table of any array library."""
        if self._switches is None:
            return table
        return self._switches.extended(table, self._is_rounding(self._sizes(table)))

    def _sizes(self, table: Any) -> Any:
        """Returns the sum of the absolute values in each part, with shape (parts, B)."""
        return times(self._sums, abs(times(self._entries, table.T))).T

    def _is_rounding(self, sizes: Any) -> Any:
        """Marks the parts that are rounding errors. A constant stays if its coefficients do."""
        slope, constant = sizes[: len(self._partner), :], sizes[len(self._partner) :, :]
        is_flat = slope <= self._rounding_of(slope)
        is_small = constant <= self._rounding_of(slope + constant)
        return namespace_of(sizes).concat([is_flat, is_flat & is_small], axis=0)

    def _rounding_of(self, sizes: Any) -> Any:
        """Returns each row's threshold for rounding errors, from its other half and its matrix."""
        xp, means = namespace_of(sizes), times(self._means, sizes.T).T
        of_half = xp.take(sizes, moved_to(self._partner, sizes), axis=0)
        return ROUNDING[8] * of_half + NOISE * xp.take(means, moved_to(self._matrix, sizes), axis=0)

    def _decided(self, varies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns masks of the parts to drop and to switch, given a mask of those that vary."""
        values, (slope, constant) = self.values, varies.reshape(2, -1)
        sizes = self._sizes(values.table if varies.any() else values.table[:, :1])
        is_rounding = self._is_rounding(sizes)
        is_switched = (is_rounding & (sizes > 0)).any(axis=1)
        is_dropped = is_switched & is_rounding.all(axis=1)
        if values.is_sample:
            slope = (self._means @ slope)[self._matrix] > 0
            is_flat = is_rounding[: len(slope), 0]
            constant = slope | (is_flat & constant)
            is_unknown = np.concatenate([slope, constant])
            is_dropped, is_switched = is_dropped & ~is_unknown, is_switched | is_unknown
        return is_dropped, is_switched & ~is_dropped
