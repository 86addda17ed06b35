"""The two CuPy backends: CUDA kernels with one problem per thread, and cuBLAS and cuSOLVER."""

import math
import sys
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.compiler.backend import LaneBackend
from gpusdp._backend.compiler.program import Program
from gpusdp._backend.compiler.self_test import kernel_disagreement
from gpusdp._backend.interface import Backend
from gpusdp._backend.kernels.sources import cuda_setting, cuda_source
from gpusdp._backend.precision import DOUBLE, PRECISIONS, Precision
from gpusdp._backend.threads.forks import ModuleLock
from gpusdp._backend.trees import Array, Tree, flatten, map_arrays

from .compiling import compiled_kernel
from .device import DeviceBackend
from .library_calls import LibraryCalls

LANE_ORDER = 32  # the largest block order for one thread

_kernels: dict[tuple[Any, int, Precision], Any] = {}
_kernels_lock = ModuleLock()


class LaunchLimits(NamedTuple):
    """The limits on kernel launches in one precision."""

    burst: int = LaneBackend.burst
    max_problems: int = sys.maxsize  # the most problems in one launch
    cpu_up_to: int = 0  # a call on at most this many problems is faster on the CPU


class Schedule(NamedTuple):
    """What the planner has decided for a device."""

    double: LaunchLimits = LaunchLimits()
    extended: LaunchLimits = LaunchLimits()
    cpu: Backend | None = (
        None  # runs calls on at most `LaunchLimits.cpu_up_to` problems; None keeps them here
    )
    # Says whether one thread per block beats the libraries, given the blocks' number and order.
    suits_threads: Callable[[int, int], bool] | None = None


class OnDevice(DeviceBackend):
    """The base of the CuPy backends. Their `device` is a device number."""

    precisions = PRECISIONS

    def __init__(
        self, cupy: Any, name: str, device: int, schedule: Schedule, precision: Precision = DOUBLE
    ) -> None:
        super().__init__(cupy, f"cupy {name}, on device {device}", device)
        self.schedule, self.precision = schedule, precision
        self.limits = schedule.double if precision == DOUBLE else schedule.extended

    def call(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        """Sends small calls to the CPU: a GPU takes as long for a few problems as for thousands."""
        cpu, arrays = self.schedule.cpu, list[Array]()
        flatten(arguments, arrays)
        size = max(array.shape[0] for array in arrays)
        if cpu is None or size > self.limits.cpu_up_to:
            return super().call(function, *arguments)
        cpu = cpu.with_precision(self.precision, size) or cpu
        return map_arrays(self.upload, cpu.call(function, *map_arrays(self.download, arguments)))

    def with_precision(self, precision: Precision, size: int) -> Backend | None:
        """Uses one thread per problem of any size, since the libraries have no double-double."""
        if precision == self.precision:
            return self
        cupy, device, schedule = self.xp, self.device, self.schedule
        if schedule.cpu is not None and size <= schedule.extended.cpu_up_to:  # nothing to compile
            schedule = schedule._replace(extended=LaunchLimits(cpu_up_to=sys.maxsize))
            return CudaLanes(cupy, device, None, schedule, precision)
        if not schedule.extended.burst:
            return None
        return self.cached(precision, lambda: cuda_lanes(cupy, device, schedule, precision))


class CudaLanes(OnDevice, LaneBackend):
    """The backend for many small problems: one per thread, within the `LaunchLimits`."""

    def __init__(
        self, cupy: Any, device: int, kernel: Any, schedule: Schedule, precision: Precision = DOUBLE
    ) -> None:
        super().__init__(cupy, "with CUDA kernels", device, schedule, precision)
        self.kernel, self.burst = kernel, self.limits.burst
        self.hot_cells = cuda_setting("HOT_BYTES") // precision.size

    def launch(self, key: Hashable, program: Program, count: int, arrays: list[Array]) -> None:
        code, tables, constants = self.cached(key, lambda: [*map(self.upload, program[:3])])
        warp, block = cuda_setting("WARP"), cuda_setting("THREADS_PER_BLOCK")
        max_problems = min(count, self.limits.max_problems)
        doubles = math.ceil(max_problems / warp) * warp * program.cells * self.precision.size // 8
        workspace = self.xp.empty(doubles, dtype=np.float64)
        steps = [0 if a.shape[0] == 1 else a.nbytes // 8 // count for a in arrays]
        for first in range(0, count, max_problems):
            places = [(a.data.ptr + 8 * first * s, s) for a, s in zip(arrays, steps, strict=True)]
            arguments, size = (
                self.upload(np.array(places, np.int64)),
                min(max_problems, count - first),
            )
            # CuPy checks neither the number nor the types of a kernel's arguments.
            sizes = np.int64(len(program.constants)), np.int64(program.cells), np.int64(size)
            values = code, tables, constants, sizes[0], workspace, sizes[1], arguments, sizes[2]
            self.kernel((math.ceil(size / block),), (block,), values)


class CudaLibraries(OnDevice, LibraryCalls):
    """The backend for large problems, which calls the libraries operation by operation.

    With `suits_threads`, stacks of small blocks still go to the kernels, one block per thread.
    """

    def __init__(self, cupy: Any, device: int, schedule: Schedule) -> None:
        has_kernels = schedule.suits_threads is not None
        name = "with cuBLAS, cuSOLVER and CUDA kernels" if has_kernels else "(portable, no kernels)"
        super().__init__(cupy, name, device, schedule)

    def with_precision(self, precision: Precision, size: int) -> Backend | None:
        is_possible = precision == self.precision or self.schedule.suits_threads
        return super().with_precision(precision, size) if is_possible else None

    def kernels_for(self, count: int, order: int) -> Backend | None:
        if self.schedule.suits_threads is None:
            return None
        return self.cached("lanes", lambda: cuda_lanes(self.xp, self.device))

    def suits_kernels(self, count: int, order: int) -> bool:
        suits = self.schedule.suits_threads
        return suits is not None and 1 < order <= LANE_ORDER and suits(count, order)


def cuda_lanes(
    cupy: Any, device: int, schedule: Schedule | None = None, precision: Precision = DOUBLE
) -> CudaLanes | None:
    """Returns a backend on the kernels, or None if they failed their one test on this device."""
    with _kernels_lock, cupy.cuda.Device(device):
        if (cupy, device, precision) not in _kernels:
            _kernels[cupy, device, precision] = _checked_kernel(cupy, device, precision)
        kernel = _kernels[cupy, device, precision]
    if kernel is None:
        return None
    return CudaLanes(cupy, device, kernel, schedule or Schedule(), precision)


def _checked_kernel(cupy: Any, device: int, precision: Precision) -> Any:
    """Compiles and tests the kernels. If that fails, warns and returns None."""
    try:
        kernel = compiled_kernel(cupy, cuda_source(precision))
        fault = kernel_disagreement(
            CudaLanes(cupy, device, kernel, Schedule(), precision),
            CudaLibraries(cupy, device, Schedule()),
        )
    except MemoryError:
        raise
    except Exception as error:  # CuPy's compile and launch errors have no narrower base class
        fault = f"they did not compile or launch: {error}"
    if fault is None:
        return kernel
    which = "" if precision == DOUBLE else f"{precision.name} "
    instead = "Solves stay in double" if which else "Solves go on without them"
    warnings.warn(
        f"gpusdp's {which}CUDA kernels are off on device {device}, because "
        f"{fault}. {instead}. Please report this with the output of `gpusdp info --check`.",
        RuntimeWarning,
        stacklevel=2,
    )
    return None
