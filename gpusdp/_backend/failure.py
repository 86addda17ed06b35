"""Turns an error on a GPU into one that the CPU can recover from."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from gpusdp._backend.cupy.probe import NoSuchDevice


class GpuFailure(Exception):
    """An internal signal that work on a GPU failed. Its `__cause__` is the original error."""


@contextmanager
def _catching() -> Iterator[None]:
    try:
        yield
    except (GpuFailure, NoSuchDevice):
        raise
    except Exception as error:
        # CuPy's errors have no narrower base class. A bug of ours will recur on the CPU.
        raise GpuFailure from error


def guarded(is_optional: bool) -> AbstractContextManager[None]:
    """Returns a context for GPU work. If the GPU is optional, errors become `GpuFailure`."""
    return _catching() if is_optional else nullcontext()
