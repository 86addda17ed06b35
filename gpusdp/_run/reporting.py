"""What a caller can watch: the iteration log, the history, and the progress of a batch."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpusdp._backend.threads.forks import no_fork
from gpusdp._options.checked import Options
from gpusdp._plan.prepared import PreparedBatch
from gpusdp._problem.answer import Record

_COLUMNS = ("objective", "dual_objective", "primal_residual", "dual_residual", "gap")
_HEADER = "iter        objective   dual objective primal res   dual res        gap"


def announce(prepared: PreparedBatch, options: Options) -> None:
    if options.verbose:
        print(f"gpusdp on {prepared.backend.name}, with {options.method}\n{prepared.structure}")


class Journal:
    """Receives a record of every running problem after each iteration, to print or to keep."""

    def __init__(self, size: int, logged: bool) -> None:
        self.size, self.logged = size, logged
        self._records: list[tuple[np.ndarray, Record]] = []

    def __call__(self, members: np.ndarray, record: Record) -> None:
        if not len(members):
            return
        if self.logged:
            if not self._records:
                print(_HEADER)
            line = "{:4.0f} {:16.8e} {:16.8e} {:10.2e} {:10.2e} {:10.2e}"
            print(line.format(*(record[name][0] for name in ("iteration", *_COLUMNS))), flush=True)
        self._records.append((members, record))

    def history(self) -> dict[str, np.ndarray]:
        """Returns arrays of shape (B, iterates, ...), with NaN after a problem's last iterate."""
        rows = 1 + int(max(record["iteration"].max() for _, record in self._records))
        history: dict[str, np.ndarray] = {}
        for members, record in self._records:
            row = record["iteration"].astype(int)
            for name, value in record.items():
                if name not in history:
                    history[name] = np.full((self.size, rows, *value.shape[1:]), np.nan)
                history[name][members, row] = value
        del history["iteration"]
        return history


def join_histories(histories: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Joins the histories of consecutive chunks, padded with NaN to the longest."""
    sizes = [len(history["gap"]) for history in histories]
    rows = max(history["gap"].shape[1] for history in histories)
    joined: dict[str, np.ndarray] = {}
    for history, first in zip(histories, np.cumsum([0, *sizes]), strict=False):
        for name, value in history.items():
            if name not in joined:
                joined[name] = np.full((sum(sizes), rows, *value.shape[2:]), np.nan)
            joined[name][first : first + len(value), : value.shape[1]] = value
    return joined


@contextmanager
def progress_counter(progress: Any, total: int | None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call, from any thread, with each number of newly finished problems."""
    lock, done, bar = threading.Lock(), 0, None
    if progress and not callable(progress):
        with no_fork:  # here and below, since all of tqdm's bars share a lock
            from tqdm.auto import tqdm

            bar = tqdm(total=total, unit=" problems")

    def advance(count: int) -> None:
        nonlocal done
        with lock:
            done += count
            if bar is not None:
                with no_fork:
                    bar.update(count)
            elif progress:
                progress(done, total)

    try:
        yield advance
    finally:
        if bar is not None:
            with no_fork:
                bar.close()
