"""Chooses the backend for a batch, by the cost model. A new backend is named here."""

import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import Any

import array_api_compat
import numpy as np

from gpusdp._backend.arrays import is_on_gpu, namespace_of
from gpusdp._backend.cupy.probe import device_number, may_have_gpu, require_cupy, require_libraries
from gpusdp._backend.failure import BackendUnavailable, GpuFailure, guarded
from gpusdp._backend.kernels import best_build
from gpusdp._backend.numpy.backend import CpuKernels
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._options.checked import Options
from gpusdp._problem.form import Form
from gpusdp._problem.validation import usable_cores
from gpusdp._reductions.structure import Structure

from .cost import CLOCK_SHARE, Cost, estimate
from .cpu import PORTABLE_CHUNK_BYTES, Plan, plan_for_cpu, portable_name
from .gpu import STRAGGLER_SHARE, GpuLayout, typical_piece
from .gpu_choice import GpuChoice
from .gpu_cost import BUS_BYTES_PER_SECOND
from .route import sparse_path

AUTO_GPU_SECONDS = 5.0  # the wall-clock time to start CUDA, and to load and test the kernels
GPU_GAIN = 5.0  # a sparse path that gains more than this is preferred to any GPU
LEAST_GPU_SECONDS = 0.01  # no solve on a GPU is quicker, so below this no GPU is even examined
COPY_SECONDS = 2e-5  # the estimated cost of any copy between a GPU and the host
# While kernels compile, the CPU works in rounds of about this length, so the GPU starts soon after
# they are ready. If even its shortest round is longer than the limit, waiting is the better bet.
ROUND_SECONDS, LONGEST_ROUND_SECONDS = 0.5, 5.0


def _gpu_layout(
    form: Form, structure: Structure, cost: Cost, options: Options, cupy: Any
) -> GpuLayout:
    device = device_number(cupy, form.gpu if options.device is None else options.device)
    with guarded(options.backend == "auto"):
        require_libraries(cupy, device)
        return GpuLayout(cupy, device, structure, cost, options)


