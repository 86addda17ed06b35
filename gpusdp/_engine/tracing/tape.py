"""A list of instructions over numbered buffers."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from math import prod

import numpy as np

from .instructions import FUNCTIONS, INSTRUCTIONS
from .kinds import COMPLEX, Type

# An operand is one integer. From REFERENCE up it names a cell: the buffer's number is in the high
# bits and the offset in the low ones, so that adding to a reference moves along its buffer.
REFERENCE, BUFFER_SHIFT = 1 << 62, 36
CONSTANTS = REFERENCE  # buffer 0, at the start of the workspace
ALWAYS = -1
_SCALAR = INSTRUCTIONS["Scalar"].opcode


def buffer_of(reference: int) -> int:
    return (reference - REFERENCE) >> BUFFER_SHIFT


def cells_of(type: Type) -> int:
    return prod(type[1]) * (1 + (type[0] == COMPLEX))


class _Hoisting:
    def __init__(self, first_new: int) -> None:
        self.first_new = first_new  # every buffer from before has a lower reference
        self.buffers: set[int] = set()
        self.results: dict[Hashable, int] = {}
        self.instructions: list[tuple[tuple[int, ...], Type, int]] = []

    def covers(self, operands: Iterable[int]) -> bool:
        for operand in operands:
            if operand >= self.first_new and buffer_of(operand) not in self.buffers:
                return False
        return True


class Tape:
    """Records instructions, and shares the results of repeated ones."""

    def __init__(self) -> None:
        self.instructions: list[tuple[int, ...]] = []  # (opcode, *operands)
        self.types: list[Type | None] = []  # of what each writes
        self.writes: list[int] = []  # the buffer without whose readers each is dead, or ALWAYS
        self.jumps: dict[int, int] = {}  # from the index of a jump to that of its target
        # By index, the copies of whole buffers, as (from, to), that the linker may find needless:
        self.entries: dict[int, tuple[int, int]] = {}  # into a loop's carry, before the loop
        self.commits: dict[int, tuple[int, int]] = {}  # into the carry, at the end of a pass
        self.sizes = [0]
        self.constants: list[np.ndarray] = [np.zeros(0)]
        self.tables: list[np.ndarray] = [np.zeros(1, np.int32)]
        self._places: dict[Hashable, int] = {}
        self._results: dict[Hashable, int] = {}
        self._hoisting: _Hoisting | None = None

    def allocate(self, size: int) -> int:
        self.sizes.append(size)
        return REFERENCE + ((len(self.sizes) - 1) << BUFFER_SHIFT)

    def constant(self, values: float | np.ndarray) -> int:
        # The text tells -0 from 0.
        key = (values or str(values)) if isinstance(values, float) else (values.tobytes(),)
        if key not in self._places:
            self._places[key] = CONSTANTS + self.sizes[0]
            self.constants.append(np.array(values, ndmin=1, order="C").ravel().view(float))
            self.sizes[0] += len(self.constants[-1])
        return self._places[key]

    def table(self, numbers: np.ndarray, key: Hashable = None) -> int:
        key = numbers.tobytes() if key is None else key
        if key not in self._places:
            self._places[key] = sum(map(len, self.tables))
            self.tables.append(numbers.astype(np.int32).ravel())
        return self._places[key]

    def compute(self, name: str, type: Type, **operands: int) -> int:
        """Records an instruction that fills a new buffer. `scratch` is given as a size."""
        key = (name, *operands.values())
        out = self._results.get(key)
        if out is None:
            if self._hoisting and len(type[1]) <= 2 and self._hoisting.covers(operands.values()):
                return self._hoisted(key, name, type, operands)
            self._results[key] = out = self.allocate(cells_of(type))
            if "scratch" in operands:
                operands["scratch"] = self.allocate(operands["scratch"])
            self.record(name, type, out, out=out, **operands)
        return out

    def scalar(self, function: str, type: Type, a: int, b: int, c: int) -> int:
        """As `compute`, made quick for what half of all instructions are."""
        out = self._results.get(key := (function, a, b, c))
        if out is None:
            if self._hoisting and self._hoisting.covers((a, b, c)):
                operands = {"function": FUNCTIONS[function], "a": a, "b": b, "c": c}
                return self._hoisted(key, "Scalar", type, operands)
            self.writes.append(len(self.sizes))
            self._results[key] = out = self.allocate(1)
            self.instructions.append((_SCALAR, FUNCTIONS[function], out, a, b, c))
            self.types.append(type)
        return out

    def _hoisted(self, key: Hashable, name: str, type: Type, operands: dict[str, int]) -> int:
        assert self._hoisting is not None
        results = self._hoisting.results
        if key not in results:
            results[key] = out = self.allocate(cells_of(type))
            self._hoisting.buffers.add(buffer_of(out))
            if "scratch" in operands:
                operands["scratch"] = self.allocate(operands["scratch"])
            words = INSTRUCTIONS[name].encode(operands | {"out": out})
            self._hoisting.instructions.append((words, type, buffer_of(out)))
        return results[key]

    @contextmanager
    def hoisting(self) -> Iterator[None]:
        """Numbers and vectors that depend only on what exists now are computed here, and not
        where they are asked for. Nothing that exists now may change within the block."""
        if self._hoisting is not None:
            yield
            return
        place, self._hoisting = len(self.instructions), _Hoisting(self.allocate(1))
        yield
        hoisted, self._hoisting = self._hoisting.instructions, None
        for own, column in zip(
            (self.instructions, self.types, self.writes), zip(*hoisted, strict=True), strict=False
        ):
            own[place:place] = column

        def moved(index: int) -> int:
            return index + len(hoisted) * (index >= place)

        self.jumps = {moved(jump): moved(target) for jump, target in self.jumps.items()}
        self.entries = {moved(index): copy for index, copy in self.entries.items()}
        self.commits = {moved(index): copy for index, copy in self.commits.items()}

    def record(
        self, name: str, type: Type | None = None, serves: int | None = None, /, **operands: int
    ) -> int:
        """Returns the instruction's index. It is dropped if nothing reads the buffer it serves."""
        self.instructions.append(INSTRUCTIONS[name].encode(operands))
        self.types.append(type)
        self.writes.append(ALWAYS if serves is None else buffer_of(serves))
        return len(self.writes) - 1

    @contextmanager
    def unless_none(self, mask: int) -> Iterator[None]:
        """Code that is skipped if no lane has the mask, and whose results are not shared after."""
        jump, outer = self.record("JumpIfNone", distance=0, mask=mask), dict(self._results)
        yield
        self.jumps[jump], self._results = self.record("Rejoin", unused=0), outer

    @contextmanager
    def loop(self) -> Iterator[int]:
        """Gives the index to jump back to. A loop's condition is not valid after it either."""
        outer = dict(self._results)
        yield len(self.instructions)
        self._results = outer

    def jump_back(self, top: int) -> None:
        self.jumps[self.record("Jump", distance=0)] = top
