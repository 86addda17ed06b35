"""Picks between the two best ways to run a long job on a GPU, by timing its first chunks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from gpusdp._options.checked import Options

from .cost import Cost

CLOSE_FACTOR = 4.0  # the estimates cannot rank ways that are closer than this
LONG_JOB_SECONDS = 30.0  # a shorter job would not repay compiling a second way's kernels
# A way is judged by the quicker of its chunks, since the first also traces programs and allocates.
TIMED_CHUNKS = 2
SAMPLE_SHARE = 1 / 32  # the most of a job that one timed chunk takes: about a second, or more
# By the estimates, the timing may lengthen a job by this share. It takes more only if the timed
# chunks are too small to fill the GPU, and then their times would say little.
TRIAL_SHARE = 0.25
LIKE_SIZES = 2  # batches whose sizes are within this factor can have their times compared

Ways = Callable[[int], dict[str, float]]  # see `GpuLayout.ways`


@dataclass
class Trial:
    """The timing of one shape of problem. The pieces of a job share it, in `Options.trials`."""

    size: float = math.inf  # of the batch on which it began
    sample: int = 0  # the most problems in a timed chunk
    seconds: dict[str, list[float]] = field(default_factory=dict)  # per problem, by way and chunk
    kept: str | None = None


def _close(ways: dict[str, float]) -> list[str]:
    least = min(ways.values())
    return [way for way, seconds in ways.items() if seconds <= CLOSE_FACTOR * least]


def _trial_for(ways_of: Ways, size: int, total: int) -> Trial | None:
    """Returns a trial of the two best ways, if a job of `total` problems would repay one."""
    ways = ways_of(size)
    pair, each = _close(ways)[:2], min(ways.values()) / size
    if len(pair) < 2 or each * total < LONG_JOB_SECONDS:
        return None
    sample = min(size, math.ceil(SAMPLE_SHARE * total))
    on_sample = ways_of(sample)
    lost = TIMED_CHUNKS * sum(on_sample.get(way, math.inf) - each * sample for way in pair)
    if lost > TRIAL_SHARE * each * total:
        return None
    return Trial(size, sample, {way: [] for way in pair})


class Tuning:
    """Says which way each chunk of one batch takes."""

    def __init__(self, ways_of: Ways, cost: Cost, size: int, options: Options) -> None:
        ways, self._is_verbose = ways_of(size), options.verbose
        self.usual = options.gpu_way or next(iter(ways))  # for chunks that try nothing new
        self._trial = Trial()  # has ways to time only if this batch takes part
        if options.gpu_way or options.trials is None:
            return
        shape = " ".join(f"{count:.0f}" for count in cost)
        trial = options.trials.get(shape)
        if trial is None or size > LIKE_SIZES * trial.size:
            if not (trial := _trial_for(ways_of, size, max(size, options.source_size))):
                return
            options.trials[shape] = trial
        if trial.kept in _close(ways):  # on a job's short last piece, it may be far behind
            self.usual = trial.kept
        elif not trial.kept and LIKE_SIZES * size >= trial.size and {*trial.seconds} <= {*ways}:
            self._trial, self.usual = trial, next(iter(trial.seconds))

    def _untimed(self) -> list[str]:
        return [way for way, times in self._trial.seconds.items() if len(times) < TIMED_CHUNKS]

    def next_way(self) -> str:
        return next(iter(self._untimed()), self.usual)

    def chunk_size(self, way: str, planned: int) -> int:
        return min(planned, self._trial.sample) if way in self._untimed() else planned

    def record(self, way: str, seconds: float) -> None:
        """Takes a chunk's time for each problem. After the last one, the quicker way is kept."""
        if way not in self._untimed():
            return
        self._trial.seconds[way].append(seconds)
        if self._untimed():
            return
        least = {way: min(times) for way, times in self._trial.seconds.items()}
        self.usual = self._trial.kept = min(least, key=least.__getitem__)
        if self._is_verbose:
            timed = " and ".join(f"{way} at {1e6 * each:,.2f}" for way, each in least.items())
            print(f"gpusdp timed {timed} microseconds a problem, and keeps {self.usual}")
