"""The device memory that solves work in, which goes back to the driver after each call.

CuPy's default pool keeps every block that it has had, where no other library can use it. That pool
is the caller's and must not be emptied, so solves have pools of their own.
"""

import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import wraps
from typing import Any, cast

# This much may stay on each device, so that a loop over small batches does not pay for cudaMalloc
# in every call. The CUDA context and the libraries' handles take about as much.
KEPT_BYTES = 256 << 20
# A pool cuts small arrays out of its idle blocks, and cannot free a block while a piece is in use.
# Constants that outlive a call are mostly below this size, and get a pool without large blocks.
SMALL_BYTES = 1 << 20


class _Pools:
    """One device's pools. Each method needs that device to be the current one."""

    def __init__(self, cupy: Any) -> None:
        self._small, self._large = cupy.cuda.MemoryPool(), cupy.cuda.MemoryPool()

    def malloc(self, size: int) -> Any:
        pool = self._small if size < SMALL_BYTES else self._large
        try:
            return pool.malloc(size)
        except MemoryError:  # it has freed its own idle blocks, but not the other pool's
            (self._large if pool is self._small else self._small).free_all_blocks()
        return pool.malloc(size)

    def used_bytes(self) -> int:
        return int(self._small.used_bytes() + self._large.used_bytes())

    def idle_bytes(self) -> int:
        return int(self._small.free_bytes() + self._large.free_bytes())

    def trim(self) -> None:
        for pool in (self._large, self._small):
            if self.idle_bytes() > KEPT_BYTES:
                pool.free_all_blocks()


class _Thread(threading.local):
    is_in_call = False  # of a function that `gives_memory_back`
    devices: frozenset[tuple[Any, int]] = frozenset()  # those that the call has worked on
    callers_allocator: Any = None  # while ours is in its place


_pools: dict[tuple[Any, int], _Pools] = {}
_thread = _Thread()


def pools_of(cupy: Any, device: int) -> _Pools:
    return _pools.get((cupy, device)) or _pools.setdefault((cupy, device), _Pools(cupy))


@contextmanager
def working_on(cupy: Any, device: int) -> Iterator[None]:
    """Makes a device current, and takes this thread's new arrays from our pools."""
    outer = _thread.callers_allocator
    _thread.devices |= {(cupy, device)}
    try:
        _thread.callers_allocator = outer or cupy.cuda.get_allocator()
        with cupy.cuda.Device(device), cupy.cuda.using_allocator(pools_of(cupy, device).malloc):
            yield
    finally:
        _thread.callers_allocator = outer


def callers_memory(cupy: Any) -> AbstractContextManager[Any]:
    """Returns the context for making arrays that the caller will keep."""
    return cupy.cuda.using_allocator(_thread.callers_allocator or cupy.cuda.get_allocator())


def gives_memory_back[Function: Callable[..., Any]](function: Function) -> Function:
    """When a thread's outermost call of such a function ends, the pools that it used are trimmed.

    Only idle blocks are freed, so this is safe while other threads solve.
    """

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if _thread.is_in_call:
            return function(*arguments, **keywords)
        earlier = sys.exception()
        try:
            _thread.is_in_call = True
            return function(*arguments, **keywords)
        except BaseException as error:
            if not _trimmed():
                _drop_frames(error, earlier)
            raise
        finally:
            _thread.is_in_call = False
            if _thread.devices:
                _trimmed()
                _thread.devices = frozenset()

    return cast("Function", call)


def _trimmed() -> bool:
    """Trims the pools that this thread has used. Returns whether each is down to `KEPT_BYTES`."""
    are_small = True
    for cupy, device in _thread.devices:
        # A lost device raises, which must not cost the caller the results that the CPU has made.
        with suppress(RuntimeError), cupy.cuda.Device(device):
            pools = pools_of(cupy, device)
            pools.trim()
            are_small &= pools.used_bytes() + pools.idle_bytes() <= KEPT_BYTES
    return are_small


def _drop_frames(error: BaseException | None, earlier: BaseException | None) -> None:
    """Turns the tracebacks since `earlier` into text.

    Their frames hold a chunk's arrays, and a notebook keeps the last traceback.
    """
    while error is not None and error is not earlier and error.__traceback__ is not None:
        lines = traceback.format_tb(error.__traceback__)
        error.add_note("".join(["Inside gpusdp:\n", *lines]).rstrip())
        error.__traceback__ = None
        error = error.__cause__ or error.__context__
