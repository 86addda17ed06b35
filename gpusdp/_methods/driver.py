"""The one loop that runs every method and retires the problems that have finished."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.portable.backend import Backend
from .._engine.trees import Array
from .._model.model import Data, Model
from .._problem.answer import Answer, Guide, Record
from .._problem.status import Status
from . import measures, tally
from .base import Goal, Method, Offer, Stage, Stop
from .dependence import find_dependent
from .snapshot import snapshot

TIMED_BURST = 4  # iterations between two looks at the clock
# Starting within the first burst keeps the state in cache, but makes a second program of the bursts
# after it, which fewer problems than this do not repay.
FUSED_START_SIZE = 16


class Limits(NamedTuple):
    goal: Goal
    max_iterations: int | None  # earlier attempts and stages included
    budget: int | None = None  # iterations of a stage, after which its best point must do


class Watch(NamedTuple):
    """What looks on between iterations."""

    expired: Callable[[], bool] | None = None
    observer: Callable[[np.ndarray, Record], None] | None = None  # given members and their record

    def of_subset(self, chosen: np.ndarray) -> "Watch":
        observer = self.observer
        if observer is None:
            return self
        return self._replace(observer=lambda members, record: observer(chosen[members], record))


class Outcome(NamedTuple):
    """What is left of a problem when its stage has stopped."""

    stop: Array
    iterations: Array
    best: tally.Best


class Work(NamedTuple):
    """What a running problem needs beside that."""

    state: Any
    progress: tally.Progress | None  # None before the first judgement
    pinned: Array
    iteration_limit: Array
    end_of_budget: Array


def solve(
    backend: Backend,
    data: Data,
    guide: Guide,
    spent: Array,
    size: int,
    method: Method,
    limits: Limits,
    watch: Watch,
) -> Answer:
    """Runs a method's stages on `size` problems that have used `spent` iterations already."""
    first, *later = method._stages()
    outcome = _run(backend, data, (guide, spent), size, first, limits, watch)
    for stage in later:
        members = np.flatnonzero(backend.read(outcome.stop, size) == Stop.HANDED_OVER)
        if len(members):
            given = guide._replace(start=outcome.best.x), outcome.iterations
            part, given = (
                backend.take((data, given), members) if len(members) < size else (data, given)
            )
            new = _run(backend, part, given, len(members), stage, limits, watch.of_subset(members))
            outcome = backend.gather([(np.arange(size), outcome), (members, new)])
    stop, offered = (backend.read(a, size).astype(int) for a in (outcome.stop, outcome.best.status))
    is_ray = (offered == Status.INFEASIBLE) | (offered == Status.UNBOUNDED)
    status = np.where(is_ray | (stop == Stop.DONE), offered, stop)
    return Answer(status, outcome.iterations, outcome.best.x, outcome.best.Z)


def _run(
    backend: Backend,
    data: Data,
    given: tuple[Guide, Array],
    size: int,
    stage: Stage,
    limits: Limits,
    watch: Watch,
) -> Outcome:
    """Runs one stage. It waits for the device once per burst of iterations."""
    expired, observer = watch
    burst = 1 if observer else min(backend.burst, TIMED_BURST) if expired else backend.burst
    fused = burst > 1 and size >= FUSED_START_SIZE and stage.usually_iterates
    passes = burst if fused and not (expired and expired()) else 0
    outcome, work = backend.call(_start, data, stage, limits, *given, passes)
    members, retired = np.arange(size), list[tuple[np.ndarray, Outcome]]()
    while True:
        stops = backend.read(outcome.stop, len(members))
        if observer:
            record = snapshot(backend, data, stage, work, outcome.iterations, len(members))
            shown = stops != Stop.HANDED_OVER  # the next stage shows that point as its first
            observer(members[shown], {name: values[shown] for name, values in record.items()})
        running = stops == Stop.NOT_YET
        if expired and expired():
            late = backend.xp.where(outcome.stop == 0, float(Stop.TIME_LIMIT), outcome.stop)
            outcome, running = outcome._replace(stop=late), np.zeros_like(running)
        if not running.any():
            return backend.gather([*retired, (members, outcome)])
        if not running.all():
            retired.append((members[~running], backend.take(outcome, np.flatnonzero(~running))))
            data, outcome, work = backend.take((data, outcome, work), np.flatnonzero(running))
            members = members[running]
        outcome, work = backend.call(_resume, data, stage, limits.goal, outcome, work, burst)


