"""The kernels' C++ text: the opcodes for the tracer, and the whole program for CUDA."""

import re
from functools import cache
from importlib import resources


def _read(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


@cache
def opcodes() -> dict[str, int]:
    """The interpreter's instruction numbers, by name."""
    names = _read("interpreter.h").split("enum Opcode {")[1].split("}")[0]
    return {name: number for number, name in enumerate(re.findall(r"\w+", names))}


def cuda_source(extended: bool = False) -> str:
    """One text without includes, so that CuPy's cache key covers all of it."""
    precision = (
        _read("double_double.h") if extended else "using namespace plain;\n" + _read("double.h")
    )
    names = "numbers.h", "no_library.h", *re.findall(r'#include "(.+)"', _read("kernels.h"))
    return _read("cuda_entry.cu").replace("// KERNELS", "\n".join([precision, *map(_read, names)]))
