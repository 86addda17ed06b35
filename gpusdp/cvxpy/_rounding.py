"""Finds the half of a complex equality that is only the other half's rounding.

CVXPY splits trace(A X) == 1 into a real and an imaginary row. If A is Hermitian but for rounding,
the second has coefficients of 1e-17, and would bind like any other row in small units.
"""

from itertools import pairwise
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Zero

from .._problem.validation import ROUNDING
from ._affine import Affine, Values

# The equalities that users wrote, by id. A solver is not told which of its rows CVXPY has paired.
_written: WeakValueDictionary[int, Any] = WeakValueDictionary()


def remember_equalities(model: Any) -> None:
    _written.update({c.id: c for c in model.constraints if isinstance(c, Equality | Zero)})


def _partners(program: Any) -> np.ndarray:
    """For each equality's row, that of its other half; or its own, if it has none.

    The real half keeps the written constraint's id. The imaginary half follows, with a new id.
    """
    partner, first = np.arange(program.cone_dims.zero), 0
    for real, following in pairwise(program.constr_map[Zero]):
        written, rows = _written.get(real.id), first + np.arange(real.size)
        is_split = written is not None and written.is_complex() and following.id not in _written
        if is_split and following.shape == real.shape:
            partner[rows], partner[rows + real.size] = rows + real.size, rows
        first += real.size
    return partner


class ComplexEqualities:
    """The terms of [G h] that are in the halves of complex equalities."""

    def __init__(self, program: Any, data: Affine) -> None:
        self.data, self.partner = data, _partners(program)
        halves = np.flatnonzero(self.partner != np.arange(len(self.partner)))
        self.terms = terms = np.flatnonzero(np.isin(data.row, halves))
        places = data.row[terms] * data.shape[1] + data.column[terms]
        entries, entry = np.unique(places, return_inverse=True)
        shape = len(entries), program.total_param_size + 1
        self.weights = sp.csr_array((data.value[terms], (entry, data.parameter[terms])), shape)
        row, column = np.divmod(entries, data.shape[1])
        # Each row has two parts, its coefficients and its constant.
        part = 2 * row + (column == data.shape[1] - 1)
        self.part_of_term = part[entry]
        self.parts, self.starts = np.unique(part, return_index=True)

    def rounding(self, values: Values) -> np.ndarray:
        """Which of `terms` add up to rounding, and not to exactly 0, for all of these values."""
        if not len(self.terms):
            return np.zeros(0, bool)
        is_unknown = values.varies & values.is_sample
        table = np.where(is_unknown[:, None], 0.0, values.table)
        if not values.varies[self.weights.indices].any():
            table = table[:, :1]
        sizes = np.zeros((2 * len(self.partner), table.shape[1]))
        sizes[self.parts] = np.maximum.reduceat(abs(self.weights @ table), self.starts)
        slope, constant = sizes[::2], sizes[1::2]
        is_small = np.zeros((len(self.partner), 2), bool)
        is_small[:, 0] = (slope <= ROUNDING[8] * slope[self.partner]).all(axis=1)
        is_small[:, 1] = (constant <= ROUNDING[8] * np.maximum(slope, constant)[self.partner]).all(
            axis=1
        )
        is_small.ravel()[self.part_of_term[is_unknown[self.data.parameter[self.terms]]]] = False
        is_small[:, 1] &= is_small[:, 0]  # beside real coefficients, a small constant is harmless
        return np.asarray((is_small.ravel() & sizes.any(axis=1))[self.part_of_term])

    def without_rounding(self, values: Values) -> Affine:
        data, dropped = self.data, self.terms[self.rounding(values)]
        if not len(dropped):
            return data
        terms = data.row, data.column, data.parameter, data.value
        return Affine(data.shape, *(np.delete(array, dropped) for array in terms))
