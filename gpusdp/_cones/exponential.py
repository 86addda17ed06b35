"""Exponential cones: the closure of the (x, y, z) with y > 0 and y exp(x / y) <= z.

The *margin* of a point is y log(z / y) - x, and the barrier is -log margin - log y - log z. The
dual cone holds the (u, v, w) for which (u - v, -u, w) is in the exponential cone.

x and y share a unit, but z may have another: multiplying z by exp(a) and adding a y to x preserves
the cone. This shear gives entries of size 1 to constraints such as log(1e12) and exp(40).
"""

import math
from collections.abc import Sequence
from typing import Any

from gpusdp._backend.trees import Array

from .base import Pair, Scaling
from .exponential_scaling import DahlAndersen, Frame, Triple, in_cone_coordinates, least_multiple
from .vector import VectorCone

# Each point is minus the gradient of its barrier at itself, so S = Z = that point is central.
CENTRE = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)
DUAL_CENTRE = (-1.051383943750229, 0.5564096186043385, 1.2589678864644602)
NORM = math.sqrt(3)  # the norm of either point
EDGE_DISTANCE = 0.59  # from either point to the boundary of its cone, rounded down
LEAST_SHIFT = 1e-100  # moves a boundary point to where its logarithm is defined
SHIFT_ACCURACY = 1e-3
# z gets a unit of its own if its size is further than this factor from that of x and y.
SEPARATE_UNITS = 100.0


class Exponential(VectorCone):
    """Exponential cones. An element's factor is each cone's margin."""

    axis, rank, has_eigenvalues = CENTRE, 3, False
    rank_one_signs = 1, 1, 1
    is_slack_dual = False  # True if S is in the dual cone, and Z in the exponential cone
    violation_per_norm = NORM / EDGE_DISTANCE

    # The scaling takes each slack as a triple in the exponential cone, and each dual variable as
    # one in the dual cone. These maps are symmetric, and each is the other's inverse.

    def slack_triple(self, coordinates: Triple) -> Triple:
        return coordinates

    def dual_triple(self, coordinates: Triple) -> Triple:
        return coordinates

    def coordinates(self, element: Array) -> Triple:
        """Returns x, y and z, each of shape (B, k)."""
        return element[:, 0::3, 0, 0], element[:, 1::3, 0, 0], element[:, 2::3, 0, 0]

    def from_coordinates(self, coordinates: Sequence[Array]) -> Array:
        return self.element(self.backend.join([each[..., None] for each in coordinates], axis=2))

    def _in_cone(self, coordinates: Any, is_dual: bool) -> Triple:
        """Returns a triple that is in the exponential cone iff the coordinates are in theirs."""
        return in_cone_coordinates(coordinates) if is_dual != self.is_slack_dual else coordinates

    def row_sizes(self, element: Array) -> Array:
        """Returns each entry's modulus. On the boundary, no entry's size bounds another's."""
        return self.xp.abs(element[..., 0])

    def row_sums(self, element: Array) -> Array:
        """Returns two sums for each cone: x + y, and z."""
        x, y, z = self.coordinates(element)
        return self.backend.join([(x + y)[..., None], z[..., None]], axis=2)

    def row_additions(self, rows: Array) -> Array:
        pair, z = rows[..., 0] * 2.0, rows[..., 1] * 2.0
        return self.from_coordinates((pair, pair, z))

    def row_reciprocals(self, energy: Array) -> Array:
        xp, (x, y, z) = self.xp, self.coordinates(energy)
        pair, joint = (x + y) * 0.5, self.backend.positive((x + y + z) * (1 / 3))
        least = xp.minimum(pair, z)
        is_apart = (least > 0) & (xp.maximum(pair, z) > SEPARATE_UNITS**2 * least)
        pair, z = (1 / xp.sqrt(xp.where(is_apart, own, joint)) for own in (pair, z))
        return self.from_coordinates((pair, pair, z))[..., 0]

    def sheared(self, element: Array, factors: Array, is_dual: bool) -> Array:
        shear = self.xp.log(factors[:, 2::3, 0] / factors[:, 1::3, 0])
        x, y, z = self.coordinates(element)
        if is_dual != self.is_slack_dual:
            return self.from_coordinates((x, y + shear * x, z))
        return self.from_coordinates((x + shear * y, y, z))

    def _margins(self, element: Array, is_dual: bool) -> Array:
        xp, (x, y, z) = self.xp, self._in_cone(self.coordinates(element), is_dual)
        margin = y * xp.log(z / y) - x
        return xp.where(xp.minimum(y, margin) > 0, margin, math.nan)[..., None, None]

    def factor(self, element: Array) -> Array:
        return self._margins(element, is_dual=False)

    def dual_factor(self, element: Array) -> Array:
        return self._margins(element, is_dual=True)

    def _violation(self, element: Array, is_dual: bool) -> Array:
        """Returns the distance that the element must move along the identity to reach the cone."""
        point, axis = (self._in_cone(a, is_dual) for a in (self.coordinates(element), self.axis))
        least = self.backend.constant(LEAST_SHIFT)
        shift = least_multiple(self.backend, axis, point, least, SHIFT_ACCURACY)
        return (shift - least) * NORM

    def violation(self, element: Array) -> Array:
        return self._violation(element, is_dual=False)

    def dual_violation(self, element: Array) -> Array:
        return self._violation(element, is_dual=True)

    def _sizes_in_cone(self, sizes: Array, is_dual: bool) -> Triple:
        """Returns the sizes of the triple that `_in_cone` gives."""
        x, y, z = self.coordinates(sizes)
        return (x + y, x, z) if is_dual != self.is_slack_dual else (x, y, z)

    def sized_violation(self, element: Array, sizes: Array, is_dual: bool) -> Array:
        """Returns how far the element must move along an interior direction with these sizes."""
        xp, (x, y, z) = self.xp, self._sizes_in_cone(sizes[..., None], is_dual)
        direction = xp.minimum(y * xp.log(z / y), 0.0) - x - y, y, z
        point = self._in_cone(self.coordinates(element), is_dual)
        least = self.backend.constant(LEAST_SHIFT)
        return least_multiple(self.backend, direction, point, least, SHIFT_ACCURACY) - least

    def relative_violation(self, element: Array, bounds: Array, is_dual: bool) -> Array:
        """Takes the shorter move: to the flat face y = 0, or in x and log z to the curved one."""
        backend, xp = self.backend, self.xp
        x, y, z = self._in_cone(self.coordinates(element), is_dual)
        sizes = self._sizes_in_cone(bounds, is_dual)
        over = [backend.over(a, size) for a, size in zip((x, xp.abs(y), -z), sizes, strict=True)]
        flat = xp.maximum(xp.maximum(over[0], over[1]), over[2])
        curved = (x - y * xp.log(z / y)) / (sizes[0] + y)
        least = xp.where((xp.minimum(y, z) > 0) & (curved < flat), curved, flat)
        return xp.maximum(backend.largest(least), 0.0)

    def off_centre(self, slack: Array, slack_factor: Array, dual: Array, mu: Array) -> Array:
        return Frame(self, slack, slack_factor).off_centre(dual, mu)

    def scaling(self, direction: str, pair: Pair) -> Scaling:
        return DahlAndersen(self, pair)


class DualExponential(Exponential):
    """The slack's cone in the LMI problem that is dual to a standard-form one."""

    axis, is_slack_dual = DUAL_CENTRE, True

    def slack_triple(self, coordinates: Triple) -> Triple:
        return in_cone_coordinates(coordinates)

    def dual_triple(self, coordinates: Triple) -> Triple:
        x, y, z = coordinates
        return -y, -x - y, z
