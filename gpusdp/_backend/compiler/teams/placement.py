"""Lays out a team's workspace: the busiest arrays in shared memory, the rest in device memory."""

from typing import NamedTuple

import numpy as np

from gpusdp._backend.compiler.instructions import INSTRUCTIONS
from gpusdp._backend.compiler.passes import Code
from gpusdp._backend.compiler.tape import Tape
from gpusdp._backend.kernels.sources import WARP

from .team import Team

# Guesses: the passes of the outermost loop, and how often a conditional section runs.
LOOP_PASSES, SHARE_TAKEN = 10.0, 0.1
# How often these instructions go over an operand, or wait for it. The others do so once.
PASSES = {
    "Products": 8,
    "Gram": 8,
    **dict.fromkeys(("Cholesky", "InvertLower", "Solve", "SchurRows"), 10),
    **dict.fromkeys(("Negativities", "Spectra", "Eigenvectors"), 20),
}
TRIP_CELLS = 200  # a trip to device memory delays a team as much as moving this many cells
# A short-lived array frees its place for others. Weighing lifetimes in full would leave no room for
# the iterate and its factors, which live long.
LIFETIME_POWER = 0.5
SMALL_CELLS = 8  # arrays up to this size stay together, or they would split the large ones' room
SECTOR_BYTES, BANK_BYTES = 32, 128  # device memory's unit, and one pass over shared memory's banks


class Buffer(NamedTuple):
    """An array, or a chain of arrays that reuse one address, and its live range."""

    number: int
    size: int
    first: int
    last: int
    worth: float


def _frequencies(tape: Tape) -> np.ndarray:
    """Estimates how often each instruction runs."""
    in_loop, runs = np.zeros(len(tape.entries), bool), np.ones(len(tape.entries))
    for jump, target in tape.jumps.items():
        if target < jump:
            in_loop[target:jump] = True
        elif target - 1 not in tape.jumps:  # otherwise the jump is a loop's exit
            runs[jump + 1 : target] *= SHARE_TAKEN
    return np.where(in_loop, LOOP_PASSES * runs, runs)


def _passes(code: Code, positions: np.ndarray, instructions: np.ndarray) -> np.ndarray:
    """Estimates how often a whole run goes over each operand, given as in `Code.references`."""
    starts, product = code.starts[instructions], INSTRUCTIONS["Products"]
    opcodes, passes = code.words[starts], _frequencies(code.tape)[instructions]
    # A product writes its result once. With a vector, it also reads its matrix once.
    products = np.flatnonzero(opcodes == product.opcode)
    sides = [code.words[starts[products] + product.position(side)] for side in ("rows", "columns")]
    is_result = positions[products] == starts[products] + product.position("out")
    opcodes[products[is_result | (np.minimum(*sides) == 1)]] = -1
    for name, count in PASSES.items():
        passes[opcodes == INSTRUCTIONS[name].opcode] *= count
    return passes


class _Arena:
    """A range of cells, in which buffers whose lifetimes do not overlap can share a place."""

    def __init__(self, capacity: float, unit: int = 1) -> None:
        self.capacity, self.unit, self.top = capacity, unit, 0
        self.places: dict[int, int] = {}
        self._taken = np.empty((0, 4), int)  # the start, end, first and last of each

    def add(self, buffer: Buffer) -> bool:
        """Gives the buffer the lowest place that is free all its life, if there is one."""
        taken, size = self._taken, buffer.size + -buffer.size % self.unit
        rivals = taken[(taken[:, 2] <= buffer.last) & (buffer.first <= taken[:, 3])]
        starts, ends = rivals[np.argsort(rivals[:, 0]), :2].T
        gaps = np.maximum.accumulate([0, *ends])
        place = int(gaps[np.argmax(np.append(starts, np.inf) - gaps >= size)])
        if place + size > self.capacity:
            return False
        self._taken = np.vstack([taken, (place, place + size, buffer.first, buffer.last)])
        self.places[buffer.number], self.top = place, max(self.top, place + size)
        return True


def _packing_order(buffers: list[Buffer], capacity: int, length: int) -> list[Buffer]:
    """Returns first the buffers of most worth that could fit together, and then the others.

    Those of the first kind come largest first, which leaves the fewest holes.
    """
    occupied, chosen, others = np.zeros(length, int), list[Buffer](), list[Buffer]()
    for buffer in sorted(buffers, key=lambda buffer: -buffer.worth):
        during = occupied[buffer.first : buffer.last + 1]
        fits = during.max() + buffer.size <= capacity
        during += fits * buffer.size
        (chosen if fits else others).append(buffer)
    return sorted(chosen, key=lambda buffer: (buffer.size > SMALL_CELLS, -buffer.size)) + others


def place_for_team(
    code: Code,
    sizes: list[int],
    first: np.ndarray,
    last: np.ndarray,
    taken_over: dict[int, int],
    team: Team,
    cell_bytes: int,
) -> tuple[np.ndarray, int, int]:
    """Returns each buffer's first cell, the workspace's size, and how much of it is shared memory.

    `taken_over` maps a buffer to the one whose place it takes. Buffer 0 holds the constants.
    """
    owner, length = np.arange(len(sizes)), len(code.starts)
    for heir in sorted(taken_over):  # an heir is younger, so chains resolve in this order
        owner[heir] = owner[taken_over[heir]]
    first, ends = first.copy(), last.copy()
    np.maximum.at(ends, owner, last)
    first[0], ends[0] = 0, length - 1
    positions, instructions, mentioned = code.references()
    uses = np.bincount(owner[mentioned], _passes(code, positions, instructions), len(sizes))
    buffers = [
        Buffer(
            k, size, born, end, used * (1 + TRIP_CELLS / size) / (1 + end - born) ** LIFETIME_POWER
        )
        for k, (size, born, end, used) in enumerate(zip(sizes, first, ends, uses, strict=True))
        if size and end >= 0 and owner[k] == k
    ]

    # Teams that share a warp start in different banks, each after its neighbour's threads.
    banks = BANK_BYTES // cell_bytes if team.size < WARP else 1
    room = team.shared_bytes // cell_bytes - (banks - 1)
    shared, device = _Arena(room), _Arena(np.inf, SECTOR_BYTES // cell_bytes)
    left_out = [each for each in _packing_order(buffers, room, length) if not shared.add(each)]
    for buffer in sorted(left_out, key=lambda buffer: -buffer.size):
        device.add(buffer)
    shared_cells = shared.top + (team.size - shared.top) % banks if shared.top else 0
    places = np.zeros(len(sizes), int)
    places[[*shared.places]] = [*shared.places.values()]
    places[[*device.places]] = [shared_cells + place for place in device.places.values()]
    return places[owner], shared_cells + device.top, shared_cells
