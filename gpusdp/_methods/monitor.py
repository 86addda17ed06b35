"""Judges an iterate: how close it is to a solution, or to a proof that there is none.

Each test is made twice. The caller's units give the promise of a status. The equilibrated units
keep a problem with tiny data from passing too early, or one with huge data from looking infeasible.
"""

from typing import NamedTuple

from .._backends.trees import Array
from .._blocks.blocks import each
from .._blocks.model import Model
from .base import Point, Residuals
from .units import relative_norm

EQUILIBRATED_ALLOWANCE = 10.0
# A ray with defect d only shows that no solution is smaller than 1/d, so ask more of it than tol.
RAY_TOLERANCE = 1e-8
EQUILIBRATED_RAY_FACTOR = 100.0
# A ray's objective must stand out from the rounding in the sum that gives it.
SIGNIFICANCE = 1e-12
NO_PROOF = 1e300


class Errors(NamedTuple):
    optimality: Array
    dual_ray: Array
    primal_ray: Array


def assess(model: Model, point: Point, residuals: Residuals) -> Errors:
    xp, units, tau = model.xp, model.units, point.tau
    primal, relative_primal = relative_norm(model, residuals.primal)
    objectives = xp.abs(residuals.cost / tau + model.offset) + xp.abs(residuals.gain / tau + model.offset)
    true_complementarity = residuals.complementarity + model.dot(residuals.primal, point.Z)
    gaps = xp.abs(residuals.cost - residuals.gain) * tau, xp.abs(true_complementarity)
    gap = model.largest([*gaps, residuals.complementarity]) / (tau * tau)
    callers = (
        primal / (tau * units.a0_size),
        model.norm(residuals.dual) / (tau * units.c_size),
        gap / (1 + objectives),
    )
    equilibrated = (
        relative_primal / tau,
        model.norm(residuals.dual * units.variable) / (tau * units.cost),
        gap / (units.mu + objectives),
    )
    optimality = model.largest([*callers, model.largest(equilibrated) / EQUILIBRATED_ALLOWANCE])

    constant, relative_constant = relative_norm(model, model.A0)
    defects = primal + tau * constant, relative_primal + tau * relative_constant  # of A(x) - S
    primal_ray = primal_ray_error(model, point.x, *defects)
    return Errors(optimality, _dual_ray_error(model, point, residuals), primal_ray)


def _dual_ray_error(model: Model, point: Point, residuals: Residuals) -> Array:
    image = model.c * point.tau - residuals.dual
    size = model.total(each(model.backend.diagonal, point.Z) * model.units.slack)
    relative = model.norm(image * model.units.variable)
    return _ray_error(model, residuals.gain, size, model.norm(image), relative)


def primal_ray_error(model: Model, x: Array, defect: Array, relative_defect: Array) -> Array:
    """Given bounds on how far A(x) is from the cone."""
    units = model.units
    size = model.norm(x / units.variable) * units.cost
    return _ray_error(model, -model.dot(model.c, x), size, defect, relative_defect * units.cost)


def _ray_error(model: Model, proof: Array, size: Array, defect: Array, relative: Array) -> Array:
    error = model.xp.maximum(defect, relative * EQUILIBRATED_RAY_FACTOR) / proof
    return model.xp.where(proof > SIGNIFICANCE * size, error, NO_PROOF)
