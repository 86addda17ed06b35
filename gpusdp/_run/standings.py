"""Keeps the best verdict so far on each problem of a chunk."""

from dataclasses import replace

import numpy as np

from .._certify.verdict import Verdict
from .._engine.portable.backend import Backend
from .._engine.trees import Array, Tree, map_arrays
from .._problem.form import Form
from .._problem.result import Result
from .._problem.status import WORDS, Status
from .collect import result_of
from .options import Options

# Of two attempts, the status that says more stands. Between equals, the smaller error does.
_WORTH = np.ones(len(WORDS))
_WORTH[[Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, Status.NO_CENTRE]] = 4
_WORTH[[Status.NO_SMALL_SOLUTION, Status.NO_INTERIOR]] = 3
_WORTH[[Status.INACCURATE, Status.ITERATION_LIMIT, Status.REFUTED]] = 2, 0.5, 0


class Standings:
    verdict: Verdict  # both are set by the first attempt
    iterations: Array

    def __init__(self, chunk: Form, backend: Backend, options: Options) -> None:
        self.chunk, self.backend, self.options = chunk, backend, options

    def result(self, history: dict[str, np.ndarray] | None) -> Result:
        backend, size, report = self.backend, self.chunk.size, self.verdict.report
        report = report if self.options.matrices else report._replace(slacks=None, matrices=None)
        report, iterations = map_arrays(
            lambda a: backend.spread(a, size), (report, self.iterations)
        )
        iterations = backend.xp.astype(iterations[:, 0], backend.xp.int64)
        found = result_of(self.chunk, self.verdict.status, report, iterations, backend.name)
        return found if history is None else replace(found, history=history)

    def _having(self, *statuses: Status) -> np.ndarray:
        return np.isin(self.verdict.status, statuses)

    def _adopt_better(self, members: np.ndarray, new: Verdict, iterations: Array) -> None:
        old, self.iterations = self.verdict, self._with(self.iterations, members, iterations)
        gain = _WORTH[new.status] - _WORTH[old.status[members]]
        self._adopt_some(
            members, new, (gain > 0) | ((gain == 0) & (new.worst < old.worst[members]))
        )

    def _adopt_some(self, members: np.ndarray, new: Verdict, is_better: np.ndarray) -> None:
        if len(members) == self.chunk.size and is_better.all():
            self.verdict = new
        elif len(better := np.flatnonzero(is_better)):
            report = self.backend.take(new.report, better)
            self._adopt(members[better], Verdict(new.status[better], new.worst[better], report))

    def _adopt(self, members: np.ndarray, new: Verdict) -> None:
        status, worst, report = self.verdict
        status[members], worst[members] = new.status, new.worst
        self.verdict = Verdict(status, worst, self._with(report, members, new.report))

    def _with(self, whole: Tree, members: np.ndarray, part: Tree) -> Tree:
        """A copy, since the first attempt's answer may still be needed."""
        return self.backend.gather([(np.arange(self.chunk.size), whole), (members, part)])
