"""Lays a batch out on a GPU: our kernels or the libraries, the chunks, and a launch's length."""

import math
import sys
from typing import Any

from gpusdp._backend.cupy import backend as cuda
from gpusdp._backend.cupy.backend import CudaLibraries, LaunchLimits, Schedule
from gpusdp._backend.cupy.library_calls import LIBRARY_BATCH_LIMIT
from gpusdp._backend.cupy.probe import free_memory
from gpusdp._backend.interface import Backend
from gpusdp._backend.memory import require_memory
from gpusdp._options.checked import Options
from gpusdp._reductions.structure import Structure

from .cost import CLOCK_SHARE, TYPICAL_ITERATIONS, Cost, batched_seconds, extended_seconds
from .gpu_cost import BUS_BYTES_PER_SECOND, Gpu, suits_threads

CHUNK_WAVES = 4  # enough that finished warps find more work, few enough that uploads overlap
MEMORY_OVERHEAD = 1.5  # inputs, outputs and the next chunk add to the cost model's count
# Ctrl-C waits for a launch. A display's watchdog ends one after 2 s, and the estimate is rough.
LONGEST_LAUNCH, LONGEST_WATCHED_LAUNCH = 2.0, 0.4  # seconds
SETUP_ITERATIONS = 3  # a launch's work outside its iterations takes as long as this many
# A call may go to the CPU only if the chunk has at least this many times as many problems.
STRAGGLER_SHARE = 8
# Fewer problems than a warp that go on in double-double do not repay compiling that kernel.
EXTENDED_STRAGGLERS = 32


