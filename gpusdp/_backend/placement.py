"""Chooses a backend without kernels, to work on arrays where they already are."""

import numpy as np

from gpusdp._backend.cupy.backend import CudaLibraries, Schedule
from gpusdp._backend.portable.backend import PortableBackend

from .arrays import is_cupy, namespace_of
from .interface import Backend
from .trees import Array


def backend_for(*arrays: Array) -> Backend:
    """Returns a backend on the GPU of the first array that is on one, or else on the host."""
    for array in filter(is_cupy, arrays):
        return CudaLibraries(namespace_of(array), array.device.id, Schedule())
    return PortableBackend(np, "numpy", "cpu")
