"""The homogeneous algorithms of Potra and Sheng (1998)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..._cones.directions import DIRECTIONS, Iterate
from ..._cones.stacks import each
from ..._engine.trees import Array
from ..._model.model import Model
from ..._problem.status import Outcome
from ..base import Method, Point, Residuals, check_choice, check_positive, residuals_of
from .newton import NewtonSystem, factored, moved, take_step
from .path_following import PathFollowing

PREDICTOR_RADIUS = 0.41  # beta of (5.1)
SHORT_STEP = 0.3
LONG_STEP_CENTRING, LONG_STEP_FLOOR = 0.2, 0.05  # the floor bounds eigenvalues of Z S over mu

Linearise = Callable[[Iterate, Residuals], NewtonSystem]


def _mehrotra(system: NewtonSystem, linearise: Linearise) -> Iterate:
    """Section 8: a predictor says how much centring is needed, and gives a second-order term."""
    model, xp = system.model, system.model.xp
    predictor = system.solve(target=0.0, eta=1.0, refine=False)
    reach = 1 / xp.maximum(system.inverse_step(predictor), 1.0)
    sigma = (1 - reach) * (1 - 0.7 * reach)  # fewer iterations than the usual cube
    change = system.solve(sigma * system.mu, 1 - sigma, predictor)
    fraction = 0.9 + 0.095 * reach
    length = fraction / xp.maximum(system.inverse_step(change), fraction)
    return take_step(model, system.point, change, length)


def _predictor_corrector(system: NewtonSystem, linearise: Linearise) -> Iterate:
    """Algorithm 5.1: to the edge of the outer neighbourhood, and back into the inner one."""
    model = system.model
    predictor = system.solve(target=0.0, eta=1.0)
    middle = take_step(model, system.point, predictor, _neighbourhood_edge(system, predictor))
    system = linearise(middle, residuals_of(model, middle.point))
    corrector = system.solve(target=system.mu, eta=0.0)
    return take_step(model, system.point, corrector, model.backend.constant(1))


def _neighbourhood_edge(system: NewtonSystem, change: Point) -> Array:
    """The step at which the spectrum of Z S is PREDICTOR_RADIUS (1 - step) mu from the path's."""
    model, backend, xp, point, mu = (
        system.model,
        system.model.backend,
        system.model.xp,
        system.point,
        system.mu,
    )
    lower = system.direction.iterate.slack_factor
    upper, centre = each(backend.adjoint, lower), model.identity() * mu
    slack = each(backend.congruence, system.direction.slack_inverse_factor, change.S)
    dual, dual_change = (model.product(upper, z, lower) for z in (point.Z, change.Z))
    # Where S is I, S(t) Z(t) - (1 - t) mu I has these coefficients of 1, t and t^2.
    terms = (
        dual - centre,
        dual_change + model.product(slack, dual) + centre,
        model.product(slack, dual_change),
    )
    traces = [[model.dot(each(backend.adjoint, a), b) for b in terms] for a in terms]

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        t = (bracket[0] + bracket[1]) * 0.5
        pair = (point.tau + t * change.tau) * (point.kappa + t * change.kappa) - (1 - t) * mu
        rows = [a + t * (b + t * c) for a, b, c in traces]
        square = rows[0] + t * (rows[1] + t * rows[2]) + pair * pair
        inside = xp.sqrt(xp.maximum(square, 0.0)) <= PREDICTOR_RADIUS * (1 - t) * mu
        return xp.where(inside, t, bracket[0]), xp.where(inside, bracket[1], t)

    # Closer to 1 than this, the polynomial has lost its digits.
    longest = (1 - 1e-4) / xp.maximum(system.inverse_step(change), 1.0)
    return backend.while_loop(lambda b: b[1] > b[0], halve, (backend.constant(0), longest), 24)[0]


def _short_step(system: NewtonSystem, linearise: Linearise) -> Iterate:
    """Algorithm 6.1."""
    eta = SHORT_STEP / math.sqrt(system.model.order + 1)
    change = system.solve((1 - eta) * system.mu, eta)
    return take_step(system.model, system.point, change, system.model.backend.constant(1))


