"""Builds each chunk's result, and gathers them into arrays that are allocated once."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpusdp._backend.arrays import (
    device_context,
    gpu_number,
    is_numpy_or_scipy,
    is_on_gpu,
    new_like,
    to_host,
    write_rows,
)
from gpusdp._backend.trees import Array
from gpusdp._certify.verdict import Report
from gpusdp._problem.form import Form
from gpusdp._problem.given import field_names
from gpusdp._problem.result import Result, map_result
from gpusdp._problem.status import WORDS

from .reporting import join_histories

COPIED_NUMBERS = 10_000  # an array with no more numbers than this is always copied


def result_of(
    chunk: Form, status: np.ndarray, report: Report, iterations: Array, backend: str
) -> Result:
    slacks, matrices = (None if b is None else list(b) for b in (report.slacks, report.matrices))
    solution = report.vector, matrices, report.multipliers
    return Result(
        status=WORDS[status],
        objective=report.objective[:, 0],
        dual_objective=report.dual_objective[:, 0],
        iterations=iterations,
        errors=report.errors,
        backend=backend,
        S=slacks,
        **dict(zip(field_names(chunk), solution, strict=True)),
    )


def _unshared(view: np.ndarray) -> np.ndarray:
    """Returns a copy, unless the array is a large block that already has its memory to itself."""
    is_own = view.ndim == 3 and view.flags.c_contiguous and view.flags.writeable
    is_whole = is_own and (view.base is None or view.base.nbytes == view.nbytes)
    return view if is_whole and view.size > COPIED_NUMBERS else view.copy()


class Collector:
    """Gathers the results of a batch's chunks, in any order and from any thread."""

    def __init__(self, size: int, on_host: bool = True) -> None:
        self.size, self.on_host = size, on_host
        self._whole: Result | None = None
        self._histories: dict[int, Any] = {}
        self._steps: np.ndarray | None = None
        self._backends: dict[str, None] = {}
        self._lock = threading.Lock()

    def _allocate(self, sample: Array) -> Array:
        like = np.empty(0) if self.on_host else sample
        return new_like("empty", like, (self.size, *sample.shape[1:]), sample.dtype)

    def add(self, first: int, result: Result) -> None:
        """Stores a chunk's result. If a download fails, its problems can be added again."""
        history, steps = result.history, result.steps
        # A stored chunk may be from a release whose longest status was shorter.
        words = result.status.astype(WORDS.dtype, copy=False)
        if words is not result.status or history is not None or steps is not None:
            result = replace(result, status=words, history=None, steps=None)
        if isinstance(result.errors, np.ndarray):
            if not self.on_host:  # the CPU has solved a chunk of data that is on a device
                self.move_to_host()
        elif self.on_host and not is_on_gpu(result.errors):
            result = map_result(to_host, result)
        self._write(first, result)
        with self._lock:
            self._backends |= dict.fromkeys(result.backend.split("; "))
            if history is not None:
                self._histories[first] = history
            if steps is not None and (steps != "").any():
                if self._steps is None:
                    self._steps = np.full(self.size, "", object)
                self._steps[first : first + len(steps)] = steps

    def _write(self, first: int, result: Result) -> None:
        with self._lock:
            if len(result.status) == self.size and isinstance(result.errors, np.ndarray):
                self._whole = map_result(_unshared, result)
                return
            if self._whole is None:
                self._whole = map_result(self._allocate, result)
        map_result(lambda whole, part: write_rows(whole, first, part), self._whole, result)

    def move_to_host(self) -> None:
        """Downloads what has been gathered so far, and gathers the rest on the host."""
        with self._lock:
            if self._whole is not None and not self.on_host:
                self._whole = map_result(to_host, self._whole)
            self.on_host = True

    def result(self) -> Result:
        assert self._whole is not None
        histories = [self._histories[first] for first in sorted(self._histories)]
        history = join_histories(histories) if histories else None
        backend = "; ".join(self._backends)
        if history is None and self._steps is None and backend == self._whole.backend:
            return self._whole
        return replace(self._whole, history=history, steps=self._steps, backend=backend)


def with_numbers(function: Callable[[Array], Array], result: Result) -> Result:
    """Applies a function to each array of a result, except those that stay on the host."""
    numbers = map_result(function, replace(result, status=None, history=None, steps=None))
    return replace(numbers, status=result.status, history=result.history, steps=result.steps)


def merged(parts: list[tuple[np.ndarray, Result]], on_host: bool = False) -> Result:
    """Joins the results of sets of members that together make up a batch.

    The joined result stays on a GPU if all parts are on that one, unless it is wanted `on_host`.
    """
    members, samples = np.concatenate([own for own, _ in parts]), [r.errors for _, r in parts]
    is_on_one_gpu = is_on_gpu(samples[0]) and len({*map(gpu_number, samples)}) == 1
    collector, first = Collector(len(members), on_host or not is_on_one_gpu), 0
    with device_context(samples[0]):
        for own, result in parts:
            collector.add(first, result)
            first += len(own)
    return collector.result()[np.argsort(members)]


def is_host_data(form: Form) -> bool:
    return all(is_numpy_or_scipy(array) for array, _ in form.arrays())
