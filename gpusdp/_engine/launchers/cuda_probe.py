"""Whether CuPy works here, and if not, what is missing."""

from typing import Any

INSTALL = 'from the project\'s folder, run pip install ".[cuda13]", or ".[cuda12]" for CUDA 12'


class BackendUnavailable(RuntimeError):
    """A backend that was asked for by name cannot run on this machine."""


def require_cupy() -> Any:
    """The cupy module, once a driver, a device and the CUDA libraries have all answered."""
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


def require_libraries(cupy: Any) -> None:
    """Uses NVRTC, cuBLAS and cuSOLVER once each on the current device, since they load lazily."""
    uses = {
        "NVRTC or the CUDA headers": lambda: cupy.ones((2, 2, 2)) + 1,
        "cuBLAS": lambda: cupy.ones((2, 2, 2)) @ cupy.ones((2, 2, 2)),
        "cuSOLVER": lambda: cupy.linalg.cholesky(cupy.ones((2, 1, 1))),
    }
    for library, use in uses.items():
        try:
            use()
        except (ImportError, RuntimeError, OSError) as error:
            raise BackendUnavailable(f"CuPy cannot use {library} ({error}): {INSTALL}") from None
