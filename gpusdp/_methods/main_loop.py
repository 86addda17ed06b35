"""The main loop, which runs the stages of every method and retires the finished problems."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.threads.blas_gate import let_forks_pass
from gpusdp._backend.threads.halting import until
from gpusdp._backend.threads.team import raise_if_cancelled
from gpusdp._backend.trees import Array
from gpusdp._model.model import Data, Model
from gpusdp._problem.answer import Answer, Record, Start
from gpusdp._problem.status import Status

from . import measures, tally
from .base import Goal, Method, Proposal, Stage, Stop
from .dependence import find_dependent
from .snapshot import snapshot

TIMED_BURST = 4  # iterations between checks of the time limit, if a burst cannot end early


class Limits(NamedTuple):
    """When a run ends. The counts are floats, so that a traced program takes them as arguments."""

    goal: Goal
    max_iterations: float | None  # counts earlier attempts and stages too
    budget: float  # the iterations of one stage, after which it returns its best point


class Monitor(NamedTuple):
    """The callbacks that run between bursts: the time limit's test, and the history's observer."""

    expired: Callable[[], bool] | None = None
    observer: Callable[[np.ndarray, Record], None] | None = None  # takes members and their record

    def of_subset(self, chosen: np.ndarray) -> Monitor:
        observer = self.observer
        if observer is None:
            return self
        return self._replace(observer=lambda members, record: observer(chosen[members], record))


class Passes(NamedTuple):
    """How many iterations one backend call makes.

    0 or 1 passes need no loop, and keep the state of a problem that has stopped.
    """

    count: Any  # a float if it `loops`, so that one program serves every count
    loops: bool = False


class Outcome(NamedTuple):
    """The results that are kept for a problem after its stage has stopped."""

    stop: Array
    iterations: Array
    best: tally.Best


class Work(NamedTuple):
    """The rest of a running problem's state, which is dropped when it stops."""

    state: Any
    progress: tally.Progress
    pinned: Array
    iteration_limit: Array
    end_of_budget: Array


Judgement = tuple[Outcome, tally.Progress]


def solve(
    backend: Backend,
    data: Data,
    start: Start,
    spent: Array,
    size: int,
    method: Method,
    limits: Limits,
    monitor: Monitor,
) -> Answer:
    """Runs a method's stages on `size` problems that have used `spent` iterations already."""
    first, *later = method._warm_stages() if start.is_warm else method._stages()
    outcome = _run(backend, data, (start, spent), size, first, limits, monitor)
    for stage in later:
        members = np.flatnonzero(backend.read(outcome.stop, size) == Stop.HANDED_OVER)
        if len(members):
            given = start._replace(x=outcome.best.x), outcome.iterations
            count, part = len(members), data
            if count < size:
                part, given = backend.take((data, given), members)
            new = _run(backend, part, given, count, stage, limits, monitor.of_subset(members))
            outcome = backend.overwritten(outcome, size, members, new)
    stop, proposed = (
        backend.read(a, size).astype(int) for a in (outcome.stop, outcome.best.status)
    )
    is_ray = (proposed == Status.INFEASIBLE) | (proposed == Status.UNBOUNDED)
    status = np.where(is_ray | (stop == Stop.DONE), proposed, stop)
    return Answer(status, outcome.iterations, outcome.best.x, outcome.best.Z)


def _run(
    backend: Backend,
    data: Data,
    given: tuple[Start, Array],
    size: int,
    stage: Stage,
    limits: Limits,
    monitor: Monitor,
) -> Outcome:
    """Runs one stage. It waits for the device once per burst of iterations."""
    expired, observer = monitor
    burst = 1 if observer else backend.burst
    if expired and not backend.ends_bursts_early:
        burst = min(burst, TIMED_BURST)
    at_once = burst > 1 and stage.usually_iterates and not (expired and expired())
    passes = Passes(float(burst), loops=True) if burst > 1 else Passes(1)
    first_passes = passes if at_once else Passes(0)
    with until(expired):
        outcome, work = backend.call(_start, data, stage, limits, *given, first_passes)
    members, retired = np.arange(size), list[tuple[np.ndarray, Outcome]]()
    while True:
        raise_if_cancelled()
        let_forks_pass()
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
        with until(expired):
            outcome, work = backend.call(_resume, data, stage, limits.goal, outcome, work, passes)