class _Paths:
    """Compares the two ways to run one shape: a thread for each problem, or library calls."""

    def __init__(self, gpu: Gpu, structure: Structure, cost: Cost, options: Options) -> None:
        self.gpu, self.cost, self.groups, self.n = gpu, cost, structure.groups, structure.n
        self.longest_launch = LONGEST_WATCHED_LAUNCH if gpu.has_watchdog else LONGEST_LAUNCH
        orders = [group.order for group in self.groups] + [m for m, _ in structure.arrow_shapes]
        is_small = max(orders) <= cuda.LANE_ORDER
        self.may_use_threads = options.kernels and is_small and self.limits(1).burst > 0

    def limits(self, size: int, extended: bool = False) -> LaunchLimits:
        """Returns the widest launch and longest burst that finish in time. The burst may be 0."""

        def affordable(width: int) -> int:
            seconds = self.gpu.thread_seconds(self.cost, width, extended)
            return min(LaunchLimits().burst, int(self.longest_launch / seconds) - SETUP_ITERATIONS)

        max_problems = min(size, CHUNK_WAVES * self.gpu.wave)
        while max_problems > self.gpu.wave and affordable(max_problems) < LaunchLimits().burst:
            max_problems = max(self.gpu.wave, max_problems // 2)
        while max_problems > 1 and affordable(max_problems) < min(1, affordable(1)):
            max_problems //= 2
        return LaunchLimits(max(0, affordable(max_problems)), max_problems)

    def iteration_seconds(self, size: int) -> tuple[float, float]:
        """Returns an iteration's time with a thread for each problem, and with the libraries."""
        by_threads = self.gpu.thread_seconds(self.cost, size) if self.may_use_threads else math.inf
        return by_threads, self.gpu.library_seconds(self.cost, size, len(self.groups))

    def prefers_threads(self, size: int) -> bool:
        by_threads, by_libraries = self.iteration_seconds(size)
        return by_threads <= by_libraries

    def chunk(self, size: int) -> int:
        """Returns the best chunk size, if memory is no limit."""
        if self.prefers_threads(size):
            return CHUNK_WAVES * self.gpu.wave
        stacked = max(g.blocks * (1 if g.is_sparse else self.n) for g in self.groups)
        return max(1, LIBRARY_BATCH_LIMIT // stacked)


def typical_piece(structure: Structure, cost: Cost, options: Options) -> int:
    """Estimates `GpuLayout.piece` for a GPU on another machine."""
    return _Paths(Gpu(), structure, cost, options).chunk(CHUNK_WAVES * Gpu().wave)


class GpuLayout(_Paths):
    """The layout of one shape on a GPU of this machine, within its free memory."""

    def __init__(
        self, cupy: Any, device: int, structure: Structure, cost: Cost, options: Options
    ) -> None:
        super().__init__(Gpu.of(cupy, device), structure, cost, options)
        self.cupy, self.device, self.options = cupy, device, options
        self.free = free_memory(cupy, device)
        self.member_bytes = 8 * MEMORY_OVERHEAD * cost.all_numbers

    def _fitting(self, size: int) -> int:
        return max(1, min(size, int(self.free / self.member_bytes)))

    def piece(self) -> int:
        """Returns how many problems keep the GPU busy."""
        return self._fitting(self.chunk(self._fitting(CHUNK_WAVES * self.gpu.wave)))

    def _chunk_for(self, size: int) -> int:
        fitting = self._fitting(size)
        return min(size, self.options.chunk_size or min(fitting, self.chunk(fitting)))

    def seconds(self, size: int) -> float:
        """Returns the time to solve `size` problems whose data is on the host."""
        if self.member_bytes > self.free:
            return math.inf
        chunk, cost = self._chunk_for(size), self.cost
        moving = 8 * (cost.constraint_numbers + 3 * cost.entries) / BUS_BYTES_PER_SECOND
        iterations = (TYPICAL_ITERATIONS + SETUP_ITERATIONS) * math.ceil(size / chunk)
        return iterations * min(self.iteration_seconds(chunk)) + size * moving

    def ways(self, size: int) -> dict[str, float]:
        """Returns the name of each way to run `size` problems, and its time. The best is first."""
        by_threads, by_libraries = self.iteration_seconds(self._chunk_for(size))
        found = sorted([(by_threads, "threads"), (by_libraries, "libraries")], key=lambda w: w[0])
        return {
            name: self.seconds(size) * own / found[0][0] for own, name in found if own < math.inf
        }

    def backend(
        self, size: int, cpu: Backend | None, way: str | None = None
    ) -> tuple[Backend, int]:
        """Returns the backend and its chunk size. Calls on very few problems will go to `cpu`.

        `way` is one of `ways`. If it is None or not among them, the best is taken.
        """
        require_memory(
            self.member_bytes, f"solving this problem on device {self.device}", self.free
        )
        chunk, has_kernels = self._chunk_for(size), self.options.kernels
        if way == "threads" if way in self.ways(size) else self.prefers_threads(chunk):
            if lanes := cuda.cuda_lanes(self.cupy, self.device, self._schedule(chunk, cpu)):
                return lanes, chunk
            self.may_use_threads = has_kernels = False
            chunk = self._chunk_for(size)
        schedule = self._schedule(chunk, cpu)
        schedule = schedule._replace(suits_threads=suits_threads) if has_kernels else schedule
        return CudaLibraries(self.cupy, self.device, schedule), chunk

    def _schedule(self, chunk: int, cpu: Backend | None) -> Schedule:
        """Sends a call to the CPU if one core would finish it within the GPU's latency."""
        cost, most = self.cost, chunk // STRAGGLER_SHARE
        by_threads, by_libraries = self.iteration_seconds(1)
        least_seconds = by_threads if self.prefers_threads(chunk) else by_libraries
        cpu_up_to = min(most, int(least_seconds / (CLOCK_SHARE * batched_seconds(cost))))
        double, extended = (
            self.limits(chunk)._replace(cpu_up_to=cpu_up_to),
            self.limits(chunk, extended=True),
        )
        if not extended.burst:  # one thread would be far too slow
            return Schedule(double, extended._replace(cpu_up_to=sys.maxsize), cpu)
        if self.options.precision == "auto":
            most = max(most, EXTENDED_STRAGGLERS - 1)
        least_seconds = self.gpu.thread_seconds(cost, 1, extended=True)
        cpu_up_to = min(most, int(least_seconds / (CLOCK_SHARE * extended_seconds(cost))))
        return Schedule(double, extended._replace(cpu_up_to=cpu_up_to), cpu)
