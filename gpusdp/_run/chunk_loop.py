"""Plans a batch, and takes its chunks through some work on the planned backend and threads."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpusdp._attempts.runner import Attempter, Setup
from gpusdp._backend.threads.blas_gate import in_blas
from gpusdp._backend.threads.blas_threads import blas_threads
from gpusdp._backend.threads.team import run_tasks
from gpusdp._options.checked import Options
from gpusdp._plan.plan import make_plan
from gpusdp._problem.form import Form
from gpusdp._reductions.structure import Structure

from .gpu_failure import guarded
from .uploads import ChunkSource, chunk_source

Work = Callable[[Attempter, Form, slice], None]  # given a chunk, and its place in the batch


class ChunkLoop:
    def __init__(
        self,
        form: Form,
        options: Options,
        work: Work,
        advance: Callable[[int], None],
        gives_up: Callable[[], bool] = lambda: False,
    ) -> None:
        self.gives_up, self.skipped = gives_up, list[slice]()  # once it holds, no chunk starts
        self.form, self.options, self.work, self.advance = form, options, work, advance
        self.done = 0  # with one worker, as on a GPU: the problems before this have finished
        self.largest, self.may_fall_back = form.size, False  # until there is a plan

    def run(self, find_structure: Callable[[], Structure]) -> None:
        form, options, is_auto = self.form, self.options, self.options.backend == "auto"
        with guarded(is_auto and form.gpu is not None):
            structure = options.made("structure", find_structure)
        plan = options.made("plan", lambda: make_plan(form, structure, options))
        structure = plan.sparse or structure
        backend, size, self.largest = plan.backend, form.size, plan.chunk_size
        self.may_fall_back = is_auto and backend.is_on_gpu
        if options.verbose:
            print(f"gpusdp on {backend.name}, with {options.method}\n{structure}")
        with (
            backend.activated(),
            blas_threads(plan.blas_threads),
            chunk_source(form, backend) as source,
        ):
            with np.errstate(all="ignore"), guarded(self.may_fall_back):
                setup = options.made("setup", lambda: Setup(form, structure, backend, options))
            work = partial(self._work, Attempter(setup, options), source)
            if plan.workers == 1:
                work(0, size)
            else:
                step = plan.chunk_size
                starts = range(0, size, step)
                with in_blas(False):
                    run_tasks(lambda k: work(k, min(size, k + step)), starts, plan.workers)

    def _work(self, attempter: Attempter, source: ChunkSource, first: int, end: int) -> None:
        while first < end:
            if self.gives_up():
                self.skipped.append(slice(first, end))
                return
            count = min(self.largest, end - first)
            with guarded(self.may_fall_back):
                try:
                    some = slice(first, first + count)
                    with np.errstate(all="ignore"), in_blas():
                        # The chunk is held until the device has finished with it.
                        self.work(attempter, source(some), some)
                except MemoryError:
                    if count == 1:
                        raise
                    self.largest = (count + 1) // 2  # finished chunks are kept
                    continue
            self.done = first = first + count
            with in_blas(False):
                self.advance(count)
