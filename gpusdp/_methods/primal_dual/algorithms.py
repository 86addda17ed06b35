"""One iteration of each of Potra and Sheng's homogeneous algorithms."""

import math
from collections.abc import Callable

from gpusdp._backend.trees import Array
from gpusdp._methods.base import Point

from .iterate import Iterate, moved, take_step
from .newton import NewtonSystem

# With `reach` the predictor's step length, the centring parameter is (1 - reach)(1 - CENTRING_SLOPE
# reach). This takes fewer iterations than Mehrotra's usual cube.
CENTRING_SLOPE = 0.5
# The corrected direction curves more than a short predictor does, so the second-order term gets the
# weight 1 + EXTRA_CURVATURE (1 - reach). That saves about one iteration in thirty.
EXTRA_CURVATURE = 1.5
# A step goes this fraction of the way to the boundary, after a predictor of length 0 and of 1.
CAUTIOUS_FRACTION, BOLD_FRACTION = 0.85, 0.999
# A dual residual lags if it is below NEARLY_DONE, but above LAG times the gap.
NEARLY_DONE, LAG = 1e-4, 2.0
PREDICTOR_RADIUS = 0.41  # beta of (5.1)
LONGEST_PREDICTOR = 1 - 1e-4  # closer to 1, the neighbourhood's polynomial has lost its digits
EDGE_BISECTIONS = 24  # enough to resolve 1 - LONGEST_PREDICTOR
SHORT_STEP = 0.3  # delta of Algorithm 6.1
LONG_STEP_CENTRING, LONG_STEP_FLOOR = 0.2, 0.05  # the floor bounds eigenvalues of Z S over mu
LONG_STEP_FRACTION, LONG_STEP_BACKTRACK, LONG_STEP_TRIALS = 0.99, 0.9, 30

Linearise = Callable[[Iterate], NewtonSystem]


def _mehrotra(system: NewtonSystem, linearise: Linearise) -> Iterate:
    """Takes Mehrotra's step (section 8): a predictor sets the centring and a second-order term."""
    model, xp = system.model, system.model.xp
    lags = _residual_lags(system)
    system.hold_tau(lags)
    predictor = system.predictor()
    reach = 1 / xp.maximum(system.inverse_reach(predictor), 1.0)
    sigma = (1 - reach) * (1 - CENTRING_SLOPE * reach)
    eta, weight = xp.where(lags, 1.0, 1 - sigma), 1 + EXTRA_CURVATURE * (1 - reach)
    change = system.solve(sigma * system.mu, eta, predictor, weight)
    fraction = CAUTIOUS_FRACTION + (BOLD_FRACTION - CAUTIOUS_FRACTION) * reach
    length = fraction / xp.maximum(system.inverse_step(change), fraction)
    return take_step(model, system.point, change, length)


def _residual_lags(system: NewtonSystem) -> Array:
    """Flags the runs that are nearly done but have a dual residual well above their gap.

    The homogeneous model reduces both at the same rate. But rounding limits how far mu can fall,
    which would leave the residual above the tolerance. So such a run holds tau fixed, and its step
    aims to remove the whole residual.
    """
    model, xp, tau, residuals = system.model, system.model.xp, system.point.tau, system.residuals
    gap = residuals.complementarity / (
        tau * (tau + 2 * xp.abs(residuals.cost + tau * model.offset))
    )
    dual = model.norm(model.constraints.as_posed(residuals.dual)) / (tau * model.scales.c_size)
    return (dual < NEARLY_DONE) & (dual > LAG * gap) & (system.point.kappa < tau * model.scales.mu)


def _predictor_corrector(system: NewtonSystem, linearise: Linearise) -> Iterate:
    """Steps to the edge of the outer neighbourhood, and back into the inner one (Algorithm 5.1)."""
    model = system.model
    predictor = system.solve(target=0.0, eta=1.0)
    system = linearise(take_step(model, system.point, predictor, _edge(system, predictor)))
    corrector = system.solve(target=system.mu, eta=0.0)
    return take_step(model, system.point, corrector, model.backend.constant(1))


def _edge(system: NewtonSystem, change: Point) -> Array:
    """Returns the step t at which Z S's spectrum is PREDICTOR_RADIUS (1 - t) mu from the path's."""
    backend, xp, point, mu = system.model.backend, system.model.xp, system.point, system.mu
    deviation = system.scaling.deviation(change.S, change.Z, mu)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        t = (bracket[0] + bracket[1]) * 0.5
        pair = (point.tau + t * change.tau) * (point.kappa + t * change.kappa) - (1 - t) * mu
        rows = [a + t * (b + t * c) for a, b, c in deviation]
        square = rows[0] + t * (rows[1] + t * rows[2]) + pair * pair
        inside = xp.sqrt(xp.maximum(square, 0.0)) <= PREDICTOR_RADIUS * (1 - t) * mu
        return xp.where(inside, t, bracket[0]), xp.where(inside, bracket[1], t)

    bracket = backend.constant(0), LONGEST_PREDICTOR / xp.maximum(system.inverse_step(change), 1.0)
    return backend.while_loop(lambda b: b[1] > b[0], halve, bracket, EDGE_BISECTIONS)[0]


def _short_step(system: NewtonSystem, linearise: Linearise) -> Iterate:
    """Takes a full step towards a slightly smaller mu (Algorithm 6.1)."""
    eta = SHORT_STEP / math.sqrt(system.model.degree + 1)
    change = system.solve((1 - eta) * system.mu, eta)
    return take_step(system.model, system.point, change, system.model.backend.constant(1))


def _long_step(system: NewtonSystem, linearise: Linearise) -> Iterate:
    """Takes the longest step, with fixed centring, that stays in the wide neighbourhood.

    This is the algorithm of section 9.
    """
    model, cones, eta = system.model, system.model.cones, 1 - LONG_STEP_CENTRING
    change = system.solve(LONG_STEP_CENTRING * system.mu, eta)

    def is_outside(length: Array) -> Array:
        point = moved(system.point, change, length)
        floor = LONG_STEP_FLOOR * (1 - eta * length) * system.mu
        products = cones.complementarity(point.S, cones.factor(point.S), point.Z)
        above = cones.is_interior(products - cones.identity() * floor)
        return ~(above & (point.tau * point.kappa >= floor))

    longest = LONG_STEP_FRACTION / model.xp.maximum(system.inverse_step(change), LONG_STEP_FRACTION)
    length = model.backend.while_loop(
        is_outside, lambda length: length * LONG_STEP_BACKTRACK, longest, LONG_STEP_TRIALS
    )
    return take_step(model, system.point, change, length)


ALGORITHMS = {
    "mehrotra": _mehrotra,
    "predictor-corrector": _predictor_corrector,
    "short-step": _short_step,
    "long-step": _long_step,
}
