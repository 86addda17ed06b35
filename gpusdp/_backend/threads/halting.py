"""Ends a running launch of the CPU's kernels early, for Ctrl-C or for a time limit.

Python handles a signal only in the main thread, and only outside the kernels. So a long launch runs
in a thread of its own, while its caller waits and may write to flags that the kernels read.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from gpusdp._backend.compiler.program import BURST_SWITCH, SWITCHES

POLL_SECONDS = 0.01  # how often the time limit is checked while a launch runs
ALL_CLAIMED = 1 << 60  # more problems than any batch has, with room for the kernels to add to it

Expired = Callable[[], bool]


class _Thread(threading.local):
    expired: Expired | None = None


_thread = _Thread()


class OutOfTime(Exception):
    """An internal signal that the time limit has passed. It never reaches the caller."""


@contextmanager
def until(expired: Expired | None) -> Iterator[None]:
    """Makes this thread's programs leave their main loops early once `expired()` is true."""
    outer, _thread.expired = _thread.expired, expired
    try:
        yield
    finally:
        _thread.expired = outer


def require_time() -> None:
    """Raises `OutOfTime` if the time of `until` has run out, for work with no partial result."""
    if _thread.expired is not None and _thread.expired():
        raise OutOfTime


def must_be_interruptible() -> bool:
    """Whether a signal or a time limit may have to end this thread's launches."""
    return _thread.expired is not None or threading.current_thread() is threading.main_thread()


class StopFlags:
    """The flags that stop one launch. `switch` is the input that starts with its `SWITCHES`."""

    def __init__(self, switch: np.ndarray | None) -> None:
        self.claimed = np.zeros(1, np.int64)  # the number of problems that threads have taken
        self._switch = switch

    def end_burst(self) -> None:
        """Ends the burst as if fewer iterations had been asked for, so the solve can resume."""
        if self._switch is not None:
            self._switch[0, BURST_SWITCH] = 0.0

    def end_loops(self) -> None:
        """Ends every main loop. Each problem still gets outputs, from its current iterate."""
        if self._switch is not None:
            self._switch[0, : len(SWITCHES)] = 0.0

    def abandon(self) -> None:
        """Ends the loops and starts no further problem. The outputs must not be read."""
        self.claimed[0] = ALL_CLAIMED
        self.end_loops()


def run_interruptibly(launch: Callable[[], None], stop_flags: StopFlags) -> None:
    """Runs the launch in another thread. An interrupt abandons it, and waits for it to end."""
    expired, ended, errors = _thread.expired, threading.Event(), list[BaseException]()

    def run() -> None:
        try:
            launch()
        except BaseException as error:  # raised again in the calling thread
            errors.append(error)
        finally:
            ended.set()

    thread = threading.Thread(target=run, name="gpusdp launch")
    try:
        try:
            thread.start()
        except RuntimeError:  # the process cannot start another thread
            run()
        while not ended.wait(POLL_SECONDS):
            if expired is not None and expired():
                stop_flags.end_loops()
    except BaseException:
        stop_flags.abandon()
        if thread.ident is not None:
            ended.wait()
        raise
    if errors:
        raise errors.pop()
