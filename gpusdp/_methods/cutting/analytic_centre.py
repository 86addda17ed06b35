"""WAC-NEWTON on its own: SDP-CUT's centring, with no objective to cut on."""

from dataclasses import dataclass

from ..._cones.stacks import Blocks
from ..._engine.trees import Array
from ..._model.model import Model
from ..._problem.status import Outcome
from ..base import Residuals
from .centring import CutNewton
from .method import Cut, CutState, slack_trace

ENDLESS = 1e12  # a region that reaches this many times the size of the data is taken to have no end


@dataclass(frozen=True, kw_only=True)
class AnalyticCentre(Cut):
    """For a problem whose cost is 0, so that the cut pulls nowhere."""

    weight: float | None = 1.0
    epsilon: float | None = 1.0

    _proofs = (Outcome.DUAL_RAY,)

    def _dual(self, model: Model, newton: CutNewton, last: Blocks, searching: Array) -> Blocks:
        return super()._dual(model, newton, last, searching) * model.backend.indicator(searching)

    def _own_outcome(self, model: Model, state: CutState, residuals: Residuals) -> Array:
        xp, cut, inside = model.xp, state.cut, state.relaxation == 0
        outcome = super()._own_outcome(model, state, residuals)
        converged = inside & (cut.centred > 0) & (cut.decrement < max(1e-6, self.wtol or 0))
        outcome = xp.where(converged, float(Outcome.OPTIMAL), outcome)
        endless = inside & (slack_trace(model, state.point.S) > ENDLESS * model.order)
        return xp.where(endless, float(Outcome.NO_CENTRE), outcome)
