"""Mehrotra's infeasible path-following method, which Potra and Sheng compare theirs with."""

from dataclasses import dataclass
from typing import Literal

from gpusdp._cones.directions import DIRECTIONS
from gpusdp._methods import measures
from gpusdp._methods.base import Assessment, Goal, Method, Point, Stage, Stop, Traits
from gpusdp._methods.start import resumed_point, warm_point
from gpusdp._model.model import Model
from gpusdp._problem.answer import Start, StartKind
from gpusdp._problem.settings import (
    check_choice,
    check_positive,
    make_scalars_plain,
    optional_float,
)
from gpusdp._problem.status import Status

from .iterate import Iterate, iterate_at, take_step
from .newton import NewtonSystem

DirectionName = Literal["hkm", "dual-hkm", "nt", "aho"]

START_FACTOR = 10.0  # this method converges well only from a start that dominates the solution
# The fraction of the step to the boundary that is taken, after a predictor of length 0 and of 1.
CAUTIOUS_FRACTION, BOLD_FRACTION = 0.9, 0.99
ITERATION_LIMIT = 100
PATIENCE = 15  # from too small a start, the errors grow for a while before they fall


@dataclass(frozen=True, kw_only=True)
class PathFollowing(Method):
    """Mehrotra's infeasible predictor-corrector method, without the homogeneous model.

    The method takes separate primal and dual step lengths, and supports every cone.

    Parameters
    ----------
    direction : {"hkm", "dual-hkm", "nt", "aho"}, default "hkm"
        The search direction, as in `Homogeneous`.
    start_scale : float, optional
        The scale of the starting point ``S = Z = start_scale * I``. By default the method starts
        from ten times the scale of the data.

    Raises
    ------
    ValueError
        If `direction` is unknown, or `start_scale` is not a positive, finite number.

    See Also
    --------
    Homogeneous, Cut : The other methods.

    Examples
    --------
    >>> problem = gpusdp.generators.random_lmi(2, (3, 3), seed=4)
    >>> gpusdp.solve(problem, gpusdp.PathFollowing(start_scale=1000)).status
    'optimal'
    """

    direction: DirectionName = "hkm"
    start_scale: float | None = None

    def __post_init__(self) -> None:
        make_scalars_plain(self)
        check_choice("direction", self.direction, DIRECTIONS)
        check_positive("start_scale", self.start_scale)

    def _stages(self) -> tuple[Stage, ...]:
        return (PathFollowingStage(self.direction, optional_float(self.start_scale)),)

    @property
    def _traits(self) -> Traits:
        expands = DIRECTIONS[self.direction].expands_constraints
        return Traits(
            takes_nonsymmetric_cones=True,
            takes_sparse_systems=not expands,
            needs_blocks_as_posed=self.start_scale is not None,
            expands_constraints=expands,
        )


@dataclass(frozen=True)
class PathFollowingStage(Stage):
    direction: str
    start_scale: float | None

    def start(self, model: Model, start: Start) -> Iterate:
        cones, scales, constant = model.cones, model.scales, model.backend.constant
        if start.kind is StartKind.RESUMED:
            return iterate_at(model, resumed_point(model, start))
        if self.start_scale is None:
            slack = model.natural_slack(START_FACTOR)
            dual = model.natural_dual(scales.mu * START_FACTOR)
        else:
            slack = dual = cones.identity() * self.start_scale
        usual = Point(model.c * 0, slack, dual, constant(1), constant(0))
        return iterate_at(model, usual if start.dual is None else warm_point(model, start, usual))

    def step(self, model: Model, state: Iterate) -> Iterate:
        xp, point = model.xp, state.point
        system = NewtonSystem(model, self.direction, state, homogeneous=False)
        predictor = system.predictor()
        primal, dual = (1 / xp.maximum(inverse, 1.0) for inverse in system.inverse_steps(predictor))
        predicted = model.dot(point.S + predictor.S * primal, point.Z + predictor.Z * dual)
        ratio = xp.minimum(xp.maximum(predicted / state.residuals.complementarity, 0.0), 1.0)
        reach = xp.minimum(primal, dual)
        sigma = ratio * (1 - reach + reach * ratio)  # centre more after a short predictor
        change = system.solve(sigma * system.mu, 1.0, predictor)
        fraction = CAUTIOUS_FRACTION + (BOLD_FRACTION - CAUTIOUS_FRACTION) * reach
        lengths = (
            fraction / xp.maximum(inverse, fraction) for inverse in system.inverse_steps(change)
        )
        return take_step(model, point, change, *lengths)

    def point(self, model: Model, state: Iterate) -> Point:
        return state.point

    def judge(self, model: Model, state: Iterate, goal: Goal) -> Assessment:
        """Assesses the iterate as a solution and as a ray. With no solution, x or Z diverges."""
        point, residuals = state.point, state.residuals
        solution = measures.as_solution(model, point, residuals, goal)
        rays = {
            Status.UNBOUNDED: measures.growth_error(model, point, residuals),
            Status.INFEASIBLE: measures.infeasibility_error(
                model, point.Z, model.c - residuals.dual, residuals.gain
            ),
        }
        stop = model.backend.constant(Stop.NOT_YET)
        return measures.assessment_of(model, solution, residuals, rays, goal, stop)

    def iteration_limit(self, degree: int) -> int:
        return ITERATION_LIMIT

    def patience(self, degree: int) -> int:
        return PATIENCE
