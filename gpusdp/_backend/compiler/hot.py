"""Moves a program's small, often used arrays to its first cells: shared memory on a GPU."""

import numpy as np

from .tape import Tape

# The most cells in a hot array. A larger one is read several numbers at a time, so it would save
# too little latency for the space that it takes.
LARGEST_HOT = 4
# Guesses: the passes of the outermost loop, and how often a conditional section runs.
LOOP_PASSES, SHARE_TAKEN = 10.0, 0.1


def frequencies(tape: Tape) -> np.ndarray:
    """Estimates how often each instruction runs."""
    in_loop, runs = np.zeros(len(tape.entries), bool), np.ones(len(tape.entries))
    for jump, target in tape.jumps.items():
        if target < jump:
            in_loop[target:jump] = True
        elif target - 1 not in tape.jumps:  # otherwise the jump is a loop's exit
            runs[jump + 1 : target] *= SHARE_TAKEN
    return np.where(in_loop, LOOP_PASSES * runs, runs)


def relocate(
    addresses: np.ndarray, uses: np.ndarray, starts: np.ndarray, constants: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray]:
    """Puts `room` hot cells before the workspace, and returns the new addresses and constants.

    Args:
        addresses: The cell that each operand names.
        uses: How often each operand is used.
        starts: The first cell of each region that holds arrays, then the end of the workspace.
    """
    sizes = np.diff(starts)
    place = np.minimum(np.searchsorted(starts, addresses, side="right") - 1, len(sizes) - 1)
    worth = np.bincount(place, uses, len(sizes)) / np.sqrt(sizes)
    shifts, first_values, taken = np.full(len(sizes), room), np.zeros(room), 0
    for best in np.argsort(-worth, kind="stable").tolist():
        start, size = starts[best], sizes[best]
        if size <= min(LARGEST_HOT, room - taken):
            values = constants[start : start + size]
            first_values[taken : taken + len(values)] = values
            shifts[best], taken = taken - start, taken + size
    return addresses + shifts[place], np.concatenate([first_values, constants])
