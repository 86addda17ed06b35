"""The tape: the instructions that tracing records, over buffers that have no address yet."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from gpusdp._backend.compiler.tracing.kinds import Type

from .instructions import INSTRUCTIONS

# An operand is one integer. From REFERENCE up it names a cell: the buffer's number is in the high
# bits and the offset in the low ones, so that adding to a reference moves along its buffer.
REFERENCE, BUFFER_SHIFT = 1 << 62, 36
CONSTANTS = REFERENCE  # buffer 0
FIRST_BUFFER = REFERENCE + (1 << BUFFER_SHIFT)
ALWAYS = -1

Words = tuple[int, ...]
# An instruction's words, the type that it writes, and the buffer that it serves. The instruction is
# dead code if nothing reads that buffer. One that serves ALWAYS is never dead.
Entry = tuple[Words, Type | None, int]


def buffer_of(reference: int) -> int:
    return (reference - REFERENCE) >> BUFFER_SHIFT


class _Hoisting:
    """The loop-invariant instructions found so far, which will move before the loop."""

    def __init__(self, first_new: int) -> None:
        self.first_new = first_new  # every buffer from before the loop has a lower reference
        self.results: dict[Words, int] = {}
        self.outs: set[int] = set()
        self.entries: list[Entry] = []

    def covers(self, words: Words) -> bool:
        """Whether every operand predates the loop, or is the result of a hoisted instruction."""
        newest = max(words)
        if newest not in self.outs:
            return newest < self.first_new
        return all(word < self.first_new or word in self.outs for word in words)


class Tape:
    """Records instructions, and eliminates common subexpressions."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.jumps: dict[int, int] = {}  # from the index of a jump to that of its target
        # Copies of whole buffers that the linker may elide, as instruction index -> (from, to):
        self.carry_inits: dict[int, tuple[int, int]] = {}  # into a loop's carry, before the loop
        self.commits: dict[int, tuple[int, int]] = {}  # into that carry, after each iteration
        self.sizes = [0]
        self.constants: list[float] = []
        self.tables: list[np.ndarray] = [np.zeros(1, np.int32)]
        self._places: dict[Hashable, int] = {}
        self._results: dict[Words, int] = {}
        self._hoisting: _Hoisting | None = None

    def allocate(self, size: int) -> int:
        self.sizes.append(size)
        return REFERENCE + ((len(self.sizes) - 1) << BUFFER_SHIFT)

    def number(self, value: float) -> int:
        """Returns the cell that holds this constant."""
        key = value or str(value)  # the string tells -0 from 0
        if key not in self._places:
            self._places[key] = CONSTANTS + len(self.constants)
            self.constants.append(value)
        return self._places[key]

    def numbers(self, values: np.ndarray) -> int:
        """Returns the first cell of this constant array."""
        if (key := ("numbers", values.tobytes())) not in self._places:
            self._places[key] = CONSTANTS + len(self.constants)
            self.constants += values.ravel().view(float).tolist()
        return self._places[key]

    def table(self, numbers: np.ndarray, key: Hashable = None) -> int:
        """Stores an integer table once, and returns its offset."""
        key = numbers.tobytes() if key is None else key
        if key not in self._places:
            self._places[key] = sum(map(len, self.tables))
            self.tables.append(numbers.astype(np.int32).ravel())
        return self._places[key]

    def compute(self, words: Words, type: Type, cells: int, has_scratch: bool = False) -> int:
        """Records an instruction that fills a new buffer, and returns that buffer.

        `words` omits `out`. With `has_scratch`, its last word is the size of the scratch buffer.
        """
        out = self._results.get(words)
        if out is not None:
            return out
        entries, results, hoisting = self.entries, self._results, self._hoisting
        buffer = len(self.sizes)
        out = REFERENCE + (buffer << BUFFER_SHIFT)
        if hoisting and len(type[1]) <= 2 and hoisting.covers(words):
            if words in hoisting.results:
                return hoisting.results[words]
            entries, results = hoisting.entries, hoisting.results
            hoisting.outs.add(out)
        self.sizes.append(cells)
        results[words] = out
        rest = (*words[1:-1], self.allocate(words[-1])) if has_scratch else words[1:]
        entries.append(((words[0], out, *rest), type, buffer))
        return out

    def record(
        self, name: str, type: Type | None = None, serves: int | None = None, /, **operands: int
    ) -> int:
        """Appends an instruction and returns its index. Given `serves`, it is dead unless read."""
        words = INSTRUCTIONS[name].encode(operands)
        self.entries.append((words, type, ALWAYS if serves is None else buffer_of(serves)))
        return len(self.entries) - 1

    @contextmanager
    def hoisting(self) -> Iterator[None]:
        """Moves loop-invariant numbers and vectors to before the `with` block.

        They are those that depend only on existing buffers, which the block must not overwrite.
        """
        if self._hoisting is not None:
            yield
            return
        place, self._hoisting = len(self.entries), _Hoisting(self.allocate(1))
        yield
        hoisted, self._hoisting = self._hoisting.entries, None
        self.entries[place:place] = hoisted

        def moved(index: int) -> int:
            return index + len(hoisted) * (index >= place)

        self.jumps = {moved(jump): moved(target) for jump, target in self.jumps.items()}
        self.carry_inits = {moved(index): copy for index, copy in self.carry_inits.items()}
        self.commits = {moved(index): copy for index, copy in self.commits.items()}

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Opens a scope whose results are not reused as common subexpressions after it."""
        outer = self._results.copy()
        yield
        self._results = outer

    @contextmanager
    def if_any(self, mask: int) -> Iterator[None]:
        """Opens a `scope` that a lane group skips if `mask` is false in every lane."""
        jump, outer = self.record("JumpIfNone", distance=0, mask=mask), self._results.copy()
        yield
        self.jumps[jump], self._results = self.record("Rejoin", unused=0), outer

    def jump_back(self, top: int) -> None:
        self.jumps[self.record("Jump", distance=0)] = top
