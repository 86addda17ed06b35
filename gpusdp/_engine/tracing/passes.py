"""What makes a recorded program shorter. Each pass works on a tape's instructions, by index."""

from itertools import chain

import numpy as np

from .instructions import INSTRUCTIONS
from .tape import ALWAYS, BUFFER_SHIFT, REFERENCE, Tape, buffer_of
from .traced import TERM_OPERANDS, combination

COMBINE = INSTRUCTIONS["Combine"]


class Mentions:
    """Every operand that names a cell, in the order of the code."""

    def __init__(self, tape: Tape) -> None:
        self.lengths = np.fromiter(map(len, tape.instructions), np.int64)
        self.words = np.fromiter(chain.from_iterable(tape.instructions), np.int64)
        self.positions = np.flatnonzero(self.words >= REFERENCE)  # among the words
        self.owners = np.repeat(np.arange(len(self.lengths)), self.lengths)[self.positions]
        references = self.words[self.positions] - REFERENCE
        self.buffers, self.offsets = np.divmod(references, 1 << BUFFER_SHIFT)


def find_needed(tape: Tape) -> tuple[list[bool], dict[int, int]]:
    """For each instruction, whether any output depends on it. And how many read each buffer."""
    readers, kept = {ALWAYS: 1}, [False] * len(tape.writes)
    for index in reversed(range(len(tape.writes))):
        if (own := tape.writes[index]) in readers:
            kept[index] = True
            for buffer in {w >> BUFFER_SHIFT for w in tape.instructions[index] if w >= REFERENCE}:
                if (buffer := buffer - (REFERENCE >> BUFFER_SHIFT)) != own:
                    readers[buffer] = readers.get(buffer, 0) + 1
    return kept, readers


def join_combinations(tape: Tape, kept: list[bool], readers: dict[int, int]) -> None:
    """A sum whose first term is a sum that nothing else reads takes over that one's terms.

    The order of the additions stays, and so does the result.
    """
    one, targets = tape.constant(1.0), set(tape.jumps.values())
    made: dict[int, tuple[int, int, list[tuple[int, int, int]]]] = {}  # index, count and terms
    for index, words in enumerate(tape.instructions):
        if index in targets or tape.writes[index] == ALWAYS:
            made.clear()  # operands may have changed, or the earlier sum may not have run
        if words[0] != COMBINE.opcode or not kept[index]:
            continue
        operands = COMBINE.decode(words)
        out, count = operands["out"], operands["count"]
        terms = [(operands[a], operands[w], operands[s]) for a, w, s in TERM_OPERANDS]
        terms = terms[: operands["terms"]]
        is_plain_sum = all(weight == one for _, weight, _ in terms)
        for (array, weight, sign), *rest in [terms, terms[::-1]][: 1 + is_plain_sum]:
            maker, length, earlier = made.get(array, (0, 0, []))
            is_private = readers.get(buffer_of(array)) == 1 and all(
                buffer_of(cell) != buffer_of(array) for term in rest for cell in term[:2]
            )
            fits = length == count and len(earlier) + len(rest) <= len(TERM_OPERANDS)
            if weight == one and is_private and fits:
                terms = [(a, w, s * sign) for a, w, s in earlier] + rest
                joined = {"out": out, "count": count} | combination(terms)
                tape.instructions[index], kept[maker] = COMBINE.encode(joined), False
                break
        made[out] = index, count, terms


def drop_commits(tape: Tape, kept: np.ndarray, mentions: Mentions) -> None:
    """A pass's new value is made in the carry's own place, if by then nothing needs the old one."""
    live = kept[mentions.owners]
    owners, buffers = mentions.owners[live], mentions.buffers[live]
    loops = [(top, jump) for jump, top in tape.jumps.items() if top < jump]
    renamed, carries = np.arange(len(tape.sizes)), {to for _, to in tape.entries.values()}
    for index, (new, old) in tape.commits.items():
        if tape.sizes[new] == 1 or renamed[new] != new or new in carries:
            continue
        uses = owners[buffers == new]
        own_top = max(top for top, jump in loops if top <= index <= jump)
        # An inner loop may come back to what stands before the value is made.
        born = min([uses[0], *(top for top, jump in loops if top <= uses[0] <= jump < index)])
        of_old = owners[buffers == old]
        exits = [jump for jump, target in tape.jumps.items() if born <= jump < index < target]
        is_needed = ((born <= of_old) & (of_old < index)).any() or exits
        if born >= own_top and uses[-1] == index and not is_needed:
            renamed[new], kept[index] = old, False
    mentions.buffers = renamed[mentions.buffers]
