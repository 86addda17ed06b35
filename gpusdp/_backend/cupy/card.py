"""A GPU's sizes and peak rates, and the teams that fit on it."""

from typing import Any, NamedTuple

from gpusdp._backend.compiler.teams.team import Team
from gpusdp._backend.kernels.sources import LARGEST_TEAM, WARP

RESERVED_BYTES = 1024  # of shared memory, which the driver takes for each thread block
SHARED_UNIT = 256  # shared memory is handed out in multiples of at most this
# A multiprocessor has 128 registers for each of this many threads. Fewer would make kernels spill.
RESIDENT_THREADS = LARGEST_TEAM
BLOCK_COPIES = 6  # one operation on a block holds up to this many real matrices of its order


class Card(NamedTuple):
    """What the planner needs to know of a GPU. The defaults are those of an A100."""

    multiprocessors: int = 108
    clock: float = 1.41e9
    fp64_rate: float = 1.0  # a multiprocessor's warp instructions in double precision, each clock
    shared_bytes: int = 164 * 1024  # of one multiprocessor
    cache_bytes: float = 40e6  # L2
    bytes_per_second: float = 1.5e12
    block_shared_bytes: int = 163 * 1024  # the most that one thread block may ask for
    most_blocks: int = 32  # on one multiprocessor
    has_watchdog: bool = False

    @classmethod
    def of(cls, cupy: Any, device: int) -> Card:
        """Queries a device. Drivers omit some attributes; clocks are in kHz and the bus in bits."""
        told, typical = cupy.cuda.Device(device).attributes, cls()
        units = told["MultiProcessorCount"]
        memory = 2e3 * told.get("MemoryClockRate", 0) * told.get("GlobalMemoryBusWidth", 0) / 8
        block_bytes = told.get("MaxSharedMemoryPerBlockOptin", 48 * 1024)
        return cls(
            units,
            1e3 * told.get("ClockRate", 0) or typical.clock,
            128 / WARP / told.get("SingleToDoublePrecisionPerfRatio", 64),
            told.get("MaxSharedMemoryPerMultiprocessor", block_bytes),
            told.get("L2CacheSize", typical.cache_bytes),
            memory or typical.bytes_per_second * units / typical.multiprocessors,
            block_bytes,
            told.get("MaxBlocksPerMultiprocessor", 16),
            bool(told.get("KernelExecTimeout")),
        )

    def team(self, size: int, wanted_bytes: float, problems: int) -> Team:
        """Returns a team of `size` threads, with as many resident as leave each `wanted_bytes`.

        No more are resident than `problems` need, so that a small batch gets more shared memory.
        """
        sized = Team(size, 0)
        blocks = min(
            int(self.shared_bytes / (sized.per_block * wanted_bytes + RESERVED_BYTES)),
            -(-problems // (sized.per_block * self.multiprocessors)),
            RESIDENT_THREADS // sized.block_threads,
            self.most_blocks,
        )
        blocks = max(1, blocks)
        room = self.shared_bytes // blocks // SHARED_UNIT * SHARED_UNIT - RESERVED_BYTES
        return Team(size, min(room, self.block_shared_bytes) // sized.per_block, blocks)

    def team_for_blocks(self, count: int, order: int) -> Team:
        """Returns the team for one operation on each of `count` blocks: two threads to a row."""
        size = min(LARGEST_TEAM, 1 << order.bit_length())
        return self.team(size, 8 * BLOCK_COPIES * order * order, count)

    def resident_blocks(self, team: Team) -> int:
        return self.multiprocessors * team.resident_blocks

    def wave(self, team: Team) -> int:
        """Returns how many problems the GPU works on at once."""
        return self.resident_blocks(team) * team.per_block