def _start(
    backend: Backend,
    data: Data,
    stage: Stage,
    limits: Limits,
    start: Start,
    spent: Array,
    passes: Passes,
) -> tuple[Outcome, Any]:
    """Starts a stage and makes its first passes, in one backend call."""
    model, goal = data.bind(backend), limits.goal
    best = tally.initial_best(model)
    if not data.independent:
        pinned, direction = find_dependent(model)
        model = replace(model, pinned=pinned)
        best = _with_free_direction(model, best, direction, goal)
    limit = spent + stage.iteration_limit(model.degree)
    if limits.max_iterations is not None:
        limit = backend.constant(limits.max_iterations)
    progress, state = tally.initial_progress(model), stage.start(model, start)
    work = Work(state, progress, model.pinned, limit, spent + limits.budget)
    # Each judgement adds an iteration, but the first has no step before it, so subtract 1.
    outcome = Outcome(backend.indicator(best.rank < 0) * float(Stop.DONE), spent - 1, best)
    return _iterate(model, stage, goal, outcome, work, passes, is_judged=False)


def _resume(
    backend: Backend,
    data: Data,
    stage: Stage,
    goal: Goal,
    outcome: Outcome,
    kept: Any,
    passes: Passes,
) -> tuple[Outcome, Any]:
    work = backend.unpack_exact(kept)
    model = replace(data.bind(backend), pinned=work.pinned)
    return _iterate(model, stage, goal, outcome, work, passes, is_judged=True)


def _iterate(
    model: Model,
    stage: Stage,
    goal: Goal,
    last: Outcome,
    work: Work,
    passes: Passes,
    is_judged: bool,
) -> tuple[Outcome, Any]:
    """Makes the passes. Returns the outcome, and the work packed for `_resume`."""
    backend, seen, state = model.backend, (last, work.progress), work.state

    def judged(seen: Judgement, state: Any) -> Judgement:
        return _judged(model, stage, goal, seen[0], work._replace(state=state, progress=seen[1]))

    def step(state: Any) -> Any:
        return stage.step(model, state)

    if passes.loops:
        seen, state = backend.alternate(
            judged, lambda seen: seen[0].stop == 0, step, (seen, state), passes.count, is_judged
        )
    else:  # `_run` passes on only the problems that are running
        state = step(state) if passes.count else state
        seen = judged(seen, state)
    outcome, kept = seen[0], backend.pack_exact(work._replace(state=state, progress=seen[1]))
    kept = backend.only_if(outcome.stop == 0, kept) if passes.loops else kept
    return outcome._replace(best=tally.multiplied_out(model, outcome.best)), kept


def _judged(model: Model, stage: Stage, goal: Goal, last: Outcome, work: Work) -> Judgement:
    """Judges the state, and updates the best proposal, the progress and the reason to stop."""
    xp, iterations, point = model.xp, last.iterations + 1, stage.point(model, work.state)
    proposal, own_stop, errors = stage.judge(model, work.state, goal)
    progress = tally.with_errors(model, work.progress, errors, last.best)
    best = tally.with_proposal(model, last.best, proposal, point, stage.keeps_last)
    is_stuck = ~xp.isfinite(proposal.rank) | (progress.idle >= stage.patience(model.degree))
    is_stuck = is_stuck | (iterations >= work.end_of_budget)
    stop = tally.reason_to_stop(model, own_stop, is_stuck, iterations >= work.iteration_limit)
    return Outcome(xp.where(last.stop == 0, stop, last.stop), iterations, best), progress


def _with_free_direction(
    model: Model, best: tally.Best, direction: Array, goal: Goal
) -> tally.Best:
    """Proposes `direction` as a ray if it lowers the objective and changes no slack."""
    if goal.ray_aim is None:
        return best
    moved = model.apply(direction)
    defects = model.norm(moved), model.relative_norm(moved)
    error = measures.unboundedness_error(model, direction, *defects)
    nothing = Proposal(best.status, best.rank, *[model.backend.constant(0)] * 2)
    proposal = measures.or_certificate(model, nothing, Status.UNBOUNDED, error, goal.ray_aim)
    ray = best._replace(
        status=proposal.status, rank=proposal.rank, scale=proposal.scale, x=direction
    )
    return model.backend.select(proposal.rank < 0, ray, best)