def _on_gpu(
    layout: GpuLayout, form: Form, structure: Structure, cost: Cost, options: Options
) -> GpuChoice:
    cpu, few = None, form._replace(batch=max(1, form.size // STRAGGLER_SHARE))
    with suppress(MemoryError):  # what only the GPU has room for stays there
        cpu = plan_for_cpu(few, structure, cost, options)[0].backend
    stragglers = cpu if isinstance(cpu, CpuKernels) else None
    return GpuChoice(layout, cost, form.size, options.chunk_size, stragglers)


def _copy_seconds(form: Form, options: Options) -> float:
    """Returns the time to download data that is on a GPU, and to upload the results."""
    arrays = [(array, ndim) for array, ndim in form.arrays() if is_on_gpu(array)]
    # The form may be a sample that stands for `size` problems.
    data = sum(a.nbytes * (form.size / a.shape[0] if a.ndim > ndim else 1) for a, ndim in arrays)
    results = 8 * form.size * (form.n + 2 * options.matrices * form.block_entries)
    return float(2 * len(arrays) * COPY_SECONDS + (data + results) / BUS_BYTES_PER_SECOND)


def _to_beat(form: Form, options: Options, seconds: float) -> float:
    """Returns the `GpuLayout.seconds` that ties with the CPU's `seconds` by the cost model."""
    if form.gpu is None:
        return CLOCK_SHARE * seconds
    # The CPU pays for the copies, and the GPU does not, although its estimate includes them.
    return CLOCK_SHARE * seconds + 2 * _copy_seconds(form, options)


def _quicker_gpu(
    form: Form, structure: Structure, cost: Cost, options: Options, seconds: float
) -> GpuLayout | None:
    """Returns a layout if a GPU beats the CPU's `seconds`."""
    to_beat = _to_beat(form, options, seconds)
    if form.gpu is None:  # otherwise CUDA has started already
        to_beat -= AUTO_GPU_SECONDS * form.size / max(form.size, options.source_size)
    if to_beat < LEAST_GPU_SECONDS or not may_have_gpu():
        return None
    try:
        cupy = require_cupy()
    except BackendUnavailable:
        return None
    layout = _gpu_layout(form, structure, cost, options, cupy)
    return layout if layout.seconds(form.size) < to_beat else None


def _has_precision(plan: Plan, options: Options) -> bool:
    """A CPU without its kernels lacks double-double, which a GPU beside it may have."""
    return options.first_precision in plan.backend.precisions


def _stand_in(
    form: Form, structure: Structure, cost: Cost, options: Options, whole: Plan, seconds: float
) -> Plan | None:
    """Returns the CPU's plan for a short round, given its plan and time for the whole batch."""
    size = max(whole.workers, int(form.size * ROUND_SECONDS / (CLOCK_SHARE * seconds)))
    plan, seconds = plan_for_cpu(
        form._replace(batch=min(size, form.size)), structure, cost, options
    )
    if CLOCK_SHARE * seconds > LONGEST_ROUND_SECONDS or not _has_precision(plan, options):
        return None
    return plan._replace(chunk_size=min(plan.chunk_size, options.chunk_size or plan.chunk_size))


def _on_namespace(xp: Any, form: Form, cost: Cost, options: Options) -> Plan:
    sample = (
        xp.asarray([0.0]) if options.device is None else xp.asarray([0.0], device=options.device)
    )
    xp = namespace_of(sample)
    if xp.asarray(np.zeros(1)).dtype != xp.float64:
        raise BackendUnavailable(f"{xp.__name__} is not computing in float64, which gpusdp needs")
    if options.device is None and form.like is not None and namespace_of(form.like) is xp:
        sample = form.like
    backend = PortableBackend(
        xp, portable_name(xp.__name__, options), array_api_compat.device(sample)
    )
    chunk = max(1, int(PORTABLE_CHUNK_BYTES / (8 * cost.all_numbers)))
    return Plan(backend, chunk, 1, options.threads or usable_cores())


def _backend_name(form: Form, options: Options) -> Any:
    """Returns "numpy", "cupy", "auto" if either may serve, or another array namespace."""
    name = getattr(options.backend, "__name__", options.backend).removeprefix("array_api_compat.")
    if name != "auto":
        return name if name in PLANNERS else options.backend
    if options.device is not None:
        return "cupy"
    if form.gpu is not None:
        return name
    for array, _ in form.arrays():
        if hasattr(array, "__array_namespace__") and not isinstance(array, np.ndarray):
            return namespace_of(array)
    return name


def _on_numpy(form: Form, structure: Structure, cost: Cost, options: Options) -> Plan:
    return plan_for_cpu(form, structure, cost, options)[0]


def _on_cupy(form: Form, structure: Structure, cost: Cost, options: Options) -> GpuChoice:
    layout = _gpu_layout(form, structure, cost, options, require_cupy())
    return _on_gpu(layout, form, structure, cost, options)


def _on_either(form: Form, structure: Structure, cost: Cost, options: Options) -> Plan | GpuChoice:
    try:
        plan, seconds = plan_for_cpu(form, structure, cost, options)
    except MemoryError:
        if form.gpu is None:
            raise
        return _on_cupy(form, structure, cost, options)
    if form.gpu is not None and not _has_precision(plan, options):
        return _on_cupy(form, structure, cost, options)
    if not (layout := _quicker_gpu(form, structure, cost, options, seconds)):
        return plan
    return _on_gpu(layout, form, structure, cost, options)._replace(
        stand_in=_stand_in(form, structure, cost, options, plan, seconds),
        rival=_with_callers_chunks(plan, options),
        to_beat=_to_beat(form, options, seconds),
    )


def _with_callers_chunks(plan: Plan, options: Options) -> Plan:
    return plan._replace(chunk_size=options.chunk_size or plan.chunk_size)


# The function that plans a batch on the dense route, for each name of a backend.
PLANNERS: dict[str, Callable[..., Plan | GpuChoice]] = {
    "auto": _on_either,
    "numpy": _on_numpy,
    "cupy": _on_cupy,
}


def _dense_plan(form: Form, structure: Structure, cost: Cost, options: Options) -> Plan | GpuChoice:
    name = _backend_name(form, options)
    if isinstance(name, str):
        return PLANNERS[name](form, structure, cost, options)
    return _on_namespace(name, form, cost, options)


def _sparse_plan(form: Form, structure: Structure, cost: Cost, options: Options) -> Plan | None:
    """Returns a plan on the sparse route if that wins. Only the CPU's kernels can take it."""
    name = _backend_name(form, options)
    may_use_cpu = name in ("auto", "numpy", "cupy")  # CuPy gets a warning
    if not (may_use_cpu and options.kernels and structure.route.sparse_systems):
        return None
    path = sparse_path(form, structure, cost) if best_build() else None
    if path is None:
        return None
    if path.gain < GPU_GAIN and name == "cupy":
        return None
    if name == "cupy":
        warnings.warn(
            f"this problem is better solved sparsely, with about 1/{path.gain:.0f} of the work; "
            "only the CPU does that, under backend='numpy' or 'auto'",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    plan, seconds = plan_for_cpu(form, path.structure, estimate(path.structure, False), options)
    if (
        path.gain < GPU_GAIN
        and name == "auto"
        and _quicker_gpu(form, structure, cost, options, seconds)
    ):
        return None
    return plan._replace(sparse=path.structure) if plan.backend.factors_sparsely else None


def gpu_piece(sample: Form, structure: Structure, size: int, options: Options) -> int:
    """Returns how many problems like the sample a GPU wants at once, or 0 if none will be used."""
    name, whole = _backend_name(sample, options), sample._replace(batch=size)
    if name not in ("auto", "cupy"):
        return 0
    with suppress(GpuFailure, MemoryError):  # each task will meet the same error, and report it
        cost = estimate(structure, options.method._traits.expands_constraints)
        if name == "auto":
            if isinstance(options.executor, ProcessPoolExecutor):
                return 0  # the pool may fork, and a child cannot use its parent's CUDA
            seconds = plan_for_cpu(whole, structure, cost, options)[1]
            layout = _quicker_gpu(whole, structure, cost, options, seconds)
            return layout.piece() if layout else 0
        if options.executor is not None:  # the workers' GPUs cannot be seen from here
            return typical_piece(structure, cost, options)
        return _gpu_layout(sample, structure, cost, options, require_cupy()).piece()
    return 0


def make_plan(form: Form, structure: Structure, options: Options) -> Plan | GpuChoice:
    """Chooses the route, the backend, the chunks and the threads."""
    cost = estimate(structure, options.method._traits.expands_constraints)
    plan = _sparse_plan(form, structure, cost, options) or _dense_plan(
        form, structure, cost, options
    )
    return _with_callers_chunks(plan, options) if isinstance(plan, Plan) else plan
