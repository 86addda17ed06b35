"""Nonnegative numbers, treated as matrices of order 1. All search directions coincide on them."""

import math
from typing import Any

from gpusdp._backend.trees import Array

from .base import Cone, Geometry, Metric, Pair, Scaling
from .stacks import scaled


class Nonnegative(Cone):
    def row_reciprocals(self, energy: Array) -> Array:
        rows = self.rows(energy)
        return self.xp.where(rows > 0, 1 / self.xp.sqrt(rows), 1.0)

    def factor(self, element: Array) -> Array:
        return self.xp.sqrt(self.xp.where(element > 0, element, math.nan))

    def complementarity(self, slack: Array, slack_factor: Array, dual: Array) -> Array:
        return slack * dual

    def eigenvalues(self, element: Array) -> Array:
        return self.rows(element)

    def violation(self, element: Array) -> Array:
        return self.xp.maximum(self.backend.largest(-element), 0.0)

    def geometry(self, element: Array, factor: Array) -> Geometry:
        return _Reciprocals(self, factor)

    def scaling(self, direction: str, pair: Pair) -> Scaling:
        return _Ratios(self, pair)


class _Reciprocals(Geometry):
    """The derivatives of the barrier -log s."""

    def __init__(self, cone: Nonnegative, factor: Array) -> None:
        self.xp, self.inverse = cone.xp, 1 / (factor * factor)

    def whitened(self, change: Array) -> Array:
        return change * self.inverse

    def curvature(self, change: Array) -> Array:
        return self.whitened(change) * self.inverse

    def schur_share(self, operator: Any, weights: Array | None, derivatives: str) -> Array:
        inverse = self.inverse if weights is None else scaled(self.inverse, self.xp.sqrt(weights))
        return operator.schur(Metric(inverse, inverse, self.xp.sqrt(inverse), None))


class _Ratios(Scaling):
    """The scaling that multiplies by z / s."""

    def __init__(self, cone: Nonnegative, pair: Pair) -> None:
        self.cone, self.pair, self.slack_inverse = cone, pair, 1 / pair.S
        self.ratio = pair.Z * self.slack_inverse

    def response(self, change: Array) -> Array:
        return change * self.ratio

    def second_order(self, slack_change: Array, dual_change: Array) -> Array:
        return slack_change * dual_change * self.slack_inverse

    def schur_share(self, operator: Any) -> Array:
        _, Z, slack_factor, dual_factor = self.pair
        return operator.schur(Metric(self.slack_inverse, Z, 1 / slack_factor, dual_factor))

    def inverse_steps(self, slack_change: Array, dual_change: Array) -> tuple[Array, Array]:
        violation = self.cone.violation
        return violation(slack_change * self.slack_inverse), violation(dual_change / self.pair.Z)

    def deviation(self, slack_change: Array, dual_change: Array, mu: Array) -> list[list[Array]]:
        S, Z, centre = self.pair.S, self.pair.Z, mu[..., None, None]
        terms = (
            S * Z - centre,
            S * dual_change + slack_change * Z + centre,
            slack_change * dual_change,
        )
        return [[self.cone.backend.dot(a, b) for b in terms] for a in terms]
