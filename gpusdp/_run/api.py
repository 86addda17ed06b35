"""The public entry points that solve."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress, repeat
from typing import Any, Unpack, cast, overload

import numpy as np

from gpusdp._backend.arrays import to_host
from gpusdp._backend.cupy.pool import gives_memory_back
from gpusdp._methods.sdp_cut.analytic_centre import AnalyticCentre
from gpusdp._options.checked import Options, public_options, show_options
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

WHOLE_TASK_SIZE = 256  # splitting a batch of fewer problems costs more than it gains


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
    """Solves a problem, a batch, a recipe, or a list of problems of any shapes.

    A final check on your own arrays decides each status. Numerical trouble raises no exception: it
    shows only in the status of the problem concerned.

    Parameters
    ----------
    problem : LMIProblem, StandardProblem, generators.Recipe, or a list or tuple of them
        What to solve. Similar problems in a list are grouped into batches.
    method : {"homogeneous", "cut", "path-following"} or a method object, default "homogeneous"
        The algorithm. To change its settings, pass a `Homogeneous`, `Cut` or `PathFollowing`.
    backend : {"auto", "numpy", "cupy"} or an array-API namespace, default "auto"
        Where to compute: "numpy" on the CPU, and "cupy" on a CUDA GPU. "auto" chooses.
    tol : float, default 1e-8
        The largest DIMACS error that an "optimal" answer may have.
    start : Result, optional
        A warm start: the result of a similar problem with the same shapes. For a list of problems,
        pass a list with a `Result` or None for each.
    precision : {"auto", "double", "double-double"}, default "auto"
        The working precision. "auto" continues in double-double, within a budget, if double
        precision cannot finish. The others use only the precision named.
    center : bool, default False
        Whether to move each solution onto the central path. The solution's error is then about
        `tol`, where otherwise it is often the square root of `tol`.
    kernels : bool, default True
        Whether to use the compiled kernels. False runs only the portable array-API code.
    device : int or device, optional
        The number of a GPU, or a device of the namespace given as `backend`.
    max_iterations : int, optional
        The iteration limit for each problem. The default depends on the method.
    time_limit : float, optional
        The limit in seconds for the whole call.
    threads : int, optional
        The number of CPU cores to use. The default is all of them, or one in an executor's worker.
    chunk_size : int, optional
        The number of problems that are solved at once, or that form one task of an executor.
    matrices : bool, default True
        Whether the result includes `S`, `Z` and `X`.
    history : bool, default False
        Whether to record every iterate in the result's `history`.
    verbose : bool, default False
        Whether to print what runs, each remedy that is tried and, for a single problem, a line for
        each iteration.
    progress : bool or callable, default False
        True shows a progress bar. A function is called with ``(finished, total)``.
    executor : concurrent.futures.Executor or distributed.Client, optional
        An executor that solves the chunks.

    Returns
    -------
    Result or list of Result
        The answer, with a batch axis if the problem has one. A list gives a list, in order.

    Raises
    ------
    ValueError, TypeError
        If an argument is bad. Nothing has been solved yet.
    RuntimeError
        If the backend that you named cannot run on this machine.
    MemoryError
        If not even one problem fits in memory.

    See Also
    --------
    solve_stream : Yields the results chunk by chunk.
    check : Verifies a result.

    Examples
    --------
    Minimise x subject to [[x, 1], [1, x]] being positive semidefinite:

    >>> A0, A = np.array([[0, 1], [1, 0]]), np.eye(2)[None]
    >>> problem = gpusdp.LMIProblem([1], A0, A)
    >>> result = gpusdp.solve(problem)
    >>> result.status, round(float(result.objective), 6)
    ('optimal', 1.0)

    A batch axis on any array makes a batch. Here the second cost has no minimum:

    >>> batch = gpusdp.LMIProblem([[1], [-1]], A0, A)
    >>> gpusdp.solve(batch, tol=1e-6).status.tolist()
    ['optimal', 'unbounded']

    A list gives a list:

    >>> [each.x.shape for each in gpusdp.solve([problem, batch])]
    [(1,), (2, 1)]
    """
    checked = public_options(method=method, backend=backend, tol=tol, **options)
    return solve_with(problem, checked, start)


def solve_with(problem: Any, checked: Options, start: Any = None) -> Any:
    """Runs `solve` with options that are already checked."""
    if isinstance(problem, list | tuple):
        return _solve_list(problem, checked, start)
    result = _solve_job(job_of(problem, checked, warm=start), checked)
    if checked.verbose:
        print(result)
    return result


@gives_memory_back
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
    """Solves a job, piece by piece if it is a recipe or has an executor, into one result."""
    if isinstance(job.source, Form) and options.executor is None:
        return solve_with_infinite_bounds(job.source, job.start, options, advance)
    collector, first = Collector(job.size), 0
    for result in solve_tasks(_pieces(job, options), options.for_part(source_size=job.size)):
        collector.add(first, result)
        first += len(result.status)
        advance(len(result.status))
    return collector.result()


@gives_memory_back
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
    """Yields results in order as they finish, and holds only a few chunks in memory.

    Parameters
    ----------
    problems : iterable, LMIProblem, StandardProblem or generators.Recipe
        An iterable of problems or batches is read lazily, and gives one result for each item. One
        batch or recipe gives one result for each chunk. A batch's arrays may be memory-mapped.
    start : Result or iterable, optional
        A warm start, as in `solve`. For an iterable, pass a `Result` or None for each item.
    **options
        Any other option of `solve`. `chunk_size` sets the number of problems in a chunk.

    Yields
    ------
    Result
        The answer for the next item or chunk.

    Raises
    ------
    ValueError, TypeError
        If an argument is bad. An item of an iterable is checked only when it is read.

    See Also
    --------
    solve : Returns all the results at once, and describes the options.

    Examples
    --------
    Count the stable systems among 100, in chunks of 40:

    >>> recipe = gpusdp.generators.Recipe(gpusdp.generators.lyapunov, 100, order=3)
    >>> stream = gpusdp.solve_stream(recipe, chunk_size=40, matrices=False)
    >>> [int((result.status == "optimal").sum()) for result in stream]
    [20, 20, 10]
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
    """Yields the result of each job, in order. `total` counts their problems, if it is known."""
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
    """Finds the weighted analytic centre of a problem's feasible region.

    The centre minimises ``-sum_j weights[j] log det S[j]``, where S[j] is the slack of block j.
    For a second-order cone, the determinant is ``s[0]**2 - norm(s[1:])**2``. The cost plays no
    part. The algorithm is the damped Newton method that `Cut` uses for its centres.

    Parameters
    ----------
    problem : LMIProblem
        A problem or a batch, without exponential cones.
    weights : array_like of shape ([B,] blocks), optional
        A positive weight for each block. The default is 1.
    start : array_like of shape ([B,] n), optional
        The starting point. If it is not an interior point, one is found first.
    **options
        The options of `solve`, except `method`. `center` and `matrices` have no effect.

    Returns
    -------
    Center
        The fields `x`, `status`, `iterations` and `history`. The status is "optimal" if the Newton
        decrement has reached `tol` (or 1e-6, if rounding prevents that), and "unbounded" if the
        region is unbounded and so has no centre. Other statuses are as for `Cut`.

    Raises
    ------
    TypeError
        If `problem` is not an `LMIProblem`, or an option is unknown.
    ValueError
        If a weight is not positive, a shape is wrong, or a block has exponential cones.

    Examples
    --------
    The interval from 0 to 1, as the two blocks x >= 0 and 1 - x >= 0:

    >>> interval = gpusdp.LMIProblem([0], [[0], [1]], [[[1]], [[-1]]])
    >>> gpusdp.analytic_center(interval).x.round(6).tolist()
    [0.5]
    >>> centre = gpusdp.analytic_center(interval, weights=[3, 1])
    >>> centre.status, centre.x.round(6).tolist()
    ('optimal', [0.75])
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
