"""Under backend="auto", the CPU finishes the work that a failing GPU leaves."""

import warnings
from collections.abc import Callable
from typing import Any

from gpusdp._backend.arrays import to_host
from gpusdp._backend.failure import GpuFailure, guarded
from gpusdp._backend.trees import map_arrays
from gpusdp._options.checked import Options
from gpusdp._problem.form import Form

type Step[Done] = Callable[[Form, Any, Options], Done]


def warn_of(failure: GpuFailure, consequence: str) -> None:
    cause = f"{type(failure.__cause__).__name__}: {failure.__cause__}"
    warnings.warn(f"the GPU failed ({cause}), so {consequence}", RuntimeWarning, stacklevel=2)


class CpuFallback:
    """Runs steps on a batch, and moves the batch to the CPU for good if its GPU fails.

    A step takes the form, a tree of other arrays that go with its problems, and the options.
    """

    def __init__(self, form: Form, others: Any, options: Options) -> None:
        self.given = form, others, options
        self.first = 0  # the index in the batch of the first problem that `given` holds

    def run[Done](self, step: Step[Done], keep_finished: Callable[[], int] = lambda: 0) -> Done:
        """Runs the step, and runs it again on the CPU after a `GpuFailure`.

        `keep_finished` may download the results so far, and return how many problems they cover.
        Only the later problems then move to the CPU.
        """
        try:
            return step(*self.given)
        except GpuFailure as failure:
            form, others, options = self.given
            try:
                if first := keep_finished():
                    rest, self.first = slice(first, form.size), first
                    form, others = form.members(rest), others.members(rest)
                form, others = form.moved_to_host(), map_arrays(to_host, others)
            except Exception as error:
                raise RuntimeError(
                    f"the GPU failed ({failure.__cause__}), "
                    "and the data on it cannot be read for the CPU"
                ) from error
            warn_of(failure, "the CPU finishes the batch")
        self.given = form, others, options.for_part(backend="numpy", device=None)
        return step(*self.given)

    def run_guarded[Done](self, step: Step[Done]) -> Done:
        """Runs a step that works on the caller's arrays directly, and has no guard of its own."""

        def guarded_step(form: Form, others: Any, options: Options) -> Done:
            with guarded(options.backend == "auto" and form.gpu is not None):
                return step(form, others, options)

        return self.run(guarded_step)
