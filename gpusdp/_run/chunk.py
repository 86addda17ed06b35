"""Solves one chunk of a batch: a first attempt on all of it, and others on what that leaves."""

from collections.abc import Iterator

import numpy as np

from .._certify.verdict import Certifier
from .._engine.arrays import to_host
from .._engine.trees import Array, map_arrays
from .._faces.entries import on_host
from .._methods.base import Method
from .._methods.driver import Watch
from .._methods.measures import STALLED_ALLOWANCE
from .._methods.primal_dual.homogeneous import Homogeneous
from .._problem.answer import Answer, Guide
from .._problem.form import EXPONENTIAL, Form
from .._problem.result import Result
from .._problem.status import RAY_TOLERANCE, Status
from .._problem.validation import kind_of
from .._reductions.flat_rays import FlatRays, flat_cones
from .._reductions.sparsity import nonzero_anywhere
from .._reductions.zeroed import (
    has_no_constants,
    without_constants,
    without_objective,
    without_vector,
)
from .attempts import Approach, Attempter
from .reporting import Journal
from .standings import Standings

SHARP_RAY = 1e-13  # as near to rounding as a method can aim
RESTART_ITERATIONS = 100  # a budget this large also covers a start from the beginning
VIOLATION = 3  # its place among the errors
_UNFINISHED = Status.INACCURATE, Status.STALLED, Status.REFUTED


class ChunkSolve(Standings):
    def __init__(self, attempter: Attempter, chunk: Form, guide: Guide, watch: Watch) -> None:
        super().__init__(chunk, attempter.setup.backend, attempter.options)
        self.attempter, self.guide, self.watch = attempter, guide, watch

    def settle(self, approach: Approach, spent: Array) -> None:
        """Tries each remedy in turn on the problems that it may help."""
        method = approach.method
        self.verdict, first = self.attempter.attempt(
            self.chunk, self.guide, spent, approach, self.watch
        )
        self.iterations = first.iterations
        if (self.verdict.status <= Status.UNBOUNDED).all():
            return
        if self.guide.is_warm:  # whatever it has done to these, they get the usual treatment
            self.guide = Guide()
            self._again(self._having(*_UNFINISHED, Status.ITERATION_LIMIT), approach)
        if not method._stalls_by_design:
            self._zero_idle_side(first)
        is_near = self._having(Status.INACCURATE)
        budget = 0 if method._stalls_by_design else self.attempter.setup.precision.iterations
        if any(block.cone == EXPONENTIAL for block in self.chunk.blocks):
            self._flatten_rays(first)
        # A ray that just fails its check may pass once it has converged further, which the
        # homogeneous model's rays do best.
        self._again(self._having(Status.REFUTED), Approach(Homogeneous(), SHARP_RAY))
        if budget:
            last_point = self.guide._replace(start=first.x, dual=first.Z)
            self._again(is_near, approach._replace(budget=budget), last_point)
        if budget >= RESTART_ITERATIONS:
            self._again(self._having(*_UNFINISHED), approach._replace(budget=budget))
        elif (fallback := method._fallback()) is not None:
            errors = self.backend.read(
                self.verdict.report.errors[:, VIOLATION:][:, :1], self.chunk.size
            )
            violated = self._having(Status.STALLED, Status.INACCURATE) & (errors > self.options.tol)
            self._again(violated, approach._replace(method=fallback))
        if not method._stalls_by_design:
            lost = self._having(Status.STALLED, Status.REFUTED)
            self._again(lost, approach._replace(other_guess=True))
        # The ray may have been the way to a distant solution. If not, this gives the best point.
        self._again(self._having(Status.REFUTED), approach._replace(ray_aim=None))
        self._again_densely(approach)

    def _again_densely(self, approach: Approach) -> None:
        """A sparse system cannot choose its pivots, and cliques make a problem more degenerate."""
        members = np.flatnonzero(self._having(*_UNFINISHED))
        if not len(members):
            return
        some = self.chunk.members(members)
        if attempter := self.attempter.for_dense(some):
            second = ChunkSolve(attempter, some, Guide(), self.watch.of_subset(members))
            second.settle(approach, self.backend.take(self.iterations, members))
            self._adopt_better(members, second.verdict, second.iterations)

    def _zero_idle_side(self, first: Answer) -> None:
        """Where one side has no objective, 0 solves the other exactly, and closes the gap."""
        members = np.flatnonzero(
            self._having(Status.INACCURATE) & (first.status == Status.INACCURATE)
        )
        if not len(members):
            return
        chunk, certifier = self.chunk.members(members), self.attempter.setup.certifier
        x, *dual = self.backend.take((first.x, tuple(first.Z), first.y), members)
        if has_no_constants(chunk):
            x = x * 0.0
        elif not nonzero_anywhere(chunk.c, 1).any():
            dual = [*map_arrays(lambda array: array * 0.0, tuple(dual))]
        else:
            return
        answer = Answer(np.full(len(members), Status.OPTIMAL), None, x, *dual)
        new = certifier.verdict(chunk, answer, self.attempter.needs_matrices)
        is_sound = certifier.equilibrated_errors(chunk, answer) <= STALLED_ALLOWANCE * certifier.tol
        self._adopt_some(members, new, is_sound & (new.status == Status.OPTIMAL))

    def _flatten_rays(self, first: Answer) -> None:
        """For the rays that have failed their check on the way to an exponential cone's face."""
        backend, certifier = self.backend, self.attempter.setup.certifier
        approach, watch = Approach(Homogeneous(), SHARP_RAY), Watch(self.watch.expired)
        for members, flat in _flat_groups(certifier, self.chunk, first, self.verdict.status):
            chunk, claim = self.chunk.members(members), first.status[members[0]]
            is_of_matrices = claim == certifier.ray_statuses[1]
            reduction = FlatRays(on_host(chunk), flat, is_of_matrices, backend)
            # So that there is no ray on the other side.
            form = (without_vector if is_of_matrices else without_constants)(reduction.reduced)
            spent = backend.take(self.iterations, members)
            answer = self.attempter.for_other(form).answer(form, Guide(), spent, approach, watch)
            self.iterations = self._with(self.iterations, members, answer.iterations)
            new = certifier.verdict(chunk, reduction.restore(answer), self.attempter.needs_matrices)
            self._adopt_some(members, new, new.status == claim)

    def confirm_unbounded(self) -> None:
        """An improving ray shows unboundedness only if the problem is also feasible."""
        members = np.flatnonzero(self.verdict.status == Status.UNBOUNDED)
        if not len(members):
            return
        backend, chunk = self.backend, self.chunk.members(members)
        form, approach = without_objective(chunk), first_approach(Homogeneous(), self.options.tol)
        second = ChunkSolve(
            self.attempter.for_other(form), form, Guide(), Watch(self.watch.expired)
        )
        second.settle(approach, backend.take(self.iterations, members))
        self.iterations = self._with(self.iterations, members, second.iterations)

        status, report = second.verdict.status, second.verdict.report
        others = np.flatnonzero(status != Status.OPTIMAL)
        # A certificate of infeasibility, or the best point, serves the original too.
        if len(others):
            status = np.where(status == Status.INACCURATE, Status.STALLED, status)
            arrays = backend.take(
                (None, report.vector, report.matrices, report.multipliers), others
            )
            verdict = self.attempter.setup.certifier.verdict(
                chunk.members(others),
                Answer(status[others], *arrays),
                self.attempter.needs_matrices,
            )
            self._adopt(members[others], verdict)

    def centre(self) -> None:
        """A solution that has no central path near it stays as it is."""
        members, report = np.flatnonzero(self._having(Status.OPTIMAL)), self.verdict.report
        if not len(members):
            return
        chunk, given = self.chunk, (Guide(report.vector, dual=report.matrices), self.iterations)
        if len(members) < chunk.size:
            chunk, given = chunk.members(members), self.backend.take(given, members)
        new, steps = self.attempter.centred(chunk, given[0])
        self.iterations = self._with(self.iterations, members, given[1] + steps)
        self._adopt_some(members, new, new.status == Status.OPTIMAL)

    def _again(self, wanted: np.ndarray, approach: Approach, guide: Guide | None = None) -> None:
        members = np.flatnonzero(wanted)
        if not len(members):
            return
        guide, spent = self.backend.take((guide or self.guide, self.iterations), members)
        new, answer = self.attempter.attempt(
            self.chunk.members(members), guide, spent, approach, self.watch.of_subset(members)
        )
        self._adopt_better(members, new, answer.iterations)


