"""A linked program, and its disassembly."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpusdp._backend.compiler.tracing.kinds import Type

from .instructions import FUNCTIONS, INSTRUCTIONS, NO_ARRAY, Definition

# Two switches precede a program's float arguments. Another thread may set one to 0 to end loops of
# `alternate`. BURST_SWITCH ends those whose limit is an argument, and OTHER_SWITCH ends the rest.
SWITCHES, BURST_SWITCH, OTHER_SWITCH = (1.0, 1.0), 0, 1


class Program(NamedTuple):
    """The code and data that interpreter.h runs. `print` shows one instruction per line."""

    code: np.ndarray
    tables: np.ndarray
    constants: np.ndarray  # the workspace's cells from `first_constant` on
    cells: int  # the size of one lane's workspace
    types: tuple[Type | None, ...]  # the type that each instruction writes
    switch_slot: int | None = None  # the input that starts with `SWITCHES`, if they are read
    first_constant: int = 0
    shared_cells: int = 0  # how many of the first cells a GPU keeps in shared memory

    def instructions(self) -> Iterator[tuple[int, Definition, dict[str, int]]]:
        """Yields each instruction's place in the code, its definition, and its named operands."""
        words, place = tuple(self.code.tolist()), 0
        by_opcode = {definition.opcode: definition for definition in INSTRUCTIONS.values()}
        while place < len(words):
            definition = by_opcode[words[place]]
            end = place + 1 + len(definition.roles)
            yield (
                place,
                definition,
                dict(zip(definition.roles, words[place + 1 : end], strict=True)),
            )
            place = end

    def constant_at(self, cell: int) -> float | None:
        index = cell - self.first_constant
        return float(self.constants[index]) if 0 <= index < len(self.constants) else None

    def __str__(self) -> str:
        lines = [f"{len(self.types)} instructions, {self.cells} cells"]
        for (place, definition, operands), type in zip(
            self.instructions(), self.types, strict=True
        ):
            result = f"@{operands.pop('out')}: {type[0]}{list(type[1])} = " if type else ""
            shown = (
                f"{name}={self._operand(definition.roles[name], value, place)}"
                for name, value in operands.items()
            )
            lines.append(f"{place:6}  {result}{definition.name}({', '.join(shown)})")
        return "\n".join(lines)

    def _operand(self, role: str, value: int, place: int) -> str:
        """Formats an operand. @ marks a cell, and a constant also shows its first number."""
        if role == "Function":
            return list(FUNCTIONS)[value]
        if role == "Distance":
            return f"to {place + value}"
        if role not in ("In", "Scratch"):
            return str(value)
        if value == NO_ARRAY:
            return "none"
        number = self.constant_at(value)
        return f"@{value}" + ("" if number is None else f"({number:g})")
