"""The state of a primal-dual method, and how it moves."""

from typing import Any, NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks
from gpusdp._methods.base import Point
from gpusdp._methods.measures import Residuals, residuals_of
from gpusdp._model.model import Model

# Backtracking goes down to half the step. If that is not enough, the direction is at fault.
BACKTRACKS, BACKTRACK_FACTOR = 3, 0.8


class Iterate(NamedTuple):
    point: Point
    slack_factor: Stacks
    dual_factor: Stacks
    residuals: Residuals


def _factored(model: Model, point: Point) -> tuple[Point, Stacks, Stacks]:
    return point, model.cones.factor(point.S), model.cones.dual_factor(point.Z)


def iterate_at(model: Model, point: Point) -> Iterate:
    return Iterate(*_factored(model, point), residuals_of(model, point))


def moved(point: Point, change: Point, primal_length: Any, dual_length: Any = None) -> Point:
    dual_length = primal_length if dual_length is None else dual_length
    lengths = primal_length, primal_length, dual_length, primal_length, primal_length
    return Point(*(a + b * length for a, b, length in zip(point, change, lengths, strict=True)))


def take_step(model: Model, point: Point, change: Point, *lengths: Array) -> Iterate:
    """Takes a step, and backtracks if rounding or an estimated step length has left the cones."""

    def attempt(lengths: tuple[Array, ...]) -> tuple[tuple[Point, Stacks, Stacks], Array]:
        found = _factored(model, moved(point, change, *lengths))
        return found, ~(model.cones.is_factored(found[1]) & model.cones.is_factored(found[2]))

    def shorter(lengths: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(length * BACKTRACK_FACTOR for length in lengths)

    factored = model.backend.retry(attempt, shorter, lengths, BACKTRACKS)
    return Iterate(*factored, residuals_of(model, factored[0]))
