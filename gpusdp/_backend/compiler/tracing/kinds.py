"""The kinds of entry in a traced array, and the kinds that each operation accepts."""

from functools import cache
from typing import Any

import numpy as np

REAL, COMPLEX, TRUTH = "real", "complex", "truth"
Shape = tuple[int, ...]
Type = tuple[str, Shape]  # a kind, and a shape

DTYPES = {REAL: np.dtype(float), COMPLEX: np.dtype(complex), TRUTH: np.dtype(bool)}
_KINDS = {dtype: kind for kind, dtype in DTYPES.items()}

# Each operation has a function in the kernels, and a map from the first letters of its operands'
# kinds to the kind of its result.
_SUMS = {"rr": REAL, "rc": COMPLEX, "cr": COMPLEX, "cc": COMPLEX}
_OPERATIONS = {
    "+": ("ADD", _SUMS),
    "-": ("SUBTRACT", _SUMS),
    "*": ("MULTIPLY", {"rr": REAL, "rc": COMPLEX, "cr": COMPLEX}),
    "/": ("DIVIDE", {"rr": REAL, "cr": COMPLEX}),
    "* +": ("MULTIPLY_ADD", {"rrr": REAL, "rcc": COMPLEX, "crc": COMPLEX}),
    "* -": ("MULTIPLY_DEDUCT", {"rrr": REAL, "rcc": COMPLEX, "crc": COMPLEX}),
    "<": ("LESS", {"rr": TRUTH}),
    "<=": ("LESS_EQUAL", {"rr": TRUTH}),
    "==": ("EQUAL", {"rr": TRUTH}),
    "&": ("MULTIPLY", {"tt": TRUTH}),
    "|": ("MAXIMUM", {"tt": TRUTH}),
    "~": ("SUBTRACT", {"rt": TRUTH}),  # 1 - mask
    "where": ("WHERE", {"ttt": TRUTH} | {"t" + kinds: kind for kinds, kind in _SUMS.items()}),
    "copy": ("COPY", {"r": REAL, "c": COMPLEX, "t": TRUTH}),
    "maximum": ("MAXIMUM", {"rr": REAL}),
    "minimum": ("MINIMUM", {"rr": REAL}),
    "abs": ("ABSOLUTE", {"r": REAL}),
    "sqrt": ("SQUARE_ROOT", {"r": REAL}),
    "log": ("LOGARITHM", {"r": REAL}),
    "low part": ("LOW_PART", {"r": REAL, "c": COMPLEX}),
}


@cache
def function_for(operation: str, kinds: tuple[str, ...]) -> tuple[str, str]:
    """Returns the kernels' function for an operation, and the kind of its result."""
    function, results = _OPERATIONS[operation]
    result = results.get("".join(kind[0] for kind in kinds))
    if result is None:
        raise TypeError(f"the kernels have no {operation!r} of {' and '.join(kinds)} arrays")
    return function, result


def kind_of(dtype: Any, allowed: tuple[str, ...] = (REAL, COMPLEX, TRUTH)) -> str:
    kind = _KINDS.get(np.dtype(dtype))
    if kind is None or kind not in allowed:
        names = " or ".join(str(DTYPES[each]) for each in allowed)
        raise TypeError(f"the kernels take arrays of {names} here, not of {np.dtype(dtype)}")
    return kind
