"""The plans for a batch that goes to a GPU. Each is made when it is needed, as it may compile."""

import math
from typing import NamedTuple

from gpusdp._backend.cupy.pool import working_on
from gpusdp._backend.interface import Backend

from .cost import Cost
from .cpu import Plan
from .gpu import GpuLayout


class GpuChoice(NamedTuple):
    """A GPU that has been chosen for `size` problems, and the CPU's part beside it."""

    layout: GpuLayout
    cost: Cost
    size: int
    chunk_size: int | None  # the caller's
    stragglers: Backend | None  # takes the calls on very few problems
    stand_in: Plan | None = None  # takes chunks while kernels compile; without it, the batch waits
    rival: Plan | None = None  # takes the batch if the GPU's estimate rises above `to_beat`
    to_beat: float = math.inf

    def plan(self, way: str | None = None) -> Plan:
        """Builds the backend for one of the layout's `ways`, by default the best on paper."""
        layout = self.layout
        with working_on(layout.cupy, layout.device):
            backend, chunk = layout.backend(self.size, self.stragglers, way)
        # Kernels that fail their self-test change the estimate.
        if self.rival is not None and layout.seconds(self.size) >= self.to_beat:
            return self.rival
        return Plan(backend, self.chunk_size or chunk, 1)
