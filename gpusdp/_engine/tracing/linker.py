"""Turns a tape into a program: shortens it, and lays the buffers out in one workspace."""

from collections import defaultdict
from itertools import compress

import numpy as np

from .instructions import INSTRUCTIONS
from .passes import COMBINE, Mentions, drop_commits, find_needed, join_combinations
from .program import Program
from .tape import Tape

MOST_CELLS = 2**31 - 1
_DISTANCE = INSTRUCTIONS["Jump"].position("distance")  # in either kind of jump


def link(tape: Tape) -> Program:
    tape.record("Stop", unused=0)
    needed, readers = find_needed(tape)
    join_combinations(tape, needed, readers)
    kept, mentions = np.array(needed), Mentions(tape)
    drop_commits(tape, kept, mentions)

    live = kept[mentions.owners]
    first, last = _lifetimes(tape, mentions.owners[live], mentions.buffers[live])
    # A copy of a buffer that is never read again takes over that buffer's place instead.
    taken_over = {to: old for index, (old, to) in tape.entries.items() if last[old] == index}
    kept[[index for index, (_, to) in tape.entries.items() if to in taken_over]] = False
    words, lengths = mentions.words, mentions.lengths
    starts = np.cumsum(lengths) - lengths
    places, cells = _place(tape.sizes, first, last, taken_over, words[starts] == COMBINE.opcode)
    if cells > MOST_CELLS:
        raise MemoryError(
            f"one problem needs {8e-9 * cells:.0f} GB, too much for the kernels; try kernels=False"
        )

    words[mentions.positions] = places[mentions.buffers] + mentions.offsets
    new_starts = np.cumsum(lengths * kept) - lengths * kept
    for jump, target in tape.jumps.items():
        words[starts[jump] + _DISTANCE] = new_starts[target] - new_starts[jump]
    code = words[np.repeat(kept, lengths)].astype(np.int32)
    types = tuple(compress(tape.types, kept.tolist()))
    return Program(code, np.concatenate(tape.tables), np.concatenate(tape.constants), cells, types)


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
    sizes: list[int],
    first: np.ndarray,
    last: np.ndarray,
    taken_over: dict[int, int],
    works_in_place: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Gives each buffer the most recently freed place that fits, which is likeliest in cache."""
    used, handed_on = np.flatnonzero(last >= 0), set(taken_over.values())
    # An instruction that may write over its operands frees them before its result is placed.
    is_early = works_in_place[last[used]] & (first[used] < last[used])
    times = np.concatenate([3 * first[used] + 1, 3 * last[used] + 2 * ~is_early])
    events = np.argsort(times, kind="stable")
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
