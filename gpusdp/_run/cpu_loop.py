"""Runs some work on each chunk of a batch, in the threads of a plan that needs no GPU."""

from functools import partial

import numpy as np

from gpusdp._attempts.runner import AttemptRunner
from gpusdp._backend.failure import guarded
from gpusdp._backend.threads.blas_gate import in_blas
from gpusdp._backend.threads.blas_threads import blas_threads
from gpusdp._backend.threads.team import run_tasks
from gpusdp._options.checked import Options
from gpusdp._plan.prepared import PreparedBatch
from gpusdp._problem.form import Form

from .ledger import Ledger, Work
from .transfers import chunk_of


class CpuLoop:
    """Works on the problems that follow the ledger's finished ones."""

    def __init__(
        self, prepared: PreparedBatch, form: Form, options: Options, work: Work, ledger: Ledger
    ) -> None:
        self.plan, self.form, self.work, self.ledger = prepared.plan, form, work, ledger
        self._runner, self._largest = AttemptRunner(prepared, options), self.plan.chunk_size

    def run(self) -> None:
        if self.form.gpu is None:
            self._run_up_to(self.form.size)
        while self.ledger.finished < self.form.size:  # the host holds one round's data at a time
            self.run_round()

    def run_round(self) -> None:
        """Runs one chunk for each thread."""
        end = self.ledger.finished + self.plan.workers * self.plan.chunk_size
        self._run_up_to(min(self.form.size, end))

    def _run_up_to(self, end: int) -> None:
        plan, start = self.plan, self.ledger.finished
        part = chunk_of(self.form, slice(start, end))
        if part.gpu is not None and not self.ledger.gives_up():
            # Only this thread's stream is sure to come after the caller's own work on the data.
            with guarded(self._runner.options.backend == "auto"):
                part = part.moved_to_host()
        run_range = partial(self._run_range, part, start)
        with plan.backend.activated(), blas_threads(plan.blas_threads):
            if plan.workers == 1:
                run_range(start, end)
            else:
                step = plan.chunk_size
                firsts = range(start, end, step)
                with in_blas(False):
                    run_tasks(lambda k: run_range(k, min(end, k + step)), firsts, plan.workers)
        self.ledger.finished = end

    def _run_range(self, part: Form, start: int, first: int, end: int) -> None:
        """Works from `first` to `end` of the batch, in which `part` begins at `start`."""
        while first < end:
            if self.ledger.gives_up():
                self.ledger.skipped.append(slice(first, end))
                return
            count = min(self._largest, end - first)
            try:
                with np.errstate(all="ignore"), in_blas():
                    chunk = chunk_of(part, slice(first - start, first - start + count))
                    self.work(self._runner, chunk, slice(first, first + count))()
            except MemoryError:
                if count == 1:
                    raise
                self._largest = (count + 1) // 2  # finished chunks are kept
                continue
            first += count
            self.ledger.report(count)
