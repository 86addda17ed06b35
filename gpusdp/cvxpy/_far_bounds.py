"""Finds the bounds that the standard form must not shift to 0.

Shifting a loose bound adds it to the other constants and to the objective, and swamps them.
"""

from typing import Any

import numpy as np

from gpusdp._backend.arrays import namespace_of

from ._affine import Affine, Formula, Values
from ._cones import Cone
from ._linear_maps import moved_to

LARGEST_SHIFT = 100.0  # relative to a solution's size; the objective loses this factor in accuracy


class FarBounds:
    """Finds the rows of G x + h whose slack at the origin is far above a solution's likely size.

    The likely size is what the constraints force, or else the smallest constant. It is capped at 1,
    because a large constant in one row says nothing about the variables of another.
    """

    def __init__(self, h: Affine, equalities: int, cones: list[Cone], values: Values) -> None:
        self.h, self.equalities = Formula(h, values, h.shape[:1]), equalities
        self.axes = np.concatenate([np.zeros(0, int), *(cone.axis_rows for cone in cones)])
        self.varying = np.intersect1d(self.axes, h.row[values.varies[h.parameter]])

    def __call__(self, table: np.ndarray) -> np.ndarray:
        """Returns a mask of the rows that are far in any member."""
        h = np.atleast_2d(self.h(table))
        bounds, is_far = h[:, self.axes], np.zeros(h.shape[1], bool)
        forced = np.hstack([abs(h[:, : self.equalities]), -bounds]).max(axis=1, initial=0)
        least = np.where(h != 0, abs(h), 1.0).min(axis=1, initial=1.0)
        size = np.where(forced > 0, np.minimum(forced, 1.0), least)
        is_far[self.axes] = (bounds > LARGEST_SHIFT * size[:, None]).any(axis=0)
        return is_far

    def are_modest(self, table: Any, rows: np.ndarray) -> Any:
        """Returns whether no given row is far for a size of 1. Works in any array library."""
        xp = namespace_of(table)
        return xp.all(xp.take(self.h(table), moved_to(rows, table), axis=1) <= LARGEST_SHIFT)
