"""A list of instructions over numbered buffers."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..kernels.sources import opcodes

# An operand is one integer. From REFERENCE up it names a cell: the buffer's number is in the high
# bits and the offset in the low ones, so that adding to a reference moves along its buffer.
REFERENCE, BUFFER_SHIFT = 1 << 62, 36
CONSTANTS = REFERENCE  # buffer 0, at the start of the workspace
SCRATCH = REFERENCE - 1
ALWAYS = -1


def buffer_of(reference: int) -> int:
    return (reference - REFERENCE) >> BUFFER_SHIFT


class Program(NamedTuple):
    """What interpreter.h runs."""

    code: np.ndarray
    tables: np.ndarray
    constants: np.ndarray
    cells: int  # in one lane's workspace


class Tape:
    """Records instructions, and shares the results of repeated ones."""

    def __init__(self) -> None:
        self.instructions: list[tuple[int, ...]] = []  # (opcode, length, *operands)
        self.writes: list[int] = []  # the buffer without whose readers each is dead, or ALWAYS
        self.jumps: dict[int, int] = {}  # from the index of a jump to that of its target
        self.moves: dict[int, tuple[int, int]] = {}  # the copies of whole buffers: (from, to)
        self.sizes = [0]
        self.constants: list[np.ndarray] = [np.zeros(0)]
        self.tables: list[np.ndarray] = [np.zeros(1, np.int32)]
        self._opcodes = opcodes()
        self._places: dict[Hashable, int] = {}
        self._results: dict[Hashable, int] = {}

    def allocate(self, size: int) -> int:
        self.sizes.append(size)
        return REFERENCE + ((len(self.sizes) - 1) << BUFFER_SHIFT)

    def constant(self, values: float | np.ndarray) -> int:
        key = values if isinstance(values, float) else ("constant", values.tobytes())
        if key not in self._places:
            self._places[key] = CONSTANTS + self.sizes[0]
            self.constants.append(np.ravel(values).view(float))
            self.sizes[0] += len(self.constants[-1])
        return self._places[key]

    def table(self, numbers: np.ndarray, key: Hashable = None) -> int:
        key = numbers.tobytes() if key is None else key
        if key not in self._places:
            self._places[key] = sum(map(len, self.tables))
            self.tables.append(numbers.astype(np.int32).ravel())
        return self._places[key]

    def compute(
        self, name: str, size: int, *operands: int, field: int | None = None, scratch: int = 0
    ) -> int:
        """Records an instruction that fills a new buffer. `field` is 1 for complex matrices.

        With `scratch`, the operand SCRATCH stands for that many cells of work space.
        """
        key = (name, field, operands)
        out = self._results.get(key)
        if out is None:
            buffer = len(self.sizes)
            self._results[key] = out = self.allocate(size)
            if scratch:
                space = self.allocate(scratch)
                operands = tuple(space if each == SCRATCH else each for each in operands)
            operands = (out, *operands) if field is None else (field, out, *operands)
            self.instructions.append((self._opcodes[name], 2 + len(operands), *operands))
            self.writes.append(buffer)
        return out

    def record(self, name: str, *operands: int, writes: int | None = None) -> int:
        """Returns the instruction's index."""
        self.instructions.append((self._opcodes[name], 2 + len(operands), *operands))
        self.writes.append(ALWAYS if writes is None else buffer_of(writes))
        return len(self.writes) - 1

    @contextmanager
    def unless_none(self, mask: int) -> Iterator[None]:
        """Code that is skipped if no lane has the mask, and whose results are not shared after."""
        jump, outer = self.record("JUMP_IF_NONE", 0, mask), dict(self._results)
        yield
        self.jumps[jump], self._results = len(self.instructions), outer

    @contextmanager
    def loop(self) -> Iterator[int]:
        """Gives the index to jump back to. A loop's condition is not valid after it either."""
        outer = dict(self._results)
        yield len(self.instructions)
        self._results = outer
