"""One step of WAC-NEWTON (Machacek and Jibrin, Algorithm 1), which is Newton's method on

    -sum_j w_j log det S_j(x) - sum_l w_l log(slack of linear constraint l).

The minimiser is the weighted analytic centre. The stages supply the linear constraints: a cut, and
perhaps a bound on the trace of S.
"""

from typing import NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.product import Barrier
from gpusdp._cones.stacks import Stacks
from gpusdp._model.model import Model

from .hessian import hessian_solver
from .line_search import LINE_SEARCHES, Line

BOUNDARY_FRACTION = 0.95  # going further towards the boundary would jam the following steps
ROUNDING_DECREMENT = 1e-3  # below this, a decrement that fails to halve is rounding error


class Variant(NamedTuple):
    """The choices that the papers compare."""

    line_search: str = "exact-eigen"
    derivatives: str = "symmetric"
    repair: str = "shift"


class Position(NamedTuple):
    """An interior point. S is updated with x, since a recomputed S could round to outside."""

    x: Array
    S: Stacks
    factor: Stacks


class Linear(NamedTuple):
    """The barrier term -weight log(slack), where a step dx takes normal.dx off the slack."""

    weight: Array
    slack: Array
    normal: Array


def position_at(model: Model, x: Array) -> Position:
    slack = model.A0 + model.apply(x)
    return Position(x, slack, model.cones.factor(slack))


def has_levelled_off(decrement: Array, last_decrement: Array) -> Array:
    """Tests whether rounding error has ended the decrement's quadratic convergence."""
    return (decrement < ROUNDING_DECREMENT) & (decrement > 0.5 * last_decrement)


class NewtonStep:
    """The Newton direction at one position, with its step lengths and dual estimates."""

    def __init__(
        self,
        model: Model,
        variant: Variant,
        position: Position,
        linear: tuple[Linear, ...] = (),
        weights: Stacks | None = None,
    ) -> None:
        self.model, self.variant, self.position, self.linear = model, variant, position, linear
        barrier = Barrier(model.cones, position.S, position.factor, weights, variant.derivatives)
        gradient, hessian = -model.adjoint(barrier.descent()), model.constraints.schur(barrier)
        for weight, slack, normal in linear:
            pull = normal * (weight / slack)
            gradient = gradient + pull
            hessian = hessian + pull[:, :, None] * (normal / slack)[:, None, :]
        self.barrier, self.solve = barrier, hessian_solver(model, hessian, variant.repair)
        self.direction = -self.solve(gradient)
        self.decrement = model.xp.sqrt(model.xp.abs(model.dot(gradient, self.direction)))
        # How fast each linear constraint's slack changes along the direction, relative to itself.
        self.rates = [-model.dot(term.normal, self.direction) / term.slack for term in linear]
        change = model.apply(self.direction)
        terms = tuple((term.weight, rate) for term, rate in zip(linear, self.rates, strict=True))
        self.line = Line(model, barrier, change, barrier.whitened(change), terms, self.decrement)

    def length(self) -> Array:
        """Returns the line search's step length."""
        return LINE_SEARCHES[self.variant.line_search](self.line).length

    def cautious_length(self) -> Array:
        """Returns the line search's step length, capped to stop short of the boundary."""
        length, boundary = LINE_SEARCHES[self.variant.line_search](self.line)
        if boundary is None:
            boundary = self.line.boundary(self.model.cones.negativity(self.line.whitened))
        return self.model.xp.minimum(length, BOUNDARY_FRACTION * boundary)

    def moved(self, length: Array) -> Position:
        slack = self.line.slack_at(length)
        x = self.position.x + self.direction * length
        return Position(x, slack, self.model.cones.factor(slack))

    def multipliers(self) -> tuple[Stacks, list[Array]]:
        """Returns the multipliers of the cones and the linear constraints after a full step.

        To first order they are

            Z = w (S^-1 - S^-1 dS S^-1),    nu_l = w_l / slack_l (1 - rate_l).

        The Newton equations say that A*(Z) = sum_l nu_l normal_l. One round of refinement restores
        the digits of that equation which an ill-conditioned Hessian loses.
        """
        model, barrier = self.model, self.barrier

        def of_linear(direction: Array) -> list[Array]:
            return [w / s * (1 + model.dot(normal, direction) / s) for w, s, normal in self.linear]

        dual = barrier.descent() - barrier.response(self.line.change)
        defect = model.adjoint(dual)
        for multiplier, term in zip(of_linear(self.direction), self.linear, strict=True):
            defect = defect - term.normal * multiplier
        correction = self.solve(defect)
        dual = dual - barrier.response(model.apply(correction))
        return dual, of_linear(self.direction + correction)
