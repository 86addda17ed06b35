"""The optimisation passes. Each edits a recorded program's words, and drops instructions."""

from itertools import chain

import numpy as np

from gpusdp._backend.compiler.tracing.traced import COMBINE, MOST_TERMS, combination

from .tape import ALWAYS, BUFFER_SHIFT, REFERENCE, Tape, buffer_of


class Code:
    """A tape's instructions as one array."""

    def __init__(self, tape: Tape) -> None:
        instructions, self.types, serves = zip(*tape.entries, strict=True)
        self.tape, self.serves = tape, np.array(serves)
        self.lengths = np.fromiter(map(len, instructions), np.int64, len(instructions))
        self.words = np.fromiter(chain.from_iterable(instructions), np.int64, self.lengths.sum())
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.kept = np.ones(len(instructions), bool)
        self._owner = np.repeat(np.arange(len(instructions)), self.lengths)

    def references(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the position, instruction and buffer of each kept operand that names a cell."""
        positions = np.flatnonzero((self.words >= REFERENCE) & self.kept[self._owner])
        buffers = (self.words[positions] - REFERENCE) >> BUFFER_SHIFT
        return positions, self._owner[positions], buffers


def drop_unused(code: Code) -> None:
    """Eliminates dead code, in one backward pass."""
    _, owners, buffers = code.references()
    edges = np.searchsorted(owners, np.arange(len(code.kept) + 1)).tolist()
    needed, mentioned, serves = {ALWAYS}, buffers.tolist(), code.serves.tolist()
    for index in reversed(range(len(serves))):
        if serves[index] in needed:
            needed.update(mentioned[edges[index] : edges[index + 1]])
        else:
            code.kept[index] = False


def join_combinations(code: Code) -> None:
    """Fuses a Combine with the Combine that makes its first term, if nothing else reads that.

    The additions keep their order, so the result does not change.
    """
    tape, (_, owners, buffers) = code.tape, code.references()
    last_reader = np.zeros(len(tape.sizes), int)
    last_reader[buffers] = owners
    first_reader, is_read = last_reader.copy(), buffers != code.serves[owners]
    first_reader[buffers[is_read][::-1]] = owners[is_read][::-1]
    has_one_reader = (first_reader == last_reader).tolist()
    # Past a jump or a write in place, operands may have changed, or the first sum may not have run.
    is_barrier = code.serves == ALWAYS
    is_barrier[list(tape.jumps.values())] = True
    stretches, one = np.cumsum(is_barrier).tolist(), tape.number(1.0)
    made: dict[tuple[int, int, int], tuple[int, tuple[int, ...]]] = {}  # index and terms
    for index in np.flatnonzero((code.words[code.starts] == COMBINE) & code.kept).tolist():
        _, out, count, number, *rest = tape.entries[index][0]
        terms = tuple(rest[: 3 * number])
        may_swap = number == 2 and terms[1] == terms[4] == one
        for array, weight, sign, *others in (terms, terms[3:] + terms[:3])[: 1 + may_swap]:
            maker, earlier = made.get((array, count, stretches[index]), (None, ()))
            if maker is None or weight != one or len(earlier) + len(others) > 3 * MOST_TERMS:
                continue
            own = buffer_of(array)
            if has_one_reader[own] and own not in map(buffer_of, others):
                signed = [word * sign if k % 3 == 2 else word for k, word in enumerate(earlier)]
                terms, start = (*signed, *others), code.starts[index]
                code.words[start + 2 : start + code.lengths[index]] = combination(count, terms)
                code.kept[maker] = False
                break
        made[out, count, stretches[index]] = index, terms


def drop_commits(code: Code) -> None:
    """Computes a loop's new value directly in its carry, if the old value is dead by then."""
    tape = code.tape
    carries = {to for _, to in tape.carry_inits.values()}
    commits = [
        (index, new, old)
        for index, (new, old) in tape.commits.items()
        if tape.sizes[new] > 1 and new not in carries
    ]
    if not commits:
        return
    positions, owners, buffers = code.references()
    loops = [(top, jump) for jump, top in tape.jumps.items() if top < jump]
    for index, new, old in commits:
        is_new = buffers == new
        first, last = owners[is_new][[0, -1]].tolist()
        own_top = max([top for top, jump in loops if top <= index <= jump])
        # An inner loop may jump back to code that precedes the new value's first write.
        born = min([first, *[top for top, jump in loops if top <= first <= jump < index]])
        may_leave = [jump for jump, target in tape.jumps.items() if born <= jump < index < target]
        is_needed = may_leave or any(born <= use < index for use in owners[buffers == old].tolist())
        if born >= own_top and last == index and not is_needed:
            code.words[positions[is_new]] += (old - new) << BUFFER_SHIFT
            code.kept[index] = False
