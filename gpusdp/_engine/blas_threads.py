"""How many threads BLAS may use during a solve.

NumPy's and SciPy's wheels each bring a BLAS whose idle threads spin, so two pools used in turn
slow each other down. At most one of them gets the cores.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads its BLAS, so that the search below finds it)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[object] = []
_saved: list[int] = []


@cache
def _pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def blas_threads(threads: int, library: str) -> Iterator[None]:
    """Gives `threads` to the BLAS of "numpy" or "scipy", and one to the other's.

    The limits belong to the process, so of overlapping solves the first sets them and the last
    restores them.
    """
    other = "scipy" if library == "numpy" else "numpy"
    with _lock:
        if not _holders:
            _saved[:] = [pool.num_threads for pool in _pools()]
            for pool, usual in zip(_pools(), _saved, strict=True):
                is_other = any(f"{other}{end}" in pool.filepath for end in (".libs", "/.dylibs"))
                pool.set_num_threads(1 if is_other else min(threads, usual))
        _holders.append(None)
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            if not _holders:
                for pool, usual in zip(_pools(), _saved, strict=True):
                    pool.set_num_threads(usual)
