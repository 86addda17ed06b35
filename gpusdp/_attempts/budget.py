"""How much work the remedies may spend on a problem.

All times come from the cost model and not from a clock, so results do not depend on the machine.
"""

from gpusdp._backend.precision import DOUBLE_DOUBLE
from gpusdp._options.checked import Options
from gpusdp._plan.cost import TYPICAL_ITERATIONS, extended_seconds, single_seconds
from gpusdp._plan.prepared import PreparedBatch

# One costly attempt may take this many seconds, or this many times a typical solve if that is more.
ATTEMPT_SECONDS, ATTEMPT_SOLVES = 4.0, 4.0
LEAST_ITERATIONS = 12  # with fewer, double-double would not get back to where double stopped


class Budget:
    def __init__(self, prepared: PreparedBatch, options: Options) -> None:
        cost = prepared.cost
        typical = TYPICAL_ITERATIONS * single_seconds(cost)
        self.attempt_seconds = max(ATTEMPT_SECONDS, ATTEMPT_SOLVES * typical)
        affordable = int(self.attempt_seconds / extended_seconds(cost))
        is_available = options.kernels and DOUBLE_DOUBLE in prepared.backend.precisions
        is_allowed = options.precision == "auto" and is_available and affordable >= LEAST_ITERATIONS
        self.extended_iterations = affordable if is_allowed else 0  # of an attempt in double-double
