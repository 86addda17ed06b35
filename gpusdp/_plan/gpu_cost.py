"""Estimates the wall-clock time that the work of cost.py would take on a GPU.

The counts are fitted to executed PTX, and tests/backend/ptx/test_counts.py holds them to it. The
seconds are estimates. `benchmarks/gpu.py` compares them with what a real GPU does.
"""

import math
from typing import NamedTuple

from gpusdp._backend.compiler.teams.dense import SCALED_SHARE
from gpusdp._backend.compiler.teams.stacks import PRODUCT_STACKS
from gpusdp._backend.compiler.teams.team import Team
from gpusdp._backend.cupy.card import Card
from gpusdp._backend.cupy.library_calls import JACOBI_ORDER
from gpusdp._backend.kernels.sources import WARP
from gpusdp._reductions.structure import Structure

from .cost import Cost
from .paper_model import BANDWIDTH_SHARE, ISSUE_RATE, Work, ceilings

LAUNCH_SECONDS = 2e-5  # the overhead of one CuPy operation, most of it in Python
BUS_BYTES_PER_SECOND = 1e10
EXTENDED_SLOWDOWN = 15  # double-double has twice the bytes, and about twelve operations for each


class Sizes(NamedTuple):
    """The sizes that an iteration's instructions are linear in, or the coefficient of each."""

    # One warp does these while the others wait.
    iteration: float
    stacks: float
    rows: float  # the orders of the stacks and of the Schur matrix: each row is a pass
    block_chains: float  # a thread's terms in a factorisation of each stack
    schur_chain: float
    # The team's threads share these. They are as in `Cost`.
    dense_work: float
    sparse_work: float
    entries: float
    constraint_numbers: float

    def times(self, rates: Sizes) -> tuple[float, float]:
        """Returns the serial instructions, and the total of the shared ones."""
        terms = [size * rate for size, rate in zip(self, rates, strict=True)]
        first_shared = self._fields.index("dense_work")
        return sum(terms[:first_shared]), sum(terms[first_shared:])


SPECIALISED_RATES = Sizes(2700, 2200, 72, 38, 3.7, 2.4, 18, 110, 53)
INTERPRETED_RATES = Sizes(33000, 12000, 230, 52, 3.0, 7.7, 18, 1400, 290)
FP64_RATES = Sizes(740, 230, 42, 6.7, 0, 1.7, 4.7, 60, 0)
BARRIER_RATES = Sizes(60, 70, 5, 0, 0, 0, 0, 0, 0)
OTHER_WARPS_SHARE = 0.06  # of the serial instructions, which each further warp runs too
SHARED_PASSES_PER_FP64 = 1.4
# The planner takes this norm of the ceilings and not the largest. Of two teams that meet the same
# ceiling, it then prefers the one that is further from the others.
CEILING_NORM = 4
# The cells that a team wants in shared memory: for each entry of the blocks and of the Schur
# matrix, for each variable, and for the scalars.
ENTRY_CELLS, SCHUR_CELLS, VARIABLE_CELLS, SCALAR_CELLS = 20, 3, 20, 100
PACKED_SHARE = 0.55  # of the constraints' numbers, since one triangle is kept
# Reads and writes of device memory: for each number of constraints that live there; if no array
# is in shared memory, for each entry and each such number; and for a multiply-add on such arrays.
STREAMED, CROWDED_ENTRY, CROWDED_CONSTRAINT, PRODUCT_ACCESSES = 6, 80, 3, 0.1
ACCESSES_PER_TRIP, CROWDED_TRIPS, INTERPRETED_TRIPS = 9, 150, 3.3
# With the libraries, an iteration has this many launches: fixed, and for a small or a large stack.
LAUNCHES, SMALL_STACK_LAUNCHES, LARGE_STACK_LAUNCHES = 290, 155, 240
ENTRY_PASSES, CONSTRAINT_PASSES = 400, 15  # over each entry of the blocks, and of the constraints
BLOCK_CALLS, MATRIX_SECONDS = 40, 1e-8  # batched calls per block, and their least time per matrix
LIBRARY_SHARE = 0.6  # the share of the peak arithmetic rate that cuBLAS reaches


