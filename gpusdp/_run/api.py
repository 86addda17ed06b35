"""The public entry points that solve."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields
from itertools import compress
from typing import Any, overload

import numpy as np

from .._engine.arrays import to_host
from .._methods.cutting.analytic_centre import AnalyticCentre
from .._problem.form import Form
from .._problem.problems import LMIProblem, Problem
from .._problem.recipe import Recipe
from .._problem.result import Result
from .batch import as_posed, solve_form
from .collect import Collector
from .inputs import batch_alike, form_of, per_problem
from .options import Options
from .reporting import progress_counter
from .tasks import solve_tasks, task_size

WHOLE_TASK_SIZE = 256


def checked_options(given: dict[str, Any], aim: float = 1.0) -> Options:
    known = [field.name for field in fields(Options) if field.init and not field.metadata]
    for name in given:
        if name not in known:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(known)}")
    return Options(**given, aim=aim)


@overload
def solve(
    problem: Problem | Recipe,
    method: Any = ...,
    backend: Any = ...,
    tol: float = ...,
    **options: Any,
) -> Result: ...
@overload
def solve(
    problem: list[Any] | tuple[Any, ...],
    method: Any = ...,
    backend: Any = ...,
    tol: float = ...,
    **options: Any,
) -> list[Result]: ...
def solve(
    problem: Any,
    method: Any = "homogeneous",
    backend: Any = "auto",
    tol: float = 1e-8,
    **options: Any,
) -> Result | list[Result]:
    """Solves a problem, a batch, a `generators.Recipe`, or a list of problems of any shapes.

    Args:
        method: "homogeneous", "cut", "path-following", or a configured `Homogeneous`, `Cut` or
            `PathFollowing`.
        backend: "auto", "numpy", "cupy", or an array-API namespace.
        tol: The largest DIMACS error of an answer that is called optimal.
        kernels: False runs the portable array-API code alone.
        device: The GPU's number, or a device of the namespace given as backend.
        max_iterations: For each problem. The default suits the method.
        time_limit: Seconds for the whole call.
        threads: CPU cores to use. The default is all of them, or one in an executor's worker.
        chunk_size: Problems that are worked on at once, or that form one task of an executor.
        matrices: False leaves S, Z and X out of the result.
        history: True records every iterate in `result.history`.
        verbose: True prints what runs, and for one problem a line per iteration.
        progress: True shows a bar. A function is called with (finished, total).
        executor: A concurrent.futures executor or a Dask client that runs the chunks.

    Raises:
        ValueError, TypeError: For a bad argument, before any solving.
        RuntimeError: If the backend that was named cannot run here.
        MemoryError: If not even one problem fits.
    """
    return solve_with(
        problem, checked_options({"method": method, "backend": backend, "tol": tol, **options})
    )


def solve_with(problem: Any, checked: Options) -> Any:
    if isinstance(problem, list | tuple):
        return _solve_list(problem, checked)
    source = problem if isinstance(problem, Recipe) else form_of(problem, checked)
    with progress_counter(checked.progress, _size(source)) as advance:
        result = _solve_whole(source, checked, advance)
    result = result if isinstance(source, Recipe) else as_posed(result, source)
    if checked.verbose:
        print(result)
    return result


def _size(source: Form | Recipe) -> int:
    if isinstance(source, Recipe):
        return source.batch_size
    return 1 if source.batch is None else source.batch


def _pieces(source: Form | Recipe, options: Options) -> Iterator[Form | Recipe]:
    size = _size(source)
    if size <= 1:
        yield source
        return
    step = task_size(source, options)
    for first in range(0, size, step):
        chosen = slice(first, min(size, first + step))
        yield source[chosen] if isinstance(source, Recipe) else source.members(chosen)


def _solve_whole(source: Form | Recipe, options: Options, advance: Callable[[int], None]) -> Result:
    if isinstance(source, Form) and options.executor is None:
        return solve_form(source, options, advance)
    collector, first = Collector(_size(source)), 0
    for result in solve_tasks(_pieces(source, options), options):
        collector.add(first, result)
        first += len(result.status)
        advance(len(result.status))
    return collector.result()


def _solve_list(problems: Any, options: Options) -> list[Result]:
    forms = [form_of(problem, options, f"problem {i}") for i, problem in enumerate(problems)]
    batches, results = batch_alike(forms), dict[int, Result]()
    # An executor runs small batches side by side, as one task each. Large ones are split up.
    is_task = [
        options.executor is not None and _size(form) < WHOLE_TASK_SIZE for _, form in batches
    ]
    tasks = solve_tasks((form for _, form in compress(batches, is_task)), options)
    with progress_counter(options.progress, sum(map(_size, forms))) as advance:
        for (places, form), whole in zip(batches, is_task, strict=True):
            result = as_posed(next(tasks) if whole else _solve_whole(form, options, advance), form)
            if whole:
                advance(_size(form))
            results |= {p: result[k] if len(places) > 1 else result for k, p in enumerate(places)}
    return [results[place] for place in range(len(forms))]


def solve_stream(problems: Any, **options: Any) -> Iterator[Result]:
    """Yields results in order as they finish, holding only a few chunks in memory.

    Args:
        problems: An iterable of problems or batches, which gives one result each; or one batch
            (on memory-mapped arrays, say) or `generators.Recipe`, which is cut into chunks.
        options: As for `solve`.
    """
    checked = checked_options(options)
    if isinstance(problems, Problem | Recipe):
        source = problems if isinstance(problems, Recipe) else form_of(problems, checked)
        return _stream(_pieces(source, checked), _size(source), checked)
    sources = (
        p if isinstance(p, Recipe) else form_of(p, checked, f"problem {i}")
        for i, p in enumerate(problems)
    )
    return _stream(sources, None, checked)


def _stream(
    sources: Iterable[Form | Recipe], total: int | None, options: Options
) -> Iterator[Result]:
    waiting: deque[Form | Recipe] = deque()

    def remembered() -> Iterator[Form | Recipe]:
        for source in sources:
            waiting.append(source)
            yield source

    with progress_counter(options.progress, total) as advance:
        for result in solve_tasks(remembered(), options):
            source = waiting.popleft()
            advance(len(result.status))
            yield result if isinstance(source, Recipe) else as_posed(result, source)


@dataclass(frozen=True, eq=False)
class Center:
    """What `analytic_center` returns."""

    x: Any
    status: Any
    iterations: Any
    history: Any = None


def analytic_center(
    problem: LMIProblem, weights: Any = None, start: Any = None, **options: Any
) -> Center:
    """Minimises -sum_j weights[j] log det(A0[j] + A[j](x)) by WAC-NEWTON. The cost plays no part.

    The status is "optimal" when the Newton decrement has reached tol, and "unbounded" when the
    region has no centre because it has no end. Otherwise it is as for `Cut`.

    Args:
        weights: One positive number per block, ([B,] blocks). The default is 1.
        start: A point, ([B,] n). If it is not interior, an interior one is found first.
        options: As for `solve`, but for `method`.
    """
    if not isinstance(problem, LMIProblem):
        raise TypeError(f"problem must be an LMIProblem, not {type(problem).__name__}")
    if "method" in options:
        raise TypeError("analytic_center takes no method")
    tol = checked_options(options).tol
    checked = checked_options(
        {**options, "method": AnalyticCentre(start=start, wtol=tol), "matrices": False}
    )
    form = form_of(problem, checked)._replace(c=np.zeros(problem._form.n))
    if weights is not None:
        form = form._replace(weights=per_problem("weights", weights, len(form.blocks), form))
        for index in np.argwhere(to_host(form.weights) <= 0)[:1]:
            raise ValueError(f"weights, entry {index.tolist()}: a weight must be positive")
    with progress_counter(checked.progress, _size(form)) as advance:
        result = as_posed(_solve_whole(form, checked, advance), form)
    return Center(result.x, result.status, result.iterations, result.history)
