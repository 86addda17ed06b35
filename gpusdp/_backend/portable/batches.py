"""Moves a batch's arrays to a device and back, and takes some members out or puts them in."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from gpusdp._backend.arrays import namespace_of, to_host, with_positive_strides
from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array, Tree, map_arrays


class Batches(Backend):
    """The part of a `Backend` that holds its arrays."""

    def __init__(self, xp: Any, name: str, device: Any = None) -> None:
        self.xp, self.name, self.device = xp, name, device
        self._cache: dict[Hashable, Any] = {}

    def upload(self, host: np.ndarray) -> Array:
        host = host if self.xp is np else with_positive_strides(host)
        return self.xp.asarray(host, device=self.device)

    def download(self, array: Array) -> np.ndarray:
        return to_host(array)

    def asarray(self, array: Array, is_complex: bool = False) -> Array:
        dtype = self.xp.complex128 if is_complex else self.xp.float64
        if not (self.xp is np and type(array) is np.ndarray) and not self.owns(array):
            array = self.upload(np.asarray(to_host(array), complex if is_complex else float))
        return array if array.dtype == dtype else self.xp.astype(array, dtype)

    def load(self, array: Array, ndim: int, is_complex: bool = False) -> Array:
        loaded = self.asarray(array, is_complex)
        return loaded if array.ndim > ndim else loaded[None, ...]

    def owns(self, array: Array) -> bool:
        return namespace_of(array) is self.xp and getattr(array, "device", None) == self.device

    def activated(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def side_stream(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def synchronize(self) -> None:
        pass

    def cached(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def take(self, tree: Tree, members: np.ndarray) -> Tree:
        index = self.upload(members)
        return map_arrays(lambda a: a if a.shape[0] == 1 else self.xp.take(a, index, axis=0), tree)

    def gather(self, pieces: Sequence[tuple[np.ndarray, Tree]]) -> Tree:
        if len(pieces) == 1:
            return pieces[0][1]
        members = np.concatenate([members for members, _ in pieces])
        source = np.empty(members.max() + 1, np.int64)
        source[members] = np.arange(len(members))

        def concatenate(*arrays: Array) -> Array:
            spread = [self.spread(a, len(m)) for a, (m, _) in zip(arrays, pieces, strict=True)]
            return self.xp.concat(spread, axis=0)

        return self.take(map_arrays(concatenate, *(tree for _, tree in pieces)), source)

    def overwritten(self, whole: Tree, size: int, members: np.ndarray, part: Tree) -> Tree:
        if self.xp is not np:
            return self.gather([(np.arange(size), whole), (members, part)])

        def write(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            is_own = len(old) == size > 1 and old.flags.owndata  # so not a cached constant
            result = old if is_own else np.array(self.spread(old, size))
            result[members] = new
            return result

        return map_arrays(write, whole, part)

    def read(self, numbers: Array, size: int) -> np.ndarray:
        host = self.download(numbers)[:, 0]
        return host if len(host) == size else np.repeat(host, size)

    def spread(self, array: Array, size: int) -> Array:
        if array.shape[0] == size:
            return array
        return self.xp.broadcast_to(array, (size, *array.shape[1:]))

    def join(self, arrays: Sequence[Array], axis: int = 1) -> Array:
        if len(arrays) == 1:
            return arrays[0]
        size = max(a.shape[0] for a in arrays)
        return self.xp.concat([self.spread(a, size) for a in arrays], axis=axis)
