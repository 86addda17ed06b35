"""A linked program, and how to read one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpusdp._backend.compiler.tracing.kinds import Type

from .instructions import FUNCTIONS, INSTRUCTIONS, NO_ARRAY, Definition

# A program's floats follow these. Another thread may set one to 0, which ends loops of `alternate`:
# the first those whose limit is an argument, as a burst's is, and the second all others.
SWITCHES, BURST_SWITCH, OTHER_SWITCH = (1.0, 1.0), 0, 1


class Program(NamedTuple):
    """What interpreter.h runs. `print` shows it, an instruction to a line."""

    code: np.ndarray
    tables: np.ndarray
    constants: np.ndarray  # the first cells of the workspace
    cells: int  # in one lane's workspace
    types: tuple[Type | None, ...]  # of what each instruction writes
    switch_slot: int | None = None  # of the array that starts with `SWITCHES`, if it reads them

    def instructions(self) -> Iterator[tuple[int, Definition, dict[str, int]]]:
        """Each with its place in the code, and its operands by name."""
        words, place = tuple(self.code.tolist()), 0
        by_opcode = {definition.opcode: definition for definition in INSTRUCTIONS.values()}
        while place < len(words):
            definition = by_opcode[words[place]]
            end = place + 1 + len(definition.roles)
            yield place, definition, definition.decode(words[place:end])
            place = end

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
        """@ marks a cell. A constant's first number follows it."""
        if role == "Function":
            return list(FUNCTIONS)[value]
        if role == "Distance":
            return f"to {place + value}"
        if role not in ("In", "Scratch"):
            return str(value)
        if value == NO_ARRAY:
            return "none"
        return f"@{value}" + (f"({self.constants[value]:g})" if value < len(self.constants) else "")
