"""Dahl and Andersen's scaling and correction (2022), and step lengths, for exponential cones.

With F the barrier, the *shadow* of the slack s is -F'(s), and the shadow of the dual z is the point
whose shadow is z. The scaling H maps s to z, and the shadow of z to the shadow of s. Subject to
these two secant equations, it is the BFGS update of mu F''(s).

Everything is computed in a frame where F''(s) is the identity and s is (sqrt(3), 0, 0). There H is
a sum of three rank-one terms with little cancellation, however near s is to the boundary.
"""

import math
from typing import TYPE_CHECKING, Any

from gpusdp._backend.interface import LEAST_NEGATIVITY, Backend
from gpusdp._backend.trees import Array

from .base import Pair, Scaling
from .stacks import add_up
from .vector import VectorMetric

if TYPE_CHECKING:
    from .exponential import Exponential

Triple = tuple[Any, Any, Any]  # three arrays (B, k), or three numbers

ROOT_OF_SIX = math.sqrt(6)
OMEGA_ROUNDS = 2  # Halley steps, which take a start within 8% to full precision
# A dual this near the path is treated as on it, since rounding would dominate the second secant.
CENTRAL = 1e-4
# The correction uses F''(s) for the scaling, so it is damped beyond this distance from the path.
# Undamped, it can drive the dual to the boundary, and one such cone in a thousand stalls a run.
TRUSTED_ECCENTRICITY = 10.0
STEP_ACCURACY = 1e-4  # well below the fraction of the way to the boundary that a step leaves
SEARCH_ROUNDS = 100  # a few rounds are usual, and more only near the edge of log's domain


def in_cone_coordinates(dual: Triple) -> Triple:
    """Maps the dual cone onto the exponential cone."""
    u, v, w = dual
    return u - v, -u, w


def least_multiple(
    backend: Backend, direction: Triple, point: Triple, least: Array, accuracy: float
) -> Array:
    """Returns the least t >= `least` for which point + t direction is in all of a problem's cones.

    The direction must be interior, so the margin is increasing and concave in t. Newton's method
    then converges from below, and each iterate is raised by the factor 1 + `accuracy` so that it
    crosses the root. The result is infinite if the search fails.
    """
    xp, (dx, dy, dz), growth = backend.xp, direction, 1 + accuracy

    def with_shortfall(t: Array) -> tuple[Array, Array]:
        x, y, z = (a + t * d for a, d in zip(point, direction, strict=True))
        logarithm = xp.log(z / y)
        slope = (logarithm - 1) * dy + (y / z) * dz - dx
        return t, backend.largest((x - y * logarithm) / slope)

    edge = backend.largest(xp.maximum(point[1] / -dy, point[2] / -dz))
    t, shortfall = backend.while_loop(
        lambda last: last[1] > 0,
        lambda last: with_shortfall((last[0] + last[1]) * growth),
        with_shortfall(xp.maximum(edge * growth, least)),
        SEARCH_ROUNDS,
    )
    return xp.where(shortfall <= 0, t, math.inf)


def _inner(a: Any, b: Any) -> Array:
    return add_up(p * q for p, q in zip(a, b, strict=True))


def _shadow_of_dual(xp: Any, dual: Triple, margin: Array) -> Triple:
    """Returns the dual's shadow. Its margin is -1 / u; Wright's omega function gives y and z."""
    u, v, w = dual
    gap = margin / -u
    excess = gap - xp.log(1 + gap * 0.5)  # omega - 1, which solves e + log(1 + e) = gap
    for _ in range(OMEGA_ROUNDS):
        omega = 1 + excess
        defect, rise = gap - excess - xp.log(omega), 1 + omega
        excess = excess + defect * omega / (rise - defect * 0.5 / rise)
    y = -1 / (u * excess)
    return y * (1 - 2 * excess - v / u), y, (1 + excess) / (w * excess)


class Frame:
    """Local coordinates at an interior slack.

    A change is described by its *rates*: the relative changes of the margin, of y and of z. A dual
    vector is described by its *shares*, which multiply the rates in its inner product with a
    change.
    """

    cone: Exponential

    def __init__(self, cone: Exponential, slack: Array, factor: Array) -> None:
        self.cone, xp = cone, cone.xp
        self.slack, self.margin = self._slack(slack), factor[:, :, 0, 0]
        _, self.y, self.z = self.slack
        # The margin's derivatives with respect to y and z.
        self.slopes = xp.log(self.z / self.y) - 1, self.y / self.z
        # F'' is the sum of the squared rates, plus bend * (y's rate - z's rate)^2.
        self.bend = self.y / self.margin

    def _slack(self, element: Array) -> Triple:
        return self.cone.slack_triple(self.cone.coordinates(element))

    def _dual(self, element: Array) -> Triple:
        return self.cone.dual_triple(self.cone.coordinates(element))

    def _element(self, dual: Triple) -> Array:
        return self.cone.from_coordinates(self.cone.slack_triple(dual))

    def _rates(self, change: Triple) -> Triple:
        dx, dy, dz = change
        return (_inner(self.slopes, (dy, dz)) - dx) / self.margin, dy / self.y, dz / self.z

    def _shares(self, dual: Triple) -> Triple:
        u, v, w = dual
        by_y, by_z = self.slopes
        return -u * self.margin, (v + u * by_y) * self.y, (w + u * by_z) * self.z

    def _from_shares(self, shares: Triple) -> Triple:
        of_margin, of_y, of_z = shares
        weight, (by_y, by_z) = of_margin / self.margin, self.slopes
        return -weight, weight * by_y + of_y / self.y, weight * by_z + of_z / self.z

    def off_centre(self, dual: Array, mu: Array) -> Array:
        """Measures the dual's shares against mu, since the shares of the slack's shadow are 1."""
        of_margin, of_y, of_z = (share - mu for share in self._shares(self._dual(dual)))
        even, odd = of_y + of_z, of_y - of_z
        squares = of_margin * of_margin + (even * even + odd * odd / (1 + 2 * self.bend)) * 0.5
        return self.cone.backend.total(squares)


