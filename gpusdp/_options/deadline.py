"""When a call's time runs out, for all the threads and processes that work on it."""

import socket
import time
from dataclasses import dataclass
from typing import Any

# Processes on one machine share the monotonic clock. Two machines may have the same host name, so
# the clocks' start times are compared too. Two readings of one start agree to within this.
CLOCK_START_SECONDS = 1.0


@dataclass(frozen=True)
class Deadline:
    """The end of a time limit, which keeps its meaning when pickled for a worker."""

    end: float  # on the monotonic clock

    @classmethod
    def after(cls, seconds: float) -> Deadline:
        return cls(time.monotonic() + seconds)

    def seconds_left(self) -> float:
        return max(0.0, self.end - time.monotonic())

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (*_clock(), self.end, self.seconds_left())


def _clock() -> tuple[str, float]:
    """Identifies the monotonic clock, by its host and the wall-clock time at which it started."""
    return socket.gethostname(), time.time() - time.monotonic()


def _received(machine: str, start: float, end: float, seconds_left: float) -> Deadline:
    """Unpickles a deadline. Another machine gets the time that was left when it was sent."""
    own_machine, own_start = _clock()
    is_same_clock = machine == own_machine and abs(start - own_start) < CLOCK_START_SECONDS
    return Deadline(end) if is_same_clock else Deadline.after(seconds_left)
