"""SDP-CUT as published (Machacek and Jibrin, Algorithm 2). From an interior point x_0:

1. Add the cut c.x_k - c.x + epsilon >= 0, with weight w.
2. Move to the weighted analytic centre x_(k+1), by WAC-NEWTON with tolerance WTOL.
3. Stop if c.x_k - c.x_(k+1) < STOL. Otherwise drop the cut, and go back to 1.

The gap levels off near (total order) epsilon / w. The dual points are not in the paper. They do not
affect the iterates, and only show how close the run has come.
"""

from dataclasses import dataclass

from gpusdp._model.model import Model
from gpusdp._problem.answer import Start

from . import adaptive
from .centring import NewtonStep, position_at
from .cuts import SLOW_LIMIT, CutState, CuttingStage, dual_point, new_cut, stepped

# The papers' values.
WTOL, STOL = 1e-6, 1e-12
STEPS_PER_CUT = 100


@dataclass(frozen=True)
class Published(CuttingStage):
    wtol: float
    weight: float | None  # if the weight or epsilon is None, adaptive.py chooses it
    epsilon: float | None

    keeps_last = True

    def start(self, model: Model, start: Start) -> CutState:
        return adaptive.first_state(model, position_at(model, start.x))

    def step(self, model: Model, state: CutState) -> CutState:
        constant, last = model.backend.constant, state.cut
        weight = adaptive.next_weight(model, last) if self.weight is None else constant(self.weight)
        epsilon = adaptive.next_epsilon(last) if self.epsilon is None else constant(self.epsilon)
        cut = new_cut(model, state, weight, epsilon)

        newton = NewtonStep(model, self.variant, state.position, (cut.term(model),))
        state = state._replace(cut=cut, Z=dual_point(newton, state.Z))
        state = stepped(state, newton, newton.length(), self.wtol)

        centred = model.xp.where(state.cut.steps >= STEPS_PER_CUT, 1.0, state.cut.centred)
        return state._replace(cut=state.cut._replace(centred=centred))

    def iteration_limit(self, degree: int) -> int:
        return SLOW_LIMIT
