"""Second-order cones: the vectors s = (head, tail) with head >= |tail|.

With J = Diag(1, -1, ..., -1), the *radius* of s is sqrt(s' J s), and the barrier is -log s' J s.
The eigenvalues of s are (head +- |tail|) / sqrt(2), and the identity is (sqrt(2), 0). So the cone
behaves like a semidefinite block of order 2, and every operation takes time linear in its length.
"""

import math
from functools import cached_property
from typing import Any

from gpusdp._backend.trees import Array

from .base import Geometry, Pair, Scaling
from .vector import VectorCone, VectorMetric

ROOT_OF_TWO = math.sqrt(2)


class SecondOrder(VectorCone):
    """Second-order cones of length 2 or more. An element's factor is each cone's radius."""

    axis: tuple[float, ...] = (ROOT_OF_TWO,)
    rank, rank_one_signs = 2, (1, -1)
    violation_per_norm = ROOT_OF_TWO

    def inner(self, a: Array, b: Array) -> Array:
        """Returns inner products over the last axis, which is kept with length 1."""
        return self.xp.sum(a * b, axis=-1, keepdims=True)

    def tail_norms(self, vectors: Array) -> Array:
        return self.xp.sqrt(self.inner(vectors[..., 1:], vectors[..., 1:]))

    @property
    def signs(self) -> Array:
        """The diagonal of J."""
        return self.pattern((1.0,), -1.0)

    def normalised(self, element: Array, factor: Array) -> Array:
        """Returns the element's vectors, scaled to radius 1."""
        return self.vectors(element) * (1 / factor[..., 0])

    def jordan_product(self, a: Array, b: Array) -> Array:
        """Returns sqrt(2) times the Jordan product of the vectors."""
        tail = a[..., 1:] * b[..., :1] + b[..., 1:] * a[..., :1]
        return self.backend.join([self.inner(a, b), tail], axis=2)

    def energy_weights(self) -> Array:
        """Averages the tail, because its sum would swamp the head and cost iterations."""
        return self.pattern((1.0,), 1 / (self.length - 1))

    def row_sizes(self, element: Array) -> Array:
        return self._for_each_row(self.xp.abs(self.vectors(element)[..., :1]))

    def least_sizes(self, element: Array, terms: Array) -> Array:
        """Allows for the first two entries cancelling when the final check rotates the cone."""
        vectors = self.xp.abs(self.vectors(element)[..., :2])
        return self._for_each_row(self.xp.abs(vectors[..., :1] - vectors[..., 1:]))

    def factor(self, element: Array) -> Array:
        xp, vectors = self.xp, self.vectors(element)
        head, tail = vectors[..., :1], self.tail_norms(vectors)
        return xp.sqrt(xp.where(head > tail, (head - tail) * (head + tail), math.nan))[..., None]

    def half_log_rows(self, factor: Array) -> Array:
        return self.element(self.xp.log(factor[..., 0]) * self.pattern((1.0,)))[..., 0]

    def complementarity(self, slack: Array, slack_factor: Array, dual: Array) -> Array:
        boost = _Boost(self, self.normalised(slack, slack_factor))
        return self.element(boost(self.vectors(dual)) * (slack_factor[..., 0] / ROOT_OF_TWO))

    def eigenvalues(self, element: Array) -> Array:
        """Returns each cone's two eigenvalues in its first two rows, and 0 in the others."""
        vectors, half = self.vectors(element), 1 / ROOT_OF_TWO
        mean = vectors[..., :1] * self.pattern((half, half))
        return self.element(mean + self.tail_norms(vectors) * self.pattern((half, -half)))[..., 0]

    def violation(self, element: Array) -> Array:
        """Returns the largest |tail| - head, as the DIMACS errors define it."""
        vectors = self.vectors(element)
        excess = self.tail_norms(vectors) - vectors[..., :1]
        return self.xp.maximum(self.backend.largest(excess), 0.0)

    def negativity(self, element: Array) -> Array:
        return self.violation(element) / ROOT_OF_TWO

    def geometry(self, element: Array, factor: Array) -> Geometry:
        return _LogRadius(self, element, factor)

    def scaling(self, direction: str, pair: Pair) -> Scaling:
        """Returns the Nesterov-Todd scaling, whichever direction the semidefinite blocks use."""
        return _NesterovTodd(self, pair)


