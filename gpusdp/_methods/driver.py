"""The one loop that runs every method, keeps the best points and retires finished problems."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._cones.stacks import Blocks
from .._engine.portable.backend import Backend
from .._engine.trees import Array, map_arrays
from .._model.model import Data, Model
from .._model.scales import Units, equilibrate, relative_norm
from .._problem.status import Outcome
from .base import Method, Residuals, residuals_of
from .dependence import find_dependent
from .measures import NO_PROOF, RAY_TOLERANCE, assess, primal_ray_error

PROGRESS_FACTOR = 0.9  # an error must fall by this much to count as progress
# Close to a solution, an idle iteration means rounding has won, so patience runs out sooner.
ENDGAME_ERROR, ENDGAME_HASTE = 1e-5, 3.0
SMALL_ERROR, LEAST_MU = 1e-3, 1e-24
TIMED_BURST = 4
FUSED_START_SIZE = 16

Observer = Callable[[np.ndarray, dict[str, np.ndarray]], None]


class Rules(NamedTuple):
    method: Method
    tol: float
    max_iterations: int | None


class Answer(NamedTuple):
    """The best point so far, or a ray scaled so that its objective is 1 in size."""

    outcome: Array
    iterations: Array
    error: Array
    x: Array
    Z: Blocks


class Work(NamedTuple):
    """What a running problem needs beside its answer."""

    units: Units
    state: Any
    residuals: Residuals
    records: tuple[Array, ...]  # the lowest that each error has been, to within PROGRESS_FACTOR
    idle: Array  # iterations since one of them fell


def run(
    backend: Backend,
    data: Data,
    size: int,
    rules: Rules,
    expired: Callable[[], bool] | None = None,
    observer: Observer | None = None,
) -> Answer:
    """Solves `size` problems. It waits for the device once per burst of iterations."""
    burst = 1 if observer else min(backend.burst, TIMED_BURST) if expired else backend.burst
    members, answer, work = np.arange(size), None, None
    retired: list[tuple[np.ndarray, Answer]] = []
    # Starting within the first burst keeps the state in cache, but makes a second program of the
    # bursts after it, which a few problems do not repay.
    fused = burst > 1 and size >= FUSED_START_SIZE and not (expired and expired())
    passes = burst if fused else 0
    while True:
        answer, work = backend.call(_advance, data, rules, answer, work, passes)
        if observer:
            observer(members, _snapshot(backend, data, rules, answer, work))
        running = np.broadcast_to(backend.download(answer.outcome)[:, 0], len(members)) == 0
        if expired and expired():
            late = backend.xp.where(answer.outcome == 0, float(Outcome.TIME_LIMIT), answer.outcome)
            answer, running = answer._replace(outcome=late), np.zeros_like(running)
        if not running.any():
            return gather(backend, [*retired, (members, answer)])
        if not running.all():
            retired.append((members[~running], backend.take(answer, np.flatnonzero(~running))))
            data, answer, work = backend.take((data, answer, work), np.flatnonzero(running))
            members = members[running]
        passes = burst


def gather(backend: Backend, pieces: list[tuple[np.ndarray, Answer]]) -> Answer:
    """One answer from those of subsets of a batch. A later piece overrides an earlier one."""
    if len(pieces) == 1:
        return pieces[0][1]
    members = np.concatenate([members for members, _ in pieces])
    source = np.empty(members.max() + 1, np.int64)
    source[members] = np.arange(len(members))

    def concatenate(*arrays: Array) -> Array:
        spread = [backend.spread(a, len(m)) for a, (m, _) in zip(arrays, pieces, strict=True)]
        return backend.xp.concat(spread, axis=0)

    return backend.take(map_arrays(concatenate, *(answer for _, answer in pieces)), source)


def _advance(
    backend: Backend,
    data: Data,
    rules: Rules,
    answer: Answer | None,
    work: Work | None,
    passes: int,
) -> tuple[Answer, Work]:
    """Starts the problems if they have not started, then makes up to `passes` iterations."""
    model = Model(backend, data)
    if answer is None or work is None:
        answer, work = _begin(model, rules)
    model.units = work.units

    def iterate(carry: tuple[Answer, Work]) -> tuple[Answer, Work]:
        answer, work = carry
        state = rules.method._step(model, work.state, work.residuals)
        answer = answer._replace(iterations=answer.iterations + 1)
        return _judge(model, rules, answer, work, state)

    if passes == 1:  # `run` passes on only the problems that are running
        return iterate((answer, work))
    if passes:
        answer, work = backend.while_loop(
            lambda carry: carry[0].outcome == 0, iterate, (answer, work), passes
        )
    return answer, backend.only_if(answer.outcome == 0, work) if passes else work


def _begin(model: Model, rules: Rules) -> tuple[Answer, Work]:
    backend, xp = model.backend, model.xp
    model.units = equilibrate(model)
    dropped, ray = find_dependent(model)
    model.units = model.units._replace(dropped=dropped)
    state, zero, unknown = (
        rules.method._start(model),
        backend.constant(0),
        backend.constant(NO_PROOF),
    )
    spent = zero if model.data.spent is None else model.data.spent
    answer = Answer(zero, spent, unknown, state.point.x, state.point.Z)
    work = Work(model.units, state, residuals_of(model, state.point), (unknown,) * 4, zero)
    answer, work = _judge(model, rules, answer, work, state)
    if model.data.independent:
        return answer, work
    moved = model.apply(ray)
    error = primal_ray_error(model, ray, model.norm(moved), relative_norm(model, moved))
    is_ray = error <= min(rules.tol, RAY_TOLERANCE)
    outcome = xp.where(is_ray, float(Outcome.PRIMAL_RAY), answer.outcome)
    x = xp.where(is_ray, ray / -model.dot(model.c, ray), answer.x)
    return answer._replace(outcome=outcome, x=x), work


def _judge(
    model: Model, rules: Rules, answer: Answer, work: Work, state: Any
) -> tuple[Answer, Work]:
    """Measures a new state, keeps it if it is the best, and decides whether to stop."""
    backend, xp, method, point = model.backend, model.xp, rules.method, state.point
    residuals = residuals_of(model, point)
    errors = assess(model, point, residuals, method._watches_tau)
    errors = errors._replace(
        optimality=xp.maximum(errors.optimality, method._doubt(model, state, residuals))
    )
    # On the way to a large solution only mu falls, so it counts too until the errors are small.
    mu = xp.maximum(residuals.complementarity / (work.units.mu * model.order), LEAST_MU)
    measures = *errors, xp.where(answer.error < SMALL_ERROR, NO_PROOF, mu)
    fell = [
        value < PROGRESS_FACTOR * low for value, low in zip(measures, work.records, strict=True)
    ]
    records = tuple(map(xp.where, fell, measures, work.records))
    cost_of_idling = xp.where(answer.error < ENDGAME_ERROR, ENDGAME_HASTE, backend.constant(1))
    idle = xp.where(fell[0] | fell[1] | fell[2] | fell[3], 0.0, work.idle + cost_of_idling)
    sound = xp.isfinite(errors.optimality)

    limit = rules.max_iterations
    limit = method._iteration_limit(model.order) if limit is None else limit
    ray_tolerance = min(rules.tol, RAY_TOLERANCE)
    stops = [(answer.iterations >= limit, Outcome.ITERATION_LIMIT)]
    stops += [(~sound | (idle >= method._patience(model.order)), Outcome.STALLED)]
    proven = {
        Outcome.PRIMAL_RAY: errors.primal_ray <= ray_tolerance,
        Outcome.DUAL_RAY: errors.dual_ray <= ray_tolerance,
        Outcome.OPTIMAL: errors.optimality <= rules.tol,
    }
    own = method._own_outcome(model, state, residuals)
    outcome = own
    for holds, reason in stops:  # a later reason overrides an earlier one
        outcome = xp.where(holds & (own == 0), float(reason), outcome)
    for reason in method._proofs:
        outcome = xp.where(proven[reason], float(reason), outcome)

    dual_ray, primal_ray = outcome == float(Outcome.DUAL_RAY), outcome == float(Outcome.PRIMAL_RAY)
    scale = 1 / xp.where(dual_ray, residuals.gain, xp.where(primal_ray, -residuals.cost, point.tau))
    better = sound if method._returns_last else errors.optimality <= answer.error
    best = backend.select(
        better | dual_ray | primal_ray | (outcome == float(Outcome.NO_INTERIOR)),
        (errors.optimality, point.x * scale, point.Z * scale),
        (answer.error, answer.x, answer.Z),
    )
    return Answer(outcome, answer.iterations, *best), Work(
        work.units, state, residuals, records, idle
    )


def _measure(backend: Backend, data: Data, work: Work) -> tuple[Array, ...]:
    model, point, residuals = Model(backend, data), work.state.point, work.residuals
    model.units = work.units
    x = model.expand(point.x / point.tau)
    return (
        x if data.origin is None else x + data.origin,
        residuals.cost / point.tau + model.offset,
        residuals.gain / point.tau + model.offset,
        assess(model, point, residuals, False).optimality,
        model.norm(residuals.primal) / (point.tau * work.units.a0_size),
        model.norm(residuals.dual) / (point.tau * work.units.c_size),
        residuals.complementarity / (point.tau * point.tau),
    )


def _snapshot(
    backend: Backend, data: Data, rules: Rules, answer: Answer, work: Work
) -> dict[str, np.ndarray]:
    names = "x", "objective", "dual_objective", "error", "primal_residual", "dual_residual", "gap"
    record = dict(zip(names, backend.call(_measure, data, work), strict=True))
    record |= {"iteration": answer.iterations, **rules.method._record(work.state)}
    return {name: backend.download(array) for name, array in record.items()}
