"""Keeps the best answer so far to each of some problems, with the verdict on it."""

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array, Tree
from gpusdp._certify.verdict import Verdict
from gpusdp._problem.answer import Answer, Start
from gpusdp._problem.status import WORDS, Status

# Of two attempts, the status that says more stands. Between equals, the smaller error does.
_WORTH = np.ones(len(WORDS))
_WORTH[[Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, Status.NO_CENTRE]] = 4
_WORTH[[Status.NO_SMALL_SOLUTION, Status.NO_INTERIOR]] = 3
_WORTH[[Status.INACCURATE, Status.ITERATION_LIMIT, Status.REFUTED]] = 2, 0.5, 0


class CheckedAnswers:
    """The answer has the status that its method offered, and counts every attempt's iterations."""

    def __init__(self, backend: Backend, verdict: Verdict, answer: Answer) -> None:
        self.backend, self.verdict = backend, verdict
        self.answer, self.size = answer._replace(Z=tuple(answer.Z)), len(verdict.status)

    @property
    def iterations(self) -> Array:
        return self.answer.iterations

    def having(self, *statuses: Status) -> np.ndarray:
        return np.isin(self.verdict.status, statuses)

    def as_start(self) -> Start:
        return Start(self.answer.x, dual=self.answer.Z)

    def of_members(self, members: np.ndarray) -> "CheckedAnswers":
        (status, worst, report), proposed, arrays = (
            self.verdict,
            self.answer.status,
            self.answer[1:],
        )
        if len(members) < self.size:
            report, arrays = self.backend.take((report, arrays), members)
        verdict = Verdict(status[members], worst[members], report)
        return CheckedAnswers(self.backend, verdict, Answer(proposed[members], *arrays))

    def adopt(self, members: np.ndarray, new: "CheckedAnswers") -> None:
        """Replaces all that is known of these members."""
        if len(members) == self.size:
            self.verdict, self.answer = new.verdict, new.answer
            return
        status, worst, proposed = (a.copy() for a in (*self.verdict[:2], self.answer.status))
        status[members], worst[members] = new.verdict[:2]
        proposed[members] = new.answer.status
        self.verdict = Verdict(status, worst, self._with(self.verdict[2], members, new.verdict[2]))
        self.answer = Answer(proposed, *self._with(self.answer[1:], members, new.answer[1:]))

    def adopt_where(
        self, members: np.ndarray, new: "CheckedAnswers", is_better: np.ndarray
    ) -> None:
        """The iterations count for the other members too."""
        iterations = self._with(self.iterations, members, new.iterations)
        self.answer = self.answer._replace(iterations=iterations)
        if len(better := np.flatnonzero(is_better)):
            self.adopt(members[better], new.of_members(better))

    def is_beaten(self, members: np.ndarray, new: "CheckedAnswers") -> np.ndarray:
        gain = _WORTH[new.verdict.status] - _WORTH[self.verdict.status[members]]
        is_better = (gain > 0) | ((gain == 0) & (new.verdict.worst < self.verdict.worst[members]))
        return np.asarray(is_better)

    def _with(self, whole: Tree, members: np.ndarray, part: Tree) -> Tree:
        """A copy, since other standings may share the arrays."""
        return self.backend.gather([(np.arange(self.size), whole), (members, part)])
