"""What every method provides, and the point by which every method is judged."""

from collections.abc import Collection
from typing import Any, NamedTuple

from .._cones.stacks import Blocks
from .._engine.trees import Array
from .._model.model import Model
from .._model.scales import relative_norm, relative_trace
from .._problem.status import Outcome

DOUBT = 1e-5


class Point(NamedTuple):
    """Stands for (x, S, Z) / tau. S and Z are positive semidefinite."""

    x: Array
    S: Blocks
    Z: Blocks
    tau: Array
    kappa: Array


class Residuals(NamedTuple):
    primal: Blocks  # tau A0 + A(x) - S
    relative_primal: Array  # its norm, in equilibrated units
    dual: Array  # tau c - A*(Z)
    cost: Array  # c.x
    gain: Array  # -A0.Z
    complementarity: Array  # S.Z


def residuals_of(model: Model, point: Point) -> Residuals:
    primal = model.apply(point.x) + model.A0 * point.tau - point.S
    return Residuals(
        primal=primal,
        relative_primal=relative_norm(model, primal),
        dual=model.c * point.tau - model.adjoint(point.Z),
        cost=model.dot(model.c, point.x),
        gain=-model.dot(model.A0, point.Z),
        complementarity=model.dot(point.S, point.Z),
    )


class Method:
    """A state is a named tuple of arrays with a `point`. The methods' members are private."""

    _proofs: tuple[Outcome, ...] = (
        Outcome.PRIMAL_RAY,
        Outcome.DUAL_RAY,
        Outcome.OPTIMAL,
    )  # to stop on
    _watches_tau = False  # whether tau goes to 0 when there is no solution
    _returns_last = False  # rather than the best point, when there is no proof

    def _start(self, model: Model) -> Any:
        raise NotImplementedError

    def _step(self, model: Model, state: Any, residuals: Residuals) -> Any:
        raise NotImplementedError

    def _iteration_limit(self, order: int) -> int:
        return 100

    def _patience(self, order: int) -> int:
        """How many iterations in a row may bring no progress."""
        return 9

    def _doubt(self, model: Model, state: Any, residuals: Residuals) -> Array:
        """A floor under the error of a point, against mistaking weak infeasibility for a solution.

        Such a problem has points as nearly feasible as one likes, but only ever larger ones: the
        residual times the size of the point stays near 1, where otherwise it vanishes.
        """
        point, units = state.point, model.units
        primal = residuals.relative_primal * model.norm(point.x / units.variable)
        dual_size = relative_trace(model, point.Z, units.slack) / (units.mu * model.order)
        dual = model.norm(residuals.dual * units.variable) / units.cost * dual_size
        return DOUBT * model.xp.maximum(primal, dual) / (point.tau * point.tau)

    def _own_outcome(self, model: Model, state: Any, residuals: Residuals) -> Array:
        """An `Outcome` by the method's own stopping rules; 0 to go on."""
        return model.backend.constant(0)

    def _record(self, state: Any) -> dict[str, Array]:
        """What the history keeps of a state, beside what it keeps for every method."""
        return {}

    def _fallback(self) -> "Method | None":
        """What to try on the problems that stall with their LMI still violated."""
        return None

    def _is_dense_only(self) -> bool:
        """Whether it expands every constraint matrix."""
        return False


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_positive(name: str, value: Any, optional: bool = True) -> None:
    if value is None and optional:
        return
    try:
        valid = not isinstance(value, bool) and 0 < value < float("inf")
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
