"""Solves one batch in this process, chunk by chunk."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._engine.arrays import convert_like
from .._engine.blas_threads import blas_threads
from .._engine.team import run_tasks
from .._problem.answer import Guide
from .._problem.form import Form
from .._problem.result import Result, map_result
from .._reductions.structure import Structure
from .attempts import Attempter, Setup
from .chunk import solve_chunk
from .collect import Collector, is_on_host
from .options import Options
from .plan import make_plan


def solve_form(
    form: Form, guide: Guide, options: Options, advance: Callable[[int], None]
) -> Result:
    """The result always has a batch axis; `as_posed` gives the caller's view of it."""
    if form.batch == 0:
        return _empty_result(form, guide, options)
    structure, size = options.made("structure", lambda: Structure(form)), form.size
    plan = options.made("plan", lambda: make_plan(form, structure, options))
    collector = Collector(size, on_host=all(is_on_host(array) for array, _ in form.arrays()))
    largest, logged = plan.chunk_size, options.verbose and form.batch is None

    def work(first: int, end: int) -> None:
        nonlocal largest
        while first < end:
            count = min(largest, end - first)
            some = slice(first, first + count)
            try:
                with np.errstate(all="ignore"):
                    part = (
                        (form, guide)
                        if count == size
                        else (form.members(some), guide.members(some))
                    )
                    result = solve_chunk(attempter, *part, logged)
                collector.add(first, result)
            except MemoryError:
                if count == 1:
                    raise
                largest = (count + 1) // 2  # finished chunks are kept
                continue
            first += count
            advance(count)

    if options.verbose:
        print(f"gpusdp on {plan.backend.name}, with {options.method}")
    with plan.backend.activated(), blas_threads(*plan.blas):
        with np.errstate(all="ignore"):
            setup = options.made("setup", lambda: Setup(form, structure, plan.backend, options))
        attempter = Attempter(setup, options)
        starts = range(0, size, plan.chunk_size)
        if plan.workers == 1:
            work(0, size)
        else:
            run_tasks(
                lambda first: work(first, min(size, first + plan.chunk_size)), starts, plan.workers
            )
    return collector.result()


def _empty_result(form: Form, guide: Guide, options: Options) -> Result:
    """Its shapes are those of the result for one problem of zeros."""
    zeros = [
        np.zeros(a.shape[-ndim:], complex if ndim > 1 and "complex" in str(a.dtype) else float)
        for a, ndim in form.arrays()
    ]
    guide = Guide(weights=None if guide.weights is None else np.ones((1, len(form.blocks))))
    options = options.for_part(max_iterations=0, verbose=False)
    return solve_form(form.with_arrays(zeros, 1), guide, options, lambda _: None)[:0]


def as_posed(result: Result, form: Form) -> Result:
    """In the caller's array library, and with a batch axis only if the problem has one."""
    if form.like is not None:
        numbers = replace(result, status=None, history=None, steps=None)
        numbers = map_result(lambda array: convert_like(array, form.like), numbers)
        result = replace(numbers, status=result.status, history=result.history, steps=result.steps)
    return result[0] if form.batch is None else result
