"""Measures how close a point is to a solution, or to a certificate that there is none.

Each method builds its stopping test from these errors. Most are measured twice: in the caller's
units, which the final check uses, and in natural (equilibrated) units. The second keeps a problem
with tiny data from passing too early, and one with huge data from looking infeasible.
"""

from typing import NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks
from gpusdp._model.model import Model
from gpusdp._problem.status import NEAR_DRIFT, RAY_TOLERANCE, Status

from .base import Assessment, Goal, Point, Proposal, Stop

EQUILIBRATED_ALLOWANCE = 10.0  # loosens tol for the residuals, since natural units are rough
STALLED_ALLOWANCE = 10.0  # a further factor, for the best point of a run that has stalled
AIMED_DRIFT = 0.1  # iterations aim for this fraction of the drift that is allowed
# The LMI's violation needs eigenvalues, and the primal residual bounds it. So it is computed only
# if the other errors are below ALMOST_SOLVED, and the bound is over LOOSE_BOUND times them.
ALMOST_SOLVED, LOOSE_BOUND = 1e-7, 30.0
SIGNIFICANCE = 1e-12  # a ray's gain must exceed this fraction of its terms, or may be rounding
EXACT = 1e-15  # rounding leaves a defect of this relative size
# The final check finds its own scales, and asks more of a ray's small entries than the norm does.
RAY_MARGIN = 10.0
HIDDEN_ROUNDING = 2e-16  # the relative rounding in A(x), which a residual can miss by chance
NO_PROOF = 1e300  # the error of something that proves nothing
# On the way to a large solution only mu falls. That counts as progress while the error is above
# FAR_ERROR and mu is above LEAST_MU.
FAR_ERROR, LEAST_MU = 1e-3, 1e-24


class Residuals(NamedTuple):
    primal: Stacks  # tau A0 + A(x) - S
    relative_primal: Array  # its norm, in natural units
    dual: Array  # tau c - A*(Z)
    cost: Array  # c.x
    gain: Array  # -A0.Z
    complementarity: Array  # S.Z


def residuals_of(model: Model, point: Point) -> Residuals:
    primal = model.apply(point.x) + model.A0 * point.tau - point.S
    return Residuals(
        primal=primal,
        relative_primal=model.relative_norm(primal),
        dual=model.c * point.tau - model.adjoint(point.Z),
        cost=model.dot(model.c, point.x),
        gain=-model.dot(model.A0, point.Z),
        complementarity=model.dot(point.S, point.Z),
    )


class SolutionError(NamedTuple):
    posed: Array  # a bound on the DIMACS errors
    equilibrated: Array  # the error in natural units, with the residuals over their allowance


def solution_error(model: Model, point: Point, residuals: Residuals) -> SolutionError:
    xp, scales, tau = model.xp, model.scales, point.tau
    primal_value, dual_value = (v / tau + model.offset for v in (residuals.cost, residuals.gain))
    objectives = xp.abs(primal_value) + xp.abs(dual_value)
    true_complementarity = residuals.complementarity + model.dot(residuals.primal, point.Z)
    gaps = xp.abs(residuals.cost - residuals.gain) * tau, xp.abs(true_complementarity)
    gap = model.largest([*gaps, residuals.complementarity]) / (tau * tau)
    relative = (
        (residuals.relative_primal + HIDDEN_ROUNDING * model.relative_size(point.x)) / tau,
        model.norm(residuals.dual * scales.variable) / (tau * scales.cost),
    )
    equilibrated = xp.maximum(
        model.largest(relative) / EQUILIBRATED_ALLOWANCE, gap / (scales.mu + objectives)
    )

    dual = model.norm(model.constraints.as_posed(residuals.dual)) / (tau * scales.c_size)
    posed = xp.maximum(dual, gap / (1 + objectives))
    others, bound = xp.maximum(posed, equilibrated), model.norm(residuals.primal)
    if model.cones.violation_per_norm > 1:
        bound = bound * model.cones.violation_per_norm
    violation = model.backend.when(
        (others < ALMOST_SOLVED) & (bound > LOOSE_BOUND * others * tau * scales.a0_size),
        lambda: model.cones.violation(point.S + residuals.primal),
        bound,
    )
    return SolutionError(xp.maximum(posed, violation / (tau * scales.a0_size)), equilibrated)


def _drift(model: Model, point: Point, residuals: Residuals) -> Array:
    """Returns the larger of the two sides' residual times size, in natural units."""
    scales = model.scales
    primal = residuals.relative_primal * model.relative_size(point.x)
    dual_size = model.dual_trace(point.Z) / (scales.mu * model.degree)
    dual = model.norm(residuals.dual * scales.variable) / scales.cost * dual_size
    return model.xp.maximum(primal, dual) / (point.tau * point.tau)


