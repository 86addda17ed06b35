"""Second-order cones in rotated coordinates, 2 a b >= |u|^2, for the final check.

Models often bound a square by a cone whose first two entries are t + 1 and t - 1. Then a and b can
differ by orders of magnitude, like the diagonal entries of a matrix, and the usual coordinates lose
the smaller one in a sum.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._problem.cone_types import SecondOrderCone

from .second_order import ROOT_OF_TWO, SecondOrder


class RotatedCone(SecondOrderCone):
    name = "rotated"


def rotated(backend: Backend, stack: Array, length: int) -> Array:
    """Rotates an element, or dense constraints. The rotation is its own inverse."""
    xp = backend.xp
    vectors = xp.reshape(stack, (*stack.shape[:-3], -1, length))
    head, second = vectors[..., :1], vectors[..., 1:2]
    parts = [(head + second) / ROOT_OF_TWO, (head - second) / ROOT_OF_TWO]
    parts += [vectors[..., 2:]] if length > 2 else []
    return xp.reshape(xp.concat(parts, axis=-1), stack.shape)


def rotated_sparse(rows: Any, length: int) -> Any:
    """Rotates each row of a sparse matrix."""
    change = sp.block_diag([[[1, 1], [1, -1]], sp.eye_array(length - 2)])
    turned = sp.coo_array(rows @ sp.kron(sp.eye_array(rows.shape[1] // length), change))
    turned.data = turned.data / np.where(turned.coords[1] % length < 2, ROOT_OF_TWO, 1)
    return turned


class Rotated(SecondOrder):
    """A rotated cone for the final check only. Its inherited barrier and scaling are not valid."""

    axis = (1.0, 1.0)

    def _spread(self, a: Array, b: Array, rest: Array) -> Array:
        """Returns the element whose cones are (a, b, rest, ..., rest)."""
        rows = a * self.pattern((1.0,)) + b * self.pattern((0.0, 1.0))
        return self.element(rows + rest * self.pattern((0.0, 0.0), 1.0))

    def energy_weights(self) -> Array:
        return self.pattern((0.5, 0.5), 1 / (self.length - 1))

    def row_sizes(self, element: Array) -> Array:
        vectors = self.xp.abs(self.vectors(element)[..., :2])
        a, b = vectors[..., :1], vectors[..., 1:]
        return self._spread(a, b, self.xp.sqrt(a * b))[..., 0]

    def entry_bounds(self, sizes: Array) -> Array:
        return self.row_sizes(sizes[..., None])[..., None]

    def trimmed(self, element: Array, kept: Array) -> Array:
        """Zeroes the tail too if either a or b is zeroed."""
        a, b = self.vectors(kept)[..., :1], self.vectors(kept)[..., 1:2]
        return element * self._spread(a, b, a * b)

    def violation(self, element: Array) -> Array:
        return super().violation(rotated(self.backend, element, self.length))
