"""Keeps the process safe to fork while another thread solves.

The child has only the thread that forked, so a lock that any other thread held is never released.
"""

import os
import threading

at_fork = getattr(os, "register_at_fork", lambda **hooks: None)  # Windows cannot fork

# A fork waits for this lock. Hold it for short work that a child must not find half done, such as
# an import, and for work that takes another library's lock.
no_fork = threading.RLock()
at_fork(before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=no_fork.release)


class ModuleLock:
    """A lock for long work that a forked child can redo. The child finds it unlocked."""

    def __init__(self) -> None:
        self._renew()
        at_fork(after_in_child=self._renew)

    def _renew(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()
