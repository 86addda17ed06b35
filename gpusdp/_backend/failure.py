"""The errors of backends, and the guard that lets the CPU recover from those of a GPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event


class BackendUnavailable(RuntimeError):
    """A backend that was asked for by name cannot run on this machine."""


class NoSuchDevice(ValueError):
    """The caller named a device that does not exist. This is not treated as a GPU failure."""


class GpuFailure(Exception):
    """An internal signal that work on a GPU failed. Its `__cause__` is the original error."""


class StillCompiling(BaseException):
    """An internal signal that work needs a kernel which is not ready. Try again after `ended`.

    Like an interrupt, it passes the handlers that take any `Exception` for a fault of the kernels.
    """

    def __init__(self, ended: Event) -> None:
        self.ended = ended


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
