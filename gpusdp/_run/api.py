"""The public entry points that solve."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress, repeat
from typing import Any, Unpack, cast, overload

import numpy as np

from gpusdp._backend.arrays import to_host
from gpusdp._methods.sdp_cut.analytic_centre import AnalyticCentre
from gpusdp._options.checked import Options, public_options, require_known, show_options
from gpusdp._options.keywords import (
    BackendChoice,
    CenterOptions,
    Executor,
    MethodChoice,
    PrecisionName,
    Progress,
    RunOptions,
    SolveOptions,
)
from gpusdp._problem.answer import Start
from gpusdp._problem.cache import BatchCache
from gpusdp._problem.form import Form
from gpusdp._problem.given import per_problem
from gpusdp._problem.problems import ArrayInput, LMIProblem, Problem
from gpusdp._problem.recipe import Recipe
from gpusdp._problem.result import Center, Result

from .batch import as_posed
from .collect import Collector
from .infinite import solve_with_infinite_bounds
from .jobs import Job, job_of, require_cones
from .lists import batch_alike, joined_starts
from .reporting import progress_counter
from .tasks import solve_tasks, task_size

WHOLE_TASK_SIZE = 256  # problems, below which splitting a batch costs more than it gains


def checked_options(
    given: dict[str, Any], aim: float = 1.0, cache: BatchCache | None = None
) -> Options:
    require_known(given)
    return Options(**given, aim=aim, cache=cache)


# The first overload spells out `RunOptions`, because editors built on Jedi ignore `Unpack`.
@overload
def solve(
    problem: Problem | Recipe[Problem],
    method: MethodChoice = ...,
    backend: BackendChoice = ...,
    tol: float = ...,
    *,
    start: Result | None = ...,
    precision: PrecisionName = ...,
    center: bool = ...,
    kernels: bool = ...,
    device: object = ...,
    max_iterations: int | None = ...,
    time_limit: float | None = ...,
    threads: int | None = ...,
    chunk_size: int | None = ...,
    matrices: bool = ...,
    history: bool = ...,
    verbose: bool = ...,
    progress: Progress = ...,
    executor: Executor | None = ...,
) -> Result: ...
@overload
def solve(
    problem: Sequence[Problem | Recipe[Problem]],
    method: MethodChoice = ...,
    backend: BackendChoice = ...,
    tol: float = ...,
    *,
    start: Sequence[Result | None] | None = ...,
    **options: Unpack[RunOptions],
) -> list[Result]: ...
def solve(
    problem: Problem | Recipe[Problem] | Sequence[Problem | Recipe[Problem]],
    method: MethodChoice = "homogeneous",
    backend: BackendChoice = "auto",
    tol: float = 1e-8,
    *,
    start: Result | Sequence[Result | None] | None = None,
    **options: Unpack[RunOptions],
) -> Result | list[Result]:
    """Solves a problem, a batch, a `generators.Recipe`, or a list of problems of any shapes.

    Args:
        method: "homogeneous", "cut", "path-following", or a configured `Homogeneous`, `Cut` or
            `PathFollowing`.
        backend: "auto", "numpy", "cupy", or an array-API namespace.
        tol: The largest DIMACS error of an answer that is called optimal.
        start: The `Result` of a like problem, to start near. For a list, a list of them.
        center: True takes each solution onto the central path, where its error is about tol and
            not the root of that.
        precision: "auto" goes on in double-double where double cannot finish, within a budget.
            "double" never does, and "double-double" computes in it from the start.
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
    checked = public_options(method=method, backend=backend, tol=tol, **options)
    return solve_with(problem, checked, start)


def solve_with(problem: Any, checked: Options, start: Any = None) -> Any:
    if isinstance(problem, list | tuple):
        return _solve_list(problem, checked, start)
    result = _solve_job(job_of(problem, checked, warm=start), checked)
    if checked.verbose:
        print(result)
    return result


def _solve_job(job: Job, options: Options) -> Result:
    with progress_counter(options.progress, job.size) as advance:
        return _as_posed(_solve_whole(job, options, advance), job)


def _as_posed(result: Result, job: Job) -> Result:
    return as_posed(result, job.source) if isinstance(job.source, Form) else result


def _pieces(job: Job, options: Options) -> Iterator[Job]:
    if job.size <= 1:
        yield job
        return
    step = task_size(job, options)
    for first in range(0, job.size, step):
        yield job.part(slice(first, min(job.size, first + step)))


