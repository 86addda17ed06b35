"""Checked access to the arrays of an .npz file, with errors that name the faulty entry."""

import re
import zipfile
import zlib
from collections import Counter
from tokenize import TokenError
from typing import Any

import numpy as np

from .files import FormatError

# The errors that NumPy and the zip reader raise for a damaged file.
READ_ERRORS = (
    *(ValueError, TypeError, LookupError, EOFError, OSError, RuntimeError, SyntaxError),
    *(TokenError, zipfile.BadZipFile, zlib.error),
)
# The values of `dtype.kind` that each type of entry may have.
TEXT, FLAGS, WHOLE, REAL, NUMBERS = "U", "b", "iu", "biuf", "biufc"
_HOLDS = {
    TEXT: "text",
    FLAGS: "booleans",
    WHOLE: "integers",
    REAL: "real numbers",
    NUMBERS: "numbers",
}

Shape = tuple[int | None, ...]  # None matches any length


def malformed(name: str, cause: str) -> FormatError:
    return FormatError(f"the entry {name!r} {cause}")


class Entries:
    """An open archive that records which of its entries have been read."""

    def __init__(self, archive: Any) -> None:
        self._archive, self._taken = archive, set[str]()
        self.names = Counter[str](archive.files)

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def take(self, name: str, kinds: str, shape: Shape | None = None) -> np.ndarray:
        """Reads an entry, and checks its dtype and its shape."""
        if self.names[name] != 1:
            raise malformed(name, "is there more than once" if name in self else "is missing")
        try:
            array = self._archive[name]
        except READ_ERRORS as error:
            raise malformed(name, f"is damaged or incomplete ({error})") from None
        if not isinstance(array, np.ndarray):
            raise malformed(name, "is not a NumPy array")
        if array.dtype.kind not in kinds:
            raise malformed(name, f"must hold {_HOLDS[kinds]}, not {array.dtype}")
        if shape is not None:
            require_shape(name, array, shape)
        self._taken.add(name)
        return array

    def require_known(self, pattern: str) -> None:
        """Rejects unknown names. Call it early, or a misspelt entry is reported as missing."""
        for name in self.names:
            if not re.fullmatch(pattern, name):
                raise malformed(name, "is unknown")

    def require_all_taken(self) -> None:
        for name in self.names:
            if name not in self._taken:
                raise malformed(name, "does not go with the other entries")


def require_shape(name: str, array: np.ndarray, shape: Shape) -> None:
    pairs = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(wanted not in (None, found) for wanted, found in pairs):
        wanted = str(shape).replace("None", "any")
        raise malformed(name, f"has shape {array.shape}, but must have {wanted}")
