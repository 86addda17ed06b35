"""Mehrotra's infeasible path-following method, which Potra and Sheng compare theirs with."""

from dataclasses import dataclass

from ..._cones.directions import DIRECTIONS, Iterate
from ..._model.model import Model
from ..base import Method, Point, Residuals, check_choice, check_positive
from .newton import NewtonSystem, factored, take_step

START_FACTOR = 10.0  # this method converges well only from a start that dominates the solution


@dataclass(frozen=True, kw_only=True)
class PathFollowing(Method):
    """The non-homogeneous predictor-corrector method, with separate primal and dual steps.

    Args:
        direction: "hkm", "dual-hkm", "nt" or "aho".
        start_scale: Start from S = Z = start_scale * I. By default the data sets the start.
    """

    direction: str = "hkm"
    start_scale: float | None = None

    def __post_init__(self) -> None:
        check_choice("direction", self.direction, DIRECTIONS)
        check_positive("start_scale", self.start_scale)

    def _start(self, model: Model) -> Iterate:
        identity, units, constant = model.identity(), model.units, model.backend.constant
        if self.start_scale is None:
            slack, dual = (
                identity * (size * START_FACTOR)
                for size in (units.slack, units.reciprocal * units.mu)
            )
        else:
            slack = dual = identity * float(self.start_scale)
        return factored(model, Point(model.c * 0, slack, dual, constant(1), constant(0)))

    def _step(self, model: Model, state: Iterate, residuals: Residuals) -> Iterate:
        xp, point = model.xp, state.point
        system = NewtonSystem(DIRECTIONS[self.direction](model, state), residuals, False)
        predictor = system.solve(target=0.0, eta=1.0, refine=False)
        primal, dual = (1 / xp.maximum(inverse, 1.0) for inverse in system.inverse_steps(predictor))
        predicted = model.dot(point.S + predictor.S * primal, point.Z + predictor.Z * dual)
        ratio = xp.minimum(xp.maximum(predicted / residuals.complementarity, 0.0), 1.0)
        reach = xp.minimum(primal, dual)
        # Centre more after a short predictor.
        sigma = ratio * (1 - reach + reach * ratio)
        change = system.solve(sigma * system.mu, 1.0, predictor)
        fraction = 0.9 + 0.09 * reach
        lengths = (
            fraction / xp.maximum(inverse, fraction) for inverse in system.inverse_steps(change)
        )
        return take_step(model, point, change, *lengths)

    def _patience(self, order: int) -> int:
        return 15

    def _is_dense_only(self) -> bool:
        return DIRECTIONS[self.direction].dense_only
