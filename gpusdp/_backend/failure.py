"""Turns an error on a GPU into one that the CPU can recover from."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from gpusdp._backend.cupy.probe import NoSuchDevice


class GpuFailure(Exception):
    """Its cause is what went wrong. It never reaches the caller."""


@contextmanager
def _catching() -> Iterator[None]:
    try:
        yield
    except (GpuFailure, NoSuchDevice):
        raise
    except Exception as error:  # CuPy's share no narrower base, and one of ours will come again
        raise GpuFailure from error


def guarded(is_optional: bool) -> AbstractContextManager[None]:
    """For work on a GPU. If that GPU is optional, any error becomes a `GpuFailure`."""
    return _catching() if is_optional else nullcontext()
