"""Checks that work fits in memory, and allocates mostly empty arrays cheaply."""

import math
import mmap
from pathlib import Path

import numpy as np
import psutil

HUGE_PAGES_FROM = 1 << 22  # the size in bytes from which NumPy asks Linux for huge pages


def zeros_in_small_pages(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Returns zeros without huge pages, so that the parts never written take no memory."""
    size = math.prod(shape) * dtype.itemsize
    if size < HUGE_PAGES_FROM or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.zeros(shape, dtype)
    try:
        return np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE), dtype).reshape(shape)
    except OSError:  # let NumPy raise its more informative error
        return np.zeros(shape, dtype)


def readable(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def host_memory() -> int:
    """Returns the machine's memory in bytes, or the container's limit if that is lower."""
    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except OSError, ValueError:
        return total


def require_memory(needed: float, purpose: str, available: float | None = None) -> None:
    """Raises MemoryError if `needed` bytes exceed `available`, by default the host's memory."""
    if available is None and needed < 1e8:
        return
    available = host_memory() if available is None else available
    if needed > available:
        raise MemoryError(
            f"{purpose} needs about {readable(needed)} of memory, "
            f"and there is {readable(available)}"
        )