class _Boost:
    """The Lorentz boost R that takes (1, 0) to a target v of radius 1.

    R is symmetric, and preserves the cone and every radius. Its square is 2 v v' - J, and its
    inverse is the boost to J v.
    """

    def __init__(self, cone: SecondOrder, target: Array) -> None:
        self.cone, self.target = cone, target
        lifted = target + cone.pattern((1.0,))
        self.half_way = lifted * (1 / cone.xp.sqrt(lifted[..., :1]))  # h with R = h h' - J

    def __call__(self, vectors: Array) -> Array:
        """Applies R to vectors, which may have an extra axis for the variables."""
        cone, half_way, signs = self.cone, self.half_way, self.cone.signs
        if vectors.ndim > half_way.ndim:
            half_way, signs = half_way[:, None, ...], signs[:, None, ...]
        return half_way * cone.inner(vectors, half_way) - vectors * signs

    def inverse(self, vectors: Array) -> Array:
        """Applies the inverse of R."""
        mirrored = self.half_way * self.cone.signs
        return mirrored * self.cone.inner(vectors, mirrored) - vectors * self.cone.signs


class _Hessian:
    """The map weight * R R for a boost R. The barrier's Hessian and the scaling have this form."""

    def __init__(self, boost: _Boost, weight: Array) -> None:
        self.cone, self.boost, self.weight = boost.cone, boost, weight
        self.diagonal = -weight * self.cone.signs
        self.vector = boost.target * self.cone.xp.sqrt(weight * 2.0)

    def __call__(self, change: Array) -> Array:
        cone, vectors = self.cone, self.cone.vectors(change)
        along = self.vector * cone.inner(vectors, self.vector)
        return cone.element(along + vectors * self.diagonal)

    def schur_share(self, operator: Any) -> Array:
        cone, size = self.cone, self.cone.xp.sqrt(self.weight)[:, None, ...]
        parts = cone.element(self.diagonal), (cone.element(self.vector),)
        return operator.vector_schur(
            VectorMetric(cone.length, lambda rows: self.boost(rows) * size, *parts, self._definite)
        )

    def _definite(self) -> tuple[Array, tuple[Array, ...]]:
        """Returns the form for `VectorMetric.definite`.

        R R differs from the identity in only two eigenvalues: `stretch` squared, and its
        reciprocal.
        """
        cone, target = self.cone, self.boost.target
        norm = cone.tail_norms(target)
        stretch, tail = target[..., :1] + norm, target * cone.pattern((0.0,), 1.0)
        along = tail * (1 / cone.backend.positive(norm))
        # Its square is weight (1 - 1 / stretch^2) / 2, computed without cancellation.
        subtracted = cone.xp.sqrt(self.weight * norm / stretch)
        head, diagonal = cone.pattern((1.0,)), self.weight * cone.pattern((), 1.0)
        vectors = (head + along) * (subtracted * stretch), (head - along) * subtracted
        return cone.element(diagonal), tuple(map(cone.element, vectors))


class _LogRadius(Geometry):
    """The derivatives of the barrier -log s' J s."""

    def __init__(self, cone: SecondOrder, slack: Array, factor: Array) -> None:
        self.cone, self.size = cone, ROOT_OF_TWO / factor[..., 0]
        self.boost = _Boost(cone, cone.normalised(slack, factor) * cone.signs)
        self.hessian = _Hessian(self.boost, self.size * self.size)
        self.inverse = cone.element(self.boost.target * (self.size * ROOT_OF_TWO))

    def whitened(self, change: Array) -> Array:
        return self.cone.element(self.boost(self.cone.vectors(change)) * self.size)

    def curvature(self, change: Array) -> Array:
        return self.hessian(change)

    def schur_share(self, operator: Any, weights: Array | None, derivatives: str) -> Array:
        if weights is None:
            return self.hessian.schur_share(operator)
        weight = self.hessian.weight * weights[:, :: self.cone.length, None]
        return _Hessian(self.boost, weight).schur_share(operator)


