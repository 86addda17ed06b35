"""The main loop's bookkeeping: the best proposal so far, and whether a run still makes progress."""

import operator
from functools import reduce
from typing import NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks
from gpusdp._model.model import Model
from gpusdp._problem.status import Status

from .base import Point, Proposal, Stop
from .measures import NO_PROOF

MOST_ERRORS = 4  # the most errors that an `Assessment` may hold
PROGRESS_FACTOR = 0.9  # an error must fall below this fraction of its record to count as progress
# Below this error, an iteration without progress suggests rounding error, and counts as several.
ENDGAME_ERROR, ENDGAME_IDLE_WEIGHT = 1e-5, 3.0


class Best(NamedTuple):
    """The best proposal so far, which is always finite.

    Multiplied by `scale`, x and Z are a point, or a ray whose objective has magnitude 1.
    """

    status: Array
    rank: Array
    scale: Array
    x: Array
    Z: Stacks


def initial_best(model: Model) -> Best:
    constant = model.backend.constant
    origin, zero = constant(0, model.c.shape[1]), model.cones.identity() * 0.0
    return Best(constant(Status.STALLED), constant(NO_PROOF), constant(1), origin, zero)


def with_proposal(
    model: Model, best: Best, proposal: Proposal, point: Point, keeps_last: bool
) -> Best:
    """Keeps the better proposal. Only a better certificate (rank < 0) displaces a certificate."""
    better = proposal.rank <= best.rank
    if keeps_last:
        better = better | ((best.rank >= 0) & (proposal.rank < NO_PROOF))
    proposed = Best(proposal.status, proposal.rank, proposal.scale, point.x, point.Z)
    return model.backend.select(better, proposed, best)


def multiplied_out(model: Model, best: Best) -> Best:
    """Folds the scale into x and Z. Doing so for every proposal would cost a pass over Z each."""
    return best._replace(
        scale=model.backend.constant(1), x=best.x * best.scale, Z=best.Z * best.scale
    )


class Progress(NamedTuple):
    records: tuple[Array, ...]  # the lowest that each error has been, to within PROGRESS_FACTOR
    idle: Array  # iterations since one of them fell


def initial_progress(model: Model) -> Progress:
    return Progress((model.backend.constant(NO_PROOF),) * MOST_ERRORS, model.backend.constant(0))


def with_errors(model: Model, last: Progress, errors: tuple[Array, ...], best: Best) -> Progress:
    """Updates the records and the idle count with one iteration's errors."""
    xp, (lows, unused) = model.xp, (last.records[: len(errors)], last.records[len(errors) :])
    fell = [e < PROGRESS_FACTOR * low for e, low in zip(errors, lows, strict=True)]
    weight = xp.where(best.rank < ENDGAME_ERROR, ENDGAME_IDLE_WEIGHT, model.backend.constant(1))
    idle = xp.where(reduce(operator.or_, fell), 0.0, last.idle + weight)
    return Progress((*map(xp.where, fell, errors, lows, strict=True), *unused), idle)


def reason_to_stop(model: Model, own: Array, is_stuck: Array, is_out_of_iterations: Array) -> Array:
    """Returns the stage's own reason if it has one, then a stall, then the iteration limit."""
    indicator = model.backend.indicator
    limit = indicator(is_out_of_iterations) * float(Stop.ITERATION_LIMIT)
    return model.xp.where(own == 0, model.xp.where(is_stuck, float(Stop.DONE), limit), own)
