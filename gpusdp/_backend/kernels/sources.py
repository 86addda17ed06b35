"""The kernels' C++ text: the instructions' definitions, and the whole program for CUDA."""

import re
from functools import cache
from importlib import resources

from gpusdp._backend.precision import DOUBLE, Precision


def _read(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


@cache
def definitions() -> str:
    """Returns a line per instruction, in the format of a binary's `instructions()`."""
    found = re.findall(r"^(INSTRUCTION|FUNCTIONS)\((.*?)\)", _read("instructions.h"), re.M | re.S)
    lines = (text if macro == "INSTRUCTION" else f"Functions, {text}" for macro, text in found)
    return "".join(" ".join(line.split()) + "\n" for line in lines)


@cache
def cuda_setting(name: str) -> int:
    """Returns an integer constant that cuda/entry.cu defines."""
    return int(re.findall(rf"\b{name} = (\d+)", _read("cuda/entry.cu"))[0])


def cuda_source(precision: Precision = DOUBLE) -> str:
    """Returns one text without includes, so that CuPy's cache key covers all of it."""
    arithmetic = "using namespace plain;\n" * (not precision.has_low_part) + _read(precision.header)
    listed = re.sub(r"#ifdef.*?#endif", "", _read("kernels.h"), flags=re.S)
    names = ["arithmetic/numbers.h", "operations/no_library.h"]
    names += re.findall(r'#include "(.+)"', listed)
    kernels = "\n".join([_read("instructions.h"), arithmetic, *map(_read, names)])
    return _read("cuda/entry.cu").replace("// KERNELS", kernels)
