"""How close a point is to a solution, or to a proof that there is none.

Each method builds its own test of being done from these. Most are taken twice. The caller's units
are those of the final check. Equilibrated units keep a problem with tiny data from passing too
early, or one with huge data from looking infeasible.
"""

from typing import NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks
from gpusdp._model.model import Model
from gpusdp._problem.status import NEAR_DRIFT, RAY_TOLERANCE, Status

from .base import Assessment, Goal, Point, Proposal, Stop

EQUILIBRATED_ALLOWANCE = 10.0  # on the residuals: those units are themselves known only roughly
STALLED_ALLOWANCE = 10.0  # times that again, for the best point of a run that can go no further
AIMED_DRIFT = 0.1  # of the drift that an optimal point may have
# The LMI's violation costs eigenvalues, and the residual bounds it. So it is measured only when the
# other errors are this small, and the bound is this many times as large as they are.
ALMOST_SOLVED, LOOSE_BOUND = 1e-7, 30.0
SIGNIFICANCE = 1e-12  # a ray's objective must stand out from the rounding in the sum that gives it
EXACT = 1e-15  # rounding leaves a defect of this relative size
# The final check finds its own scales, and asks more of a ray's small entries than the norm does.
RAY_MARGIN = 10.0
HIDDEN_ROUNDING = 2e-16  # of A(x) at a huge x, which a residual may fail to show by luck
NO_PROOF = 1e300
# On the way to a large solution only mu falls, so that is progress too, while the error is above
# the first number and mu above the second.
FAR_ERROR, LEAST_MU = 1e-3, 1e-24


class Residuals(NamedTuple):
    primal: Stacks  # tau A0 + A(x) - S
    relative_primal: Array  # its norm, in equilibrated units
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
    equilibrated: Array  # with the residuals over their allowance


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
    scales = model.scales
    primal = residuals.relative_primal * model.relative_size(point.x)
    dual_size = model.dual_trace(point.Z) / (scales.mu * model.degree)
    dual = model.norm(residuals.dual * scales.variable) / scales.cost * dual_size
    return model.xp.maximum(primal, dual) / (point.tau * point.tau)


def as_solution(model: Model, point: Point, residuals: Residuals, goal: Goal) -> Proposal:
    xp, error = model.xp, solution_error(model, point, residuals)
    drift, relative = _drift(model, point, residuals), error.equilibrated
    # A solution whose objective is as large as itself is only far: a drift would show in its gap.
    objective = xp.abs(residuals.cost) / (point.tau * model.scales.cost)
    near = (relative <= goal.tol**0.5) & (drift <= NEAR_DRIFT * (1 + objective))
    passes = (relative <= STALLED_ALLOWANCE * goal.tol) & (drift <= goal.drift)
    status = xp.where(near, float(Status.INACCURATE), model.backend.constant(Status.STALLED))
    status = xp.where(passes, float(Status.OPTIMAL), status)
    rank = model.largest([error.posed, relative, drift * goal.aim / (AIMED_DRIFT * goal.drift)])
    return Proposal(status, rank, 1 / point.tau, model.backend.indicator(rank <= goal.aim))


class RayError(NamedTuple):
    """A ray's defect, over the objective that it gains."""

    posed: Array
    equilibrated: Array  # NO_PROOF if it gains nothing
    gain: Array
    floor: Array | float = 0.0  # a method's own doubt of the ray, as an error


def _ray_error(model: Model, gain: Array, size: Array, posed: Array, relative: Array) -> RayError:
    significant = gain > SIGNIFICANCE * size
    return RayError(posed / gain, model.xp.where(significant, relative / gain, NO_PROOF), gain)


def infeasibility_error(model: Model, Z: Stacks, image: Array, gain: Array) -> RayError:
    """Given image = A*(Z) and gain = -A0.Z."""
    posed = model.norm(model.constraints.as_posed(image))
    relative = model.norm(image * model.scales.variable)
    return _ray_error(model, gain, model.dual_trace(Z), posed, relative)


def unboundedness_error(model: Model, x: Array, defect: Array, relative_defect: Array) -> RayError:
    """Given bounds on how far A(x) is from the cones."""
    scales = model.scales
    size = model.relative_size(x) * scales.cost
    return _ray_error(model, -model.dot(model.c, x), size, defect, relative_defect * scales.cost)


def growth_error(model: Model, point: Point, residuals: Residuals) -> RayError:
    """The `unboundedness_error` of an x that has grown until tau A0 is small beside A(x)."""
    defect = model.norm(residuals.primal) + point.tau * model.norm(model.A0)
    relative = residuals.relative_primal + point.tau * model.relative_norm(model.A0)
    if (most := model.cones.violation_per_norm) > 1:
        defect, relative = defect * most, relative * most
    return unboundedness_error(model, point.x, defect, relative)


def or_certificate(
    model: Model, proposal: Proposal, status: Status, error: RayError, aim: float
) -> Proposal:
    """`proposal`, unless the ray is a certificate, which outranks any point.

    Iterations then go on until its defect meets the aim in the caller's units too, if they can.
    """
    backend, xp, defect = model.backend, model.xp, error.equilibrated
    # A ray that falls short in the caller's units must at least have the margin in the others.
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
    """The best of the offers. Unless that is done, the stage's own reason to `stop` stands."""
    xp, proposal = model.xp, solution
    mu = xp.maximum(residuals.complementarity / (model.scales.mu * model.degree), LEAST_MU)
    errors = [solution.rank, xp.where(solution.rank < FAR_ERROR, NO_PROOF, mu)]
    if goal.ray_aim is not None:
        for status, error in rays.items():
            proposal = or_certificate(model, proposal, status, error, goal.ray_aim)
            errors.append(xp.maximum(error.equilibrated, error.floor))
    return Assessment(proposal, xp.where(proposal.done > 0, float(Stop.DONE), stop), tuple(errors))
