"""Limits the threads that BLAS may use during a solve.

NumPy's and SciPy's wheels each bring a BLAS whose idle threads spin, so two pools used in turn
slow each other down. Only NumPy's gets threads; the kernels call SciPy's from threads of their own.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads its BLAS, so that the search below finds it)
from threadpoolctl import ThreadpoolController

from .blas_gate import in_blas
from .forks import at_fork, no_fork

_solves: dict[object, int] = {}  # the thread of each running solve
_process_limits: dict[Any, int] = {}  # each pool's limit before the first running solve


@cache
def _pools() -> tuple[list[Any], list[Any]]:
    """Returns the BLAS pools with one limit per process, and those with one per thread."""
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    per_thread = [pool for pool in pools if _has_limit_per_thread(pool)]
    return [pool for pool in pools if pool not in per_thread], per_thread


def _has_limit_per_thread(pool: Any) -> bool:
    if getattr(pool, "threading_layer", None) == "pthreads":
        return False
    return bool(pool.info(debugging_info=True)["thread_limit_scope"] == "current_thread")


def _set_limit(pool: Any, threads: int) -> None:
    """Sets a pool's limit, whichever thread set it last.

    threadpoolctl gives OpenBLAS's limit to the first thread that sets it, and silently ignores
    all others until that one lets go. The solve that restores is often not the one that limited.
    """
    let_go = getattr(pool, "clear_controlling_thread", lambda force: None)
    let_go(force=True)
    pool.set_num_threads(threads)
    let_go(force=False)


def _limit(pools: list[Any], threads: int, before: dict[Any, int]) -> None:
    """Lowers the pools' limits, and saves the old ones in `before`."""
    before.update({pool: pool.num_threads for pool in pools})
    for pool, usual in before.items():
        is_scipys = "scipy.libs" in pool.filepath or "scipy/.dylibs" in pool.filepath
        _set_limit(pool, 1 if is_scipys else min(threads, usual))


def _restore(before: dict[Any, int]) -> None:
    for pool, usual in before.items():
        _set_limit(pool, usual)
    before.clear()


@contextmanager
def blas_threads(threads: int) -> Iterator[None]:
    """Gives `threads` to NumPy's BLAS, and one to SciPy's.

    If solves overlap, the first sets the process's limits and the last restores them.
    """
    solve, own_limits = object(), dict[Any, int]()
    try:  # an interrupt may come at any point
        with no_fork:
            of_process, per_thread = _pools()
            _solves[solve] = threading.get_ident()
            if not _process_limits:
                _limit(of_process, threads, _process_limits)
            _limit(per_thread, threads, own_limits)
        with in_blas():
            yield
    finally:
        with no_fork:
            _solves.pop(solve, None)
            _restore(own_limits)
            if not _solves:
                _restore(_process_limits)


def _forget_other_threads() -> None:
    """Drops other threads' solves in a forked child, where they would hold the limits for ever."""
    for solve, thread in [*_solves.items()]:
        if thread != threading.get_ident():
            del _solves[solve]
    if not _solves:
        _restore(_process_limits)


at_fork(after_in_child=_forget_other_threads)