def _solve_whole(job: Job, options: Options, advance: Callable[[int], None]) -> Result:
    if isinstance(job.source, Form) and options.executor is None:
        return solve_with_infinite_bounds(job.source, job.start, options, advance)
    collector, first = Collector(job.size), 0
    for result in solve_tasks(_pieces(job, options), options.for_part(source_size=job.size)):
        collector.add(first, result)
        first += len(result.status)
        advance(len(result.status))
    return collector.result()


def _solve_list(problems: Any, options: Options, starts: Any) -> list[Result]:
    starts = [None] * len(problems) if starts is None else starts
    if not isinstance(starts, list | tuple) or len(starts) != len(problems):
        raise ValueError(
            f"start must be a list of {len(problems)}: a Result or None for each problem"
        )
    given = [job_of(p, options, f"problem {i}", starts[i]) for i, p in enumerate(problems)]
    batches, results = batch_alike([job.form() for job in given]), dict[int, Result]()
    jobs = [Job(form, joined_starts([given[k].start for k in places])) for places, form in batches]
    # An executor runs small batches side by side, as one task each. Large ones are split up.
    is_task = [options.executor is not None and job.size < WHOLE_TASK_SIZE for job in jobs]
    tasks = solve_tasks(compress(jobs, is_task), options)
    with progress_counter(options.progress, sum(job.size for job in jobs)) as advance:
        for (places, _), job, whole in zip(batches, jobs, is_task, strict=True):
            result = _as_posed(next(tasks) if whole else _solve_whole(job, options, advance), job)
            if whole:
                advance(job.size)
            results |= {p: result[k] if len(places) > 1 else result for k, p in enumerate(places)}
    return [results[place] for place in range(len(given))]


def solve_stream(
    problems: Problem | Recipe[Problem] | Iterable[Problem | Recipe[Problem]],
    *,
    start: Result | Iterable[Result | None] | None = None,
    **options: Unpack[SolveOptions],
) -> Iterator[Result]:
    """Yields results in order as they finish, holding only a few chunks in memory.

    Args:
        problems: An iterable of problems or batches, which gives one result each; or one batch
            (on memory-mapped arrays, say) or `generators.Recipe`, which is cut into chunks.
        start: As for `solve`; for an iterable, an iterable of results.
        options: As for `solve`.
    """
    checked = public_options(**options)
    if isinstance(problems, Problem | Recipe):
        job = job_of(problems, checked, warm=start)
        return stream_jobs(_pieces(job, checked), job.size, checked)
    if isinstance(start, Result):
        raise TypeError("for an iterable of problems, start must be an iterable of results")
    pairs = zip(problems, repeat(None) if start is None else start, strict=start is not None)
    jobs = (job_of(p, checked, f"problem {i}", warm) for i, (p, warm) in enumerate(pairs))
    return stream_jobs(jobs, None, checked)


def stream_jobs(jobs: Iterable[Job], total: int | None, options: Options) -> Iterator[Result]:
    waiting: deque[Job] = deque()

    def remembered() -> Iterator[Job]:
        for job in jobs:
            waiting.append(job)
            yield job

    with progress_counter(options.progress, total) as advance:
        for result in solve_tasks(remembered(), options.for_part(source_size=total or 0)):
            advance(len(result.status))
            yield _as_posed(result, waiting.popleft())


def analytic_center(
    problem: LMIProblem,
    weights: ArrayInput | None = None,
    start: ArrayInput | None = None,
    **options: Unpack[CenterOptions],
) -> Center:
    """Minimises -sum_j weights[j] log det(A0[j] + A[j](x)) by WAC-NEWTON. The cost plays no part.

    For a second-order cone, the determinant is s[0]^2 - norm(s[1:])^2.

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
    for ignored in ("center", "matrices"):
        cast("dict[str, Any]", options).pop(ignored, None)
    checked = public_options(**options, method=AnalyticCentre(), center=False, matrices=False)
    form, blocks = problem._concrete()._replace(c=np.zeros(problem._form.n)), len(problem.A)
    require_cones(form, checked.method)
    given = np.ones(blocks) if weights is None else weights
    given_start = Start(
        None if start is None else per_problem(form, "start", start, form.n),
        per_problem(form, "weights", given, blocks),
    )
    for index in np.argwhere(to_host(given_start.weights) <= 0)[:1]:
        entry = index.tolist()[given_start.weights.shape[0] == 1 :]
        raise ValueError(f"weights, entry {entry}: a weight must be positive")
    result = _solve_job(Job(form, given_start), checked)
    return Center(result.x, result.status, result.iterations, result.history)


show_options(solve)
show_options(solve_stream)
show_options(analytic_center, "method", "center", "matrices")
