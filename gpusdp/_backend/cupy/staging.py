"""Copies large arrays to a device and back, through two small pinned buffers.

CuPy's own upload pins a copy of the whole array, rounded up to a power of two, and keeps it. Its
download goes to pageable memory, which is slower and makes a further array to copy from.
"""

import threading
from functools import cache
from typing import Any

import numpy as np

from gpusdp._backend.trees import Array

BUFFER_BYTES = 1 << 24  # about a millisecond on the bus, far more than it takes to start a copy
DIRECT_BYTES = 1 << 20  # below this size, CuPy's own copy is faster


class Staging:
    """One device's two pinned buffers. The host uses one while the device uses the other."""

    def __init__(self, cupy: Any) -> None:
        self.cupy, self._lock = cupy, threading.Lock()
        self._buffers = [cupy.cuda.alloc_pinned_memory(BUFFER_BYTES) for _ in range(2)]
        # The stream for copies that overlap the kernels. It does not wait for the default stream.
        self.stream = cupy.cuda.Stream(non_blocking=True)

    def upload(self, host: np.ndarray) -> Array:
        """Copies a contiguous array to the current device, on the current stream."""
        cupy, stream = self.cupy, self.cupy.cuda.get_current_stream()
        array, step = cupy.empty(host.shape, dtype=host.dtype), BUFFER_BYTES // host.itemsize
        source, target, drained = host.reshape(-1), cupy.reshape(array, (-1,)), list[Any]()
        with self._lock:
            try:
                for turn, first in enumerate(range(0, host.size, step)):
                    if turn >= 2:
                        drained[turn - 2].synchronize()
                    piece = source[first : first + step]
                    staged = np.frombuffer(self._buffers[turn % 2], host.dtype, len(piece))
                    staged[:] = piece
                    target[first : first + len(piece)].set(staged, stream=stream)
                    drained.append(stream.record())
            finally:
                if drained:  # the next upload must find both buffers free
                    drained[-1].synchronize()
        return array

    def download(self, array: Array, target: np.ndarray) -> None:
        """Copies an array of the current device into a contiguous one, on the current stream."""
        cupy, stream = self.cupy, self.cupy.cuda.get_current_stream()
        source, flat = cupy.reshape(cupy.ascontiguousarray(array), (-1,)), target.reshape(-1)
        step = BUFFER_BYTES // target.itemsize
        firsts = range(0, target.size, step)

        def fetch(turn: int) -> tuple[np.ndarray, Any]:
            piece = source[firsts[turn] : firsts[turn] + step]
            staged = np.frombuffer(self._buffers[turn % 2], target.dtype, piece.size)
            piece.get(stream=stream, out=staged, blocking=False)
            return staged, stream.record()

        with self._lock:
            try:
                coming = fetch(0)
                for turn, first in enumerate(firsts):
                    staged, filled = coming
                    if turn + 1 < len(firsts):
                        coming = fetch(turn + 1)
                    filled.synchronize()
                    flat[first : first + step] = staged
            finally:
                stream.synchronize()  # the next copy must find both buffers free


@cache
def staging(cupy: Any, device: int) -> Staging:
    with cupy.cuda.Device(device):
        return Staging(cupy)


def upload(cupy: Any, device: int, host: np.ndarray) -> Array:
    host = np.asarray(host, order="C")
    return cupy.asarray(host) if host.nbytes < DIRECT_BYTES else staging(cupy, device).upload(host)


def download(cupy: Any, array: Array, target: np.ndarray) -> None:
    """Copies a device array into a host array of the same shape."""
    if target.nbytes < DIRECT_BYTES or target.dtype != array.dtype or not target.flags.c_contiguous:
        target[...] = array.get()
        return
    with array.device:
        staging(cupy, array.device.id).download(array, target)
