"""What the work of cost.py should take on a GPU, by the clock.

The counts are fitted to those of tests/backend/cupy/counts.py. The seconds are estimates and have
not been measured; `benchmarks/gpu.py` sets what follows from them beside what a GPU does.
"""

import math
from typing import Any, NamedTuple

from gpusdp._backend.kernels.sources import cuda_setting

from .cost import Cost

TRIP_SECONDS = 6e-7  # to device memory and back
LAUNCH_SECONDS = 1e-5  # of one CuPy operation, most of which is Python's
BUS_BYTES_PER_SECOND = 1e10
ATTAINED = 0.6  # of the peak rates
# A thread's reads and writes in an iteration: in all, by entry of the blocks, by number of the
# constraints, and by multiply-add.
ACCESSES, ENTRY_ACCESSES, CONSTRAINT_ACCESSES, SPARSE_ACCESSES = 500, 100, 10, 1.0
HELD_ORDER, HELD_ACCESSES, TILED_ACCESSES = 10, 0.1, 0.6  # up to that order blocks fit registers
ACCESSES_PER_TRIP, SCALAR_TRIPS = 10, 200
EXTENDED_SLOWDOWN = 20  # twice the bytes, small tiles, and about twenty operations for each
# The libraries' launches in an iteration, in all and by stack; their passes over each entry and
# each number of the constraints; and what a batched call spends on a matrix however small.
LAUNCHES, STACK_LAUNCHES, ENTRY_PASSES, CONSTRAINT_PASSES = 300, 250, 400, 15
BLOCK_CALLS, MATRIX_SECONDS = 40, 1e-8
# One operation on a stack: the launches that threads save, and their trips over the order cubed.
SAVED_LAUNCHES, CUBIC_TRIPS = 12, 0.05
LEAST_STACK = 8  # blocks; fewer never repay compiling the kernels


def thread_accesses(cost: Cost) -> float:
    is_held = cost.entries <= cost.blocks * HELD_ORDER**2
    arrays = ENTRY_ACCESSES * cost.entries + CONSTRAINT_ACCESSES * cost.constraint_numbers
    dense = (HELD_ACCESSES if is_held else TILED_ACCESSES) * cost.dense_work
    return ACCESSES + arrays + dense + SPARSE_ACCESSES * cost.sparse_work


def thread_trips(cost: Cost) -> float:
    """Sparse work finds its addresses one by one."""
    return SCALAR_TRIPS + thread_accesses(cost) / ACCESSES_PER_TRIP + cost.sparse_work / 4


def suits_threads(blocks: int, order: int) -> bool:
    """Whether a thread to each block does an operation on a stack sooner than the libraries."""
    by_thread = TRIP_SECONDS * CUBIC_TRIPS * order**3
    by_library = SAVED_LAUNCHES * LAUNCH_SECONDS + blocks * order * MATRIX_SECONDS
    return blocks >= LEAST_STACK and by_thread < by_library


class Gpu(NamedTuple):
    """The defaults are an A100's."""

    multiprocessors: int = 108
    bytes_per_second: float = 1.5e12
    multiply_adds_per_second: float = 4.8e12
    has_watchdog: bool = False

    @classmethod
    def of(cls, cupy: Any, device: int) -> "Gpu":
        """Drivers differ in what they tell. Clock rates are in kHz, and the bus is in bits."""
        told, typical = cupy.cuda.Device(device).attributes, cls()
        units = told["MultiProcessorCount"]
        memory = 2e3 * told.get("MemoryClockRate", 0) * told.get("GlobalMemoryBusWidth", 0) / 8
        double_lanes = 128 / told.get("SingleToDoublePrecisionPerfRatio", 64)
        return cls(
            units,
            memory or typical.bytes_per_second * units / typical.multiprocessors,
            1e3 * told.get("ClockRate", 1.5e6) * units * double_lanes,
            bool(told.get("KernelExecTimeout")),
        )

    @property
    def wave(self) -> int:
        """The threads that it runs at once."""
        blocks = self.multiprocessors * cuda_setting("RESIDENT_BLOCKS")
        return blocks * cuda_setting("THREADS_PER_BLOCK")

    def _flow_seconds(self, doubles: float, cost: Cost) -> float:
        arithmetic = (cost.dense_work + cost.sparse_work) / self.multiply_adds_per_second
        return max(8 * doubles / self.bytes_per_second, arithmetic) / ATTAINED

    def thread_seconds(self, cost: Cost, size: int, extended: bool = False) -> float:
        """For one iteration of so many problems, with a thread to each."""
        latency = TRIP_SECONDS * thread_trips(cost) * math.ceil(size / self.wave)
        seconds = max(latency, size * self._flow_seconds(thread_accesses(cost), cost))
        return seconds * (EXTENDED_SLOWDOWN if extended else 1)

    def library_seconds(self, cost: Cost, size: int, stacks: int) -> float:
        """The same, operation by operation."""
        doubles = ENTRY_PASSES * cost.entries + CONSTRAINT_PASSES * cost.constraint_numbers
        matrices = (
            BLOCK_CALLS * cost.blocks + 2 * cost.blocks * cost.constraint_numbers / cost.entries
        )
        each = self._flow_seconds(doubles + 4 * cost.sparse_work, cost) + MATRIX_SECONDS * matrices
        return LAUNCH_SECONDS * (LAUNCHES + STACK_LAUNCHES * stacks) + size * each
