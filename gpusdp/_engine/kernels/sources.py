"""The kernels' C++ text: the opcodes for the tracer, and the whole program for CUDA."""

import re
from functools import cache
from importlib import resources

KERNEL_FILES = (
    "numbers.h",
    "no_library.h",
    "products.h",
    "factors.h",
    "spectra.h",
    "dense.h",
    "sparse.h",
    "interpreter.h",
)


def _read(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


@cache
def opcodes() -> dict[str, int]:
    """The interpreter's instruction numbers, by name."""
    names = _read("interpreter.h").split("enum Opcode {")[1].split("}")[0]
    return {name: number for number, name in enumerate(re.findall(r"\w+", names))}


def cuda_source() -> str:
    """One text without includes, so that CuPy's cache key covers all of it."""
    return _read("cuda_entry.cu").replace("// KERNELS", "\n".join(map(_read, KERNEL_FILES)))
