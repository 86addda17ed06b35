"""What the CPU's and the GPU's loops over chunks share: the work, and how far it has come."""

from collections.abc import Callable

from gpusdp._attempts.runner import AttemptRunner
from gpusdp._backend.threads.blas_gate import in_blas
from gpusdp._problem.form import Form

from .transfers import Delivery

# Work gets a chunk, and its place in the batch. It stores nothing until its delivery is called, so
# a chunk can be given up at any point and done again, in other sizes or on another backend.
Work = Callable[[AttemptRunner, Form, slice], Delivery]


class Ledger:
    """How far a batch has come. No chunk starts once `gives_up` holds."""

    def __init__(
        self, advance: Callable[[int], None], gives_up: Callable[[], bool] = lambda: False
    ) -> None:
        self._advance, self.gives_up = advance, gives_up
        self.skipped = list[slice]()
        self.finished = 0  # every problem before this one is delivered or skipped

    def report(self, count: int) -> None:
        """Tells the caller of newly delivered problems."""
        with in_blas(False):
            self._advance(count)
