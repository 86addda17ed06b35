"""A list of instructions over named buffers, and its assembly into a program for the kernels."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.sources import opcodes

Reference = tuple[int, int]  # (buffer, offset in cells)
CONSTANTS = 0  # the buffer at the start of the workspace that holds the constants
_SCRATCH = -1


def scratch(size: int) -> Reference:
    """An operand that stands for memory which one instruction may use as it likes."""
    return (_SCRATCH, size)


class Label:
    """A place to jump to."""


class Program(NamedTuple):
    """What interpreter.h runs."""

    code: np.ndarray
    tables: np.ndarray
    constants: np.ndarray
    cells: int  # in one lane's workspace


class _Instruction(NamedTuple):
    name: str
    operands: Sequence[Any]  # numbers, references and labels
    writes: int | None  # dropped if nothing reads this buffer; None if it must always run


class Tape:
    """Records instructions. It shares repeated results and drops unused ones."""

    def __init__(self) -> None:
        self._instructions: list[_Instruction] = []
        self._sizes = [0]
        self._constants: list[float] = []
        self._tables: list[np.ndarray] = [np.zeros(1, np.int32)]
        self._places: dict[Hashable, int] = {}
        self._results: dict[Hashable, int] = {}

    def allocate(self, size: int) -> int:
        self._sizes.append(size)
        return len(self._sizes) - 1

    def constants(self, values: tuple[float, ...]) -> Reference:
        if values not in self._places:
            self._places[values] = len(self._constants)
            self._constants.extend(values)
        return (CONSTANTS, self._places[values])

    def table(self, numbers: np.ndarray) -> int:
        numbers = numbers.astype(np.int32).ravel()
        key = numbers.tobytes()
        if key not in self._places:
            self._places[key] = sum(map(len, self._tables))
            self._tables.append(numbers)
        return self._places[key]

    def compute(self, name: str, size: int, *operands: Any, field: int | None = None) -> int:
        """Records an instruction that fills a new buffer. `field` is 1 for complex matrices."""
        key = (name, field, operands)
        if key not in self._results:
            self._results[key] = buffer = self.allocate(size)
            head = [(buffer, 0)] if field is None else [field, (buffer, 0)]
            self.record(name, *head, *operands, writes=buffer)
        return self._results[key]

    def record(self, name: str, *operands: Any, writes: int | None = None) -> None:
        placed = [
            (self.allocate(each[1]), 0) if type(each) is tuple and each[0] == _SCRATCH else each
            for each in operands
        ]
        self._instructions.append(_Instruction(name, placed, writes))

    def mark(self, label: Label) -> None:
        self._instructions.append(_Instruction("", [label], None))

    @contextmanager
    def scope(self) -> Iterator[None]:
        """For code that may be skipped or repeated: its results are not shared with later code."""
        outer = dict(self._results)
        yield
        self._results = outer

    def assemble(self) -> Program:
        instructions = _without_dead_code([*self._instructions, _Instruction("STOP", [], None)])
        offsets, cells = _place_buffers(instructions, self._sizes, len(self._constants))
        labels, length = {}, 0
        for name, operands, _ in instructions:
            if name:
                length += 2 + len(operands)
            else:
                labels[operands[0]] = length
        code: list[int] = []
        for name, operands, _ in instructions:
            if name:
                here = len(code)
                code += opcodes()[name], 2 + len(operands)
                for each in operands:
                    if type(each) is tuple:
                        each = offsets[each[0]] + each[1]
                    code.append(labels[each] - here if type(each) is Label else each)
        constants = np.array(self._constants, float)
        return Program(np.array(code, np.int32), np.concatenate(self._tables), constants, cells)


def _buffers(instruction: _Instruction) -> list[int]:
    return [each[0] for each in instruction.operands if type(each) is tuple]


def _without_dead_code(instructions: list[_Instruction]) -> list[_Instruction]:
    needed: set[int | None] = {None}
    kept = []
    for instruction in reversed(instructions):
        if instruction.writes in needed:
            needed.update(_buffers(instruction))
            kept.append(instruction)
    return kept[::-1]


def _lifetimes(instructions: list[_Instruction]) -> tuple[dict[int, int], dict[int, int]]:
    first: dict[int, int] = {}
    last, marks = {}, {}
    for index, instruction in enumerate(instructions):
        for buffer in _buffers(instruction):
            first.setdefault(buffer, index)
            last[buffer] = index
        if not instruction.name:
            marks[instruction.operands[0]] = index
        elif instruction.name == "JUMP":
            # What a loop reads from before it must outlive the loop's last pass.
            top = marks[instruction.operands[0]]
            last.update({b: index for b, use in last.items() if first[b] < top <= use})
    return first, last


def _place_buffers(
    instructions: list[_Instruction], sizes: list[int], cells: int
) -> tuple[dict[int, int], int]:
    """Gives each buffer the most recently freed place that fits, which is likeliest in cache."""
    first, last = _lifetimes(instructions)
    first.pop(CONSTANTS, None)
    events = sorted([(first[b], False, b) for b in first] + [(last[b], True, b) for b in first])
    offsets, capacity = {CONSTANTS: 0}, {}
    free: dict[int, list[int]] = defaultdict(list)
    for _, ends, buffer in events:
        if ends:
            free[capacity[buffer]].append(offsets[buffer])
            continue
        size = sizes[buffer]
        if not free[size]:
            size = min((s for s in free if free[s] and size < s <= 4 * size), default=size)
        if not free[size]:
            free[size].append(cells)
            cells += size
        offsets[buffer], capacity[buffer] = free[size].pop(), size
    return offsets, cells
