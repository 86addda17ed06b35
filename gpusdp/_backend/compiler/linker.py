"""Turns a tape into a program: optimises it, and lays the buffers out in one workspace."""

from collections import defaultdict
from itertools import compress

import numpy as np

from gpusdp._backend.compiler.tracing.traced import COMBINE

from .instructions import INSTRUCTIONS
from .passes import Code, drop_commits, drop_unused, join_combinations
from .program import Program
from .tape import BUFFER_SHIFT, Tape
from .teams.placement import place_for_team
from .teams.team import Team

MOST_CELLS = 2**31 - 1
_DISTANCE = INSTRUCTIONS["Jump"].position("distance")  # the same in Jump and JumpIfNone
_REGROUP = INSTRUCTIONS["Regroup"]


def link(tape: Tape, team: Team | None = None, cell_bytes: int = 8) -> Program:
    """Returns the tape's program: for a CPU, or for a GPU's `team`."""
    tape.record("Stop", unused=0)
    code = Code(tape)
    for shorten in (drop_unused, join_combinations, drop_commits):
        shorten(code)

    words, kept, (positions, owners, buffers) = code.words, code.kept, code.references()
    first, last = _lifetimes(tape, owners, buffers)
    # A copy of a buffer that is never read again takes over that buffer's place instead.
    ends = last.tolist()
    taken_over = {to: old for index, (old, to) in tape.carry_inits.items() if ends[old] == index}
    kept[[index for index, (_, to) in tape.carry_inits.items() if to in taken_over]] = False
    sizes = [len(tape.constants), *tape.sizes[1:]]
    if team is None:
        places, cells = _place(sizes, first, last, taken_over, words[code.starts] == COMBINE)
        shared = 0
    else:
        places, cells, shared = place_for_team(
            code, sizes, first, last, taken_over, team, cell_bytes
        )
    if cells > MOST_CELLS:
        raise MemoryError(
            f"one problem needs {8e-9 * cells:.0f} GB, too much for the kernels; try kernels=False"
        )

    words[positions] = places[buffers] + words[positions] % (1 << BUFFER_SHIFT)
    for index in np.flatnonzero(words[code.starts] == _REGROUP.opcode).tolist():
        is_live = (first <= index) & (index <= last)
        runs = _runs(places[is_live], np.array(sizes)[is_live])
        words[code.starts[index] + _REGROUP.position("live")] = tape.table(runs)
    new_starts = np.cumsum(code.lengths * kept) - code.lengths * kept
    jumps, targets = np.array([*tape.jumps.items()], int).reshape(-1, 2).T
    words[code.starts[jumps] + _DISTANCE] = new_starts[targets] - new_starts[jumps]
    linked = words[np.repeat(kept, code.lengths)].astype(np.int32)
    types = tuple(compress(code.types, kept.tolist()))
    tables, constants = np.concatenate(tape.tables), np.array(tape.constants)
    return Program(linked, tables, constants, cells, types, None, int(places[0]), shared)


def _runs(places: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Returns (first, count) for each run of cells that these buffers fill, and then (0, 0)."""
    starts, ends = np.sort(places), np.sort(places + sizes)
    gaps = np.flatnonzero(starts[1:] > ends[:-1])
    firsts, lasts = starts[[0, *(gaps + 1)]], ends[[*gaps, -1]]
    return np.array([*zip(firsts, lasts - firsts, strict=True), (0, 0)])


def _lifetimes(
    tape: Tape, owners: np.ndarray, buffers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the first and last instruction that needs each buffer. The last is -1 if none."""
    first, last = np.full(len(tape.sizes), len(tape.entries)), np.full(len(tape.sizes), -1)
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
    for event in np.concatenate([used, -used])[events].tolist():  # negative where a buffer ends
        if event < 0:
            if -event not in handed_on:
                free[capacity[-event]].append(places[-event])
        elif event in taken_over:
            places[event], capacity[event] = places[taken_over[event]], capacity[taken_over[event]]
        elif free[size := sizes[event]]:
            places[event] = free[size].pop()
        elif larger := [s for s in free if size < s <= 4 * size and free[s]] if size > 1 else []:
            capacity[event] = min(larger)
            places[event] = free[capacity[event]].pop()
        else:
            padding = -cells % 8 if size > 64 else 0  # to a cache line, for BLAS
            places[event] = cells = cells + padding
            cells += size
    return np.array(places), cells
