"""What is tried, in turn, on the problems that a first attempt leaves without a claim."""

from collections.abc import Callable
from copy import copy

import numpy as np

from gpusdp._backend.trees import Array, map_arrays
from gpusdp._certify.points import Source
from gpusdp._methods.base import Method
from gpusdp._methods.main_loop import Monitor
from gpusdp._methods.primal_dual.homogeneous import FarSearch, Homogeneous
from gpusdp._methods.sdp_cut.analytic_centre import AnalyticCentre
from gpusdp._model.guesses import ScaleRule
from gpusdp._options.checked import OnFace
from gpusdp._problem.answer import Answer, Start
from gpusdp._problem.cone_types import EXPONENTIAL
from gpusdp._problem.form import Form
from gpusdp._problem.placement import on_host
from gpusdp._problem.status import Status
from gpusdp._reductions.flat_rays import FlatRays, flat_groups
from gpusdp._reductions.zeroed import (
    has_no_constants,
    has_no_vector,
    without_constants,
    without_vector,
)

from .answers import CheckedAnswers
from .runner import Approach, Attempter

SHARP_RAY = 1e-13  # as near to rounding as a method can aim
SHARP_POINT = 1e-8  # of tol: the aim in double-double, for a row far below its natural size
RESTART_ITERATIONS = 100  # a budget this large also covers a start from the beginning
# An attempt in the units of the last one's point can mend those by a factor of about 1 / tol.
UNIT_ROUNDS = 4
UNFINISHED = Status.INACCURATE, Status.STALLED, Status.REFUTED
LOST = Status.STALLED, Status.REFUTED
WITH_POINT = Status.INACCURATE, Status.STALLED


def settle(
    attempter: Attempter,
    chunk: Form,
    start: Start,
    spent: Array,
    approach: Approach,
    monitor: Monitor,
) -> CheckedAnswers:
    """The best answers that a first attempt and the remedies reach."""
    best = attempter.attempt(chunk, start, spent, approach, monitor)
    if (best.verdict.status <= Status.UNBOUNDED).all():
        return best
    # A warm start may be why the iterations ran out.
    failures = (*UNFINISHED, Status.ITERATION_LIMIT) if start.is_warm else UNFINISHED
    if len(members := np.flatnonzero(best.having(*failures))):
        some, rest = chunk.members(members), best.of_members(members)
        Remedies(attempter, some, rest, approach, monitor.of_subset(members)).run(
            start.members(members)
        )
        best.adopt(members, rest)
    return best


