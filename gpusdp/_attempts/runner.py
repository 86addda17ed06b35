"""Runs one attempt on a chunk: reduce the problems, iterate, restore the answers, and certify."""

import numpy as np

from gpusdp._backend.trees import Array
from gpusdp._certify.points import Source
from gpusdp._methods import main_loop
from gpusdp._methods.base import Goal
from gpusdp._methods.main_loop import Limits, Monitor
from gpusdp._methods.primal_dual.centring import centre
from gpusdp._model.scale_rules import ScaleRule
from gpusdp._options.checked import OnFace, Options
from gpusdp._plan.prepared import PreparedBatch
from gpusdp._problem.answer import Answer, Start
from gpusdp._problem.form import Form
from gpusdp._problem.settings import optional_float
from gpusdp._problem.status import NEAR_DRIFT, Status, optimal_drift

from .answers import CheckedAnswers
from .attempt import Attempt

# The share of tol that double-double aims for. Rounding its answer to double needs some room, but
# on an ill-posed problem the dual grows as the error falls, and that rounding error grows with it.
EXTENDED_AIM = 0.5
OTHER_UNITS = 30.0  # units that change by a smaller factor would lead to much the same iterates


class AttemptRunner:
    """Runs attempts on the chunks of one prepared batch.

    `spent` is always the number of iterations that each problem has used in earlier attempts.
    """

    def __init__(self, prepared: PreparedBatch, options: Options) -> None:
        self.prepared, self.options = prepared, options
        self.backend, self.certifier = prepared.backend, prepared.certifier

    def for_changed_problems(self, form: Form) -> AttemptRunner:
        options = self.options.for_part(matrices=False)
        return AttemptRunner(self.prepared.for_changed_problems(form, options), options)

    def run(self, chunk: Form, attempt: Attempt, spent: Array, monitor: Monitor) -> CheckedAnswers:
        answer = self.unchecked_answer(chunk, attempt, spent, monitor)
        if attempt.method._traits.finds_centre:
            verdict = self.certifier.centre_verdict(chunk, answer, attempt.start.weights)
            return CheckedAnswers(self.backend, verdict, answer)
        return self.check(chunk, answer, self._source(attempt))

    def unchecked_answer(
        self, chunk: Form, attempt: Attempt, spent: Array, monitor: Monitor
    ) -> Answer:
        wants_rays = attempt.ray_aim is not None
        chain = self.prepared.structure.reduce(chunk, self.backend, attempt.units, wants_rays)
        if (observer := monitor.observer) is not None:
            monitor = monitor._replace(
                observer=lambda members, record: observer(
                    members, chain.restore_record(record, members)
                )
            )
        backend = self.backend.with_precision(attempt.precision, chunk.size) or self.backend
        given = chain.reduced, chain.carry(attempt.start), spent, chunk.size, attempt.method
        return chain.restore(main_loop.solve(backend, *given, self._limits(attempt), monitor))

    def _limits(self, attempt: Attempt) -> Limits:
        options = self.options
        aim = EXTENDED_AIM if attempt.precision.has_low_part else options.aim
        aim = min(aim, self.prepared.structure.aim, attempt.tol_share)
        drift = NEAR_DRIFT if options.on_face is OnFace.PROOF else optimal_drift(options.tol)
        goal = Goal(float(options.tol), options.tol * aim, attempt.ray_aim, drift)
        return Limits(goal, optional_float(options.max_iterations), float(attempt.iteration_cap))

    def _source(self, attempt: Attempt) -> Source:
        """Decides how strictly the check judges the drift of this attempt's point."""
        if attempt.units is not ScaleRule.USUAL:
            return Source.SUSPECT
        has_more_digits = attempt.precision != self.options.first_precision
        may_have_gap = self.options.on_face is OnFace.POSSIBLE_GAP
        return Source.GIVEN if has_more_digits and not may_have_gap else Source.METHOD

    def check(self, chunk: Form, answer: Answer, source: Source = Source.METHOD) -> CheckedAnswers:
        source = Source.GIVEN if self.options.on_face is OnFace.PROOF else source
        verdict = self.certifier.verdict(chunk, answer, self.options.matrices, source)
        return CheckedAnswers(self.backend, verdict, answer)

    def changes_units(self, chunk: Form, units: ScaleRule | Start) -> np.ndarray:
        """Flags the problems in which this scaling gives some variable or row a very new size."""
        backend, structure = self.backend, self.prepared.structure
        usual, other = (
            structure.stacked(chunk, backend, rule)[1].data.scales
            for rule in (ScaleRule.USUAL, units)
        )
        pairs = zip((usual.variable, *usual.slack), (other.variable, *other.slack), strict=True)
        ratios = backend.join([backend.largest(backend.xp.maximum(a / b, b / a)) for a, b in pairs])
        return backend.read(backend.largest(ratios), chunk.size) > OTHER_UNITS

    def centred(self, chunk: Form, solved: CheckedAnswers) -> Answer:
        """Moves the solutions onto the central path. The answer is not yet checked."""
        chain = self.prepared.structure.reduce(chunk, self.backend)
        given = chain.reduced, chain.carry(solved.as_start()), float(self.options.tol)
        steps, x, Z = self.backend.call(centre, *given)
        optimal = np.full(chunk.size, Status.OPTIMAL)
        return chain.restore(Answer(optimal, solved.iterations + steps, x, Z))
