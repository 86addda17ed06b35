"""Turns an error on a GPU into one that the CPU can recover from."""

from collections.abc import Iterator
from contextlib import contextmanager

from gpusdp._backend.cupy.probe import NoSuchDevice


class GpuFailure(Exception):
    """An internal signal that work on a GPU failed. Its `__cause__` is the original error."""


@contextmanager
def guarded(is_optional: bool) -> Iterator[None]:
    """Wraps work on a GPU. If that GPU is optional, errors become `GpuFailure`."""
    try:
        yield
    except Exception as error:
        # CuPy's errors have no narrower base class. A bug of ours will recur on the CPU.
        if is_optional and not isinstance(error, GpuFailure | NoSuchDevice):
            raise GpuFailure from error
        raise
