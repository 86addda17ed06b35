"""Settles the status of each problem of a chunk: a first attempt, and then a loop over remedies."""

import numpy as np

from gpusdp._backend.trees import Array
from gpusdp._methods.main_loop import Monitor
from gpusdp._problem.answer import Start
from gpusdp._problem.form import Form
from gpusdp._problem.status import Status

from .answers import CheckedAnswers
from .attempt import Attempt
from .budget import Budget
from .remedies import UNFINISHED, Remedy, remedies_for
from .runner import AttemptRunner
from .unproven import Unproven


def settle(
    runner: AttemptRunner, chunk: Form, first: Attempt, spent: Array, monitor: Monitor
) -> CheckedAnswers:
    """Returns the best answers that the first attempt and the remedies reach."""
    best = runner.run(chunk, first, spent, monitor)
    if (best.verdict.status <= Status.UNBOUNDED).all():
        return best
    was_warm = first.start.is_warm
    # A warm start may be why the iterations ran out.
    failures = (*UNFINISHED, Status.ITERATION_LIMIT) if was_warm else UNFINISHED
    if not len(members := np.flatnonzero(best.having(*failures))):
        return best
    problems = Unproven(
        runner,
        chunk.members(members),
        first._replace(start=Start() if was_warm else first.start.members(members)),
        was_warm,
        best.of_members(members),
        monitor.of_subset(members),
        Budget(runner.prepared, runner.options),
        settle,
    )
    for remedy in remedies_for(first.method._traits, runner.options.on_face):
        if runner.options.is_out_of_time():
            break
        apply_remedy(remedy, problems)
    best.adopt(members, problems.best)
    return best


def apply_remedy(remedy: Remedy, problems: Unproven) -> None:
    """Keeps each answer of the remedy that outranks the best so far."""
    if not len(selected := np.flatnonzero(remedy.selects(problems))):
        return
    for members, found in remedy.propose(problems, selected):
        problems.best.adopt_where(members, found, problems.best.is_outranked(members, found))
