"""A thread pool whose threads take a batch's chunks in turn, then help with those still running.

Chunks can thus be few and large, which keeps Python's overhead low, with no core idle at the end.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

from .forks import at_fork

_thread = threading.local()
at_fork(after_in_child=lambda: vars(_thread).clear())  # the child lacks the rest of the team

Job = Callable[[], None]


class Cancelled(BaseException):
    """Ends a task after another's error, or an interrupt. It never reaches the caller."""


@dataclass(eq=False)
class _SharedJob:
    """A running job that idle threads may join."""

    job: Job
    helpers: int = 0
    error: BaseException | None = None


class _Team:
    def __init__(self, tasks: int) -> None:
        self._unfinished, self._open_jobs = tasks, list[_SharedJob]()
        self._changed = threading.Condition()
        self._stops, self.is_cancelled = list[Job](), False

    def cancel(self) -> None:
        with self._changed:
            self.is_cancelled = True
            for stop in self._stops:
                stop()
            self._changed.notify_all()

    def finish_task(self, _: Any) -> None:
        with self._changed:
            self._unfinished -= 1
            self._changed.notify_all()

    def share(self, job: Job, for_helpers: Job | None, stop: Job) -> None:
        shared = _SharedJob(for_helpers or job)
        with self._changed:
            raise_if_cancelled()
            self._stops.append(stop)
            if for_helpers is not None:
                self._open_jobs.append(shared)
                self._changed.notify_all()
        try:
            job()
        finally:
            with self._changed:
                self._withdraw(shared)
                self._changed.wait_for(lambda: not shared.helpers)
                self._stops.remove(stop)
        raise_if_cancelled()
        if shared.error is not None:
            raise shared.error

    def help(self) -> None:
        while shared := self._next_job():
            try:
                shared.job()
            except BaseException as error:  # raised again in the thread that shared the job
                shared.error = error
            with self._changed:
                self._withdraw(shared)
                shared.helpers -= 1
                self._changed.notify_all()

    def _next_job(self) -> _SharedJob | None:
        with self._changed:
            self._changed.wait_for(
                lambda: self._open_jobs or not self._unfinished or self.is_cancelled
            )
            if not self._open_jobs or self.is_cancelled:
                return None
            shared = min(self._open_jobs, key=lambda shared: shared.helpers)
            shared.helpers += 1
            return shared

    def _withdraw(self, shared: _SharedJob) -> None:
        if shared in self._open_jobs:
            self._open_jobs.remove(shared)


def run_tasks(task: Callable[[Any], None], items: Sequence[Any], threads: int) -> None:
    """Runs task(item) for each item. An error or an interrupt also ends the running tasks."""
    team = _Team(len(items))
    with ThreadPoolExecutor(threads, initializer=lambda: setattr(_thread, "team", team)) as pool:
        futures = []
        try:
            for item in items:
                futures.append(pool.submit(task, item))
                futures[-1].add_done_callback(team.finish_task)
            for _ in range(threads - 1):
                pool.submit(team.help)
            ended = wait(futures, return_when=FIRST_EXCEPTION).done
            for future in filter(ended.__contains__, futures):
                future.result()
        finally:
            team.cancel()
            for future in reversed(futures):
                future.cancel()


def raise_if_cancelled() -> None:
    """Raises `Cancelled` if this thread's team is. A long task calls this between its steps."""
    team = getattr(_thread, "team", None)
    if team is not None and team.is_cancelled:
        raise Cancelled


def share(job: Job, for_helpers: Job | None, stop: Job) -> None:
    """Runs `job` in this thread, and `for_helpers` in any idle threads of its team.

    Both must claim their work a little at a time, and return when none is left. If the team is
    cancelled, another thread calls `stop` to end them early, and this raises `Cancelled`.
    """
    team = getattr(_thread, "team", None)
    if team is None:
        job()
    else:
        team.share(job, for_helpers, stop)