class _NesterovTodd(Scaling):
    """The Nesterov-Todd scaling.

    With S and Z normalised to radius 1, its boost R satisfies R S = R^-1 Z. The second-order term
    and the deviation are computed at that scaled point.
    """

    cone: SecondOrder

    def __init__(self, cone: SecondOrder, pair: Pair) -> None:
        self.cone, self.pair = cone, pair
        self.slack_radius, self.dual_radius = pair.slack_factor[..., 0], pair.dual_factor[..., 0]
        self.slack = cone.normalised(pair.S, pair.slack_factor)
        self.dual = cone.normalised(pair.Z, pair.dual_factor)
        mirrored = self.slack * cone.signs
        self.slack_inverse = cone.element(mirrored * (2 / self.slack_radius))
        # The radius of the sum below.
        radius = cone.xp.sqrt(2 + 2 * cone.inner(self.slack, self.dual))
        self.boost = _Boost(cone, (self.dual + mirrored) * (1 / radius))
        self.hessian = _Hessian(self.boost, self.dual_radius / self.slack_radius)

    def response(self, change: Array) -> Array:
        return self.hessian(change)

    def schur_share(self, operator: Any) -> Array:
        return self.hessian.schur_share(operator)

    @cached_property
    def _scaled_point(self) -> Array:
        return self.boost(self.slack)

    def _scaled(self, slack_change: Array, dual_change: Array) -> tuple[Array, Array]:
        """Returns R dS and R^-1 dZ, not yet divided by the radii of S and Z."""
        vectors = self.cone.vectors
        return self.boost(vectors(slack_change)), self.boost.inverse(vectors(dual_change))

    def second_order(self, slack_change: Array, dual_change: Array) -> Array:
        cone, point = self.cone, self._scaled_point
        product = cone.jordan_product(*self._scaled(slack_change, dual_change))
        # Solve jordan_product(point, quotient) = product.
        head = cone.inner(point * cone.signs, product)
        tail = (product[..., 1:] - point[..., 1:] * head) * (1 / point[..., :1])
        quotient = cone.backend.join([head, tail], axis=2)
        return cone.element(self.boost(quotient) * (1 / self.slack_radius))

    def _inverse_step(self, point: Array, radius: Array, change: Array) -> Array:
        cone = self.cone
        relative = _Boost(cone, point).inverse(cone.vectors(change))
        return cone.backend.largest((cone.tail_norms(relative) - relative[..., :1]) / radius)

    def inverse_steps(self, slack_change: Array, dual_change: Array) -> tuple[Array, Array]:
        return (
            self._inverse_step(self.slack, self.slack_radius, slack_change),
            self._inverse_step(self.dual, self.dual_radius, dual_change),
        )

    def deviation(self, slack_change: Array, dual_change: Array, mu: Array) -> list[list[Array]]:
        """Measures the Jordan product, which is exact before the step and a bound after it."""
        cone, centre = self.cone, self.cone.pattern(self.cone.axis) * mu[..., None]
        slack, dual = (self._scaled_point * r for r in (self.slack_radius, self.dual_radius))
        slack_change, dual_change = self._scaled(slack_change, dual_change)

        def product(a: Array, b: Array) -> Array:
            return cone.jordan_product(a, b) / ROOT_OF_TWO

        terms = (
            product(slack, dual) - centre,
            product(slack, dual_change) + product(slack_change, dual) + centre,
            product(slack_change, dual_change),
        )
        return [[cone.backend.dot(a, b) for b in terms] for a in terms]
