"""The problems that a first attempt has left without a claim, as a remedy sees them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpusdp._backend.trees import Array
from gpusdp._certify.points import Source
from gpusdp._methods.base import Method
from gpusdp._methods.main_loop import Monitor
from gpusdp._model.scale_rules import ScaleRule
from gpusdp._problem.answer import Answer, Start
from gpusdp._problem.form import Form
from gpusdp._problem.status import Status
from gpusdp._reductions.zeroed import without_constants, without_vector

from .answers import CheckedAnswers
from .attempt import Attempt
from .budget import Budget
from .runner import AttemptRunner

SHARP_RAY = 1e-13  # the closest to rounding error that a method can aim for a certificate


@dataclass
class Unproven:
    """The methods take `members`, which are indices of these problems."""

    runner: AttemptRunner
    form: Form
    first: Attempt  # the first attempt, but without its warm start
    was_warm: bool  # whether the first attempt had a warm start
    best: CheckedAnswers  # the best answers so far
    monitor: Monitor
    budget: Budget
    settle: Callable[..., CheckedAnswers]  # `settle`, for a remedy that begins all over again
    remedy_name: str = ""  # of the remedy whose turn it is

    def announce(self, members: np.ndarray) -> None:
        """With verbose=True, names the remedy before the lines of its iterations."""
        if self.runner.options.verbose:
            count = f"{len(members)} problem{'s' * (len(members) > 1)}"
            print(f'gpusdp tries the remedy "{self.remedy_name}" on {count}', flush=True)

    def spent(self, members: np.ndarray) -> Array:
        """Returns the iterations that these problems have used."""
        return self.runner.backend.take(self.best.iterations, members)

    def allows(self, attempt: Attempt) -> bool:
        """Whether the attempt's method and precision can be used on these problems."""
        traits, is_sparse = (
            attempt.method._traits,
            self.runner.prepared.structure.system is not None,
        )
        return (
            (traits.takes_nonsymmetric_cones or all(b.cone.is_symmetric for b in self.form.blocks))
            and (traits.takes_sparse_systems or not is_sparse)
            and (attempt.precision == self.first.precision or self.budget.extended_iterations > 0)
        )

    def run(self, members: np.ndarray, attempt: Attempt) -> CheckedAnswers:
        """Runs another attempt on the members. The attempt's own arrays are for all problems."""
        self.announce(members)
        own, monitor = self.runner.backend.take(attempt, members), self.monitor.of_subset(members)
        found = self.runner.run(self.form.members(members), own, self.spent(members), monitor)
        self._charge(members, found.answer, attempt)
        return found

    def _charge(self, members: np.ndarray, answer: Answer, attempt: Attempt) -> None:
        iterations = self.runner.backend.read(answer.iterations - self.spent(members), len(members))
        self.budget.charge(members, iterations, attempt.precision)

    def with_new_units(self, members: np.ndarray, units: ScaleRule | Start) -> np.ndarray:
        """Returns the members whose units this scaling changes enough to be worth an attempt."""
        if not len(members):
            return members
        own = self.runner.backend.take(units, members)
        return members[self.runner.changes_units(self.form.members(members), own)]

    def seek_ray(self, members: np.ndarray, form: Form, claim: Status, method: Method) -> Answer:
        """Seeks only the certificate of this claim, in a form that holds just the members."""
        self.announce(members)
        is_of_matrices = claim == self.runner.certifier.ray_statuses[1]
        form = (without_vector if is_of_matrices else without_constants)(form)
        attempt = Attempt(method, Start(), self.first.precision, SHARP_RAY)
        runner, monitor = self.runner.for_changed_problems(form), Monitor(self.monitor.expired)
        answer = runner.unchecked_answer(form, attempt, self.spent(members), monitor)
        self._charge(members, answer, attempt)
        return answer

    def check_claim(self, members: np.ndarray, answer: Answer, claim: Status) -> CheckedAnswers:
        """Checks the answers strictly, and discards those that do not prove this claim."""
        answer = answer._replace(status=np.where(answer.status == claim, claim, Status.STALLED))
        found = self.runner.check(self.form.members(members), answer, Source.SUSPECT)
        return found.discard(~found.having(claim))
