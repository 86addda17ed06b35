"""The paper model of a GPU: an iteration of a batch takes the longest of five ceilings.

The planner feeds it estimated counts, and `benchmarks/gpu_counts.py` those of executed PTX.
"""

import math
from typing import NamedTuple

from gpusdp._backend.cupy.card import Card

ISSUE_RATE = 2.4  # a multiprocessor's warp instructions a clock: 60% of its four schedulers
BANDWIDTH_SHARE, CACHED_BANDWIDTH = 0.7, 2.0  # of device memory's peak; the second is the L2's
CACHE_SHARE = 0.5  # the workspaces stay in the L2 cache if they take at most this share of it
INSTRUCTION_CLOCKS, BARRIER_CLOCKS = 4, 30  # for a warp that has nothing else to wait for
TRIP_SECONDS, CACHED_TRIP_SECONDS = 6e-7, 2e-7  # the latency of a read of device memory


class Work(NamedTuple):
    """One iteration of one problem. Where problems share a warp, the first four are shared out."""

    instructions: float  # of warps
    fp64: float  # those of them in double precision, idle lanes and all
    shared_passes: float  # accesses of shared memory, each repeated for its bank conflicts
    bytes: float  # to and from device memory, in whole sectors
    path_instructions: float  # this and the next two follow the slowest warp
    path_barriers: float
    trips: float  # to device memory, one after another
    kept_bytes: float  # the part of the workspace that is in device memory


class Ceilings(NamedTuple):
    """The least time of an iteration of a batch, in seconds, by each resource."""

    issue: float
    fp64: float
    shared_memory: float
    device_memory: float
    latency: float


def ceilings(card: Card, work: Work, size: int, wave: int) -> Ceilings:
    """Returns the ceilings for `size` problems, of which the GPU holds `wave` at once."""
    is_cached = min(size, wave) * work.kept_bytes <= CACHE_SHARE * card.cache_bytes
    bandwidth = card.bytes_per_second * (CACHED_BANDWIDTH if is_cached else BANDWIDTH_SHARE)
    clocks = INSTRUCTION_CLOCKS * work.path_instructions + BARRIER_CLOCKS * work.path_barriers
    waiting = work.trips * (CACHED_TRIP_SECONDS if is_cached else TRIP_SECONDS)
    each_clock = size / (card.multiprocessors * card.clock)
    return Ceilings(
        each_clock * work.instructions / ISSUE_RATE,
        each_clock * work.fp64 / card.fp64_rate,
        each_clock * work.shared_passes,
        size * work.bytes / bandwidth,
        math.ceil(size / wave) * (clocks / card.clock + waiting),
    )
