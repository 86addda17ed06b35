"""Compiles CUDA source with NVRTC. CuPy caches the result on disk."""

from typing import Any

COMPILE_OPTIONS = ("--std=c++17",)


def compiled_kernel(cupy: Any, source: str) -> Any:
    """Returns the source's kernel `run_program`, for the current device."""
    return cupy.RawModule(code=source, options=COMPILE_OPTIONS).get_function("run_program")
