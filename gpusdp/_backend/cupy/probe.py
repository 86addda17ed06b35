"""Checks whether CuPy works here, and says what is missing if it does not."""

import ctypes
import sys
from typing import Any

from gpusdp._backend.failure import BackendUnavailable, NoSuchDevice

from .pool import pools_of, working_on

INSTALL = 'from the project\'s folder, run pip install ".[cuda13]", or ".[cuda12]" for CUDA 12'
OLD_CARDS = "A GPU below compute capability 7.5, such as a V100, needs cuda12"
# CuPy raises these from a library that has loaded, so installing it again would not help.
DEVICE_FAULTS = ("CUDARuntimeError", "CUBLASError", "CUSOLVERError")
USABLE_SHARE = 0.8  # the share of free memory to use, as the libraries allocate outside CuPy's pool


def may_have_gpu() -> bool:
    """Looks for the NVIDIA driver without importing CuPy, which takes about a second."""
    if "cupy" in sys.modules:
        return True
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def require_cupy() -> Any:
    """Returns the cupy module, or raises `BackendUnavailable` if it cannot reach a GPU."""
    try:
        import cupy
    except ImportError as error:
        if error.name == "cupy":
            raise BackendUnavailable(f"CuPy is not installed: {INSTALL}") from None
        raise BackendUnavailable(
            f"CuPy cannot load the CUDA libraries ({error}): {INSTALL}"
        ) from None
    try:
        has_driver = cupy.cuda.runtime.driverGetVersion() > 0
        devices = cupy.cuda.runtime.getDeviceCount() if has_driver else 0
    except RuntimeError as error:
        raise BackendUnavailable(
            f"the NVIDIA driver offers no usable GPU ({error}): check nvidia-smi and "
            "CUDA_VISIBLE_DEVICES, and that the driver is new enough for CuPy's CUDA version"
        ) from None
    if not has_driver:
        raise BackendUnavailable(
            "CuPy is installed, but there is no NVIDIA driver: install one, then check nvidia-smi"
        )
    if not devices:
        raise BackendUnavailable("the NVIDIA driver sees no GPU: check CUDA_VISIBLE_DEVICES")
    return cupy


def require_libraries(cupy: Any, device: int) -> None:
    """Uses NVRTC, cuBLAS and cuSOLVER once each, since they load lazily."""
    uses = {
        "NVRTC or the CUDA headers": lambda: cupy.ones((2, 2, 2)) + 1,
        "cuBLAS": lambda: cupy.ones((2, 2, 2)) @ cupy.ones((2, 2, 2)),
        "cuSOLVER": lambda: cupy.linalg.cholesky(cupy.ones((2, 1, 1))),
    }
    for library, use in uses.items():
        try:
            with working_on(cupy, device):
                use()
        except MemoryError:
            raise
        except Exception as error:  # CuPy's CompileException has no narrower base class
            advice = f"{INSTALL}. {OLD_CARDS}" if library.startswith("NVRTC") else INSTALL
            if type(error).__name__ in DEVICE_FAULTS:
                advice = "the GPU may be busy, full or faulty, so check nvidia-smi"
            raise BackendUnavailable(f"CuPy cannot use {library} ({error}): {advice}") from None


def device_number(cupy: Any, wanted: int | None) -> int:
    """Checks the wanted device number and returns it. None means the current device."""
    device = cupy.cuda.Device().id if wanted is None else wanted
    if not 0 <= device < (count := cupy.cuda.runtime.getDeviceCount()):
        raise NoSuchDevice(f"device must be a number from 0 to {count - 1}, not {device}")
    return int(device)


def free_memory(cupy: Any, device: int) -> float:
    """Returns the bytes that a solve may use, within any limit on CuPy's default pool.

    The driver counts idle blocks as used. A solve can reuse ours, but not the caller's.
    """
    with cupy.cuda.Device(device):
        ours, callers = pools_of(cupy, device), cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] + ours.idle_bytes()
        if callers.get_limit():
            free = min(free, callers.get_limit() - callers.used_bytes() - ours.used_bytes())
    return float(USABLE_SHARE * free)
