"""The kernels' C++ text: the instructions' definitions, and the whole program for CUDA."""

import re
from collections.abc import Mapping
from functools import cache
from importlib import resources

from gpusdp._backend.precision import DOUBLE, Precision

WARP, LARGEST_TEAM = 32, 512
# The interpreter's launch bounds, which leave each thread 128 registers.
INTERPRETER = {"BLOCK_THREADS": LARGEST_TEAM, "RESIDENT_BLOCKS": 1}


def _read(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


@cache
def definitions() -> str:
    """Returns a line per instruction, in the format of a binary's `instructions()`."""
    found = re.findall(r"^(INSTRUCTION|FUNCTIONS)\((.*?)\)", _read("instructions.h"), re.M | re.S)
    lines = (text if macro == "INSTRUCTION" else f"Functions, {text}" for macro, text in found)
    return "".join(" ".join(line.split()) + "\n" for line in lines)


def cuda_source(
    precision: Precision = DOUBLE, settings: Mapping[str, int] = INTERPRETER, instructions: str = ""
) -> str:
    """Returns one text without includes, so that CuPy's cache key covers all of it.

    Args:
        settings: The macros to define first.
        instructions: C++ that defines `run_instructions`. The default is the interpreter.
    """
    arithmetic = "using namespace plain;\n" * (not precision.has_low_part) + _read(precision.header)
    text = re.sub(r'#include "(.+)"', lambda found: _read(found[1]), _read("cuda/entry.cu"))
    text = text.replace("// ARITHMETIC", arithmetic)
    text = text.replace("// INSTRUCTIONS", instructions or _read("cuda/interpreter.h"))
    return "".join(f"#define {name} {value}\n" for name, value in settings.items()) + text
