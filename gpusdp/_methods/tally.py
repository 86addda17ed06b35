"""What the driver keeps beside a stage's state: the best offer so far, and whether to give up."""

import operator
from functools import reduce
from typing import NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks
from gpusdp._model.model import Model
from gpusdp._problem.status import Status

from .base import Point, Proposal, Stop
from .measures import NO_PROOF

MOST_ERRORS = 4  # that a stage reports
PROGRESS_FACTOR = 0.9  # an error must fall by this much to count as progress
# Once the error is this small, an idle iteration means that rounding has won. It counts as several.
ENDGAME_ERROR, ENDGAME_IDLE_WEIGHT = 1e-5, 3.0


class Best(NamedTuple):
    """Times `scale`: a point, or a ray whose objective is 1 in size. It is always finite."""

    status: Array
    rank: Array
    scale: Array
    x: Array
    Z: Stacks


def nothing_yet(model: Model) -> Best:
    constant = model.backend.constant
    origin, zero = constant(0, model.c.shape[1]), model.cones.identity() * 0.0
    return Best(constant(Status.STALLED), constant(NO_PROOF), constant(1), origin, zero)


def with_proposal(
    model: Model, best: Best, proposal: Proposal, point: Point, keeps_last: bool
) -> Best:
    """Certificates have negative ranks, and only a better one displaces them."""
    better = proposal.rank <= best.rank
    if keeps_last:
        better = better | ((best.rank >= 0) & (proposal.rank < NO_PROOF))
    proposed = Best(proposal.status, proposal.rank, proposal.scale, point.x, point.Z)
    return model.backend.select(better, proposed, best)


def multiplied_out(model: Model, best: Best) -> Best:
    """With a scale of 1. Doing this for every offer would cost a pass over Z each time."""
    return best._replace(
        scale=model.backend.constant(1), x=best.x * best.scale, Z=best.Z * best.scale
    )


class Progress(NamedTuple):
    records: tuple[Array, ...]  # the lowest that each error has been, to within PROGRESS_FACTOR
    idle: Array  # iterations since one of them fell


def no_progress_yet(model: Model) -> Progress:
    return Progress((model.backend.constant(NO_PROOF),) * MOST_ERRORS, model.backend.constant(0))


def with_errors(model: Model, last: Progress, errors: tuple[Array, ...], best: Best) -> Progress:
    xp, (lows, unused) = model.xp, (last.records[: len(errors)], last.records[len(errors) :])
    fell = [e < PROGRESS_FACTOR * low for e, low in zip(errors, lows, strict=True)]
    weight = xp.where(best.rank < ENDGAME_ERROR, ENDGAME_IDLE_WEIGHT, model.backend.constant(1))
    idle = xp.where(reduce(operator.or_, fell), 0.0, last.idle + weight)
    return Progress((*map(xp.where, fell, errors, lows), *unused), idle)


def reason_to_stop(model: Model, own: Array, is_stuck: Array, is_out_of_iterations: Array) -> Array:
    """The stage's own reason comes first."""
    indicator = model.backend.indicator
    limit = indicator(is_out_of_iterations) * float(Stop.ITERATION_LIMIT)
    return model.xp.where(own == 0, model.xp.where(is_stuck, float(Stop.DONE), limit), own)
