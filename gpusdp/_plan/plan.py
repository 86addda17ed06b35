"""Chooses the backend for a batch, by the cost model. A new backend is named here."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import Any

import array_api_compat
import numpy as np

from gpusdp._backend.arrays import namespace_of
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
from .route import sparse_path

AUTO_GPU_SECONDS = 5.0  # the wall-clock time to start CUDA and, now and then, to compile
GPU_GAIN = 5.0  # a sparse path that gains more than this is preferred to any GPU
LEAST_GPU_SECONDS = 0.01  # no solve on a GPU is quicker, so below this CuPy is not even imported


def _gpu_layout(
    form: Form, structure: Structure, cost: Cost, options: Options, cupy: Any
) -> GpuLayout:
    device = device_number(cupy, form.gpu if options.device is None else options.device)
    with guarded(options.backend == "auto"):
        require_libraries(cupy, device)
        return GpuLayout(cupy, device, structure, cost, options)


def _on_gpu(layout: GpuLayout, form: Form, structure: Structure, options: Options) -> Plan:
    cpu, few = None, form._replace(batch=max(1, form.size // STRAGGLER_SHARE))
    with suppress(MemoryError):  # what only the GPU has room for stays there
        cpu = plan_for_cpu(few, structure, layout.cost, options)[0].backend
    with guarded(options.backend == "auto"):
        backend, chunk = layout.backend(form.size, cpu if isinstance(cpu, CpuKernels) else None)
    return Plan(backend, chunk, 1)


def _quicker_gpu(
    form: Form, structure: Structure, cost: Cost, options: Options, seconds: float
) -> GpuLayout | None:
    """Returns a layout if a GPU beats the CPU's `seconds`, for data that is on the host."""
    start = AUTO_GPU_SECONDS * form.size / max(form.size, options.source_size)
    to_gain = CLOCK_SHARE * seconds - start
    if to_gain < LEAST_GPU_SECONDS or not may_have_gpu():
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
    if options.device is not None or form.gpu is not None:
        return "cupy"
    for array, _ in form.arrays():
        if hasattr(array, "__array_namespace__") and not isinstance(array, np.ndarray):
            return namespace_of(array)
    return name


def _on_numpy(form: Form, structure: Structure, cost: Cost, options: Options) -> Plan:
    return plan_for_cpu(form, structure, cost, options)[0]


def _on_cupy(form: Form, structure: Structure, cost: Cost, options: Options) -> Plan:
    layout = _gpu_layout(form, structure, cost, options, require_cupy())
    return _on_gpu(layout, form, structure, options)


def _on_either(form: Form, structure: Structure, cost: Cost, options: Options) -> Plan:
    plan, seconds = plan_for_cpu(form, structure, cost, options)
    if quicker := _quicker_gpu(form, structure, cost, options, seconds):
        on_gpu = _on_gpu(quicker, form, structure, options)
        # Kernels that fail their self-test change the estimate.
        return on_gpu if quicker.seconds(form.size) < CLOCK_SHARE * seconds else plan
    return plan


# The function that plans a batch on the dense route, for each name of a backend.
PLANNERS = {"auto": _on_either, "numpy": _on_numpy, "cupy": _on_cupy}


def _dense_plan(form: Form, structure: Structure, cost: Cost, options: Options) -> Plan:
    name = _backend_name(form, options)
    if isinstance(name, str):
        return PLANNERS[name](form, structure, cost, options)
    return _on_namespace(name, form, cost, options)


def _sparse_plan(form: Form, structure: Structure, cost: Cost, options: Options) -> Plan | None:
    """Returns a plan on the sparse route if that wins. Only the CPU's kernels can take it."""
    name = _backend_name(form, options)
    may_use_cpu = name in ("auto", "numpy", "cupy")  # CuPy gets a warning, or gives way to the CPU
    if not (may_use_cpu and options.kernels and structure.route.sparse_systems):
        return None
    path = sparse_path(form, structure, cost) if best_build() else None
    if path is None:
        return None
    is_gpu_named = name == "cupy" and (options.backend != "auto" or options.device is not None)
    if path.gain < GPU_GAIN and name == "cupy":
        return None
    if is_gpu_named:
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
                return 0  # a process that is forked once CUDA has started cannot use it
            seconds = plan_for_cpu(whole, structure, cost, options)[1]
            layout = _quicker_gpu(whole, structure, cost, options, seconds)
            return layout.piece() if layout else 0
        if options.executor is not None:  # the workers' GPUs cannot be seen from here
            return typical_piece(structure, cost, options)
        return _gpu_layout(sample, structure, cost, options, require_cupy()).piece()
    return 0


def make_plan(form: Form, structure: Structure, options: Options) -> Plan:
    """Chooses the route, the backend, the chunks and the threads."""
    cost = estimate(structure, options.method._traits.expands_constraints)
    plan = _sparse_plan(form, structure, cost, options) or _dense_plan(
        form, structure, cost, options
    )
    return plan._replace(chunk_size=options.chunk_size or plan.chunk_size)
