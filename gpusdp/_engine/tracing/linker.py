"""Turns a tape into a program: drops unused work and lays the buffers out in one workspace."""

from collections import defaultdict
from itertools import chain

import numpy as np

from .tape import ALWAYS, BUFFER_SHIFT, REFERENCE, Program, Tape

MOST_CELLS = 2**31 - 1


def link(tape: Tape) -> Program:
    tape.record("STOP")
    lengths = np.array([instruction[1] for instruction in tape.instructions])
    words = np.fromiter(chain.from_iterable(tape.instructions), np.int64, lengths.sum())
    is_reference = words >= REFERENCE
    owners = np.repeat(np.arange(len(lengths)), lengths)[is_reference]
    buffers, offsets = np.divmod(words[is_reference] - REFERENCE, 1 << BUFFER_SHIFT)

    kept = _needed(tape, owners, buffers)
    first, last = _lifetimes(tape, owners[kept[owners]], buffers[kept[owners]])
    # A copy of a buffer that is never read again takes over that buffer's place instead.
    taken_over = {to: source for index, (source, to) in tape.moves.items() if last[source] == index}
    kept[[index for index, (_, to) in tape.moves.items() if to in taken_over]] = False
    places, cells = _place(tape.sizes, first, last, taken_over)
    if cells > MOST_CELLS:
        raise MemoryError(
            f"one problem needs {8e-9 * cells:.0f} GB, too much for the kernels; try kernels=False"
        )

    words[is_reference] = places[buffers] + offsets
    old_starts, new_starts = (
        np.cumsum(lengths) - lengths,
        np.cumsum(lengths * kept) - lengths * kept,
    )
    for jump, target in tape.jumps.items():
        words[old_starts[jump] + 2] = new_starts[target] - new_starts[jump]
    code = words[np.repeat(kept, lengths)].astype(np.int32)
    return Program(code, np.concatenate(tape.tables), np.concatenate(tape.constants), cells)


def _needed(tape: Tape, owners: np.ndarray, buffers: np.ndarray) -> np.ndarray:
    edges, mentioned = (
        np.searchsorted(owners, np.arange(len(tape.writes) + 1)).tolist(),
        buffers.tolist(),
    )
    needed, kept = {ALWAYS}, np.zeros(len(tape.writes), bool)
    for index in reversed(range(len(tape.writes))):
        if tape.writes[index] in needed:
            needed.update(mentioned[edges[index] : edges[index + 1]])
            kept[index] = True
    return kept


def _lifetimes(
    tape: Tape, owners: np.ndarray, buffers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first and last instruction that needs each buffer; the last is -1 if none does."""
    first, last = np.full(len(tape.sizes), len(tape.writes)), np.full(len(tape.sizes), -1)
    np.minimum.at(first, buffers, owners)
    np.maximum.at(last, buffers, owners)
    for jump, top in sorted(tape.jumps.items()):
        if top < jump:  # what a loop reads from before it must outlive the loop's last pass
            last[(first < top) & (top <= last) & (last < jump)] = jump
    last[0] = -1  # the constants have their own place
    return first, last


def _place(
    sizes: list[int], first: np.ndarray, last: np.ndarray, taken_over: dict[int, int]
) -> tuple[np.ndarray, int]:
    """Gives each buffer the most recently freed place that fits, which is likeliest in cache."""
    used, handed_on = np.flatnonzero(last >= 0), set(taken_over.values())
    events = np.argsort(np.concatenate([2 * first[used], 2 * last[used] + 1]), kind="stable")
    places, capacity, cells = [0] * len(sizes), list(sizes), sizes[0]
    free: dict[int, list[int]] = defaultdict(list)
    for ends, buffer in zip(
        (events >= len(used)).tolist(), np.tile(used, 2)[events].tolist(), strict=True
    ):
        size = capacity[buffer]
        if ends:
            if buffer not in handed_on:
                free[size].append(places[buffer])
        elif buffer in taken_over:
            places[buffer], capacity[buffer] = (
                places[taken_over[buffer]],
                capacity[taken_over[buffer]],
            )
        else:
            if not free[size]:
                size = min((s for s in free if free[s] and size < s <= 4 * size), default=size)
            if not free[size]:
                cells += -cells % 8 if size > 64 else 0  # on a cache line, for BLAS
                free[size].append(cells)
                cells += size
            places[buffer], capacity[buffer] = free[size].pop(), size
    return np.array(places), cells