def as_solution(model: Model, point: Point, residuals: Residuals, goal: Goal) -> Proposal:
    """Proposes the point as optimal, inaccurate or stalled, and ranks it by its error."""
    xp, error = model.xp, solution_error(model, point, residuals)
    drift, relative = _drift(model, point, residuals), error.equilibrated
    # Allow more drift if the objective is as large as the point, since the gap would expose it.
    objective = xp.abs(residuals.cost) / (point.tau * model.scales.cost)
    near = (relative <= goal.tol**0.5) & (drift <= NEAR_DRIFT * (1 + objective))
    passes = (relative <= STALLED_ALLOWANCE * goal.tol) & (drift <= goal.drift)
    status = xp.where(near, float(Status.INACCURATE), model.backend.constant(Status.STALLED))
    status = xp.where(passes, float(Status.OPTIMAL), status)
    rank = model.largest([error.posed, relative, drift * goal.aim / (AIMED_DRIFT * goal.drift)])
    return Proposal(status, rank, 1 / point.tau, model.backend.indicator(rank <= goal.aim))


class RayError(NamedTuple):
    """A ray's defect divided by its gain in the objective, in the caller's and in natural units."""

    posed: Array
    equilibrated: Array  # NO_PROOF if the ray does not improve its objective
    gain: Array
    # A lower bound on the error, which a method sets if it doubts the ray.
    floor: Array | float = 0.0


def _ray_error(model: Model, gain: Array, size: Array, posed: Array, relative: Array) -> RayError:
    significant = gain > SIGNIFICANCE * size
    return RayError(posed / gain, model.xp.where(significant, relative / gain, NO_PROOF), gain)


def infeasibility_error(model: Model, Z: Stacks, image: Array, gain: Array) -> RayError:
    """Returns the error of Z as a Farkas certificate, given image = A*(Z) and gain = -A0.Z."""
    posed = model.norm(model.constraints.as_posed(image))
    relative = model.norm(image * model.scales.variable)
    return _ray_error(model, gain, model.dual_trace(Z), posed, relative)


def unboundedness_error(model: Model, x: Array, defect: Array, relative_defect: Array) -> RayError:
    """Returns the error of x as an improving ray, given bounds on the violation of A(x)."""
    scales = model.scales
    size = model.relative_size(x) * scales.cost
    return _ray_error(model, -model.dot(model.c, x), size, defect, relative_defect * scales.cost)


def growth_error(model: Model, point: Point, residuals: Residuals) -> RayError:
    """Returns the `unboundedness_error` of an iterate, which is small once A(x) dwarfs tau A0."""
    defect = model.norm(residuals.primal) + point.tau * model.norm(model.A0)
    relative = residuals.relative_primal + point.tau * model.relative_norm(model.A0)
    if (most := model.cones.violation_per_norm) > 1:
        defect, relative = defect * most, relative * most
    return unboundedness_error(model, point.x, defect, relative)


def or_certificate(
    model: Model, proposal: Proposal, status: Status, error: RayError, aim: float
) -> Proposal:
    """Proposes the ray if it is a certificate, and otherwise returns `proposal`.

    A certificate outranks any point. Iterations then continue, if they can, until its defect also
    meets the aim in the caller's units.
    """
    backend, xp, defect = model.backend, model.xp, error.equilibrated
    # A ray that falls short in the caller's units must pass by RAY_MARGIN in natural units.
    lesser = xp.minimum(defect * RAY_MARGIN, xp.maximum(defect, error.posed))
    holds = xp.maximum(lesser, error.floor) <= RAY_TOLERANCE
    done = (xp.maximum(defect * RAY_MARGIN, error.posed) <= aim) | (defect <= EXACT)
    ray = Proposal(
        backend.constant(status), -1 / (defect + EXACT), 1 / error.gain, backend.indicator(done)
    )
    # A point that is done wins: its problem is solvable, to within the tolerance.
    return backend.select(holds & (proposal.done == 0), ray, proposal)


def assessment_of(
    model: Model,
    solution: Proposal,
    residuals: Residuals,
    rays: dict[Status, RayError],
    goal: Goal,
    stop: Array,
) -> Assessment:
    """Chooses the best proposal. The reason to stop is DONE if that is done, and else `stop`."""
    xp, proposal = model.xp, solution
    mu = xp.maximum(residuals.complementarity / (model.scales.mu * model.degree), LEAST_MU)
    errors = [solution.rank, xp.where(solution.rank < FAR_ERROR, NO_PROOF, mu)]
    if goal.ray_aim is not None:
        for status, error in rays.items():
            proposal = or_certificate(model, proposal, status, error, goal.ray_aim)
            errors.append(xp.maximum(error.equilibrated, error.floor))
    return Assessment(proposal, xp.where(proposal.done > 0, float(Stop.DONE), stop), tuple(errors))