def _start(
    backend: Backend,
    data: Data,
    stage: Stage,
    limits: Limits,
    guide: Guide,
    spent: Array,
    passes: int,
) -> tuple[Outcome, Any]:
    model, goal = data.bind(backend), limits.goal
    best = tally.nothing_yet(model)
    if not data.independent:
        pinned, direction = find_dependent(model)
        model = replace(model, pinned=pinned)
        best = _with_free_direction(model, best, direction, goal)
    limit = spent + stage.iteration_limit(model.degree)
    if limits.max_iterations is not None:
        limit = backend.constant(limits.max_iterations)
    state = stage.start(model, guide)
    work = Work(state, None, model.pinned, limit, spent + (limits.budget or measures.NO_PROOF))
    outcome, work = _judged(model, stage, goal, spent, best, work)
    outcome = outcome._replace(stop=backend.xp.where(best.rank < 0, float(Stop.DONE), outcome.stop))
    return _iterate(model, stage, goal, outcome, work, passes)


def _resume(
    backend: Backend, data: Data, stage: Stage, goal: Goal, outcome: Outcome, kept: Any, passes: int
) -> tuple[Outcome, Any]:
    work = backend.recalled(kept)
    model = replace(data.bind(backend), pinned=work.pinned)
    return _iterate(model, stage, goal, outcome, work, passes)


def _iterate(
    model: Model, stage: Stage, goal: Goal, outcome: Outcome, work: Work, passes: int
) -> tuple[Outcome, Any]:
    """The outcome so far, and the work as `_resume` takes it."""

    def once(carry: tuple[Outcome, Work]) -> tuple[Outcome, Work]:
        outcome, work = carry
        work = work._replace(state=stage.step(model, work.state))
        return _judged(model, stage, goal, outcome.iterations + 1, outcome.best, work)

    backend = model.backend
    if passes == 1:  # `_run` passes on only the problems that are running
        outcome, work = once((outcome, work))
    elif passes:
        outcome, work = backend.while_loop(lambda c: c[0].stop == 0, once, (outcome, work), passes)
    kept = backend.for_later(work)
    kept = backend.only_if(outcome.stop == 0, kept) if passes > 1 else kept
    return outcome._replace(best=tally.multiplied_out(model, outcome.best)), kept


def _judged(
    model: Model, stage: Stage, goal: Goal, iterations: Array, best: tally.Best, work: Work
) -> tuple[Outcome, Work]:
    offer, own_stop, errors = stage.judge(model, work.state, goal)
    progress = work.progress or tally.no_progress_yet(model, len(errors))
    progress = tally.with_errors(model, progress, errors, best)
    best = tally.with_offer(model, best, offer, stage.point(model, work.state), stage.keeps_last)
    is_stuck = ~model.xp.isfinite(offer.rank) | (progress.idle >= stage.patience(model.degree))
    is_stuck = is_stuck | (iterations >= work.end_of_budget)
    stop = tally.reason_to_stop(model, own_stop, is_stuck, iterations >= work.iteration_limit)
    return Outcome(stop, iterations, best), work._replace(progress=progress)


def _with_free_direction(
    model: Model, best: tally.Best, direction: Array, goal: Goal
) -> tally.Best:
    """A direction that changes no slack and lowers the objective is a ray."""
    if goal.ray_aim is None:
        return best
    moved = model.apply(direction)
    defects = model.norm(moved), model.norm(model.equilibrated(moved))
    error = measures.unboundedness_error(model, direction, *defects)
    nothing = Offer(best.status, best.rank, *[model.backend.constant(0)] * 2)
    offer = measures.or_certificate(model, nothing, Status.UNBOUNDED, error, goal.ray_aim)
    ray = best._replace(status=offer.status, rank=offer.rank, scale=offer.scale, x=direction)
    return model.backend.select(offer.rank < 0, ray, best)
