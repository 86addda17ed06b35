"""Makes a fork wait until no other thread of a solve is inside BLAS.

OpenBLAS cannot be forked in mid-call: the parent may hang while it stops its threads, and the
child may inherit a held lock. So a fork asks each solve to pause after its current iteration.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import get_ident

from .forks import at_fork

# A fork goes ahead after this time, in case a solve needs a lock that the forking thread holds.
LONGEST_WAIT_SECONDS = 60.0

Pause = Callable[[], None]


class _Gate:
    """Tracks the threads inside BLAS, and keeps others out while a fork is waiting."""

    def __init__(self) -> None:
        self.changed, self.forks = threading.Condition(), 0
        # The threads that may be inside BLAS, each with a function that ends its launch early.
        self.inside: dict[int, Pause | None] = {}

    def enter(self, pause: Pause | None) -> None:
        """Marks this thread as inside BLAS, after letting any waiting fork go first."""
        with self.changed:
            if self.forks:
                self.leave()
                self.changed.wait_for(lambda: not self.forks)
            self.inside[get_ident()] = pause

    def leave(self) -> None:
        with self.changed:
            self.inside.pop(get_ident(), None)
            if self.forks:
                self.changed.notify_all()

    def close(self) -> None:
        with self.changed:
            self.forks += 1
            for pause in filter(None, self.inside.values()):
                pause()
            self.changed.wait_for(lambda: self.inside.keys() <= {get_ident()}, LONGEST_WAIT_SECONDS)

    def reopen(self) -> None:
        with self.changed:
            self.forks = max(0, self.forks - 1)
            self.changed.notify_all()

    def renew(self) -> None:
        self.changed, self.forks, self.inside = threading.Condition(), 0, {}


_gate = _Gate()
# A fork runs the newest hook first, so it must pass this gate before it takes the lock `no_fork`.
at_fork(before=_gate.close, after_in_parent=_gate.reopen, after_in_child=_gate.renew)


@contextmanager
def in_blas(is_inside: bool = True, pause: Pause | None = None) -> Iterator[None]:
    """Marks work that may call BLAS or, with `is_inside=False`, a part of it that does not.

    A thread that is inside must not wait for another thread's work, nor run the caller's code.
    """
    was_inside = get_ident() in _gate.inside
    try:
        _gate.enter(pause) if is_inside else _gate.leave()
        yield
    finally:
        _gate.enter(None) if was_inside else _gate.leave()


def let_forks_pass() -> None:
    """Pauses for any waiting fork. Long work calls this between its steps."""
    if _gate.forks and get_ident() in _gate.inside:
        _gate.enter(None)
