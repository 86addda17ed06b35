"""One attempt on some problems: reduce, run a method, restore, and certify."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._certify.points import Source
from gpusdp._certify.verdict import Certifier
from gpusdp._methods import main_loop
from gpusdp._methods.base import Goal, Method
from gpusdp._methods.primal_dual.centring import centre
from gpusdp._methods.sdp_cut.analytic_centre import AnalyticCentre
from gpusdp._model.guesses import ScaleRule
from gpusdp._options.checked import OnFace, Options
from gpusdp._plan.cost import TYPICAL_ITERATIONS, estimate, single_seconds
from gpusdp._plan.cpu import plan_for_cpu
from gpusdp._plan.paths import sparse_path
from gpusdp._problem.answer import Answer, Start
from gpusdp._problem.form import Form
from gpusdp._problem.settings import optional_float
from gpusdp._problem.status import NEAR_DRIFT, Status, optimal_drift
from gpusdp._reductions.sparse_structure import SparseStructure
from gpusdp._reductions.structure import Structure

from .answers import CheckedAnswers
from .budget import Extension, budget_seconds

# The share of tol that double-double aims for. Rounding its answer to double needs some room; but
# on an ill-posed problem the dual grows as the error falls, and with it that rounding.
EXTENDED_AIM = 0.5
OTHER_UNITS = 30.0  # sizes that change by a smaller factor would lead to much the same run


class Approach(NamedTuple):
    """What may change from one attempt to the next."""

    method: Method
    ray_aim: float | None  # see `Goal`
    guess: ScaleRule | Start = ScaleRule.USUAL  # of the units; see `find_units`
    budget: int = 0  # if not 0, so many iterations in double-double
    aim: float = 1.0  # the most that iterations aim for, as a share of tol


class Setup:
    """What all attempts on one batch share."""

    def __init__(
        self, form: Form, structure: Structure, backend: Backend, options: Options
    ) -> None:
        self.structure, self.backend = structure, backend
        self.cost = estimate(structure, options.method._expands_constraints())
        self.precision = Extension(backend, self.cost, options)
        self.certifier = Certifier(form, backend, float(options.tol))


class Attempter:
    def __init__(self, setup: Setup, options: Options) -> None:
        self.setup, self.options = setup, options

    def for_other(self, form: Form) -> "Attempter":
        """For problems of another structure, on the same backend."""
        options, structure = self.options.for_part(matrices=False), Structure(form)
        if isinstance(self.setup.structure, SparseStructure):
            path = sparse_path(form, structure, estimate(structure, False), with_cliques=True)
            structure = structure if path is None else path.structure
        return Attempter(Setup(form, structure, self.setup.backend, options), options)

    def for_dense(self, chunk: Form) -> "Attempter | None":
        """With dense systems and whole blocks, if this has neither and those are affordable."""
        setup = self.setup
        if not isinstance(setup.structure, SparseStructure):
            return None
        dense = setup.structure.dense
        # Other chunks may be running, so it keeps to the cores that this one has.
        options = replace(self.options, threads=getattr(setup.backend, "threads", 0) or 1)
        cost = estimate(dense, expanded=False)
        if TYPICAL_ITERATIONS * single_seconds(cost) > budget_seconds(setup.cost):
            return None
        try:
            backend = plan_for_cpu(chunk, dense, cost, options)[0].backend
        except MemoryError:
            return None
        return Attempter(Setup(chunk, dense, backend, self.options), self.options)

    def answer(
        self,
        chunk: Form,
        start: Start,
        spent: Array,
        approach: Approach,
        monitor: main_loop.Monitor,
    ) -> Answer:
        """To the problems as they were posed, but not yet checked."""
        setup, options, (method, ray_aim, guess, budget, _) = self.setup, self.options, approach
        chain = setup.structure.reduce(chunk, setup.backend, guess, ray_aim is not None)
        if (observer := monitor.observer) is not None:
            monitor = monitor._replace(
                observer=lambda members, record: observer(
                    members, chain.restore_record(record, members)
                )
            )
        is_extended = budget or setup.precision.is_forced
        aim = EXTENDED_AIM if is_extended else options.aim
        aim = min(aim, setup.structure.aim, approach.aim)
        drift = NEAR_DRIFT if options.on_face is OnFace.PROOF else optimal_drift(options.tol)
        goal = Goal(float(options.tol), options.tol * aim, ray_aim, drift)
        limits = main_loop.Limits(
            goal, optional_float(options.max_iterations), float(budget or math.inf)
        )
        backend = (setup.precision.extended(chunk.size) if is_extended else None) or setup.backend
        found = main_loop.solve(
            backend, chain.reduced, chain.carry(start), spent, chunk.size, method, limits, monitor
        )
        return chain.restore(found)

    def attempt(
        self,
        chunk: Form,
        start: Start,
        spent: Array,
        approach: Approach,
        monitor: main_loop.Monitor,
    ) -> CheckedAnswers:
        setup, answer = self.setup, self.answer(chunk, start, spent, approach, monitor)
        if isinstance(approach.method, AnalyticCentre):
            verdict = setup.certifier.centre_verdict(chunk, answer, start.weights)
            return CheckedAnswers(setup.backend, verdict, answer)
        return self.judged(chunk, answer, self._source(approach))

    def _source(self, approach: Approach) -> Source:
        if approach.guess is not ScaleRule.USUAL:
            return Source.SUSPECT
        may_have_gap = self.options.on_face is OnFace.POSSIBLE_GAP
        return Source.GIVEN if approach.budget and not may_have_gap else Source.METHOD

    def judged(self, chunk: Form, answer: Answer, source: Source = Source.METHOD) -> CheckedAnswers:
        source = Source.GIVEN if self.options.on_face is OnFace.PROOF else source
        verdict = self.setup.certifier.verdict(chunk, answer, self.options.matrices, source)
        return CheckedAnswers(self.setup.backend, verdict, answer)

    def changes_units(self, chunk: Form, guess: ScaleRule | Start) -> np.ndarray:
        """Whether the guess gives any variable or row a size far from its usual one."""
        backend, structure = self.setup.backend, self.setup.structure
        usual, other = (
            structure.stacked(chunk, backend, own)[1].data.scales
            for own in (ScaleRule.USUAL, guess)
        )
        pairs = zip((usual.variable, *usual.slack), (other.variable, *other.slack), strict=True)
        ratios = backend.join([backend.largest(backend.xp.maximum(a / b, b / a)) for a, b in pairs])
        return backend.read(backend.largest(ratios), chunk.size) > OTHER_UNITS

    def centred(self, chunk: Form, solution: Start, spent: Array) -> Answer:
        """The solution on the central path, not yet checked."""
        setup, optimal = self.setup, np.full(chunk.size, Status.OPTIMAL)
        chain = setup.structure.reduce(chunk, setup.backend)
        given = chain.reduced, chain.carry(solution), float(self.options.tol)
        steps, x, Z = setup.backend.call(centre, *given)
        return chain.restore(Answer(optimal, spent + steps, x, Z))
