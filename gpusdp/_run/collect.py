"""Gathers the results of chunks into arrays that are allocated once."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from .._engine.arrays import is_cupy, namespace_of, to_host
from .._engine.trees import Array
from .._problem.result import Result, map_result
from .reporting import join_histories


class Collector:
    """Takes chunks in any order and from any thread."""

    def __init__(self, size: int, on_host: bool = True) -> None:
        self.size, self.on_host = size, on_host
        self._whole: Result | None = None
        self._histories: dict[int, Any] = {}
        self._backends: dict[str, None] = {}
        self._lock = threading.Lock()

    def _allocate(self, sample: Array) -> Array:
        shape = (self.size, *sample.shape[1:])
        if is_cupy(sample):
            return namespace_of(sample).empty(shape, dtype=sample.dtype)
        return namespace_of(sample).empty(shape, dtype=sample.dtype, device=sample.device)

    def add(self, first: int, result: Result) -> None:
        history, result = result.history, replace(result, history=None)
        if self.on_host and not isinstance(result.errors, np.ndarray):
            result = map_result(to_host, result)
        with self._lock:
            self._backends[result.backend] = None
            if history is not None:
                self._histories[first] = history
            if self._whole is None:
                self._whole = map_result(self._allocate, result)

        def write(whole: Array, part: Array) -> None:
            whole[first : first + part.shape[0], ...] = part

        map_result(write, self._whole, result)

    def result(self) -> Result:
        assert self._whole is not None
        histories = [self._histories[first] for first in sorted(self._histories)]
        history = join_histories(histories) if histories else None
        return replace(self._whole, history=history, backend="; ".join(self._backends))


def is_on_host(array: Array) -> bool:
    return isinstance(array, np.ndarray) or not hasattr(array, "__dlpack__")
