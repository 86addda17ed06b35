"""Hands pieces of work to an executor, a few at a time, and yields their results in order."""

import importlib
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from .._engine.arrays import to_host
from .._engine.trees import map_arrays
from .._problem.form import Form
from .._problem.result import Result
from .._problem.validation import usable_cores
from .collect import is_on_host
from .cost import cpu_seconds
from .faces import solve_batch
from .jobs import Job
from .options import Options

TASK_BYTES, TASK_SECONDS = 16e6, 2.0  # of input and output, and of work, for each core
GPU_TASK_BYTES = 256e6  # a GPU needs far more problems at once
TASKS_PER_WORKER = 4


def worker_count(executor: Any) -> int:
    if executor is None:
        return 1
    if hasattr(executor, "nthreads"):  # a Dask client
        return max(1, sum(executor.nthreads().values()))
    return int(getattr(executor, "_max_workers", usable_cores()))


def task_size(job: Job, options: Options) -> int:
    """Problems in one piece: little memory, a few seconds' work, several pieces per worker."""
    size = job.size
    if options.chunk_size or size <= 1:
        return options.chunk_size or 1
    sample = job.part(slice(1)).form()
    numbers = sum(array.size for array, ndim in sample.arrays() if array.ndim > ndim)
    numbers += 2 * options.matrices * sum(b.order**b.ndim for b in sample.blocks) + sample.n + 20
    cores = options.threads or (1 if options.executor else usable_cores())
    limit = max(
        cores,
        min(
            int(TASK_BYTES * cores / (8 * numbers)),
            int(TASK_SECONDS * cores / cpu_seconds(sample)),
        ),
    )
    if options.backend == "cupy":
        limit = max(limit, int(GPU_TASK_BYTES / (8 * numbers)))
    if options.executor is None:
        return limit
    return max(1, min(limit, -(-size // (TASKS_PER_WORKER * worker_count(options.executor)))))


def _solve_task(job: Job, options: Options, module: str | None = None) -> Result:
    """What a worker runs. The options' clock starts anew here, with the time that was left."""
    options = replace(
        options, backend=importlib.import_module(module) if module else options.backend
    )
    return solve_batch(job.form(), job.guide, options, lambda _: None)


def _on_host(job: Job) -> Job:
    source = job.source
    if isinstance(source, Form):
        arrays = [a if is_on_host(a) else to_host(a) for a, _ in source.arrays()]
        source = source.with_arrays(arrays, source.batch)._replace(like=None)
    return Job(source, map_arrays(to_host, job.guide))


def solve_tasks(jobs: Iterable[Job], options: Options) -> Iterator[Result]:
    executor = options.executor
    if executor is None:
        yield from (_solve_task(job, options.for_part()) for job in jobs)
        return
    window = 2 * worker_count(executor)
    if hasattr(executor, "get_executor"):  # Dask would otherwise hash every task's data
        executor = executor.get_executor(pure=False)
    module = None if isinstance(options.backend, str) else options.backend.__name__
    # A worker is one core unless the caller says otherwise: the executor makes the parallelism.
    changes: dict[str, Any] = {
        "executor": None,
        "chunk_size": None,
        "threads": options.threads or 1,
    }
    changes |= {"backend": "auto"} if module else {}
    if getattr(options.method, "start", None) is not None:  # each job brings its own share
        changes["method"] = replace(options.method, start=None)
    pending: deque[Any] = deque()
    try:
        for job in jobs:
            pending.append(
                executor.submit(_solve_task, _on_host(job), options.for_part(**changes), module)
            )
            while pending and (len(pending) >= window or pending[0].done()):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
