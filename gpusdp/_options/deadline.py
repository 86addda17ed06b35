"""When a call's time runs out, for all the threads and processes that work on it."""

import socket
import time
from dataclasses import dataclass
from typing import Any

# Processes of one machine share the monotonic clock. Two machines that have one name are told
# apart by the time at which that clock started, which two readings give to within this.
CLOCK_START_SECONDS = 1.0


@dataclass(frozen=True)
class Deadline:
    end: float  # on the monotonic clock

    @classmethod
    def after(cls, seconds: float) -> "Deadline":
        return cls(time.monotonic() + seconds)

    def seconds_left(self) -> float:
        return max(0.0, self.end - time.monotonic())

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (*_clock(), self.end, self.seconds_left())


def _clock() -> tuple[str, float]:
    return socket.gethostname(), time.time() - time.monotonic()


def _received(machine: str, start: float, end: float, seconds_left: float) -> Deadline:
    """On another machine a task gets the time that was left when it was sent."""
    own_machine, own_start = _clock()
    is_same_clock = machine == own_machine and abs(start - own_start) < CLOCK_START_SECONDS
    return Deadline(end) if is_same_clock else Deadline.after(seconds_left)
