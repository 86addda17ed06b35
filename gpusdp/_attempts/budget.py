"""When a solve computes in double-double, and for how long it may."""

import sys

from gpusdp._backend.cupy.probe import BackendUnavailable
from gpusdp._backend.interface import Backend
from gpusdp._backend.kernels import NOT_BUILT
from gpusdp._backend.precision import DOUBLE_DOUBLE
from gpusdp._options.checked import Options
from gpusdp._plan.cost import TYPICAL_ITERATIONS, Cost, extended_seconds, single_seconds

# A problem may take so many seconds in double-double, or so many times a typical solve in double.
# Both are by the cost model and not by the clock, so that results do not depend on the machine.
BUDGET_SECONDS, BUDGET_MULTIPLE = 4.0, 4.0
LEAST_ITERATIONS = 12  # fewer would not get back to where double stopped


def budget_seconds(cost: Cost) -> float:
    """What a remedy may take."""
    return max(BUDGET_SECONDS, BUDGET_MULTIPLE * TYPICAL_ITERATIONS * single_seconds(cost))


class Extension:
    def __init__(self, backend: Backend, cost: Cost, options: Options) -> None:
        self.backend, self.is_forced = backend, options.precision == "double-double"
        affordable = int(budget_seconds(cost) / extended_seconds(cost))
        has_kernels = options.kernels and DOUBLE_DOUBLE in backend.precisions
        may_go_on = options.precision == "auto" and has_kernels and affordable >= LEAST_ITERATIONS
        # What "auto" may spend on a problem that double cannot finish.
        self.iterations = affordable if may_go_on else 0
        if self.is_forced and self.extended(sys.maxsize) is None:
            why = NOT_BUILT if NOT_BUILT in backend.name else f"this solve runs on {backend.name}"
            raise BackendUnavailable(
                f"precision='double-double' is not available without the kernels, and {why}"
            )

    def extended(self, size: int) -> Backend | None:
        """For so many problems; None if there are no such kernels."""
        return self.backend.with_precision(DOUBLE_DOUBLE, size)
