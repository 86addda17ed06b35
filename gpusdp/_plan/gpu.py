"""Lays a batch out on a GPU: teams or the libraries, the chunks, and a launch's length."""

import math
import sys
from typing import Any, NamedTuple

from gpusdp._backend.compiler.teams.team import Team
from gpusdp._backend.cupy import backend as cuda
from gpusdp._backend.cupy.backend import CudaLibraries, LaunchLimits, Schedule
from gpusdp._backend.cupy.card import Card
from gpusdp._backend.cupy.library_calls import LIBRARY_BATCH_LIMIT
from gpusdp._backend.cupy.probe import free_memory
from gpusdp._backend.interface import Backend
from gpusdp._backend.kernels.sources import LARGEST_TEAM, WARP
from gpusdp._backend.memory import require_memory
from gpusdp._options.checked import Options
from gpusdp._reductions.structure import Structure

from .cost import CLOCK_SHARE, TYPICAL_ITERATIONS, Cost, batched_seconds, extended_seconds
from .gpu_cost import BUS_BYTES_PER_SECOND, EXTENDED_SLOWDOWN, LAUNCH_SECONDS, Shape

LIBRARIES = "libraries"
TEAM_ORDER = 128  # the largest block for a team: above it, one matrix overflows shared memory
TEAM_SIZES = [1 << shift for shift in range(LARGEST_TEAM.bit_length())]
# The planner also tries teams with this share of the shared memory that they need, since more of
# them fit on a multiprocessor.
CROWDED_SHARE = 0.65
# Specialised kernels take seconds to compile for each new shape, and are then cached. A job gets
# them if they save it this long. On a card that is slow in double precision, they save little.
SPECIALISED_SECONDS = 0.25
SPECIALISED_STACKS = 4  # with more, the main loop would take too long to compile
# A chunk lasts long enough to hide the host's part, and has enough waves to hide the last one.
CHUNK_SECONDS, CHUNK_WAVES = 0.1, 8
CHUNK_LAUNCHES = 150  # for the presolve and the final check
MEMORY_OVERHEAD = 1.5  # inputs, outputs and the next chunk add to the cost model's count
# Ctrl-C waits for a launch. A display's watchdog ends one after 2 s, and the estimate is rough.
LONGEST_LAUNCH, LONGEST_WATCHED_LAUNCH = 2.0, 0.4  # seconds
SETUP_ITERATIONS = 3  # a launch's work outside its iterations takes as long as this many
ITERATIONS = TYPICAL_ITERATIONS + SETUP_ITERATIONS
# A call may go to the CPU only if the chunk has at least this many times as many problems.
STRAGGLER_SHARE = 8
# Fewer double-double problems than this go to the CPU, since they would not repay that kernel.
EXTENDED_STRAGGLERS = 32


class Way(NamedTuple):
    """One way to run a batch."""

    team: Team | None  # None for the libraries
    is_specialised: bool
    chunk_size: int
    seconds: float  # for the whole batch, without its transfers


