"""Lays a batch out on the CPU: in SIMD lanes or one problem at a time, in chunks, on threads."""

import math
from typing import NamedTuple

import numpy as np

from gpusdp._backend.compiler.linker import MOST_CELLS
from gpusdp._backend.interface import Backend
from gpusdp._backend.kernels import NOT_BUILT, best_build
from gpusdp._backend.memory import require_memory
from gpusdp._backend.numpy.backend import CpuKernels
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._options.checked import Options
from gpusdp._problem.form import Form
from gpusdp._problem.validation import usable_cores
from gpusdp._reductions.structure import Structure

from .cost import (
    ARROW_COPIES,
    COMPLETION_COPIES,
    FITTED_LANES,
    TYPICAL_ITERATIONS,
    Cost,
    lane_seconds,
    single_seconds,
)

CHUNK_BYTES = 256e6  # the arrays of one thread's chunk, half of which are seldom written
PORTABLE_CHUNK_BYTES = 192e6  # each NumPy call has an overhead that only large chunks repay
PORTABLE_SLOWDOWN = 10  # the portable code's time over the kernels'
# What a problem holds outside the lanes' workspace: its data, state and answer.
HELD_BLOCKS, HELD_VECTORS, HELD_SCALARS = 12, 10, 50
COPIED_SHARE = 0.25  # constraints that are read in place are copied only for a remedy
THREADED_SECONDS = 4e-3  # a thread with less work than this does not repay its start
# Each chunk costs a few milliseconds under the interpreter lock, which favours long ones. But a
# progress bar moves only between chunks, and a time limit should leave some chunks finished.
SHORTEST_CHUNK_SECONDS, WATCHED_CHUNK_SECONDS, LONGEST_CHUNK_SECONDS = 0.05, 0.2, 6.0
THREADED_WORK = 2e7  # multiply-adds in an iteration, from which threads within one problem pay
LANE_BYTES = 1e9  # the most workspace that one thread's lanes may take


class Plan(NamedTuple):
    """How a batch will be solved."""

    backend: Backend
    chunk_size: int
    workers: int  # threads, which run a chunk each or help with one
    blas_threads: int = 1
    sparse: Structure | None = None  # the sparse structure, if the plan takes that route


def portable_name(name: str, options: Options) -> str:
    missing = name == "numpy" and options.kernels
    return f"{name} (portable, no kernels{': ' + NOT_BUILT if missing else ''})"


def _chunk_count(needed: float, seconds: float, workers: int) -> int:
    """Rounds the needed chunks up to a multiple of the workers, unless they would be too short."""
    levelled = min(workers * math.ceil(needed / workers), seconds / SHORTEST_CHUNK_SECONDS)
    return math.ceil(max(needed, levelled))


def _is_read_in_place(form: Form, structure: Structure) -> bool:
    """Whether the kernels take the caller's own constraint arrays, and not a chunk's copy."""
    arrays = [block.coefficients.array for block in form.blocks if not block.is_shared]
    return all(part.nonzeros is None for part in structure.parts) and all(
        isinstance(a, np.ndarray) and a.dtype.char in "dD" and a.flags.c_contiguous for a in arrays
    )


def plan_for_cpu(
    form: Form, structure: Structure, cost: Cost, options: Options
) -> tuple[Plan, float]:
    """Returns the plan, and the time that it should take by the cost model."""
    size, threads = form.batch or 1, options.threads or usable_cores()
    build = best_build() if options.kernels else None
    numbers = cost.all_numbers
    require_memory(8 * numbers, "solving this problem")
    workers = 1 if 8 * numbers > LANE_BYTES else min(threads, size)  # the largest go one at a time
    seconds, width = single_seconds(cost), 1
    each = max(1, threads // workers) if cost.dense_work > THREADED_WORK else 1
    if build is None or numbers > MOST_CELLS / 2:
        chunk = max(1, min(int(PORTABLE_CHUNK_BYTES / (8 * numbers)), math.ceil(size / workers)))
        backend = PortableBackend(
            np, portable_name("numpy", options) if build is None else "numpy (portable)", "cpu"
        )
        plan = Plan(backend, chunk, workers, each)
        return plan, PORTABLE_SLOWDOWN * TYPICAL_ITERATIONS * seconds * size / workers
    if 2 * 8 * numbers * build.lanes < LANE_BYTES:  # one group works, and one may wait
        together = lane_seconds(cost) * (build.lanes / FITTED_LANES) ** 0.5
        if together * math.ceil(size / build.lanes / threads) < seconds * math.ceil(size / workers):
            seconds, width = together, build.lanes
    backend = CpuKernels(build, 0 if width > 1 else each)
    copied = cost.constraint_numbers * (COPIED_SHARE if _is_read_in_place(form, structure) else 1)
    copied += ARROW_COPIES * sum(order * order for order, _ in structure.arrow_shapes)
    copied += COMPLETION_COPIES * structure.completed_entries
    held = 8 * (HELD_BLOCKS * cost.entries + HELD_VECTORS * structure.n + copied + HELD_SCALARS)
    groups = math.ceil(size / width)
    total = TYPICAL_ITERATIONS * seconds * groups
    workers = max(1, min(workers, groups, int(total / THREADED_SECONDS)))
    is_watched = options.progress or options.time_limit is not None
    longest = WATCHED_CHUNK_SECONDS if is_watched else LONGEST_CHUNK_SECONDS
    chunks = _chunk_count(max(size * held / CHUNK_BYTES, total / longest), total, workers)
    each_chunk = math.ceil(groups / chunks)
    plan = Plan(backend, each_chunk * width, workers)
    return plan, TYPICAL_ITERATIONS * seconds * math.ceil(groups / workers)
