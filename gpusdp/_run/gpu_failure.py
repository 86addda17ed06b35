"""Under backend="auto", the CPU finishes what a failing GPU leaves."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

from gpusdp._backend.cupy.probe import NoSuchDevice
from gpusdp._options.checked import Options
from gpusdp._problem.answer import Start
from gpusdp._problem.form import Form

from .jobs import Job

Done = TypeVar("Done")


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


def warn_of(failure: GpuFailure, consequence: str) -> None:
    cause = f"{type(failure.__cause__).__name__}: {failure.__cause__}"
    warnings.warn(f"the GPU failed ({cause}), so {consequence}", RuntimeWarning, stacklevel=2)


def handed_to_cpu(
    job: Job, options: Options, failure: GpuFailure, rescue: Callable[[], None] = lambda: None
) -> tuple[Form, Start, Options]:
    """The arguments for solving it there. `rescue` fetches what else the GPU holds."""
    try:
        job = job.on_host()
        rescue()
    except Exception as error:
        raise RuntimeError(
            f"the GPU failed ({failure.__cause__}), and the data on it cannot be read for the CPU"
        ) from error
    warn_of(failure, "the CPU finishes the batch")
    return job.form(), job.start, options.for_part(backend="numpy", device=None)


class Surviving:
    """A batch whose data may be on a GPU, for steps that the CPU does again if that fails."""

    def __init__(self, form: Form, start: Start, options: Options) -> None:
        self.given = form, start, options

    def run(self, step: Callable[[Form, Start, Options], Done]) -> Done:
        form, start, options = self.given
        try:
            with guarded(options.backend == "auto" and form.gpu is not None):
                return step(*self.given)
        except GpuFailure as failure:
            self.given = handed_to_cpu(Job(form, start), options, failure)
        return step(*self.given)
