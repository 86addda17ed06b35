"""Judges an iterate: how close it is to a solution, or to a proof that there is none.

Each test is made twice. The caller's units give the promise of a status. The equilibrated units
keep a problem with tiny data from passing too early, or one with huge data from looking infeasible.
"""

from typing import NamedTuple

from .._cones.stacks import Blocks, each
from .._engine.trees import Array
from .._model.model import Model
from .._model.scales import relative_norm, relative_trace
from .base import Point, Residuals

EQUILIBRATED_ALLOWANCE = 10.0
# A ray with defect d only shows that no solution is smaller than 1/d, so a loose tol does not
# loosen this. And tau must fall so much further, which it does not if there is a large solution.
RAY_TOLERANCE = 1e-8
TAU_FACTOR = 100.0
# A ray's objective must stand out from the rounding in the sum that gives it.
SIGNIFICANCE = 1e-12
VANISHED = 1e-6  # tau over kappa, in equilibrated units
NO_PROOF = 1e300


class Errors(NamedTuple):
    optimality: Array
    dual_ray: Array
    primal_ray: Array


def assess(model: Model, point: Point, residuals: Residuals, watch_tau: bool) -> Errors:
    """Without `watch_tau`, rays are not expected to grow without end."""
    xp, units, tau = model.xp, model.units, point.tau
    primal, relative_primal = model.norm(residuals.primal), residuals.relative_primal
    objectives = xp.abs(residuals.cost / tau + model.offset) + xp.abs(
        residuals.gain / tau + model.offset
    )
    true_complementarity = residuals.complementarity + model.dot(residuals.primal, point.Z)
    gaps = xp.abs(residuals.cost - residuals.gain) * tau, xp.abs(true_complementarity)
    gap = model.largest([*gaps, residuals.complementarity]) / (tau * tau)
    callers = (
        model.norm(residuals.dual) / (tau * units.c_size),
        gap / (1 + objectives),
    )
    equilibrated = (
        relative_primal / tau,
        model.norm(residuals.dual * units.variable) / (tau * units.cost),
        gap / (units.mu + objectives),
    )
    others = model.largest([*callers, model.largest(equilibrated) / EQUILIBRATED_ALLOWANCE])
    # The residual only bounds the violation of the LMI. If it alone is large, measure that itself.
    violation = model.backend.when(
        (others < 1e-7) & (primal > 30 * others * tau * units.a0_size),
        lambda: model.negativity(point.S + residuals.primal),
        primal,
    )
    optimality = xp.maximum(others, violation / (tau * units.a0_size))

    constant, relative_constant = units.a0_norms
    floor = tau * (TAU_FACTOR * watch_tau)
    defect = primal + tau * constant  # bounds on the norm of A(x) - S
    relative_defect = xp.maximum(
        relative_primal + tau * relative_constant, floor * relative_constant
    )
    primal_ray = primal_ray_error(model, point.x, defect, relative_defect)
    if watch_tau:
        # A ray well inside the cone is one however far rounding has taken S from it.
        plausible = (primal_ray < NO_PROOF) & (tau * units.mu < VANISHED * point.kappa)
        primal_ray = model.backend.when(
            plausible & (primal_ray > RAY_TOLERANCE),
            lambda: xp.where(_is_inside(model, model.apply(point.x)), 0.0, primal_ray),
            primal_ray,
        )
    dual_ray = dual_ray_error(model, point.Z, model.c * tau - residuals.dual, residuals.gain, floor)
    return Errors(optimality, dual_ray, primal_ray)


def _is_inside(model: Model, slack: Blocks) -> Array:
    """Whether the blocks are positive definite by more than rounding."""
    margin = model.identity() * model.units.slack * (1e-15 * relative_norm(model, slack))
    return model.is_factored(each(model.backend.cholesky, slack - margin))


def dual_ray_error(
    model: Model, Z: Blocks, image: Array, gain: Array, floor: Array | float = 0.0
) -> Array:
    """Given image = A*(Z) and gain = -A0.Z."""
    units = model.units
    size = relative_trace(model, Z, units.slack)
    defects = model.norm(image), model.norm(image * units.variable), floor * units.cost
    return _ray_error(model, gain, size, model.largest(defects))


def primal_ray_error(model: Model, x: Array, defect: Array, relative_defect: Array) -> Array:
    """Given bounds on how far A(x) is from the cone."""
    units = model.units
    size = model.norm(x / units.variable) * units.cost
    defect = model.xp.maximum(defect, relative_defect * units.cost)
    return _ray_error(model, -model.dot(model.c, x), size, defect)


def _ray_error(model: Model, proof: Array, size: Array, defect: Array) -> Array:
    return model.xp.where(proof > SIGNIFICANCE * size, defect / proof, NO_PROOF)