class DahlAndersen(Frame, Scaling):
    cone: Exponential

    def __init__(self, cone: Exponential, pair: Pair) -> None:
        super().__init__(cone, pair.S, pair.slack_factor)
        xp, self.dual = cone.xp, self._dual(pair.Z)
        self.stretch = xp.sqrt(0.5 + self.bend)
        self.slack_inverse = self._element(self._from_shares((1.0, 1.0, 1.0)))
        shares = self._shares(self.dual)
        rates = self._rates(_shadow_of_dual(xp, self.dual, pair.dual_factor[:, :, 0, 0]))
        self.roots = self._roots(shares, rates)
        self.eccentricity = add_up(shares) * add_up(rates) * (1 / 9)  # 1 on the central path

    def _roots(self, shares: Triple, shadow_rates: Triple) -> list[Array]:
        """Returns three elements r whose r r' add up to H, given the dual's shares."""
        xp, (a, b, c) = self.cone.xp, shadow_rates
        mu = add_up(shares) * (1 / 3)
        # The components orthogonal to the slack, of the dual over mu and of its shadow times -mu.
        dual = (
            (2 * shares[0] - shares[1] - shares[2]) / (ROOT_OF_SIX * mu),
            (shares[1] - shares[2]) / (2 * self.stretch * mu),
        )
        shadow_across = (b + c - 2 * a) * (mu / ROOT_OF_SIX), (c - b) * (self.stretch * mu)
        is_off_path = _inner(dual, shadow_across) > CENTRAL**2
        dual, shadow_across = (
            (xp.where(is_off_path, first, 1.0), xp.where(is_off_path, second, 0.0))
            for first, second in (dual, shadow_across)
        )

        def across(first: Array, second: Array, square: Array) -> Triple:
            """Returns the dual vector with these frame coordinates, times sqrt(mu / square)."""
            size = xp.sqrt(mu / square)
            even, odd = first * (size / ROOT_OF_SIX), second * (size * self.stretch)
            return self._from_shares((2 * even, odd - even, -odd - even))

        size = 1 / xp.sqrt(3 * mu)
        roots = (
            (self.dual[0] * size, self.dual[1] * size, self.dual[2] * size),
            across(*dual, _inner(dual, shadow_across)),
            across(-shadow_across[1], shadow_across[0], _inner(shadow_across, shadow_across)),
        )
        return [*map(self._element, roots)]

    def _images(self, vectors: Array) -> list[Array]:
        """Returns the inner products with each root. `vectors` may have an axis of variables."""
        cone, roots = self.cone, [*map(self.cone.vectors, self.roots)]
        if vectors.ndim > roots[0].ndim:
            roots = [root[:, None, ...] for root in roots]
        return [cone.xp.sum(vectors * root, axis=-1, keepdims=True) for root in roots]

    def response(self, change: Array) -> Array:
        cone = self.cone
        images = self._images(cone.vectors(change))
        return cone.element(_inner(map(cone.vectors, self.roots), images))

    def schur_share(self, operator: Any) -> Array:
        def root(rows: Array) -> Array:
            return self.cone.backend.join(self._images(rows), axis=3)

        parts = None, tuple(self.roots)
        return operator.vector_schur(VectorMetric(3, root, *parts, lambda: parts))

    def second_order(self, slack_change: Array, dual_change: Array) -> Array:
        """Returns -F'''[dS, F''^-1 dZ] / 2, damped far from the central path."""
        a, b, c = self._rates(self._slack(slack_change))
        other_a, of_y, of_z = self._shares(self._dual(dual_change))
        # The margin's third derivatives act on b - c, and on a + (b + 2 c) / 3.
        apart, other_apart = b - c, (of_y - of_z) / (1 + 2 * self.bend)
        other_b = (of_y + of_z + other_apart) * 0.5
        other_c = other_b - other_apart
        mixed, other_mixed = a + c + apart / 3, other_a + other_c + other_apart / 3
        even = apart * other_apart * (self.bend * 0.5)
        odd = (apart * other_mixed + mixed * other_apart) * (self.bend * 0.5) + even / 3
        shares = a * other_a + even, b * other_b + odd, c * other_c + (even - odd)
        trust = self.cone.xp.minimum(TRUSTED_ECCENTRICITY / self.eccentricity, 1.0)
        return self._element(self._from_shares(tuple(share * trust for share in shares)))

    def inverse_steps(self, slack_change: Array, dual_change: Array) -> tuple[Array, Array]:
        backend = self.cone.backend
        least = backend.constant(LEAST_NEGATIVITY)
        dual, change = map(in_cone_coordinates, (self.dual, self._dual(dual_change)))
        return (
            least_multiple(backend, self.slack, self._slack(slack_change), least, STEP_ACCURACY),
            least_multiple(backend, dual, change, least, STEP_ACCURACY),
        )
