"""Hands pieces of work to an executor, a few at a time, and yields their results in order."""

import importlib
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, wait
from dataclasses import replace
from typing import Any

from gpusdp._backend.cupy.pool import gives_memory_back
from gpusdp._backend.memory import host_memory
from gpusdp._options.checked import Options
from gpusdp._plan.cost import structure_seconds
from gpusdp._plan.plan import gpu_piece
from gpusdp._plan.route import route_for
from gpusdp._problem.infinite import finite, infinite_rows
from gpusdp._problem.placement import on_host
from gpusdp._problem.recipe import Recipe
from gpusdp._problem.result import Result
from gpusdp._problem.validation import usable_cores
from gpusdp._reductions.structure import Structure

from .infinite import solve_with_infinite_bounds
from .jobs import Job
from .unstarted import skips_the_rest, unmade

TASK_BYTES, TASK_SECONDS = 16e6, 2.0  # a task's input and output, and its work, for each core
GPU_TASK_BYTES = 8e9  # a large GPU needs tens of thousands of problems at once
GPU_TASK_MEMORY_SHARE = 0.125  # of the host's memory, since several tasks are held at once
TASKS_PER_WORKER = 4  # a small batch is cut into at least this many tasks for each worker
TASKS_IN_FLIGHT = 2  # the most that are submitted at a time, for each worker
CLUSTER_POLL_SECONDS = 1.0


def worker_count(executor: Any) -> int:
    if executor is None:
        return 1
    if hasattr(executor, "nthreads"):  # a Dask client
        return max(1, sum(executor.nthreads().values()))
    return int(getattr(executor, "_max_workers", usable_cores()))


def task_size(job: Job, options: Options) -> int:
    """Returns the problems per task: little memory, a few seconds' work, and several per worker."""
    size = job.size
    if options.chunk_size or size <= 1:
        return options.chunk_size or 1
    sample = job.part(slice(1)).form()
    sample = finite(sample, infinite_rows(sample))
    numbers = sum(array.size for array, ndim in sample.arrays() if array.ndim > ndim)
    numbers += 2 * options.matrices * sample.block_entries + sample.n + 20
    cores = options.threads or (1 if options.executor else usable_cores())
    structure = Structure(on_host(sample), route_for(options.method))
    by_memory, by_time = TASK_BYTES / (8 * numbers), TASK_SECONDS / structure_seconds(structure)
    limit = max(cores, int(cores * min(by_memory, by_time)))
    # The backend is chosen for the whole source, since a piece of that size would starve a GPU.
    if wanted := gpu_piece(sample, structure, size, options):
        room = min(GPU_TASK_BYTES, GPU_TASK_MEMORY_SHARE * host_memory())
        limit = max(limit, min(wanted, int(room / (8 * numbers))))
    if options.executor is None:
        return limit
    return max(1, min(limit, -(-size // (TASKS_PER_WORKER * worker_count(options.executor)))))


@gives_memory_back
def _solve_task(job: Job, options: Options, module: str | None = None) -> Result:
    """Solves one job. This is the function that an executor's worker runs."""
    options = replace(
        options, backend=importlib.import_module(module) if module else options.backend
    )
    if isinstance(job.source, Recipe) and skips_the_rest(options):  # it is not even generated
        return unmade(job.part(slice(1)).form(), job.size, options)
    return solve_with_infinite_bounds(job.form(), job.start, options, lambda _: None)


def _has_ended(future: Any) -> bool:
    """Waits briefly for a future. One that is not a standard Future counts as ended at once."""
    return not isinstance(future, Future) or bool(wait([future], CLUSTER_POLL_SECONDS).done)


def solve_tasks(jobs: Iterable[Job], options: Options) -> Iterator[Result]:
    """Yields each job's result. If `source_size` is unset, it counts the problems seen so far."""
    executor, so_far = options.executor, 0

    def for_piece(job: Job, **changes: Any) -> Options:
        nonlocal so_far
        so_far += job.size
        return options.for_part(source_size=max(options.source_size, so_far), **changes)

    if executor is None:
        yield from (_solve_task(job, for_piece(job)) for job in jobs)
        return
    if hasattr(executor, "get_executor"):  # Dask would otherwise hash every task's data
        executor = executor.get_executor(pure=False)
    module = None if isinstance(options.backend, str) else options.backend.__name__
    # A worker is one core unless the caller says otherwise: the executor makes the parallelism.
    changes: dict[str, Any] = {
        "executor": None,
        "chunk_size": None,
        "threads": options.threads or 1,
        "trials": None,  # tasks may share a GPU or have different ones, so their times say little
    }
    changes |= {"backend": "auto"} if module else {}
    if getattr(options.method, "start", None) is not None:  # each job brings its own share
        changes["method"] = replace(options.method, start=None)
    pending: deque[Any] = deque()
    window = 0

    def is_full() -> bool:
        nonlocal window
        if len(pending) >= window:  # workers may have joined or left
            window = TASKS_IN_FLIGHT * worker_count(options.executor)
        return len(pending) >= window

    try:
        for job in jobs:
            own = for_piece(job, **changes)
            pending.append(executor.submit(_solve_task, job.on_host(), own, module))
            while pending and (pending[0].done() or is_full()):
                if _has_ended(pending[0]):
                    yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
