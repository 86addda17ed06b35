"""The one budget that limits how much work the remedies spend on a problem.

All times come from the cost model and not from a clock, and each problem has its own account. So a
result depends neither on the machine nor on the other problems of the batch.
"""

import numpy as np

from gpusdp._backend.precision import DOUBLE_DOUBLE, Precision
from gpusdp._options.checked import Options
from gpusdp._plan.cost import TYPICAL_ITERATIONS, estimate, extended_seconds, single_seconds
from gpusdp._plan.prepared import PreparedBatch

# All remedies together may take this many seconds, or the time of this many typical solves if that
# is more. A large problem that no remedy helps then ends after about 500 further iterations.
TOTAL_SECONDS, TOTAL_SOLVES = 40.0, 40.0
# An attempt in double-double or on the dense route may take this share, to leave room for others.
ATTEMPT_SHARE = 0.1
LEAST_ITERATIONS = 12  # with fewer, double-double would not get back to where double stopped


class Budget:
    """The seconds that each of `size` problems has left. No remedy starts once they are gone."""

    def __init__(self, prepared: PreparedBatch, options: Options, size: int) -> None:
        cost = estimate(prepared.structure, options.method._traits.expands_constraints)
        # A caller who forces a slower precision gets as many iterations in it as in double.
        self._first_precision, self._usual_seconds = options.first_precision, single_seconds(cost)
        self._extended_seconds = extended_seconds(cost)
        total = max(TOTAL_SECONDS, TOTAL_SOLVES * TYPICAL_ITERATIONS * self._usual_seconds)
        self.seconds_left, self.attempt_seconds = np.full(size, total), ATTEMPT_SHARE * total
        affordable = int(self.attempt_seconds / self._extended_seconds)
        is_available = options.kernels and DOUBLE_DOUBLE in prepared.backend.precisions
        is_allowed = options.precision == "auto" and is_available and affordable >= LEAST_ITERATIONS
        self.extended_iterations = affordable if is_allowed else 0  # of an attempt in double-double

    def within(self, members: np.ndarray) -> np.ndarray:
        """Returns those of the members that have time left."""
        return members[self.seconds_left[members] > 0]

    def charge(self, members: np.ndarray, iterations: np.ndarray, precision: Precision) -> None:
        """Deducts the time of these iterations from each member's account."""
        is_usual = precision == self._first_precision
        each = self._usual_seconds if is_usual else self._extended_seconds
        self.seconds_left[members] -= iterations * each
