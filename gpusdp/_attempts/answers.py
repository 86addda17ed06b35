"""Answers together with the check's verdicts on them, and the one rule that ranks two answers."""

from typing import Any

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array, Tree
from gpusdp._certify.verdict import Verdict
from gpusdp._problem.answer import Answer, Start, StartKind
from gpusdp._problem.status import WORDS, Status

# How much each status tells the caller. A status that is not listed, such as "stalled", has 1.
_WORTH = np.ones(len(WORDS))
_WORTH[[Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, Status.NO_CENTRE]] = 5
_WORTH[[Status.OPTIMAL_REDUCED, Status.INFEASIBLE_REDUCED]] = 4
_WORTH[[Status.NO_SMALL_SOLUTION, Status.NO_INTERIOR]] = 3
_WORTH[[Status.INACCURATE, Status.ITERATION_LIMIT]] = 2, 0.5
_WORTH[[Status.REFUTED, Status.DISCARDED]] = 0, -1


def outranks(status: np.ndarray, other: np.ndarray, has_less_error: Any = False) -> np.ndarray:
    """Flags where a status tells more than the other. Between equals, the smaller error wins."""
    gain = _WORTH[status] - _WORTH[other]
    return np.asarray((gain > 0) | ((gain == 0) & has_less_error))


class CheckedAnswers:
    """An answer to each of some problems, and the verdict on it.

    `answer.status` is what the method proposed, and `verdict.status` what the check allows.
    `answer.iterations` counts the iterations of every attempt so far.
    """

    def __init__(self, backend: Backend, verdict: Verdict, answer: Answer) -> None:
        self.backend, self.verdict = backend, verdict
        self.answer, self.size = answer._replace(Z=tuple(answer.Z)), len(verdict.status)

    @property
    def iterations(self) -> Array:
        return self.answer.iterations

    def having(self, *statuses: Status) -> np.ndarray:
        return np.isin(self.verdict.status, statuses)

    def as_start(self) -> Start:
        """Returns these points as the start of another attempt."""
        return Start(self.answer.x, dual=self.answer.Z, kind=StartKind.RESUMED)

    def of_members(self, members: np.ndarray) -> CheckedAnswers:
        (status, worst, report), proposed, arrays = (
            self.verdict,
            self.answer.status,
            self.answer[1:],
        )
        if len(members) < self.size:
            report, arrays = self.backend.take((report, arrays), members)
        verdict = Verdict(status[members], worst[members], report)
        return CheckedAnswers(self.backend, verdict, Answer(proposed[members], *arrays))

    def adopt(self, members: np.ndarray, new: CheckedAnswers) -> None:
        """Replaces all that is known of these members."""
        if len(members) == self.size:
            self.verdict, self.answer = new.verdict, new.answer
            return
        status, worst, proposed = (a.copy() for a in (*self.verdict[:2], self.answer.status))
        status[members], worst[members] = new.verdict[:2]
        proposed[members] = new.answer.status
        self.verdict = Verdict(status, worst, self._with(self.verdict[2], members, new.verdict[2]))
        self.answer = Answer(proposed, *self._with(self.answer[1:], members, new.answer[1:]))

    def adopt_where(self, members: np.ndarray, new: CheckedAnswers, is_better: np.ndarray) -> None:
        """Replaces the answers that are flagged. The new iterations count for all the members."""
        iterations = self._with(self.iterations, members, new.iterations)
        self.answer = self.answer._replace(iterations=iterations)
        if len(better := np.flatnonzero(is_better)):
            self.adopt(members[better], new.of_members(better))

    def is_outranked(self, members: np.ndarray, new: CheckedAnswers) -> np.ndarray:
        """Flags those of the members for which the new answer is better."""
        status, worst, _ = self.verdict
        return outranks(new.verdict.status, status[members], new.verdict.worst < worst[members])

    def discard(self, chosen: np.ndarray) -> CheckedAnswers:
        """Makes these answers rank below any other, and returns the object itself."""
        status = self.verdict.status.copy()
        status[chosen] = Status.DISCARDED
        self.verdict = self.verdict._replace(status=status)
        return self

    def _with(self, whole: Tree, members: np.ndarray, part: Tree) -> Tree:
        """Returns a copy with the members replaced, since other answers may share the arrays."""
        return self.backend.gather([(np.arange(self.size), whole), (members, part)])
