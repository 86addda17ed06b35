"""Solves one batch in this process, chunk by chunk."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._engine.arrays import beside, convert_like
from .._engine.blas_threads import blas_threads
from .._engine.launchers.cuda import OnDevice
from .._engine.team import run_tasks
from .._engine.trees import Array
from .._problem.answer import Guide
from .._problem.form import Form
from .._problem.result import Result
from .._reductions.structure import Structure
from .attempts import Attempter, Setup
from .chunk import solve_chunk
from .collect import Collector, is_host_data, with_numbers
from .fallback import GpuFailure, guarded, handed_to_cpu, warn_of
from .jobs import Job
from .options import Options
from .plan import make_plan
from .uploads import ChunkSource, chunk_source


def solve_form(
    form: Form, guide: Guide, options: Options, advance: Callable[[int], None]
) -> Result:
    """The result always has a batch axis; `as_posed` gives the caller's view of it."""
    if form.batch == 0:
        return _empty_result(form, guide, options)
    batch = _BatchSolve(form, guide, options, advance)
    try:
        batch.run()
    except GpuFailure as failure:
        done, job = batch.done, Job(form, guide)
        rest = job.part(slice(done, form.size)) if done else job
        on_cpu = handed_to_cpu(rest, options, failure, batch.collector.move_to_host)
        batch.collector.add(done, solve_form(*on_cpu, advance))
    return batch.collector.result()


class _BatchSolve:
    def __init__(
        self, form: Form, guide: Guide, options: Options, advance: Callable[[int], None]
    ) -> None:
        self.form, self.guide, self.options, self.advance = form, guide, options, advance
        self.collector = Collector(form.size, is_host_data(form))
        self.done = 0  # with one worker, as on a GPU: the problems before this have finished
        self.largest, self.may_fall_back = form.size, False  # until there is a plan

    def run(self) -> None:
        form, options, is_auto = self.form, self.options, self.options.backend == "auto"
        with guarded(is_auto and form.gpu is not None):
            structure = options.made(
                "structure", lambda: Structure(form, options.method._keeps_arrows())
            )
        plan = options.made("plan", lambda: make_plan(form, structure, options))
        backend, size, self.largest = plan.backend, form.size, plan.chunk_size
        self.may_fall_back = is_auto and isinstance(backend, OnDevice)
        if options.verbose:
            print(f"gpusdp on {backend.name}, with {options.method}")
        with backend.activated(), blas_threads(*plan.blas), chunk_source(form, backend) as source:
            with np.errstate(all="ignore"), guarded(self.may_fall_back):
                setup = options.made("setup", lambda: Setup(form, structure, backend, options))
            work = partial(self._work, Attempter(setup, options), source)
            if plan.workers == 1:
                work(0, size)
            else:
                step = plan.chunk_size
                starts = range(0, size, step)
                run_tasks(lambda first: work(first, min(size, first + step)), starts, plan.workers)

    def _work(self, attempter: Attempter, source: ChunkSource, first: int, end: int) -> None:
        while first < end:
            count = min(self.largest, end - first)
            with guarded(self.may_fall_back):
                try:
                    self._solve(attempter, source, slice(first, first + count))
                except MemoryError:
                    if count == 1:
                        raise
                    self.largest = (count + 1) // 2  # finished chunks are kept
                    continue
            self.done = first = first + count
            self.advance(count)

    def _solve(self, attempter: Attempter, source: ChunkSource, some: slice) -> None:
        form, is_whole = self.form, some.stop - some.start == self.form.size
        with np.errstate(all="ignore"):
            guide = self.guide if is_whole else self.guide.members(some)
            is_logged = self.options.verbose and form.batch is None
            chunk = source(some)  # held until the device has finished with it
            result = solve_chunk(attempter, chunk, guide, is_logged)
        self.collector.add(some.start, result)


def _empty_result(form: Form, guide: Guide, options: Options) -> Result:
    """Its shapes are those of the result for one problem of zeros."""
    zeros = [
        np.zeros(a.shape[-ndim:], complex if ndim > 1 and "complex" in str(a.dtype) else float)
        for a, ndim in form.arrays()
    ]
    guide = Guide(weights=None if guide.weights is None else np.ones((1, len(form.blocks))))
    options = options.for_part(max_iterations=0, verbose=False)
    return solve_form(form.with_arrays(zeros, 1), guide, options, lambda _: None)[:0]


def _with_posed_objective(result: Result, form: Form) -> Result:
    def posed(arrays: dict[str, Array]) -> dict[str, Array]:
        sign = -1.0 if form.maximize else 1.0
        return {name: arrays[name] * sign + form.offset for name in ("objective", "dual_objective")}

    history = result.history and result.history | posed(result.history)
    with beside(result.objective):
        return replace(result, **posed(vars(result)), history=history)


def as_posed(result: Result, form: Form) -> Result:
    """In the caller's array library, and with a batch axis only if the problem has one."""
    if form.offset or form.maximize:
        result = _with_posed_objective(result, form)
    if form.like is not None:
        try:
            with guarded(form.gpu is not None and isinstance(result.errors, np.ndarray)):
                result = with_numbers(lambda array: convert_like(array, form.like), result)
        except GpuFailure as failure:
            warn_of(failure, "the results are NumPy arrays")
    return result[0] if form.batch is None else result
