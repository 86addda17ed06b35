"""Solves one batch in this process, chunk by chunk."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gpusdp._attempts.runner import AttemptRunner
from gpusdp._backend.arrays import convert_like, device_context
from gpusdp._backend.failure import GpuFailure, guarded
from gpusdp._backend.trees import Array
from gpusdp._options.checked import Options
from gpusdp._plan.route import route_for
from gpusdp._problem.answer import Start
from gpusdp._problem.form import Form
from gpusdp._problem.result import Result

from .chunk import solve_chunk
from .chunk_loop import run_chunks
from .collect import Collector, is_host_data, with_numbers
from .gpu_failure import CpuFallback, warn_of
from .ledger import Ledger
from .transfers import Delivery
from .unstarted import skips_the_rest, unstarted


def solve_form(
    form: Form, start: Start, options: Options, advance: Callable[[int], None]
) -> Result:
    """Solves the batch as it is posed. The result has a batch axis, even for a single problem."""
    if form.batch == 0:
        return _empty_result(form, start, options)
    gives_up = partial(skips_the_rest, options)
    if gives_up():
        advance(form.size)
        return unstarted(form, options)
    collector = Collector(form.size, is_host_data(form))
    is_logged = options.verbose and form.batch is None

    fallback, ledger = CpuFallback(form, start, options), Ledger(advance, gives_up)

    def solve_chunks(form: Form, start: Start, options: Options) -> None:
        def solve(runner: AttemptRunner, chunk: Form, some: slice) -> Delivery:
            own = start if chunk.size == form.size else start.members(some)
            result = solve_chunk(runner, chunk, own, is_logged)
            return partial(collector.add, fallback.first + some.start, result)

        run_chunks(form, route_for(options.method), options, solve, ledger)
        for some in _joined(ledger.skipped):
            collector.move_to_host()
            collector.add(fallback.first + some.start, unstarted(form.members(some), options))
            advance(some.stop - some.start)

    def keep_finished() -> int:
        collector.move_to_host()
        return ledger.finished

    fallback.run(solve_chunks, keep_finished)
    return collector.result()


def _joined(slices: list[slice]) -> list[slice]:
    """Sorts the slices, and joins those that touch."""
    joined: list[slice] = []
    for some in sorted(slices, key=lambda some: some.start):
        is_next = joined and joined[-1].stop == some.start
        joined.append(slice(joined.pop().start, some.stop) if is_next else some)
    return joined


def _empty_result(form: Form, start: Start, options: Options) -> Result:
    """Returns the result for an empty batch. One problem of zeros supplies its shapes."""
    zeros = [
        np.zeros(a.shape[-ndim:], complex if ndim > 1 and "complex" in str(a.dtype) else float)
        for a, ndim in form.arrays()
    ]
    start = Start(weights=None if start.weights is None else np.ones((1, len(form.blocks))))
    options = options.for_part(max_iterations=0, verbose=False)
    return solve_form(form.with_arrays(zeros, 1), start, options, lambda _: None)[:0]


def _with_posed_objective(result: Result, form: Form) -> Result:
    """Applies the constant and the sign that a file has given the objective."""

    def posed(arrays: dict[str, Array]) -> dict[str, Array]:
        sign = -1.0 if form.maximize else 1.0
        return {name: arrays[name] * sign + form.offset for name in ("objective", "dual_objective")}

    history = result.history and result.history | posed(result.history)
    with device_context(result.objective):
        return replace(result, **posed(vars(result)), history=history)


def as_posed(result: Result, form: Form) -> Result:
    """Returns the result in the caller's array library, with a batch axis only if they gave one."""
    if form.offset or form.maximize:
        result = _with_posed_objective(result, form)
    if form.like is not None:
        try:
            with guarded(form.gpu is not None and isinstance(result.errors, np.ndarray)):
                result = with_numbers(lambda array: convert_like(array, form.like), result)
        except GpuFailure as failure:
            warn_of(failure, "the results are NumPy arrays")
    return result[0] if form.batch is None else result
