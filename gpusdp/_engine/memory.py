"""Refuses work that cannot fit, before anything is allocated, and spares the garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil


@contextmanager
def collector_paused() -> Iterator[None]:
    """For work that makes many small objects and keeps them all, such as tracing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def readable(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def host_memory() -> int:
    """The machine's memory, or the container's limit if that is lower."""
    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(needed: float, purpose: str, available: float | None = None) -> None:
    if available is None and needed < 1e8:
        return
    available = host_memory() if available is None else available
    if needed > available:
        raise MemoryError(
            f"{purpose} needs about {readable(needed)} of memory, "
            f"and there is {readable(available)}"
        )
