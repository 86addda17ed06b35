"""The backends on CuPy: the kernels, one problem per thread, and cuBLAS and cuSOLVER."""

import math
import threading
import warnings
from collections.abc import Hashable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ..arrays import is_cupy
from ..kernels.sources import cuda_source
from ..portable.backend import Backend
from ..tracing.program import Program
from ..trees import Array
from .cuda_probe import require_libraries
from .kernel_check import kernel_disagreement
from .lanes import LaneBackend

WARP = 32  # as in cuda_entry.cu
THREADS_PER_BLOCK = 64
LANE_ORDER = 32  # the largest block that one thread works on
LIBRARY_BATCH_LIMIT = 65535
COMPILE_OPTIONS = ("--std=c++17",)
USABLE_SHARE = 0.8  # of the free memory; the libraries allocate outside CuPy's pool

_kernels: dict[tuple[Any, int, bool], Any] = {}
_kernels_lock = threading.Lock()


class _OnDevice(Backend):
    """What the two CuPy backends share. Their `device` is a device number."""

    reads_are_free = False

    def upload(self, host: np.ndarray) -> Array:
        return self.xp.asarray(np.ascontiguousarray(host))

    def owns(self, array: Array) -> bool:
        return is_cupy(array) and array.device.id == self.device

    def activated(self) -> AbstractContextManager[Any]:
        return self.xp.cuda.Device(self.device)


