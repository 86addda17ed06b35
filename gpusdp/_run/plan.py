"""Chooses the backend, the chunk size and the threads for a batch, from a model of its cost."""

import importlib.util
import math
import sys
from contextlib import suppress
from typing import Any, NamedTuple

import array_api_compat
import numpy as np

from .._engine.arrays import namespace_of
from .._engine.kernels import NOT_BUILT, best_build
from .._engine.launchers.cpu import CpuKernels
from .._engine.launchers.cuda_probe import (
    BackendUnavailable,
    device_number,
    require_cupy,
    require_libraries,
)
from .._engine.memory import require_memory
from .._engine.portable.backend import Backend
from .._engine.tracing.linker import MOST_CELLS
from .._problem.form import Form
from .._problem.validation import usable_cores
from .._reductions.structure import Structure
from .cost import (
    CLOCK_SHARE,
    FITTED_LANES,
    TYPICAL_ITERATIONS,
    Cost,
    estimate,
    lane_seconds,
    single_seconds,
)
from .fallback import GpuFailure, guarded
from .gpu_plan import STRAGGLER_SHARE, GpuLayout, typical_piece
from .options import Options

CHUNK_BYTES = 256e6  # of arrays for one thread's chunk, half of which are seldom written
PORTABLE_CHUNK_BYTES = 192e6  # each operation there has a cost that only size repays
PORTABLE_SLOWDOWN = 10  # over the kernels
# What a problem holds outside the lanes' workspace: its data, state and answer.
HELD_BLOCKS, HELD_VECTORS, HELD_SCALARS = 12, 10, 50
COPIED_SHARE = 0.25  # of constraints that are read in place: those of problems that are tried again
THREADED_SECONDS = 4e-3  # of work for each thread; less does not repay starting it
# A chunk costs a few milliseconds under the interpreter lock. But progress shows only between two,
# and a time limit should leave some of them finished. These are in the cost model's seconds.
SHORTEST_CHUNK_SECONDS, WATCHED_CHUNK_SECONDS, LONGEST_CHUNK_SECONDS = 0.05, 0.2, 6.0
BURST_SECONDS = 12.0  # an interrupt waits this long
LONGEST_BURST = 300  # the kernels regroup by themselves, so this only keeps an interrupt near
THREADED_WORK = 5e7  # multiply-adds in an iteration, from which BLAS threads pay
LANE_BYTES = 1e9  # the most workspace that one thread's lanes may take
AUTO_GPU_SECONDS = 5.0  # by the clock, for starting CUDA and, now and then, compiling
LEAST_GPU_SECONDS = 0.01  # no solve there takes less, so asking what it offers would be wasted


class Plan(NamedTuple):
    backend: Backend
    chunk_size: int
    workers: int  # threads, which run a chunk each or help with one
    blas: tuple[int, str]  # threads, and the library whose BLAS gets them


def _portable_name(name: str, options: Options) -> str:
    missing = name == "numpy" and options.kernels
    return f"{name} (portable, no kernels{': ' + NOT_BUILT if missing else ''})"


def _chunk_count(needed: float, seconds: float, workers: int) -> int:
    """As few as are needed, but as many for each worker, if Python's time would not show then."""
    levelled = min(workers * math.ceil(needed / workers), seconds / SHORTEST_CHUNK_SECONDS)
    return math.ceil(max(needed, levelled))


def _is_read_in_place(form: Form, structure: Structure) -> bool:
    """Whether the kernels take the caller's own constraint arrays, and not a chunk's copy."""
    arrays = [block.coefficients for block in form.blocks if not block.is_shared]
    return all(part.nonzeros is None for part in structure.parts) and all(
        isinstance(a, np.ndarray) and a.dtype.char in "dD" and a.flags.c_contiguous for a in arrays
    )


