"""Solves one batch in this process, chunk by chunk."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from .._engine.arrays import convert_like
from .._engine.blas_threads import blas_threads
from .._problem.form import Block, Form
from .._problem.result import Result, map_result
from .chunk import ChunkSolver
from .collect import Collector, is_on_host
from .options import Options
from .plan import make_plan


def solve_form(form: Form, options: Options, advance: Callable[[int], None]) -> Result:
    """The result always has a batch axis; `as_posed` gives the caller's view of it."""
    if form.batch == 0:  # the shapes of an empty result are those of a one-problem one
        zeros = [
            np.zeros(a.shape[-ndim:], complex if ndim > 1 and "complex" in str(a.dtype) else float)
            for a, ndim in form.arrays()
        ]
        stand_in = form.with_arrays(zeros, 1)._replace(start=None, weights=None)
        return solve_form(
            stand_in, options.for_part(max_iterations=0, verbose=False), lambda _: None
        )[:0]
    working, size = padded(form), form.batch or 1
    plan = make_plan(working, options)
    collector = Collector(size, on_host=all(is_on_host(array) for array, _ in form.arrays()))
    largest = plan.chunk_size

    def work(first: int, end: int) -> None:
        nonlocal largest
        while first < end:
            count = min(largest, end - first)
            try:
                with np.errstate(all="ignore"):
                    collector.add(first, solver.solve(slice(first, first + count)))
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
            solver = ChunkSolver(working, plan, options)
        starts = range(0, size, plan.chunk_size)
        if plan.workers == 1 or len(starts) == 1:
            work(0, size)
        else:
            with ThreadPoolExecutor(plan.workers) as pool:
                list(
                    pool.map(lambda first: work(first, min(size, first + plan.chunk_size)), starts)
                )
    return _trimmed(collector.result(), form)


def padded(form: Form) -> Form:
    """An equivalent problem with a variable, a block, and either equalities or no E at all."""
    if form.f is not None and form.f.shape[-1] == 0:
        form = form._replace(E=None, f=None)
    if form.n == 0:
        blocks = tuple(
            b._replace(coefficients=np.zeros((1,) + (b.order,) * b.ndim)) for b in form.blocks
        )
        E = None if form.f is None else np.zeros((form.f.shape[-1], 1))
        form = form._replace(c=np.zeros(1), blocks=blocks, E=E, start=None)
    if not form.blocks:
        form = form._replace(blocks=(Block(np.ones(1), np.zeros((form.n, 1)), True),), weights=None)
    return form


def _trimmed(result: Result, form: Form) -> Result:
    """Undoes `padded`."""
    variables, multipliers, dual = ("y", "u", "X") if form.standard else ("x", "y", "Z")
    changes = {}
    if form.n == 0:
        changes[variables] = getattr(result, variables)[:, :0]
    if form.f is not None and form.f.shape[-1] == 0:
        changes[multipliers] = getattr(result, variables)[:, :0]
    if not form.blocks and result.S is not None:
        changes |= {"S": [], dual: []}
    return replace(result, **changes)


def as_posed(result: Result, form: Form) -> Result:
    """In the caller's array library, and with a batch axis only if the problem has one."""
    if form.like is not None:
        numbers = replace(result, status=None, history=None)
        numbers = map_result(lambda array: convert_like(array, form.like), numbers)
        result = replace(numbers, status=result.status, history=result.history)
    return result[0] if form.batch is None else result
