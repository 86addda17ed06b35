"""The one budget that limits how much work the remedies spend on a problem.

All times come from the cost model and not from a clock, and each problem has its own account. So a
result depends neither on the machine nor on the other problems of the batch.
"""

import numpy as np

from gpusdp._backend.precision import DOUBLE, DOUBLE_DOUBLE, Precision
from gpusdp._options.checked import Options
from gpusdp._plan.cost import TYPICAL_ITERATIONS, extended_seconds, single_seconds
from gpusdp._plan.prepared import PreparedBatch

# All remedies together may take this many seconds, or the time of this many typical solves if that
# is more. A large problem that no remedy helps then ends after about 500 further iterations.
TOTAL_SECONDS, TOTAL_SOLVES = 40.0, 40.0
# An attempt in double-double or on the dense route may take this share, to leave room for others.
ATTEMPT_SHARE = 0.1
LEAST_ITERATIONS = 12  # with fewer, double-double would not get back to where double stopped


class Budget:
    """The seconds that each of `size` problems has left. No remedy starts once they are used up."""

    def __init__(self, prepared: PreparedBatch, options: Options, size: int) -> None:
        cost, self._first_precision = prepared.cost, options.first_precision
        self._iteration_seconds = {
            DOUBLE: single_seconds(cost),
            DOUBLE_DOUBLE: extended_seconds(cost),
        }
        typical = TYPICAL_ITERATIONS * self._iteration_seconds[options.first_precision]
        total = max(TOTAL_SECONDS, TOTAL_SOLVES * typical)
        self.seconds_left, self.attempt_seconds = np.full(size, total), ATTEMPT_SHARE * total
        affordable = int(self.attempt_seconds / self._iteration_seconds[DOUBLE_DOUBLE])
        is_available = options.kernels and DOUBLE_DOUBLE in prepared.backend.precisions
        is_allowed = options.precision == "auto" and is_available and affordable >= LEAST_ITERATIONS
        self.extended_iterations = affordable if is_allowed else 0  # of an attempt in double-double

    def charge(
        self, members: np.ndarray, iterations: np.ndarray, precision: Precision | None
    ) -> None:
        """No `precision` means that of the first attempt."""
        seconds = self._iteration_seconds[precision or self._first_precision]
        self.seconds_left[members] -= iterations * seconds
