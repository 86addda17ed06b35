"""Brings a warm start back into the feasible region, before phase one runs.

Phase one ignores the cost, and would move far from the solution. A warm start also has a dual
point, with which one or two primal-dual Newton steps reach the region close to the central path.
"""

from dataclasses import dataclass
from typing import NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._methods.base import Assessment, Goal, Point, Proposal, Stage, Stop
from gpusdp._methods.primal_dual.iterate import Iterate, iterate_at, take_step
from gpusdp._methods.primal_dual.newton import NewtonSystem
from gpusdp._methods.start import PATH_SHARE, retreat, warm_point
from gpusdp._model.model import Model
from gpusdp._problem.answer import Start
from gpusdp._problem.status import Status

from .cuts import CurrentCut, cut_record

BOUNDARY_FRACTION = 0.9
MOST_STEPS = 4  # a region that is not reached by then may be empty, which phase one can prove


class _State(NamedTuple):
    iterate: Iterate
    target: Array  # the mu that the steps aim at
    steps_left: Array
    origin: Array  # the start's own x, which is handed over if the steps fail


@dataclass(frozen=True)
class Reentry(Stage):
    keeps_last = True

    def start(self, model: Model, start: Start) -> _State:
        constant, identity = model.backend.constant, model.cones.identity()
        unused = Point(model.c * 0, identity, identity, constant(1), constant(0))
        iterate = iterate_at(model, warm_point(model, start, unused))
        target = iterate.residuals.complementarity * (PATH_SHARE / model.degree)
        is_useful = model.backend.indicator(retreat(model, start).is_useful)
        return _State(iterate, target, is_useful * MOST_STEPS, start.x)

    def step(self, model: Model, state: _State) -> _State:
        system = NewtonSystem(model, "hkm", state.iterate, homogeneous=False)
        change = system.solve(state.target, 1.0)
        inverse_steps = system.inverse_steps(change)
        lengths = (
            BOUNDARY_FRACTION / model.xp.maximum(s, BOUNDARY_FRACTION) for s in inverse_steps
        )
        iterate = take_step(model, system.point, change, *lengths)
        return state._replace(iterate=iterate, steps_left=state.steps_left - 1)

    def _has_arrived(self, model: Model, state: _State) -> Array:
        """Tests that A0 + A(x) >= S / 2, and that mu is below twice the target."""
        point, residuals = state.iterate.point, state.iterate.residuals
        is_inside = model.cones.is_interior(point.S * 0.5 + residuals.primal)
        return is_inside & (residuals.complementarity < 2 * model.degree * state.target)

    def point(self, model: Model, state: _State) -> Point:
        point = state.iterate.point
        x = model.backend.select(self._has_arrived(model, state), point.x, state.origin)
        return point._replace(x=x)

    def judge(self, model: Model, state: _State, goal: Goal) -> Assessment:
        constant = model.backend.constant
        is_over = self._has_arrived(model, state) | (state.steps_left <= 0)
        proposal = Proposal(constant(Status.STALLED), constant(1), constant(1), constant(0))
        stop = model.backend.indicator(is_over) * float(Stop.HANDED_OVER)
        return Assessment(proposal, stop, (proposal.rank,))

    def iteration_limit(self, degree: int) -> int:
        return MOST_STEPS

    def patience(self, degree: int) -> int:
        return MOST_STEPS + 1

    def record(self, model: Model, state: _State) -> dict[str, Array]:
        """Returns zeros, since there is no cut yet."""
        zero = model.backend.constant(0)
        return cut_record(CurrentCut(*[zero] * len(CurrentCut._fields)), zero)
