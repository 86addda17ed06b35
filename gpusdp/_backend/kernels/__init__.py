"""The C++ kernels, and the choice among their builds for this processor."""

import importlib
import os
import platform
import warnings
from functools import cache
from typing import Any, NamedTuple

from gpusdp._backend.threads.forks import no_fork

from .sources import definitions


class Build(NamedTuple):
    """One instruction set's extension module."""

    name: str
    lanes: int
    module: Any


NOT_BUILT = "they were not compiled; install GCC or Clang, then reinstall gpusdp"


def _load(name: str) -> Any:
    """Imports a build. Returns None if it is missing, or was built for other instructions."""
    try:
        with no_fork:
            module = importlib.import_module(f"{__name__}._{name}")
    except ImportError:
        return None
    if hasattr(module, "instructions") and module.instructions() == definitions():
        return module
    warnings.warn(
        f"gpusdp's {name} kernels were built from another version's instructions, and are off. "
        "Reinstall gpusdp to build them again.",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


@cache
def builds() -> tuple[Build, ...]:
    """Returns the builds that are installed and that this processor can run, best first."""
    baseline = _load("baseline")
    if baseline is None:
        return ()
    machine = platform.machine().lower()
    plain = {"x86_64": "sse2", "aarch64": "neon", "arm64": "neon"}.get(machine, "generic")
    modules = {name: _load(name) for name in baseline.wider_builds()} | {plain: baseline}
    return tuple(Build(name, m.lane_count(), m) for name, m in modules.items() if m is not None)


def best_build() -> Build | None:
    """Returns the widest build, or the one that GPUSDP_KERNELS names."""
    wanted, available = os.environ.get("GPUSDP_KERNELS"), builds()
    for build in available:
        if not wanted or build.name == wanted:
            return build
    if wanted:
        names = ", ".join(build.name for build in available) or "none"
        raise ValueError(f"GPUSDP_KERNELS={wanted} is not among the builds that run here: {names}")
    return None
