"""Reports this machine's versions and hardware, and which backends work on it."""

import importlib.metadata
import os
import platform
import sys
from pathlib import Path
from typing import Any, NamedTuple

from gpusdp._backend.cupy import backend as cuda
from gpusdp._backend.cupy.probe import device_number, require_cupy, require_libraries
from gpusdp._backend.failure import BackendUnavailable
from gpusdp._backend.kernels import NOT_BUILT, best_build, builds
from gpusdp._backend.memory import host_memory, readable
from gpusdp._problem.validation import usable_cores


class Configuration(NamedTuple):
    """A backend with or without its kernels, and whether it can run here."""

    backend: Any
    kernels: bool
    detail: str  # the hardware that it runs on, or the reason why it is unavailable
    available: bool = True

    @property
    def label(self) -> str:
        name = getattr(self.backend, "__name__", self.backend)
        return f"{name}, {'kernels' if self.kernels else 'portable'}"


def _processor() -> str:
    if os.path.exists("/proc/cpuinfo"):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def environment() -> dict[str, Any]:
    """Returns the versions and hardware that a timing should be reported with."""
    versions = {"python": platform.python_version()}
    for package in ("gpusdp", "numpy", "scipy", "array-api-compat"):
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            versions[package] = getattr(sys.modules.get(package), "__version__", "unknown")
    hardware = {
        "processor": _processor(),
        "cores": usable_cores(),
        "memory": readable(host_memory()),
    }
    try:
        cupy = require_cupy()
    except BackendUnavailable:
        pass
    else:
        runtime = cupy.cuda.runtime
        versions |= {"cupy": cupy.__version__, "cuda driver": str(runtime.driverGetVersion())}
        names = [
            runtime.getDeviceProperties(d)["name"].decode() for d in range(runtime.getDeviceCount())
        ]
        hardware["gpus"] = ", ".join(names)
    return {**versions, "system": f"{platform.system()} {platform.machine()}", **hardware}


def configurations(backend: Any, device: Any = None) -> list[Configuration]:
    """Returns a backend's configurations: with its kernels, if it can have any, and without."""
    if backend == "numpy":
        build = best_build()
        others = ", ".join(other.name for other in builds() if other is not build)
        detail = NOT_BUILT if build is None else f"{build.name}, {build.lanes} problems per vector"
        detail += f" (also built: {others})" if others else ""
        return [
            Configuration(backend, True, detail, build is not None),
            Configuration(backend, False, "CPU"),
        ]
    if backend != "cupy":
        return [Configuration(backend, False, "array-API namespace")]
    try:
        cupy = require_cupy()
        device = device_number(cupy, device)
        require_libraries(cupy, device)
    except BackendUnavailable as error:
        return [Configuration(backend, kernels, str(error), False) for kernels in (True, False)]
    works = cuda.cuda_teams(cupy, device) is not None
    detail = f"device {device}" if works else "they failed their check on this device"
    return [
        Configuration(backend, True, detail, works),
        Configuration(backend, False, f"device {device}"),
    ]