class CudaLanes(_OnDevice, LaneBackend):
    """Many small problems: each call is one launch, whatever the size of the chunk."""

    def __init__(self, cupy: Any, device: int, kernel: Any, extended: bool = False) -> None:
        super().__init__(cupy, f"cupy with CUDA kernels, on device {device}", device)
        self.kernel, self.is_extended = kernel, extended

    def extended(self, size: int) -> "CudaLanes | None":
        return self.cached("extended", lambda: cuda_lanes(self.xp, self.device, extended=True))

    def launch(self, key: Hashable, program: Program, count: int, arrays: list[Array]) -> None:
        code, tables, constants = self.cached(key, lambda: [*map(self.upload, program[:3])])
        places = [(a.data.ptr, 0 if a.shape[0] == 1 else a.nbytes // 8 // count) for a in arrays]
        arguments = self.upload(np.array(places, np.int64))
        doubles = math.ceil(count / WARP) * WARP * program.cells * (1 + self.is_extended)
        workspace = self.xp.empty(doubles, dtype=np.float64)
        # CuPy checks neither the number nor the widths of these.
        sizes = np.int64(len(program.constants)), np.int64(program.cells), np.int64(count)
        values = code, tables, constants, sizes[0], workspace, sizes[1], arguments, sizes[2]
        self.kernel((math.ceil(count / THREADS_PER_BLOCK),), (THREADS_PER_BLOCK,), values)


def _operation(backend: Backend, name: str, *stacks: Array) -> Array:
    return getattr(backend, name)(*stacks)


class CudaLibraries(_OnDevice):
    """Large problems, operation by operation, avoiding the CuPy calls that loop over a batch.

    Stacks of small blocks still go to the kernels, one block to a thread.
    """

    def __init__(self, cupy: Any, device: int, lanes: CudaLanes | None) -> None:
        kernels = "with cuBLAS, cuSOLVER and CUDA kernels" if lanes else "(portable, no kernels)"
        super().__init__(cupy, f"cupy {kernels}, on device {device}", device)
        self.lanes = lanes

    def extended(self, size: int) -> CudaLanes | None:
        """The libraries have no double-double, so even a large problem gets one thread."""
        return None if self.lanes is None else self.lanes.extended(size)

    def _for_lanes(self, stack: Array) -> bool:
        many = math.prod(stack.shape[:-2]) >= 8
        return self.lanes is not None and many and 1 < stack.shape[-1] <= LANE_ORDER

    def _by_block(self, name: str, *stacks: Array) -> Array:
        assert self.lanes is not None
        xp, shape = self.xp, np.broadcast_shapes(*(stack.shape for stack in stacks))
        blocks = [xp.reshape(xp.broadcast_to(s, shape), (-1, 1, *shape[-2:])) for s in stacks]
        result = self.lanes.call(_operation, name, *blocks)
        return xp.reshape(result, shape[:-2] + result.shape[2:])

    def cholesky(self, matrices: Array) -> Array:
        if self._for_lanes(matrices):
            return self._by_block("cholesky", matrices)
        return super().cholesky(matrices)

    def invert_lower(self, lower: Array) -> Array:
        if self._for_lanes(lower):
            return self._by_block("invert_lower", lower)
        return super().invert_lower(lower)

    def relative_negativity(self, lower: Array, stack: Array, least: Array = None) -> Array:
        if not self._for_lanes(stack):
            return super().relative_negativity(lower, stack, least)
        found = self.largest(self._by_block("relative_negativity", lower, stack))
        return found if least is None else self.xp.maximum(found, least)

    def library(self, name: str, matrices: Array) -> Any:
        xp, stack = self.xp, matrices.shape[:-2]
        routine, flat = getattr(xp.linalg, name), xp.reshape(matrices, (-1, *matrices.shape[-2:]))
        if flat.shape[0] == 1:  # a stack of one would get the routine for many small matrices
            pieces = [routine(flat[0])]
        else:
            starts = range(0, flat.shape[0], LIBRARY_BATCH_LIMIT)
            pieces = [routine(flat[first : first + LIBRARY_BATCH_LIMIT]) for first in starts]

        def joined(*parts: Array) -> Array:
            whole = parts[0] if len(parts) == 1 else xp.concat(parts, axis=0)
            return xp.reshape(whole, stack + whole.shape[flat.shape[0] > 1 :])

        return tuple(map(joined, *pieces)) if name == "eigh" else joined(*pieces)

    def solve(self, matrices: Array, right_sides: Array) -> Array:
        """By the inverse, because CuPy's solve loops over the batch above order 256."""
        safe, mark = self._guarded(matrices, self._finite(matrices))
        inverse = self.library("inv", safe)
        solution = inverse @ right_sides
        solution = solution + inverse @ (right_sides - safe @ solution)
        defect = safe @ inverse - self.identity(safe)
        inverted = self.block_dot(defect, defect) < 0.99
        return solution * self.xp.where(inverted[..., None, None], mark, math.nan)


def cuda_lanes(cupy: Any, device: int, extended: bool = False) -> CudaLanes | None:
    """The kernels, compiled and checked once per device; None, with a warning, if they fail."""
    with _kernels_lock, cupy.cuda.Device(device):
        if (cupy, device, extended) not in _kernels:
            _kernels[cupy, device, extended] = _checked_kernel(cupy, device, extended)
        kernel = _kernels[cupy, device, extended]
    return None if kernel is None else CudaLanes(cupy, device, kernel, extended)


def _checked_kernel(cupy: Any, device: int, extended: bool) -> Any:
    try:
        module = cupy.RawModule(code=cuda_source(extended), options=COMPILE_OPTIONS)
        kernel = module.get_function("run_program")
        fault = kernel_disagreement(
            CudaLanes(cupy, device, kernel, extended), CudaLibraries(cupy, device, None)
        )
    except MemoryError:
        raise
    except Exception as error:  # CuPy's compile and launch errors share no narrower base
        fault = f"they did not compile or launch: {error}"
    if fault is None:
        return kernel
    instead = "Solves stay in double" if extended else "The portable CuPy code runs instead"
    warnings.warn(
        f"gpusdp's {'double-double ' * extended}CUDA kernels are off on device {device}, because "
        f"{fault}. {instead}. Please report this with the output of `gpusdp info --check`.",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


def usable_device(cupy: Any, wanted: int | None) -> int:
    """The device's number, once it is known to exist and to have its libraries."""
    device, count = (
        cupy.cuda.Device().id if wanted is None else wanted,
        cupy.cuda.runtime.getDeviceCount(),
    )
    if not 0 <= device < count:
        raise ValueError(f"device must be a number from 0 to {count - 1}, not {device}")
    with cupy.cuda.Device(device):
        require_libraries(cupy)
    return int(device)


def free_memory(cupy: Any, device: int) -> float:
    """Bytes that a solve may plan with. The driver counts the pool's idle blocks as used."""
    with cupy.cuda.Device(device):
        pool = cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        if pool.get_limit():
            free = min(free, pool.get_limit() - pool.used_bytes())
    return float(USABLE_SHARE * free)
