"""Prepares a batch, and runs some work on each of its chunks, with the planned threads."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpusdp._attempts.runner import AttemptRunner
from gpusdp._backend.failure import guarded
from gpusdp._backend.threads.blas_gate import in_blas
from gpusdp._backend.threads.blas_threads import blas_threads
from gpusdp._backend.threads.team import run_tasks
from gpusdp._options.checked import Options
from gpusdp._plan.prepared import prepare
from gpusdp._problem.form import Form
from gpusdp._reductions.structure import Route

from .transfers import ChunkSource, chunk_source

Work = Callable[[AttemptRunner, Form, slice], None]  # it gets a chunk, and its place in the batch


class ChunkLoop:
    """Reports each finished chunk to `advance`, and starts no chunk once `gives_up` holds."""

    def __init__(
        self, advance: Callable[[int], None], gives_up: Callable[[], bool] = lambda: False
    ) -> None:
        self.advance, self.gives_up = advance, gives_up
        self.skipped = list[slice]()
        self.finished = 0  # with one worker, as on a GPU: the problems before this are done

    def run(self, form: Form, route: Route, options: Options, work: Work) -> None:
        prepared = options.cached(("prepared", route), lambda: prepare(form, route, options))
        backend, plan, size = prepared.backend, prepared.plan, form.size
        self._largest = plan.chunk_size
        if options.verbose:
            print(f"gpusdp on {backend.name}, with {options.method}\n{prepared.structure}")
        with (
            backend.activated(),
            blas_threads(plan.blas_threads),
            chunk_source(form, backend) as source,
        ):
            run_range = partial(self._run_range, work, AttemptRunner(prepared, options), source)
            if plan.workers == 1:
                run_range(0, size)
            else:
                step = plan.chunk_size
                firsts = range(0, size, step)
                with in_blas(False):
                    run_tasks(lambda k: run_range(k, min(size, k + step)), firsts, plan.workers)

    def _run_range(
        self, work: Work, runner: AttemptRunner, source: ChunkSource, first: int, end: int
    ) -> None:
        while first < end:
            if self.gives_up():
                self.skipped.append(slice(first, end))
                return
            count = min(self._largest, end - first)
            with guarded(runner.options.backend == "auto" and runner.backend.is_on_gpu):
                try:
                    some = slice(first, first + count)
                    with np.errstate(all="ignore"), in_blas():
                        # The chunk is held until the device has finished with it.
                        work(runner, source(some), some)
                except MemoryError:
                    if count == 1:
                        raise
                    self._largest = (count + 1) // 2  # finished chunks are kept
                    continue
            self.finished = first = first + count
            with in_blas(False):
                self.advance(count)