def _flat_groups(
    certifier: Certifier, chunk: Form, answer: Answer, status: np.ndarray
) -> Iterator[tuple[np.ndarray, dict[int, np.ndarray]]]:
    """Members whose refuted rays are on one side and flat in the same cones, with those cones."""
    is_refuted = status == Status.REFUTED
    if not is_refuted.any():
        return
    report = certifier.report(chunk, answer, matrices=True)
    for claim, blocks in zip(certifier.ray_statuses, (report.slacks, report.matrices), strict=True):
        members, flat = np.flatnonzero(is_refuted & (answer.status == claim)), {}
        for j, ray in enumerate(blocks or ()):
            if chunk.blocks[j].cone == EXPONENTIAL and len(members):
                flat[j] = flat_cones(to_host(certifier.backend.spread(ray, chunk.size))[members])
        if flat:
            patterns, pattern = np.unique(np.hstack([*flat.values()]), axis=0, return_inverse=True)
            for k in np.flatnonzero(patterns.any(axis=1)):
                own = np.flatnonzero(pattern.ravel() == k)
                yield members[own], {j: flags[own[0]] for j, flags in flat.items()}


def first_approach(method: Method, tol: float) -> Approach:
    return Approach(method, min(float(tol), RAY_TOLERANCE))


def solve_chunk(attempter: Attempter, chunk: Form, guide: Guide, logged: bool) -> Result:
    """The result has a batch axis. If `logged`, each iterate of its one problem is printed."""
    backend, options = attempter.setup.backend, attempter.options
    journal = Journal(chunk.size, logged) if options.history or logged else None
    expired = None if options.time_limit is None else lambda: options.seconds_left() == 0
    guide = map_arrays(lambda array: backend.asarray(array, kind_of(array) == "c"), guide)
    solve = ChunkSolve(attempter, chunk, guide, Watch(expired, journal))
    solve.settle(first_approach(options.method, options.tol), backend.constant(0))
    solve.confirm_unbounded()
    if options.center:
        solve.centre()
    return solve.result(journal.history() if journal and options.history else None)