class Shape:
    """One shape of problem on one GPU."""

    def __init__(self, card: Card, structure: Structure, cost: Cost) -> None:
        self.card, self.cost, self.n, self.groups = card, cost, structure.n, structure.groups
        cells = ENTRY_CELLS * cost.entries + (SCHUR_CELLS * self.n + VARIABLE_CELLS) * self.n
        self.wanted_bytes = 8 * (cells + SCALAR_CELLS)  # of shared memory

    def _sizes(self, team: Team) -> Sizes:
        cost, n, matrices = self.cost, self.n, [g for g in self.groups if g.order > 1]
        chains = (
            (1 + g.is_complex) ** 2 * g.order**2 * math.ceil(g.blocks * g.order / team.size)
            for g in matrices
        )
        serial = len(self.groups), n + sum(g.order for g in matrices), sum(chains)
        shared = cost.dense_work, cost.sparse_work, cost.entries, cost.constraint_numbers
        return Sizes(1, *serial, n * n * math.ceil(n / team.size), *shared)

    def _device_memory(self, team: Team) -> tuple[float, float, float]:
        """Returns a team's accesses of device memory, its trips there, and the bytes it keeps."""
        cost, room = self.cost, team.shared_bytes
        constraints = 8 * PACKED_SHARE * cost.constraint_numbers
        if self.wanted_bytes + constraints <= room:
            return 0, 0, 0
        missing = max(0.0, 1 - room / self.wanted_bytes)
        crowded = CROWDED_ENTRY * cost.entries + CROWDED_CONSTRAINT * cost.constraint_numbers
        accesses = STREAMED * cost.constraint_numbers + missing * crowded
        block_bytes = [8 * g.order**2 * (1 + g.is_complex) for g in self.groups]
        if PRODUCT_STACKS * max(block_bytes) > room:
            accesses += PRODUCT_ACCESSES * cost.dense_work
        scaled = max(
            self.n * own * (not g.is_sparse)
            for own, g in zip(block_bytes, self.groups, strict=True)
        )
        kept = constraints + missing * self.wanted_bytes + scaled * (scaled > SCALED_SHARE * room)
        trips = accesses / (ACCESSES_PER_TRIP * team.size) + missing * CROWDED_TRIPS
        return accesses, trips, kept

    def team_work(self, team: Team, is_specialised: bool) -> Work:
        sizes, warps = self._sizes(team), team.block_threads / WARP
        serial, shared = sizes.times(SPECIALISED_RATES if is_specialised else INTERPRETED_RATES)
        serial_fp64, shared_fp64 = sizes.times(FP64_RATES)
        fp64 = serial_fp64 / team.per_block + shared_fp64 / WARP
        accesses, trips, kept = self._device_memory(team)
        return Work(
            serial * (1 + OTHER_WARPS_SHARE * (warps - 1)) / team.per_block + shared / WARP,
            fp64,
            SHARED_PASSES_PER_FP64 * fp64,
            8 * accesses,
            serial + shared / team.size,
            sizes.times(BARRIER_RATES)[0],
            trips * (1 if is_specialised else INTERPRETED_TRIPS),
            kept,
        )

    def team_seconds(self, team: Team, size: int, is_specialised: bool = False) -> float:
        """Returns the time of one iteration of `size` problems."""
        card, work = self.card, self.team_work(team, is_specialised)
        # A team has one multiprocessor at most, however many others are idle.
        clocks = max(work.instructions / ISSUE_RATE, work.fp64 / card.fp64_rate, work.shared_passes)
        limits = ceilings(card, work, size, card.wave(team))
        blended = sum(each**CEILING_NORM for each in limits) ** (1 / CEILING_NORM)
        return max(blended, clocks / card.clock)

    def library_seconds(self, size: int) -> float:
        """Returns the time of one iteration of `size` problems by cuBLAS and cuSOLVER calls."""
        card, cost = self.card, self.cost
        doubles = ENTRY_PASSES * cost.entries + CONSTRAINT_PASSES * cost.constraint_numbers
        moving = 8 * (doubles + 4 * cost.sparse_work) / (BANDWIDTH_SHARE * card.bytes_per_second)
        rate = LIBRARY_SHARE * WARP * card.fp64_rate * card.multiprocessors * card.clock
        matrices = cost.blocks * (BLOCK_CALLS + 2 * cost.constraint_numbers / cost.entries)
        each = moving + (cost.dense_work + cost.sparse_work) / rate + MATRIX_SECONDS * matrices
        launches = LAUNCHES + sum(
            SMALL_STACK_LAUNCHES if g.order <= JACOBI_ORDER else LARGE_STACK_LAUNCHES
            for g in self.groups
        )
        return LAUNCH_SECONDS * launches + size * each