class GpuWays:
    """Compares the ways to run one shape: teams of each size, and library calls."""

    def __init__(self, card: Card, structure: Structure, cost: Cost, options: Options) -> None:
        self.card, self.cost, self.options = card, cost, options
        self.shape = Shape(card, structure, cost)
        self.longest_launch = LONGEST_WATCHED_LAUNCH if card.has_watchdog else LONGEST_LAUNCH
        orders = [g.order for g in structure.groups] + [m for m, _ in structure.arrow_shapes]
        self.may_use_teams = options.kernels and max(orders) <= TEAM_ORDER
        self.moving_seconds = (
            8 * (cost.constraint_numbers + 3 * cost.entries) / BUS_BYTES_PER_SECOND
        )
        self.fitting = sys.maxsize  # how many problems memory has room for

    def iteration_seconds(
        self, team: Team | None, size: int, is_specialised: bool = False
    ) -> float:
        if team is None:
            return self.shape.library_seconds(size)
        return self.shape.team_seconds(team, size, is_specialised)

    def _way(self, team: Team | None, size: int, is_specialised: bool = False) -> Way:
        if team is None:
            stacked = max(
                g.blocks * (1 if g.is_sparse else self.shape.n) for g in self.shape.groups
            )
            wanted = max(1, LIBRARY_BATCH_LIMIT // stacked)
        else:
            wave = self.card.wave(team)
            each = ITERATIONS * self.iteration_seconds(team, wave, is_specialised)
            wanted = wave * max(
                CHUNK_WAVES, int(CHUNK_SECONDS / (each + wave * self.moving_seconds))
            )
        chunk = min(size, self.options.chunk_size or min(wanted, self.fitting))
        each = ITERATIONS * self.iteration_seconds(team, chunk, is_specialised)
        return Way(
            team, is_specialised, chunk, (each + CHUNK_LAUNCHES * LAUNCH_SECONDS) * size / chunk
        )

    def on_teams(self, size: int, is_specialised: bool = False) -> list[Way]:
        """Returns the best way for each size of team, quickest first."""
        needs = self.shape.wanted_bytes, CROWDED_SHARE * self.shape.wanted_bytes
        at_once = min(size, self.options.chunk_size or size)
        found = []
        useful = max(WARP, 2 * self.cost.entries, self.shape.n**2)  # more threads would only wait
        for threads in (each for each in TEAM_SIZES if each <= useful):
            teams = dict.fromkeys(self.card.team(threads, need, at_once) for need in needs)
            found.append(
                min((self._way(team, size, is_specialised) for team in teams), key=_seconds)
            )
        return sorted(found, key=_seconds)

    def named(self, size: int) -> dict[str, Way]:
        """Returns each way to run `size` problems by its name, quickest first."""
        teams = self.on_teams(size) if self.may_use_teams else []
        job = max(size, self.options.source_size)
        if (
            teams
            and job >= self.card.multiprocessors
            and len(self.shape.groups) <= SPECIALISED_STACKS
        ):
            specialised = self.on_teams(size, is_specialised=True)
            slow, quick = (ways[0].seconds * job / size for ways in (teams, specialised))
            if slow - quick >= SPECIALISED_SECONDS:
                teams = specialised
        usable = [way for way in teams if way.team and self.limits(way.team, 1).burst]
        ways = sorted([*usable, self._way(None, size)], key=_seconds)
        return {f"teams of {way.team.size}" if way.team else LIBRARIES: way for way in ways}

    def limits(self, team: Team, size: int, slowdown: float = 1) -> LaunchLimits:
        """Returns the widest launch and longest burst that finish in time. The burst may be 0.

        They are for the interpreter, which runs in place of any kernel that does not compile.
        """

        def affordable(width: int) -> int:
            seconds = slowdown * self.iteration_seconds(team, width)
            return min(LaunchLimits().burst, int(self.longest_launch / seconds) - SETUP_ITERATIONS)

        most, wave = size, self.card.wave(team)
        while most > wave and affordable(most) < LaunchLimits().burst:
            most = max(1, most // wave // 2) * wave
        while most > 1 and affordable(most) < min(1, affordable(1)):
            most //= 2
        return LaunchLimits(max(0, affordable(most)), most)

    def piece(self) -> int:
        """Returns how many problems keep the GPU busy."""
        return next(iter(self.named(min(self.fitting, 10**9)).values())).chunk_size


def _seconds(way: Way) -> float:
    return way.seconds


def typical_piece(structure: Structure, cost: Cost, options: Options) -> int:
    """Estimates `GpuLayout.piece` for a GPU on another machine."""
    return GpuWays(Card(), structure, cost, options).piece()


class GpuLayout(GpuWays):
    """The layout of one shape on a GPU of this machine, within its free memory."""

    def __init__(
        self, cupy: Any, device: int, structure: Structure, cost: Cost, options: Options
    ) -> None:
        super().__init__(Card.of(cupy, device), structure, cost, options)
        self.cupy, self.device, self.free = cupy, device, free_memory(cupy, device)
        self.member_bytes = 8 * MEMORY_OVERHEAD * cost.all_numbers
        self.fitting = max(1, int(self.free / self.member_bytes))

    def ways(self, size: int) -> dict[str, float]:
        """Returns each way's name, and its time for `size` problems on the host, quickest first."""
        moving = size * self.moving_seconds
        return {name: way.seconds + moving for name, way in self.named(size).items()}

    def seconds(self, size: int) -> float:
        """Returns the time to solve `size` problems whose data is on the host."""
        return math.inf if self.member_bytes > self.free else min(self.ways(size).values())

    def backend(
        self, size: int, cpu: Backend | None, way: str | None = None
    ) -> tuple[Backend, int]:
        """Returns the backend and its chunk size. Calls on very few problems will go to `cpu`.

        `way` is one of `ways`. If it is None or not among them, the quickest is taken.
        """
        require_memory(
            self.member_bytes, f"solving this problem on device {self.device}", self.free
        )
        named, has_kernels = self.named(size), self.options.kernels
        chosen = named.get(way or "") or next(iter(named.values()))
        if chosen.team is not None:
            if teams := cuda.cuda_teams(self.cupy, self.device, self._schedule(chosen, cpu)):
                return teams, chosen.chunk_size
            chosen, self.may_use_teams, has_kernels = named[LIBRARIES], False, False
        schedule = self._schedule(chosen, cpu)._replace(has_kernels=has_kernels)
        return CudaLibraries(self.cupy, self.device, schedule), chosen.chunk_size

    def _schedule(self, way: Way, cpu: Backend | None) -> Schedule:
        """Sends a call to the CPU if one core would finish it within the GPU's latency."""
        cost, chunk = self.cost, min(way.chunk_size, self.fitting)
        most = chunk // STRAGGLER_SHARE
        team = way.team or self.on_teams(chunk)[0].team  # double-double always needs one
        assert team is not None
        least_seconds = self.iteration_seconds(way.team, 1)
        cpu_up_to = min(most, int(least_seconds / (CLOCK_SHARE * batched_seconds(cost))))
        double = self.limits(team, chunk)._replace(cpu_up_to=cpu_up_to)
        if way.is_specialised:  # a call that leaves the GPU partly idle would not repay a kernel
            double = double._replace(specialised_from=min(chunk, self.card.wave(team)))
        extended = self.limits(team, chunk, EXTENDED_SLOWDOWN)
        least_seconds = EXTENDED_SLOWDOWN * self.iteration_seconds(team, 1)
        cpu_up_to = min(most, int(least_seconds / (CLOCK_SHARE * extended_seconds(cost))))
        if not extended.burst:  # one team would be far too slow
            cpu_up_to = sys.maxsize
        elif self.options.precision == "auto":
            cpu_up_to = max(cpu_up_to, EXTENDED_STRAGGLERS - 1)
        # A caller who names the GPU and sets no limit gets the same rounding in every run.
        waits = self.options.backend != "auto" and self.options.time_limit is None
        extended = extended._replace(cpu_up_to=cpu_up_to)
        return Schedule(team, double, extended, cpu, waits_for_specialised=waits)
