"""Scales up the inequalities that a model states in tiny units, to a size near 1.

The standard form gives each inequality a slack with coefficient 1. Compared with that, the model's
own coefficients would count as noise.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusdp._model.noise import LEAST_ORDINARY

from ._affine import Affine, Values
from ._cones import triangular

# A cone that varies has this lower threshold: one member of a large batch can be small by chance,
# and must not rescale the others.
TINY_MEMBER = 1e-8


class TinyCones:
    """A scale factor for each cone. A cone's size is the absolute sum of its terms in [G h]."""

    def __init__(self, data: Affine, dims: Any, values: Values) -> None:
        lengths = [*[1] * dims.nonneg, *dims.soc, *map(triangular, dims.psd), *[3] * dims.exp]
        self.equalities, self.cone = dims.zero, np.repeat(np.arange(len(lengths)), lengths)
        is_inequality = data.row >= dims.zero
        cone, parameter = (
            self.cone[data.row[is_inequality] - dims.zero],
            data.parameter[is_inequality],
        )
        is_coefficient = data.column[is_inequality] < data.shape[1] - 1
        has_coefficients = np.bincount(cone, is_coefficient, len(lengths)) > 0
        terms = abs(data.value[is_inequality]) * has_coefficients[cone], (cone, parameter)
        self.sizes = sp.csr_array(terms, (len(lengths), len(values.table)))
        varies = np.bincount(cone, values.varies[parameter], len(lengths)) > 0
        fixed = self.sizes @ np.where(values.varies, 0.0, abs(values.table[:, 0]))
        self.limit = np.where(varies, TINY_MEMBER, LEAST_ORDINARY)
        self.may_become_tiny = bool((varies & (fixed < TINY_MEMBER)).any())
        self.factors = self._factors(values.table if self.may_become_tiny else values.table[:, :1])

    def _factors(self, table: np.ndarray) -> np.ndarray:
        """Returns each cone's factor. It is a power of two, so scaling by it is exact."""
        sizes = self.sizes @ abs(table)
        least = np.where(sizes > 0, sizes, np.inf).min(axis=1)
        return np.where(least < self.limit, 2.0 ** -np.frexp(least)[1], 1.0)

    def row_factors(self) -> np.ndarray:
        return np.append(np.ones(self.equalities), self.factors[self.cone])

    def fits(self, table: np.ndarray) -> bool:
        """Returns whether another table needs the same factors."""
        return not self.may_become_tiny or bool((self._factors(table) == self.factors).all())
