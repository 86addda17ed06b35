"""What all forms of SDP-CUT share: a cut, and one Newton step towards its centre.

The cut at x_k is c.x_k - c.x + epsilon >= 0, with weight w in the barrier. One iteration is one
Newton step. Each problem of a batch makes its next cut whenever it has reached its own centre, so
none waits for another.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks
from gpusdp._methods import measures
from gpusdp._methods.base import Assessment, Goal, Point, Stage, Stop
from gpusdp._model.model import Model
from gpusdp._problem.status import Status

from .centring import Linear, NewtonStep, Position, Variant, has_levelled_off

DUAL_MARGIN = 0.98  # a dual point is used if the step's relative changes all stay below this
UNKNOWN = 1e100  # marks a value that has not been computed yet
# Iteration limits. Along a curved boundary, exact steps shrink with the square root of the total
# order. The other line searches take far shorter steps, and get SLOW_LIMIT.
LEAST_LIMIT, LIMIT_PER_ROOT, SLOW_LIMIT = 300, 120, 10_000
PATIENCE_DIVISOR = 3  # a third of the iterations may pass without progress


class CurrentCut(NamedTuple):
    """A cut, and how the search for its centre is going."""

    count: Array  # the number of cuts so far
    weight: Array
    slack: Array
    anchor: Array  # the objective at the point where the cut was made
    steps: Array  # Newton steps since then
    decrement: Array
    centred: Array  # 1 once the centre has been reached

    def term(self, model: Model) -> Linear:
        return Linear(self.weight, self.slack, model.c)


class CutState(NamedTuple):
    position: Position
    Z: Stacks  # the latest dual point that was inside the cones
    cut: CurrentCut
    bound: Array  # the bound on the trace of S, which only the adaptive rules use
    left_region: Array  # 1 if a step would have left the region


def new_cut(model: Model, state: CutState, weight: Array, epsilon: Array) -> CurrentCut:
    """Returns a new cut for the problems that are at their centre, and the old one for the rest."""
    backend, last, zero = model.backend, state.cut, model.backend.constant(0)
    cost = model.dot(model.c, state.position.x)
    new = CurrentCut(last.count + 1, weight, epsilon, cost, zero, backend.constant(UNKNOWN), zero)
    return backend.select(last.centred > 0, new, last)


def dual_point(newton: NewtonStep, last: Stacks) -> Stacks:
    """Returns Z divided by the cut's multiplier if that is inside the cones, and otherwise `last`.

    The cut is the first linear constraint. At a centre the result is (cut slack / w) S^-1. A*(Z)
    equals c, apart from the term of the trace bound. That term vanishes with the gap unless the
    bound is active, so a point on the bound cannot pass as optimal.
    """
    model, cones = newton.model, newton.model.cones
    inside = cones.is_interior(cones.identity() * DUAL_MARGIN - newton.line.whitened)

    def estimate() -> Stacks:
        dual, multipliers = newton.multipliers()
        return dual * (1 / multipliers[0])

    return model.backend.when(inside & (newton.rates[0] < DUAL_MARGIN), estimate, last)


def stepped(state: CutState, newton: NewtonStep, length: Array, wtol: float) -> CutState:
    """Returns the state after the step. A step out of the region is refused, and ends the run."""
    backend, cut, decrement = newton.model.backend, state.cut, newton.decrement
    centred = (decrement < wtol) | has_levelled_off(decrement, cut.decrement)
    cut = cut._replace(
        slack=cut.slack * (1 + length * newton.rates[0]),
        steps=cut.steps + 1,
        decrement=decrement,
        centred=backend.indicator(centred),
    )
    position = newton.moved(length)
    inside = newton.model.cones.is_factored(position.factor) & (cut.slack > 0)
    return backend.select(
        inside,
        state._replace(position=position, cut=cut),
        state._replace(left_region=backend.constant(1)),
    )


def cut_record(cut: CurrentCut, relaxation: Array) -> dict[str, Array]:
    return {
        "cuts": cut.count,
        "cut_slack": cut.slack,
        "weight": cut.weight,
        "centred": cut.centred,
        "relaxation": relaxation,
    }


def exact_step_limit(degree: int) -> int:
    return LEAST_LIMIT + math.ceil(LIMIT_PER_ROOT * math.sqrt(degree))


@dataclass(frozen=True)
class CuttingStage(Stage):
    """A stage that lowers c.x by cuts, from an interior point."""

    variant: Variant
    stol: float | None

    def point(self, model: Model, state: CutState) -> Point:
        constant = model.backend.constant
        return Point(state.position.x, state.position.S, state.Z, constant(1), constant(0))

    def judge(self, model: Model, state: CutState, goal: Goal) -> Assessment:
        """Tests the iterate as a solution, with its dual point, and as an improving ray."""
        point, cut = self.point(model, state), state.cut
        residuals = measures.residuals_of(model, point)
        solution = measures.as_solution(model, point, residuals, goal)
        rays = {Status.UNBOUNDED: measures.growth_error(model, point, residuals)}
        ended = state.left_region > 0
        if self.stol is not None:
            ended = ended | ((cut.centred > 0) & (cut.anchor - residuals.cost < self.stol))
        stop = model.backend.indicator(ended) * float(Stop.DONE)
        return measures.assessment_of(model, solution, residuals, rays, goal, stop)

    def patience(self, degree: int) -> int:
        return self.iteration_limit(degree) // PATIENCE_DIVISOR

    def record(self, model: Model, state: CutState) -> dict[str, Array]:
        return cut_record(state.cut, model.backend.constant(0))
