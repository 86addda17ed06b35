"""Moves a program's small and busy arrays to the start of its workspace."""

import numpy as np

from .tape import Tape

# An array is read several numbers at a time, so beyond this it saves too few waits for its room.
LARGEST_HOT = 4
# Guesses, for the outermost loop and for code that may be skipped.
LOOP_PASSES, SHARE_TAKEN = 10.0, 0.1


def frequencies(tape: Tape) -> np.ndarray:
    """Roughly how often each instruction runs."""
    in_loop, runs = np.zeros(len(tape.entries), bool), np.ones(len(tape.entries))
    for jump, target in tape.jumps.items():
        if target < jump:
            in_loop[target:jump] = True
        elif target - 1 not in tape.jumps:  # or it is a loop's way out
            runs[jump + 1 : target] *= SHARE_TAKEN
    return np.where(in_loop, LOOP_PASSES * runs, runs)


def moved(
    addresses: np.ndarray, uses: np.ndarray, starts: np.ndarray, constants: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray]:
    """The operands' addresses and the constants, with `room` cells put before all others.

    Args:
        uses: How often each operand is used.
        starts: Of the places that arrays take turns in, and then the end of the workspace.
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