def _long_step(system: NewtonSystem, linearise: Linearise) -> Iterate:
    """Section 9: fixed centring, and as long a step as stays in the wide neighbourhood."""
    model, backend, eta = system.model, system.model.backend, 1 - LONG_STEP_CENTRING
    change = system.solve(LONG_STEP_CENTRING * system.mu, eta)

    def is_outside(length: Array) -> Array:
        point, floor = (
            moved(system.point, change, length),
            LONG_STEP_FLOOR * (1 - eta * length) * system.mu,
        )
        lower = each(backend.cholesky, point.S)
        spectrum = model.symmetric_product(each(backend.adjoint, lower), point.Z, lower)
        margin = each(backend.cholesky, spectrum - model.identity() * floor)
        return ~(model.is_factored(margin) & (point.tau * point.kappa >= floor))

    longest = 0.99 / model.xp.maximum(system.inverse_step(change), 0.99)
    length = backend.while_loop(is_outside, lambda length: length * 0.9, longest, 30)
    return take_step(model, system.point, change, length)


ALGORITHMS = {
    "mehrotra": _mehrotra,
    "predictor-corrector": _predictor_corrector,
    "short-step": _short_step,
    "long-step": _long_step,
}


@dataclass(frozen=True, kw_only=True)
class Homogeneous(Method):
    """The homogeneous self-dual method. It needs no starting point, and certifies infeasibility.

    Args:
        algorithm: "mehrotra", "predictor-corrector", "short-step" or "long-step".
        direction: "hkm", "dual-hkm", "nt" or "aho".
        rho: Stop with status "no_small_solution" once it is clear that no solution has
            trace(S) + trace(Z) <= rho.
    """

    algorithm: str = "mehrotra"
    direction: str = "hkm"
    rho: float | None = None

    _watches_tau = True

    def __post_init__(self) -> None:
        check_choice("algorithm", self.algorithm, ALGORITHMS)
        check_choice("direction", self.direction, DIRECTIONS)
        check_positive("rho", self.rho)

    def _start(self, model: Model) -> Iterate:
        identity, units, one = model.identity(), model.units, model.backend.constant(1)
        if self.rho is not None:  # rho is in the caller's units, so start from the caller's I
            return factored(model, Point(model.c * 0, identity, identity, one, one))
        slack, dual = identity * units.slack, identity * (units.reciprocal * units.mu)
        return factored(model, Point(model.c * 0, slack, dual, one, units.mu))

    def _step(self, model: Model, state: Iterate, residuals: Residuals) -> Iterate:
        def linearise(iterate: Iterate, residuals: Residuals) -> NewtonSystem:
            return NewtonSystem(DIRECTIONS[self.direction](model, iterate), residuals, True)

        return ALGORITHMS[self.algorithm](linearise(state, residuals), linearise)

    def _own_outcome(self, model: Model, state: Iterate, residuals: Residuals) -> Array:
        """Corollary 4.7, with omega = tau kappa / mu as it really is, and a margin for rounding."""
        if self.rho is None:
            return model.backend.constant(0)
        point = state.point
        mu = (residuals.complementarity + point.tau * point.kappa) / (model.order + 1)
        too_small = point.kappa > mu * (self.rho + 1) * 1.001
        return model.backend.indicator(too_small) * float(Outcome.NO_SMALL_SOLUTION)

    def _iteration_limit(self, order: int) -> int:
        if self.algorithm == "short-step":  # enough to bring mu down to 1e-20
            return math.ceil(46 * math.sqrt(order + 1) / SHORT_STEP)
        return 100 if self.algorithm == "mehrotra" else 200 + math.ceil(20 * math.sqrt(order))

    def _patience(self, order: int) -> int:
        return max(super()._patience(order), self._iteration_limit(order) // 15)

    def _record(self, state: Iterate) -> dict[str, Array]:
        return {"tau": state.point.tau, "kappa": state.point.kappa}

    def _fallback(self) -> Method | None:
        """Residuals here fall only as fast as mu. Separate full steps can remove them outright."""
        return PathFollowing() if self == Homogeneous() else None

    def _is_dense_only(self) -> bool:
        return DIRECTIONS[self.direction].dense_only