class Remedies:
    """Each remedy picks the problems that it may help, and keeps an answer only if it is better."""

    def __init__(
        self,
        attempter: Attempter,
        chunk: Form,
        best: CheckedAnswers,
        approach: Approach,
        monitor: Monitor,
    ) -> None:
        self.attempter, self.chunk, self.best, self.approach = attempter, chunk, best, approach
        self.monitor, self.start = monitor, Start()
        self.backend, self.certifier = attempter.setup.backend, attempter.setup.certifier

    def run(self, start: Start) -> None:
        """Given the first attempt's guide, which the others take too unless it is a warm start."""
        if start.is_warm:
            self.from_cold()
        else:
            self.start = start
        for remedy in self._in_order():
            if not self.best.having(*UNFINISHED).any() or self.attempter.options.is_out_of_time():
                return
            remedy()

    def _in_order(self) -> list[Callable[[], None]]:
        """The cheap ones come first. Only the default method turns to other methods' points."""
        method = self.approach.method
        if method._stalls_by_design:
            return [self.sharper_ray, self.without_rays]
        if isinstance(method, AnalyticCentre):
            return [self.sharper_ray, self.in_double_double, self.in_other_units, self.without_rays]
        if self.attempter.options.on_face is OnFace.PROOF:
            return [self.zero_idle_side, self.sharper_ray, self.in_other_units, self.without_rays]
        is_default = method._is_default
        # Across a duality gap, false solutions lie far out, where other units make them look right.
        may_go_far = self.attempter.options.on_face is not OnFace.POSSIBLE_GAP
        return [
            self.zero_idle_side,
            self.centred,
            self.on_flat_faces,
            self.sharper_ray,
            # Before any larger units, in which a contradiction could pass for rounding.
            *[self.without_objective] * is_default,
            *[self.in_other_units] * may_go_far,
            *[self.towards_far_solution] * (may_go_far and is_default),
            *[self.in_units_of_point] * may_go_far,
            self.in_double_double,
            *[self.sharper_point] * may_go_far,
            *[self.by_path_following] * (may_go_far and is_default),
            self.without_rays,
            self.densely,
        ]

    def from_cold(self) -> None:
        """The warm start may have caused the failure, so its answer goes, unless a limit is hit."""
        members = np.arange(self.chunk.size)
        cold = self._attempt(members, self.approach, self.start)
        is_cut_short = cold.having(Status.ITERATION_LIMIT, Status.TIME_LIMIT)
        self.best.adopt_where(members, cold, ~is_cut_short | self.best.is_beaten(members, cold))

    def zero_idle_side(self) -> None:
        """Where one side has no objective, 0 solves the other exactly, and closes the gap."""
        is_near = np.isin(self.best.answer.status, (Status.OPTIMAL, Status.INACCURATE))
        if not len(members := np.flatnonzero(self.best.having(*UNFINISHED) & is_near)):
            return
        some, answer = self.chunk.members(members), self.best.of_members(members).answer
        x, Z, y = map_arrays(lambda array: array * 0.0, (answer.x, answer.Z, answer.y))
        if has_no_constants(some):
            answer = answer._replace(x=x)
        elif has_no_vector(some):
            answer = answer._replace(Z=Z, y=y)
        else:
            return
        answer = answer._replace(status=np.full(len(members), Status.OPTIMAL))
        self._offer(members, answer, Status.OPTIMAL)

    def centred(self) -> None:
        """A point that meets the method's own test may still miss a small row. On the central path
        the residuals are gone."""
        if len(members := np.flatnonzero(self._is_rejected())):
            some, point = self.chunk.members(members), self.best.of_members(members)
            found = self.attempter.centred(some, point.as_start(), point.iterations)
            self._offer(members, found, Status.OPTIMAL)

    def on_flat_faces(self) -> None:
        """For the rays that have failed their check on the way to an exponential cone's face."""
        is_refuted, proposed = self.best.having(Status.REFUTED), self.best.answer
        if not is_refuted.any() or all(block.cone != EXPONENTIAL for block in self.chunk.blocks):
            return
        report = self.certifier.report(self.chunk, proposed, matrices=True)
        for side, rays in enumerate((report.slacks, report.matrices)):
            wanted = is_refuted & (proposed.status == self.certifier.ray_statuses[side])
            for members, flat in flat_groups(self.chunk, rays or (), wanted):
                some = on_host(self.chunk.members(members))
                reduction = FlatRays(some, flat, bool(side), self.backend)
                ray = self._ray_alone(reduction.reduced, members, side, Homogeneous())
                self._offer(members, reduction.restore(ray), self.certifier.ray_statuses[side])

    def sharper_ray(self) -> None:
        """A ray that just fails its check may pass once it has converged further, which the
        homogeneous model's rays do best."""
        self._again(self.best.having(Status.REFUTED), Approach(Homogeneous(), SHARP_RAY))

    def without_objective(self) -> None:
        """Seeks a certificate of infeasibility, and then an improving ray, each with no rival."""
        if has_no_vector(self.chunk) or has_no_constants(self.chunk):
            return
        for claim in (Status.INFEASIBLE, Status.UNBOUNDED):
            if len(members := np.flatnonzero(self.best.having(*LOST))):
                some, side = self.chunk.members(members), self.certifier.ray_statuses.index(claim)
                ray = self._ray_alone(some, members, side, self.approach.method)
                self._offer(members, ray, claim)

    def in_other_units(self) -> None:
        self._in_units(self.best.having(*LOST), self.approach._replace(guess=ScaleRule.RELAXED))
        self._again(self.best.having(*LOST), self.approach._replace(guess=ScaleRule.OTHER))

    def towards_far_solution(self) -> None:
        """A refuted ray may point to a solution that is too far for the units. Each search goes as
        far as it can, and the next one works in the units of its last point."""
        wanted, last = self.best.having(Status.REFUTED), copy(self.best)
        approach = Approach(FarSearch(), None)
        for _ in range(UNIT_ROUNDS):
            if not len(members := np.flatnonzero(wanted)):
                return
            found = self._attempt(members, approach, Start())
            self.best.adopt_where(members, found, found.having(Status.OPTIMAL, Status.INACCURATE))
            last.adopt(members, found)
            wanted[members] = found.having(Status.STALLED)
            approach = approach._replace(guess=last.as_start())

    def in_units_of_point(self) -> None:
        """The best point so far shows the real sizes, where the data has hidden them."""
        wanted = self.best.having(*WITH_POINT)
        for _ in range(UNIT_ROUNDS):
            improved = self._in_units(wanted, self.approach._replace(guess=self.best.as_start()))
            wanted = improved & self.best.having(*WITH_POINT)

    def in_double_double(self) -> None:
        """From the best point if that is near a solution, and then from the beginning."""
        if not (budget := self.attempter.setup.precision.iterations):
            return
        extended, best = self.approach._replace(budget=budget), self.best
        point = self.start._replace(x=best.answer.x, dual=best.answer.Z)
        self._again(best.having(Status.INACCURATE), extended, point)
        if budget >= RESTART_ITERATIONS:
            self._again(best.having(*UNFINISHED), extended)

    def sharper_point(self) -> None:
        """In double-double, for what needs more digits than the method's own test asks for."""
        if (budget := self.attempter.setup.precision.iterations) >= RESTART_ITERATIONS:
            extended, best = self.approach._replace(budget=budget), self.best
            self._again(self._is_rejected(), extended._replace(aim=SHARP_POINT))
            self._in_units(best.having(*WITH_POINT), extended._replace(guess=best.as_start()))

    def by_path_following(self) -> None:
        if (method := self.approach.method._fallback()) is not None:
            self._again(self.best.having(*UNFINISHED), self.approach._replace(method=method))

    def without_rays(self) -> None:
        """A refuted ray is no answer, so this finds the best point instead."""
        self._again(self.best.having(Status.REFUTED), self.approach._replace(ray_aim=None))

    def densely(self) -> None:
        """A sparse system cannot choose its pivots, and cliques make a problem more degenerate."""
        members = np.flatnonzero(self.best.having(*UNFINISHED))
        some, spent = self.chunk.members(members), self.backend.take(self.best.iterations, members)
        if attempter := self.attempter.for_dense(some):
            monitor = self.monitor.of_subset(members)
            found = settle(attempter, some, Start(), spent, self.approach, monitor)
            self.best.adopt_where(members, found, self.best.is_beaten(members, found))

    def _is_rejected(self) -> np.ndarray:
        """Where the method took its point for optimal, and the check did not."""
        return self.best.having(*UNFINISHED) & (self.best.answer.status == Status.OPTIMAL)

    def _attempt(self, members: np.ndarray, approach: Approach, start: Start) -> CheckedAnswers:
        """On some members. The guide, and any in the approach, are for the whole chunk."""
        given = self.backend.take((start, self.best.iterations, approach), members)
        some, monitor = self.chunk.members(members), self.monitor.of_subset(members)
        return self.attempter.attempt(some, *given, monitor)

    def _again(
        self, wanted: np.ndarray, approach: Approach, start: Start | None = None
    ) -> np.ndarray:
        """Another attempt on the wanted problems. Returns where it has done better."""
        improved = np.zeros(self.chunk.size, bool)
        if len(members := np.flatnonzero(wanted)):
            found = self._attempt(members, approach, start or self.start)
            improved[members] = self.best.is_beaten(members, found)
            self.best.adopt_where(members, found, improved[members])
        return improved

    def _in_units(self, wanted: np.ndarray, approach: Approach) -> np.ndarray:
        """As `_again`, but only where the approach's units are not nearly the usual ones."""
        wanted = wanted.copy()
        if len(members := np.flatnonzero(wanted)):
            guess = self.backend.take(approach.guess, members)
            wanted[members] = self.attempter.changes_units(self.chunk.members(members), guess)
        return self._again(wanted, approach)

    def _ray_alone(self, form: Form, members: np.ndarray, side: int, method: Method) -> Answer:
        """Seeks a ray of the vector (side 0) or of the matrices (1), and rules out the other."""
        form = (without_vector if side else without_constants)(form)
        spent, monitor = (
            self.backend.take(self.best.iterations, members),
            Monitor(self.monitor.expired),
        )
        approach = Approach(method, SHARP_RAY)
        return self.attempter.for_other(form).answer(form, Start(), spent, approach, monitor)

    def _offer(self, members: np.ndarray, answer: Answer, claim: Status) -> None:
        """Keeps the answers that prove this claim, and counts the iterations of all."""
        answer = answer._replace(status=np.where(answer.status == claim, claim, Status.STALLED))
        found = self.attempter.judged(self.chunk.members(members), answer, Source.SUSPECT)
        self.best.adopt_where(members, found, found.having(claim))
