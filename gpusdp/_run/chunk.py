"""Solves one chunk of a batch: settles each status, and builds the result."""

from dataclasses import replace

import numpy as np

from gpusdp._attempts.answers import CheckedAnswers
from gpusdp._attempts.attempt import Attempt
from gpusdp._attempts.runner import AttemptRunner
from gpusdp._attempts.settle import settle
from gpusdp._backend.arrays import kind_of
from gpusdp._backend.trees import map_arrays
from gpusdp._methods.main_loop import Monitor
from gpusdp._methods.primal_dual.homogeneous import Homogeneous
from gpusdp._problem.answer import Start
from gpusdp._problem.form import Form
from gpusdp._problem.result import Result
from gpusdp._problem.status import Status
from gpusdp._reductions.zeroed import without_objective

from .collect import result_of
from .reporting import Journal

# A solution is centred if removing its violation could cost this many times tol. Ordinary problems
# stay below that, and so do not pay for centring.
COSTLY_REPAIR = 30.0


def _confirm_unbounded(
    runner: AttemptRunner, chunk: Form, best: CheckedAnswers, monitor: Monitor
) -> None:
    """Looks for a feasible point, without which an improving ray does not prove unboundedness."""
    if not len(members := np.flatnonzero(best.verdict.status == Status.UNBOUNDED)):
        return
    some, spent = chunk.members(members), best.backend.take(best.iterations, members)
    form, attempt = without_objective(some), Attempt.first(Homogeneous(), Start(), runner.options)
    unobserved = Monitor(monitor.expired)
    second = settle(runner.for_changed_problems(form), form, attempt, spent, unobserved)
    is_in_doubt = ~second.having(Status.OPTIMAL)
    if is_in_doubt.any():  # these get the second solve's certificate or its best point
        status = second.verdict.status
        status = np.where(
            np.isin(status, (Status.OPTIMAL, Status.INACCURATE)), Status.STALLED, status
        )
        second = runner.check(some, second.answer._replace(status=status))
    best.adopt_where(members, second, is_in_doubt)


def _violation_moves_objective(best: CheckedAnswers, tol: float) -> np.ndarray:
    """Flags the solutions whose violation, though within tol, a huge penalty makes costly."""
    return best.backend.read(best.verdict.report.repair_cost, best.size) > COSTLY_REPAIR * tol


def _centre(
    runner: AttemptRunner, chunk: Form, best: CheckedAnswers, wanted: np.ndarray | bool
) -> None:
    """Moves the wanted solutions onto the central path, where there is one near them."""
    if len(members := np.flatnonzero(wanted & (best.verdict.status == Status.OPTIMAL))):
        some = chunk.members(members) if len(members) < chunk.size else chunk
        new = runner.check(some, runner.centred(some, best.of_members(members)))
        best.adopt_where(members, new, new.verdict.status == Status.OPTIMAL)


def result_from(chunk: Form, best: CheckedAnswers) -> Result:
    backend, report = best.backend, best.verdict.report
    report, iterations = map_arrays(
        lambda array: backend.spread(array, chunk.size), (report, best.iterations)
    )
    iterations = backend.xp.astype(iterations[:, 0], backend.xp.int64)
    return result_of(chunk, best.verdict.status, report, iterations, backend.name)


def solve_chunk(runner: AttemptRunner, chunk: Form, start: Start, logged: bool) -> Result:
    """Returns a result with a batch axis. If `logged`, it prints each iterate of one problem."""
    backend, options = runner.backend, runner.options
    journal = Journal(chunk.size, logged) if options.history or logged else None
    expired = None if options.time_limit is None else options.is_out_of_time
    start = map_arrays(lambda array: backend.asarray(array, kind_of(array) == "c"), start)
    attempt, monitor = Attempt.first(options.method, start, options), Monitor(expired, journal)
    best = settle(runner, chunk, attempt, backend.constant(0), monitor)
    _confirm_unbounded(runner, chunk, best, monitor)
    if options.center or options.method._traits.is_default:
        _centre(
            runner, chunk, best, options.center or _violation_moves_objective(best, options.tol)
        )
    result = result_from(chunk, best)
    return replace(result, history=journal.history()) if journal and options.history else result
