"""Threads that take a batch's chunks in turn, and then help with those that are still running.

So chunks can be few and long, which keeps Python's share small, and yet no core waits at the end.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

_thread = threading.local()


@dataclass(eq=False)
class _Offer:
    job: Callable[[], None]
    helpers: int = 0
    error: BaseException | None = None


class _Team:
    def __init__(self, tasks: int) -> None:
        self._unfinished, self._offers = tasks, list[_Offer]()
        self._changed = threading.Condition()

    def finish_task(self, _: Any) -> None:
        with self._changed:
            self._unfinished -= 1
            self._changed.notify_all()

    def share(self, job: Callable[[], None]) -> None:
        offer = _Offer(job)
        with self._changed:
            self._offers.append(offer)
            self._changed.notify_all()
        try:
            job()
        finally:
            with self._changed:
                self._withdraw(offer)
                self._changed.wait_for(lambda: not offer.helpers)
        if offer.error is not None:
            raise offer.error

    def help(self) -> None:
        while offer := self._next_offer():
            try:
                offer.job()
            except BaseException as error:  # it is the owner's to handle
                offer.error = error
            with self._changed:
                self._withdraw(offer)
                offer.helpers -= 1
                self._changed.notify_all()

    def _next_offer(self) -> _Offer | None:
        with self._changed:
            self._changed.wait_for(lambda: self._offers or not self._unfinished)
            if not self._offers:
                return None
            offer = min(self._offers, key=lambda offer: offer.helpers)
            offer.helpers += 1
            return offer

    def _withdraw(self, offer: _Offer) -> None:
        if offer in self._offers:
            self._offers.remove(offer)


def run_tasks(task: Callable[[Any], None], items: Sequence[Any], threads: int) -> None:
    """task(item) for each item. After an error or an interrupt, no further one starts."""
    team = _Team(len(items))
    with ThreadPoolExecutor(threads, initializer=lambda: setattr(_thread, "team", team)) as pool:
        futures = []
        try:
            for item in items:
                futures.append(pool.submit(task, item))
                futures[-1].add_done_callback(team.finish_task)
            for _ in range(threads - 1):
                pool.submit(team.help)
            for future in futures:
                future.result()
        finally:
            for future in reversed(futures):
                future.cancel()


def share(job: Callable[[], None]) -> None:
    """Runs the job here, and in any idle threads of this one's team.

    The job must claim its work piece by piece, and return when no piece is left.
    """
    team = getattr(_thread, "team", None)
    if team is None:
        job()
    else:
        team.share(job)
