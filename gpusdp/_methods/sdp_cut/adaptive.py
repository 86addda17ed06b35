"""The default rules for SDP-CUT, which close the gap fully, even in an unbounded region.

Epsilon and the cut's weight adapt as the run goes on. A bound on the trace of S gives every region
a centre, and is moved out whenever it holds that centre back.
"""

from dataclasses import dataclass

from gpusdp._backend.trees import Array
from gpusdp._methods.start import PATH_SHARE, retreat
from gpusdp._model.model import Model
from gpusdp._problem.answer import Start

from .centring import Linear, NewtonStep, Position, Variant, position_at
from .cuts import (
    SLOW_LIMIT,
    UNKNOWN,
    CurrentCut,
    CutState,
    CuttingStage,
    dual_point,
    exact_step_limit,
    new_cut,
    stepped,
)

# These weights are per row of the blocks. A cut divides the gap by about its weight per row.
FIRST_WEIGHT, LEAST_WEIGHT, MOST_WEIGHT = 10.0, 0.5, 100.0
# The next cut's weight rises if this centre took few steps, and falls if it took many.
EASY_STEPS, WEIGHT_GROWTH = 2, 1.5
HARD_STEPS, WEIGHT_DECAY = 7, 0.5
# The first gap, in natural units. A loose first cut costs a few steps, and a tight one hundreds.
FIRST_GAP = 1e6
EPSILON_SHARE = 0.05  # epsilon is this fraction of the last cut's slack
CENTRED = 0.7  # a step that starts with a smaller decrement counts as reaching the centre
# After JAM_STEPS steps, a decrement above JAM_DECREMENT is a jam: the cut's slack grows by RETREAT.
JAM_STEPS, JAM_DECREMENT, RETREAT = 8, 3.0, 5.0
# The bound on the trace starts at BOUND_FACTOR per row, and is multiplied by BOUND_GROWTH when a
# centre has less than BOUND_SHARE of it left.
BOUND_FACTOR, BOUND_GROWTH, BOUND_SHARE = 2e5, 100.0, 0.35
BOUND_ROOM = 3.0  # the first bound is at least this many times the starting point's trace


def first_state(model: Model, position: Position, mu: Array | None = None) -> CutState:
    """Returns a state as if a centre with this mu had just been reached.

    By default mu is FIRST_GAP times what the point's size suggests.
    """
    constant, trace = model.backend.constant, model.slack_trace(position.S)
    if mu is None:
        mu = (1 + trace / model.degree) * model.scales.mu * FIRST_GAP
    weight, unknown, zero = FIRST_WEIGHT * model.degree, constant(UNKNOWN), constant(0)
    cut = CurrentCut(zero, constant(weight), weight * mu, unknown, zero, unknown, constant(1))
    bound = model.xp.maximum(trace * BOUND_ROOM, BOUND_FACTOR * model.degree)
    return CutState(position, position.S * 0, cut, bound, zero)


def next_weight(model: Model, last: CurrentCut) -> Array:
    xp = model.xp
    easy, hard = (last.steps > 0) & (last.steps <= EASY_STEPS), last.steps >= HARD_STEPS
    weight = xp.where(hard, last.weight * WEIGHT_DECAY, last.weight)
    weight = xp.where(easy, last.weight * WEIGHT_GROWTH, weight)
    return xp.minimum(xp.maximum(weight, LEAST_WEIGHT * model.degree), MOST_WEIGHT * model.degree)


def next_epsilon(last: CurrentCut) -> Array:
    return EPSILON_SHARE * last.slack


def prepare(model: Model, variant: Variant, state: CutState) -> tuple[CutState, NewtonStep]:
    """Makes a new cut at a centre, relaxes the cut or bound if needed, and factors the Hessian."""
    trace, at_centre = model.slack_trace(state.position.S), state.cut.centred > 0
    cut = new_cut(model, state, next_weight(model, state.cut), next_epsilon(state.cut))
    state = _loosened(model, state._replace(cut=cut), trace, at_centre)
    normal = model.adjoint(model.natural_dual())
    bound = Linear(model.backend.constant(model.degree), state.bound - trace, normal)
    return state, NewtonStep(model, variant, state.position, (state.cut.term(model), bound))


def _loosened(model: Model, state: CutState, trace: Array, at_centre: Array) -> CutState:
    """Moves the bound out if it holds the centre back, and the cut back if it pushes too hard.

    A cut that is tight compared with the true gap drives the point against a curved boundary, along
    which Newton's method takes only tiny steps.
    """
    xp, cut, bound = model.xp, state.cut, state.bound
    jammed = (cut.steps >= JAM_STEPS) & (cut.decrement > JAM_DECREMENT)
    pressed = (at_centre | jammed) & (bound - trace < BOUND_SHARE * bound)
    lighter = xp.maximum(cut.weight * WEIGHT_DECAY, LEAST_WEIGHT * model.degree)
    cut = cut._replace(
        slack=xp.where(jammed | pressed, cut.slack * RETREAT, cut.slack),
        weight=xp.where(jammed, lighter, cut.weight),
        steps=xp.where(jammed, 0.0, cut.steps),
    )
    return state._replace(cut=cut, bound=xp.where(pressed, bound * BOUND_GROWTH, bound))


@dataclass(frozen=True)
class Adaptive(CuttingStage):
    wtol: float | None

    @property
    def keeps_last(self) -> bool:  # type: ignore[override]
        return self.stol is not None

    def start(self, model: Model, start: Start) -> CutState:
        position = position_at(model, start.x)
        if not start.is_warm:
            return first_state(model, position)
        of_slack, of_dual, is_useful = retreat(model, start)
        mu = PATH_SHARE * model.xp.maximum(of_slack * model.scales.mu, of_dual)
        warm = first_state(model, position, mu)
        return model.backend.select(is_useful, warm, first_state(model, position))

    def step(self, model: Model, state: CutState) -> CutState:
        state, newton = prepare(model, self.variant, state)
        state = state._replace(Z=dual_point(newton, state.Z))
        wtol = CENTRED if self.wtol is None else self.wtol
        return stepped(state, newton, newton.cautious_length(), wtol)

    def iteration_limit(self, degree: int) -> int:
        is_exact = self.variant.line_search.startswith("exact")
        return exact_step_limit(degree) if is_exact else SLOW_LIMIT
