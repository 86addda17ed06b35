"""Estimates the wall-clock time that the work of cost.py would take on a GPU.

The counts are fitted to those of tests/backend/cupy/counts.py. The seconds are estimates and have
not been measured. `benchmarks/gpu.py` compares them with what a real GPU does.
"""

import math
from typing import Any, NamedTuple

from gpusdp._backend.kernels.sources import cuda_setting

from .cost import Cost

TRIP_SECONDS = 6e-7  # the latency of one read of device memory
LAUNCH_SECONDS = 1e-5  # the overhead of one CuPy operation, most of it in Python
BUS_BYTES_PER_SECOND = 1e10
ATTAINED = 0.6  # the share of the peak rates that a kernel reaches
# A thread's reads and writes in an iteration: a fixed count, and counts per entry of the blocks,
# per number in the constraints, and per sparse multiply-add.
ACCESSES, ENTRY_ACCESSES, CONSTRAINT_ACCESSES, SPARSE_ACCESSES = 500, 100, 10, 1.0
# Blocks up to this order fit in registers, and need fewer accesses per dense multiply-add.
HELD_ORDER, HELD_ACCESSES, TILED_ACCESSES = 10, 0.1, 0.6
ACCESSES_PER_TRIP, SCALAR_TRIPS = 10, 200
EXTENDED_SLOWDOWN = 20  # twice the bytes, small tiles, and about twenty operations for each
# With the libraries, an iteration has this many launches, fixed and per stack, and this many passes
# over each entry of the blocks and each number in the constraints.
LAUNCHES, STACK_LAUNCHES, ENTRY_PASSES, CONSTRAINT_PASSES = 300, 250, 400, 15
BLOCK_CALLS, MATRIX_SECONDS = 40, 1e-8  # batched calls per block, and their least time per matrix
# For one operation on a stack, our kernel saves this many launches, and makes this many trips to
# device memory per order cubed.
SAVED_LAUNCHES, CUBIC_TRIPS = 12, 0.05
LEAST_STACK = 8  # a stack with fewer blocks never repays compiling the kernels


def thread_accesses(cost: Cost) -> float:
    """Returns one thread's reads and writes of device memory in an iteration."""
    is_held = cost.entries <= cost.blocks * HELD_ORDER**2
    arrays = ENTRY_ACCESSES * cost.entries + CONSTRAINT_ACCESSES * cost.constraint_numbers
    dense = (HELD_ACCESSES if is_held else TILED_ACCESSES) * cost.dense_work
    return ACCESSES + arrays + dense + SPARSE_ACCESSES * cost.sparse_work


def thread_trips(cost: Cost) -> float:
    """Returns a thread's dependent trips to device memory. Sparse work makes many more."""
    return SCALAR_TRIPS + thread_accesses(cost) / ACCESSES_PER_TRIP + cost.sparse_work / 4


def suits_threads(blocks: int, order: int) -> bool:
    """Whether one thread per block does an operation on a stack sooner than the libraries."""
    by_thread = TRIP_SECONDS * CUBIC_TRIPS * order**3
    by_library = SAVED_LAUNCHES * LAUNCH_SECONDS + blocks * order * MATRIX_SECONDS
    return blocks >= LEAST_STACK and by_thread < by_library


class Gpu(NamedTuple):
    """A GPU's peak rates. The defaults are those of an A100."""

    multiprocessors: int = 108
    bytes_per_second: float = 1.5e12
    multiply_adds_per_second: float = 4.8e12
    has_watchdog: bool = False

    @classmethod
    def of(cls, cupy: Any, device: int) -> "Gpu":
        """Queries a device. Drivers omit some attributes; clocks are in kHz and the bus in bits."""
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
        """The number of threads that the GPU runs at once."""
        blocks = self.multiprocessors * cuda_setting("RESIDENT_BLOCKS")
        return blocks * cuda_setting("THREADS_PER_BLOCK")

    def _flow_seconds(self, doubles: float, cost: Cost) -> float:
        arithmetic = (cost.dense_work + cost.sparse_work) / self.multiply_adds_per_second
        return max(8 * doubles / self.bytes_per_second, arithmetic) / ATTAINED

    def thread_seconds(self, cost: Cost, size: int, extended: bool = False) -> float:
        """Returns the time of one iteration of `size` problems, with one thread for each."""
        latency = TRIP_SECONDS * thread_trips(cost) * math.ceil(size / self.wave)
        seconds = max(latency, size * self._flow_seconds(thread_accesses(cost), cost))
        return seconds * (EXTENDED_SLOWDOWN if extended else 1)

    def library_seconds(self, cost: Cost, size: int, stacks: int) -> float:
        """Returns the time of one iteration of `size` problems by cuBLAS and cuSOLVER calls."""
        doubles = ENTRY_PASSES * cost.entries + CONSTRAINT_PASSES * cost.constraint_numbers
        matrices = (
            BLOCK_CALLS * cost.blocks + 2 * cost.blocks * cost.constraint_numbers / cost.entries
        )
        each = self._flow_seconds(doubles + 4 * cost.sparse_work, cost) + MATRIX_SECONDS * matrices
        return LAUNCH_SECONDS * (LAUNCHES + STACK_LAUNCHES * stacks) + size * each
