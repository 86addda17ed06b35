"""WAC-NEWTON on its own, with no cut: the weighted analytic centre of a region.

Newton's method has its convergence guarantee only if no weight is below 1, so the weights are
divided by the least. A heavy block still drives the first steps against the boundaries of the light
ones, where progress is slow and the decrement loses its digits. So the method follows a path: the
weights are max(1, w / divisor), and the divisor falls to 1 as each centre on the way is reached.
"""

from dataclasses import dataclass
from typing import NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks, each
from gpusdp._methods.base import Assessment, Goal, Method, Point, Proposal, Stage, Stop, Traits
from gpusdp._model.model import Model
from gpusdp._problem.answer import Start
from gpusdp._problem.status import Status

from .centring import NewtonStep, Position, Variant, has_levelled_off, position_at
from .cuts import SLOW_LIMIT, UNKNOWN, CurrentCut, cut_record
from .phase_one import PhaseOne

UNBOUNDED_SIZE = 1e12  # a region that reaches this many times the natural size counts as unbounded
# The divisor is multiplied by DIVISOR_DECAY whenever the decrement is below NEAR_DECREMENT.
DIVISOR_DECAY, NEAR_DECREMENT = 0.25, 0.7
# If rounding keeps the decrement above tol, a point still counts as the centre up to this value.
ROUNDED_DECREMENT = 1e-6
PATIENCE = 1000  # far from the centre, the barrier can fall for long while the decrement does not


class _State(NamedTuple):
    position: Position
    Z: Stacks  # w S^-1, corrected so that A*(Z) = 0
    weights: Stacks  # the caller's weights, divided by the least of them
    divisor: Array  # the divisor for the next step
    decrement: Array  # the last step's Newton decrement; UNKNOWN unless its divisor was 1
    levelled_off: Array
    left_region: Array


@dataclass(frozen=True)
class Centring(Stage):
    keeps_last = True

    def start(self, model: Model, start: Start) -> _State:
        backend, position = model.backend, position_at(model, start.x)
        least = -model.largest(backend.largest(-stack) for stack in start.weights)
        weights = start.weights * (1 / least)
        unknown, zero = backend.constant(UNKNOWN), backend.constant(0)
        return _State(
            position, position.S * 0, weights, model.largest_entry(weights), unknown, zero, zero
        )

    def step(self, model: Model, state: _State) -> _State:
        backend, xp = model.backend, model.xp
        weights = each(lambda w: xp.maximum(w / state.divisor, 1.0), state.weights)
        newton = NewtonStep(model, Variant(), state.position, weights=weights)
        lower = xp.maximum(state.divisor * DIVISOR_DECAY, 1.0)
        # The exact line search is too inexact for the last digits, so finish with full steps.
        length = xp.where(newton.decrement < ROUNDED_DECREMENT, 1.0, newton.cautious_length())
        new = state._replace(
            position=newton.moved(length),
            Z=newton.multipliers()[0],
            divisor=xp.where(newton.decrement < NEAR_DECREMENT, lower, state.divisor),
            decrement=xp.where(state.divisor <= 1, newton.decrement, UNKNOWN),
            levelled_off=backend.indicator(has_levelled_off(newton.decrement, state.decrement)),
        )
        inside = model.cones.is_factored(new.position.factor)
        return backend.select(inside, new, state._replace(left_region=backend.constant(1)))

    def point(self, model: Model, state: _State) -> Point:
        constant = model.backend.constant
        return Point(state.position.x, state.position.S, state.Z, constant(1), constant(0))

    def judge(self, model: Model, state: _State, goal: Goal) -> Assessment:
        """Stops when the decrement has reached tol, or rounding error keeps it from falling."""
        backend, xp, constant = model.backend, model.xp, model.backend.constant
        decrement = state.decrement
        is_near = decrement < NEAR_DECREMENT
        status = xp.where(is_near, float(Status.INACCURATE), constant(Status.STALLED))
        is_centred = decrement <= xp.maximum(constant(goal.tol), ROUNDED_DECREMENT)
        status = xp.where(is_centred, float(Status.OPTIMAL), status)
        ended = (decrement <= goal.tol) | (state.levelled_off > 0) | (state.left_region > 0)
        stop = backend.indicator(ended) * float(Stop.DONE)
        is_unbounded = model.slack_trace(state.position.S) > UNBOUNDED_SIZE * model.degree
        stop = xp.where(is_unbounded, float(Stop.NO_CENTRE), stop)
        proposal = Proposal(status, decrement, constant(1), backend.indicator(ended))
        return Assessment(proposal, stop, (decrement, state.divisor))

    def iteration_limit(self, degree: int) -> int:
        return SLOW_LIMIT

    def patience(self, degree: int) -> int:
        return PATIENCE

    def record(self, model: Model, state: _State) -> dict[str, Array]:
        """Returns the same fields as phase one, with zeros for the cut."""
        zero = model.backend.constant(0)
        centred = model.backend.indicator(state.decrement <= ROUNDED_DECREMENT)
        return cut_record(CurrentCut(zero, zero, zero, zero, zero, zero, centred), zero)


@dataclass(frozen=True)
class AnalyticCentre(Method):
    """The method that finds a centre. The problem's cost must be 0, and its start have weights."""

    @property
    def _traits(self) -> Traits:
        return Traits(finds_centre=True)

    def _stages(self) -> tuple[Stage, ...]:
        return PhaseOne(Variant(), 0.0), Centring()
