"""Removes a program's rounding errors before the standard form shifts each bound to 0.

After that shift, a rounding error may be the only constant left. The shift also removes each
variable's own bound, which was the evidence that the variable is not simply in tiny units.
"""

import numpy as np

from gpusdp._model.noise import LARGEST_SIZE, LEAST_ORDINARY, MOST_ORDINARY, NOISE

from ._affine import Affine

CANCELLED = 1e-15  # a difference this small, relative to its terms, is rounding error


def without_noise(data: Affine, constant_parameter: int) -> Affine:
    """Returns [G h] without the constants that are noise by the thresholds of _model/noise.py.

    The rows are still scalar here, so the size of a row or a column is just its largest entry.
    """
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
    is_bound = np.bincount(data.row[~is_constant], minlength=len(rows)) == 1
    if not (is_constant & is_bound[data.row] & ~is_noise).any():
        is_noise &= ~is_constant  # nothing is shifted, so the solver itself can judge the constants
    return data.without(is_noise)


def difference(sides: np.ndarray, shifted: np.ndarray) -> np.ndarray:
    """Returns sides - shifted, with 0 where they cancel up to rounding.

    For example, shifting x >= 0.1 and y >= 0.2 to 0 should leave exactly 0 in x + y <= 0.3.
    """
    found = sides - shifted
    return np.where(abs(found) > CANCELLED * abs(sides), found, 0.0)
