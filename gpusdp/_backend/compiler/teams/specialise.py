"""Writes a program as CUDA source that needs no interpreter.

Each instruction becomes a call of the kernel that the interpreter would run, but with its sizes
and strides as constants. Instructions that differ only in their arrays share one function, which
keeps the source quick to compile and the code small enough for the instruction cache.
"""

import struct
from typing import NamedTuple

from gpusdp._backend.compiler.instructions import NO_ARRAY, Definition
from gpusdp._backend.compiler.program import Program
from gpusdp._backend.kernels.sources import cuda_source

from .team import Team
from .tiles import gram_tile, product_tile

# Loops over a block's rows unroll up to this order, for each cell of an entry. The code and the
# time to compile it grow as the order's square.
UNROLLED_ORDER = 20
_ARRAYS = "In", "Out", "Scratch"
_TAKES_ORDER = "Cholesky", "InvertLower", "Negativities", "Spectra"
# The time to compile one function, measured on one core. A solver's loop has the larger ones.
LOOP_FUNCTION_SECONDS, OTHER_FUNCTION_SECONDS = 0.1, 0.04


class Specialised(NamedTuple):
    source: str
    iterates: bool  # whether the program holds a solver's main loop
    seconds: float  # the estimated time to compile it


class _Writer:
    def __init__(self, program: Program, team: Team) -> None:
        self.program, self.team = program, team
        self.functions: dict[str, str] = {}  # the name for each text of parameters and body

    def _number(self, cell: int) -> str:
        value = self.program.constant_at(cell)
        if value is None:
            return f"team[{cell}]"
        return f"__longlong_as_double(0x{struct.pack('>d', value).hex()}ULL)"  # exact, even for inf

    def scalar(self, op: dict[str, int]) -> str:
        inputs = ", ".join(self._number(op[name]) for name in "abc")
        return f"team[{op['out']}] = applied({op['function']}, {inputs});"

    def _template_arguments(self, name: str, op: dict[str, int]) -> str:
        chosen: list[object] = [("Real", "Complex")[op["is_complex"]]] if "is_complex" in op else []
        if name == "Products":
            chosen += product_tile(self.team, op)
        elif name == "Gram":
            chosen.append(gram_tile(self.team, op))
        elif name in _TAKES_ORDER:
            chosen.append(op["order"] * (op["order"] * (1 + op["is_complex"]) <= UNROLLED_ORDER))
        return f"<{', '.join(map(str, chosen))}>" if chosen else ""

    def call(self, definition: Definition, op: dict[str, int]) -> str:
        """Returns a call of the function for this instruction, which is defined if it is new."""
        parameters, words, arguments = ["Team team"], ["0"], ["team"]
        names: dict[int, str] = {}  # an array that is given twice is then loaded only once
        for name, role in definition.roles.items():
            value = op[name]
            if role == "Slot":
                parameters.append(f"int {name}")
                arguments.append(str(value))
                words.append(name)
            elif role not in _ARRAYS:
                words.append(str(value))
            elif value == NO_ARRAY:
                words.append("{}")
            else:
                if names.setdefault(value, name) == name:
                    parameters.append(f"unsigned {name}")
                    arguments.append(str(8 * value))
                memory = "SHARED" if value < self.program.shared_cells else "DEVICE"
                words.append(f"{{Address::{memory}, {names[value]}}}")
        roles = definition.roles.values()
        more = {"tables": "const int*", "port": "Port"}
        passed = [*more][: 2 if "Slot" in roles else int("Table" in roles)]
        parameters += [f"{more[name]} {name}" for name in passed]
        kernel = "run" + self._template_arguments(definition.name, op)
        operands = ", ".join([f"{definition.name}{{{', '.join(words)}}}", "team", *passed])
        text = f"({', '.join(parameters)}) {{\n    {kernel}({operands});\n}}"
        name = self.functions.setdefault(text, f"{definition.name}_{len(self.functions)}")
        return f"{name}({', '.join(arguments + passed)}); team.wait();"

    def body(self) -> list[str]:
        instructions, lines, in_scalars = [*self.program.instructions()], [], False
        targets = {place + op["distance"] for place, _, op in instructions if "distance" in op}
        for place, definition, op in instructions:
            name = definition.name
            if in_scalars and (name != "Scalar" or place in targets):
                lines.append("} team.wait();")
                in_scalars = False
            if place in targets:
                lines.append(f"at_{place}:;")
            if name == "Scalar":
                lines += ["if (!team.threads().rank) {"] * (not in_scalars) + [self.scalar(op)]
                in_scalars = True
            elif "distance" in op:
                condition = f"if (!team.any_has({op['mask']})) " if "mask" in op else ""
                lines.append(f"{condition}goto at_{place + op['distance']};")
            elif name not in ("Rejoin", "Regroup", "Stop"):
                lines.append(self.call(definition, op))
        return lines


def specialise(program: Program, team: Team) -> Specialised:
    """Returns the whole source of a kernel that runs this double-precision program alone."""
    writer = _Writer(program, team)
    body = "\n    ".join(writer.body())
    text = "".join(f"OUT_OF_LINE void {name}{rest}\n" for rest, name in writer.functions.items())
    text += "INLINE void run_instructions(const int*, const int* tables, Team team, Port port) {\n"
    settings = {
        "SPECIALISED": 1,
        "TEAM_SHIFT": team.shift,
        "SHARED_CELLS": program.shared_cells,
        "ALL_CELLS": program.cells,
        "BLOCK_THREADS": team.block_threads,
        "RESIDENT_BLOCKS": team.resident_blocks,
    }
    source = cuda_source(settings=settings, instructions=f"{text}    {body}\n}}\n")
    iterates = any(definition.name == "Regroup" for _, definition, _ in program.instructions())
    each = LOOP_FUNCTION_SECONDS if iterates else OTHER_FUNCTION_SECONDS
    return Specialised(source, iterates, each * len(writer.functions))