def on_host(form: Form, structure: Structure, cost: Cost, options: Options) -> tuple[Plan, float]:
    """The plan, and the seconds that it should take."""
    size, threads = form.batch or 1, options.threads or usable_cores()
    build = best_build() if options.kernels else None
    numbers = cost.all_numbers
    require_memory(8 * numbers, "solving this problem")
    workers = 1 if 8 * numbers > LANE_BYTES else min(threads, size)  # the largest go one at a time
    seconds, width = single_seconds(cost), 1
    each = max(1, threads // workers) if cost.dense_work > THREADED_WORK else 1
    if build is None or numbers > MOST_CELLS / 2:
        chunk = max(1, min(int(PORTABLE_CHUNK_BYTES / (8 * numbers)), math.ceil(size / workers)))
        backend = Backend(
            np, _portable_name("numpy", options) if build is None else "numpy (portable)", "cpu"
        )
        plan = Plan(backend, chunk, workers, (each, "numpy"))
        return plan, PORTABLE_SLOWDOWN * TYPICAL_ITERATIONS * seconds * size / workers
    if 2 * 8 * numbers * build.lanes < LANE_BYTES:  # one group works, and one may wait
        together = lane_seconds(cost) * (build.lanes / FITTED_LANES) ** 0.5
        if together * math.ceil(size / build.lanes / threads) < seconds * math.ceil(size / workers):
            seconds, width = together, build.lanes
    backend = CpuKernels(build, 0 if width > 1 else each)
    copied = cost.constraint_numbers * (COPIED_SHARE if _is_read_in_place(form, structure) else 1)
    held = 8 * (HELD_BLOCKS * cost.entries + HELD_VECTORS * structure.n + copied + HELD_SCALARS)
    groups = math.ceil(size / width)
    total = TYPICAL_ITERATIONS * seconds * groups
    workers = max(1, min(workers, groups, int(total / THREADED_SECONDS)))
    is_watched = options.progress or options.time_limit is not None
    longest = WATCHED_CHUNK_SECONDS if is_watched else LONGEST_CHUNK_SECONDS
    chunks = _chunk_count(max(size * held / CHUNK_BYTES, total / longest), total, workers)
    each_chunk = math.ceil(groups / chunks)
    backend.burst = max(2, min(LONGEST_BURST, int(BURST_SECONDS / (seconds * each_chunk))))
    plan = Plan(backend, each_chunk * width, workers, (each, "scipy"))
    return plan, TYPICAL_ITERATIONS * seconds * math.ceil(groups / workers)


def _gpu_layout(
    form: Form, structure: Structure, cost: Cost, options: Options, cupy: Any
) -> GpuLayout:
    device = device_number(cupy, form.gpu if options.device is None else options.device)
    with guarded(options.backend == "auto"):
        require_libraries(cupy, device)
        return GpuLayout(cupy, device, structure, cost, options)


def _on_gpu(layout: GpuLayout, form: Form, structure: Structure, options: Options) -> Plan:
    cpu = None
    if options.kernels and best_build() is not None:
        few = form._replace(batch=max(1, form.size // STRAGGLER_SHARE))
        with suppress(MemoryError):  # what only the GPU has room for stays there
            cpu = on_host(few, structure, layout.cost, options)[0].backend
    with guarded(options.backend == "auto"):
        backend, chunk = layout.backend(form.size, cpu if isinstance(cpu, CpuKernels) else None)
    return Plan(backend, chunk, 1, (1, "numpy"))


def _quicker_gpu(
    form: Form, structure: Structure, cost: Cost, options: Options, seconds: float
) -> GpuLayout | None:
    """For data on the host, which the CPU would solve in so many of the cost model's seconds."""
    start = AUTO_GPU_SECONDS * form.size / max(form.size, options.source_size)
    to_gain = CLOCK_SHARE * seconds - start
    if to_gain < LEAST_GPU_SECONDS or not (
        sys.modules.get("cupy") or importlib.util.find_spec("cupy")
    ):
        return None
    try:
        cupy = require_cupy()
    except BackendUnavailable:
        return None
    layout = _gpu_layout(form, structure, cost, options, cupy)
    return layout if layout.seconds(form.size) < to_gain else None


def _on_namespace(xp: Any, form: Form, cost: Cost, options: Options) -> Plan:
    sample = (
        xp.asarray([0.0]) if options.device is None else xp.asarray([0.0], device=options.device)
    )
    xp = namespace_of(sample)
    if xp.asarray(np.zeros(1)).dtype != xp.float64:
        raise BackendUnavailable(f"{xp.__name__} is not computing in float64, which gpusdp needs")
    if options.device is None and form.like is not None and namespace_of(form.like) is xp:
        sample = form.like
    backend = Backend(xp, _portable_name(xp.__name__, options), array_api_compat.device(sample))
    chunk = max(1, int(PORTABLE_CHUNK_BYTES / (8 * cost.all_numbers)))
    return Plan(backend, chunk, 1, (options.threads or usable_cores(), "numpy"))


def _backend_name(form: Form, options: Options) -> Any:
    """ "numpy", "cupy", "auto" if either may serve, or another namespace."""
    name = getattr(options.backend, "__name__", options.backend).removeprefix("array_api_compat.")
    if name != "auto":
        return name if name in ("numpy", "cupy") else options.backend
    if options.device is not None or form.gpu is not None:
        return "cupy"
    for array, _ in form.arrays():
        if hasattr(array, "__array_namespace__") and not isinstance(array, np.ndarray):
            return namespace_of(array)
    return name


def _choose(form: Form, structure: Structure, cost: Cost, options: Options) -> Plan:
    name = _backend_name(form, options)
    if not isinstance(name, str):
        return _on_namespace(name, form, cost, options)
    if name == "cupy":
        layout = _gpu_layout(form, structure, cost, options, require_cupy())
        return _on_gpu(layout, form, structure, options)
    plan, seconds = on_host(form, structure, cost, options)
    if name == "auto" and (quicker := _quicker_gpu(form, structure, cost, options, seconds)):
        on_gpu = _on_gpu(quicker, form, structure, options)
        # Kernels that fail their check change the estimate.
        return on_gpu if quicker.seconds(form.size) < CLOCK_SHARE * seconds else plan
    return plan


def gpu_piece(sample: Form, size: int, options: Options) -> int:
    """How many problems like this one a GPU wants at once; 0 if so many of them get no GPU."""
    name, whole = _backend_name(sample, options), sample._replace(batch=size)
    if name not in ("auto", "cupy"):
        return 0
    with suppress(GpuFailure, MemoryError):  # each piece will meet that, and say so
        with guarded(options.backend == "auto" and sample.gpu is not None):
            structure = Structure(sample)
        cost = estimate(structure, options.method._expands_constraints())
        if name == "auto":
            seconds = on_host(whole, structure, cost, options)[1]
            layout = _quicker_gpu(whole, structure, cost, options, seconds)
            return layout.piece() if layout else 0
        if options.executor is not None:  # the workers' GPUs cannot be seen from here
            return typical_piece(structure, cost, options)
        return _gpu_layout(sample, structure, cost, options, require_cupy()).piece()
    return 0


def make_plan(form: Form, structure: Structure, options: Options) -> Plan:
    cost = estimate(structure, options.method._expands_constraints())
    plan = _choose(form, structure, cost, options)
    return plan._replace(chunk_size=options.chunk_size or plan.chunk_size)
