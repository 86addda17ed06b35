"""Settles the status of each problem of a chunk: a first attempt, and then a loop over remedies."""

from collections import Counter

import numpy as np

from gpusdp._backend.trees import Array
from gpusdp._methods.main_loop import Monitor
from gpusdp._problem.answer import Start
from gpusdp._problem.form import Form
from gpusdp._problem.status import WORDS, Status

from .answers import CheckedAnswers
from .attempt import Attempt
from .budget import Budget
from .remedies import UNFINISHED, Remedy, remedies_for
from .runner import AttemptRunner
from .unproven import Unproven


def settle(
    runner: AttemptRunner,
    chunk: Form,
    first: Attempt,
    spent: Array,
    monitor: Monitor,
    seconds_left: np.ndarray | None = None,
) -> CheckedAnswers:
    """Returns the best answers that the first attempt and the remedies reach.

    A remedy that begins all over again passes on the `seconds_left` of each problem's budget.
    """
    best = runner.run(chunk, first, spent, monitor)
    if (best.verdict.status <= Status.UNBOUNDED).all():
        return best
    was_warm = first.start.is_warm
    # A warm start may be why the iterations ran out.
    failures = (*UNFINISHED, Status.ITERATION_LIMIT) if was_warm else UNFINISHED
    if not len(members := np.flatnonzero(best.having(*failures))):
        return best
    budget = Budget(runner.prepared, runner.options, len(members))
    if seconds_left is not None:
        budget.seconds_left = seconds_left[members]
    problems = Unproven(
        runner,
        chunk.members(members),
        first._replace(start=Start() if was_warm else first.start.members(members)),
        was_warm,
        best.of_members(members),
        monitor.of_subset(members),
        budget,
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
    best, selected = problems.best, np.flatnonzero(remedy.selects(problems))
    if not len(selected := selected if remedy.is_essential else problems.budget.within(selected)):
        return
    problems.remedy_name = remedy.name
    for members, found in remedy.propose(problems, selected):
        best.adopt_where(members, found, best.is_outranked(members, found))
        if problems.runner.options.verbose:
            counts = Counter(WORDS[best.verdict.status[members]].tolist()).most_common()
            outcome = ", ".join(f"{count} {word}" for word, count in counts)
            print(f'  the best answers after "{remedy.name}": {outcome}', flush=True)
