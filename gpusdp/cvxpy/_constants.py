"""Protects a program's numbers from the standard form, which moves each bound to 0.

After that shift a loose bound has drowned the other constants, and a speck of rounding may be the
only one left. A variable's own bound is gone too, and with it the sign that its other coefficients
are not all in tiny units.
"""

import numpy as np

from .._model.noise import LARGEST_SIZE, LEAST_ORDINARY, MOST_ORDINARY, NOISE
from ._affine import Affine, Formula, Values
from ._cones import Cone

LARGEST_SHIFT = 1e3  # over the size that the constraints force on a solution
CANCELLED = 1e-15  # a difference this small beside its terms is the rounding of 0


def without_noise(data: Affine, constant_parameter: int) -> Affine:
    """[G h] without the numbers that are noise by the solver's own rule. Parameters are kept."""
    sizes, is_constant = abs(data.value), data.column == data.shape[1] - 1
    is_fixed = data.parameter == constant_parameter
    if not (is_fixed & (sizes < NOISE * LARGEST_SIZE)).any():
        return data
    rows, columns = np.zeros(data.shape[0]), np.zeros(data.shape[1])
    np.maximum.at(rows, data.row[~is_constant], sizes[~is_constant])
    np.maximum.at(columns, data.column, sizes)
    lines = np.concatenate([rows, columns[:-1]])
    if ((lines > MOST_ORDINARY) | ((lines > NOISE) & (lines < LEAST_ORDINARY))).any():
        return data
    least = np.minimum(np.where(rows > 0, rows, np.inf)[data.row], columns[data.column])
    is_noise = (
        is_fixed & (least >= LEAST_ORDINARY) & (sizes < NOISE * np.minimum(least, LARGEST_SIZE))
    )
    terms = data.row, data.column, data.parameter, data.value
    return Affine(data.shape, *(array[~is_noise] for array in terms))


def difference(sides: np.ndarray, shifted: np.ndarray) -> np.ndarray:
    """With 0 for what is left of x + y <= 0.3 by the bounds x >= 0.1 and y >= 0.2."""
    found = sides - shifted
    return np.where(abs(found) > CANCELLED * abs(sides), found, 0.0)


class FarBounds:
    """Finds the rows of G x + h that the origin meets by far more than the others need."""

    def __init__(self, h: Affine, equalities: int, cones: list[Cone], values: Values) -> None:
        self.h, self.equalities = Formula(h, values, h.shape[:1]), equalities
        self.axes = np.concatenate([np.zeros(0, int), *(cone.axis_rows for cone in cones)])

    def __call__(self, table: np.ndarray) -> np.ndarray:
        """A mask of those that are far in any member."""
        h = np.atleast_2d(self.h(table))
        bounds, is_far = h[:, self.axes], np.zeros(h.shape[1], bool)
        forced = max(abs(h[:, : self.equalities]).max(initial=0), -bounds.min(initial=0))
        size = forced or np.where(h != 0, abs(h), np.inf).min(axis=1, initial=np.inf).max()
        is_far[self.axes] = bounds.max(axis=0, initial=0) > LARGEST_SHIFT * size
        return is_far
