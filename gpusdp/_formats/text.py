"""Parses lines of numbers leniently, with errors that name the line."""

import cmath
import re
from collections.abc import Iterator
from typing import Any

from .files import FormatError

_BLANKS = "\t\x1a\ufeff\u200b"
_NUMBER_START = re.compile(r"[-+]?(\.?\d|nan\b|inf(inity)?\b)", re.IGNORECASE)
# A comma between digits is taken for a decimal comma if the line also has other separators.
_DECIMAL_COMMA = re.compile(r"\d,\d+([eEdD][-+]?\d+)?([ \t;]+[-+]?\d|[ \t]*$)")
_SPACED = re.compile(r"\d[ \t;]+[-+]?\d")


class Text:
    """A cursor over a file's lines, from which comments and punctuation have been removed."""

    def __init__(self, text: str, comment_marks: str, punctuation: str) -> None:
        if any(mark in text for mark in comment_marks):
            text = re.sub(f"[{re.escape(comment_marks)}].*", "", text)
        self.raw = text
        blanks = dict.fromkeys(punctuation + _BLANKS, " ")
        self.lines = text.translate(str.maketrans(blanks | {"\u2212": "-"})).split("\n")
        self.read = 0  # the number of lines consumed

    def rest(self) -> Iterator[tuple[int, list[str]]]:
        """Yields the line number and the fields of each remaining line that is not blank."""
        for number in range(self.read + 1, len(self.lines) + 1):
            if fields := self.lines[number - 1].split():
                yield number, fields

    def error(self, cause: str, line: int) -> FormatError:
        """Returns the error for a line, with a hint if the line may have a decimal comma."""
        if re.search(r"\d,\d", self.raw.split("\n")[line - 1]):
            cause += " (a comma separates fields: write decimals with a point)"
        return FormatError(cause, line)

    def refuse_decimal_commas(self) -> None:
        if "," not in self.raw:
            return
        last = self.raw.count("\n", 0, self.raw.rindex(",")) + 1  # the last line with a comma
        for number, line in enumerate(self.raw.split("\n", last), 1):
            if "," in line and _DECIMAL_COMMA.search(line) and _SPACED.search(line):
                raise FormatError(
                    "decimal commas are ambiguous: write decimals with a point", number
                )

    def numbers(self, count: int, what: str, whole: bool) -> list[Any]:
        """Reads `count` numbers, which may span several lines. A line may end with a label."""
        found: list[Any] = []
        lines, convert = self.rest(), to_integer if whole else to_real
        while len(found) < count:
            self.read, fields = next(lines, (0, []))
            if not fields:
                raise FormatError(f"the file ends before {what} is complete", len(self.lines))
            numeric = next(
                (i for i, f in enumerate(fields) if not _NUMBER_START.match(f)), len(fields)
            )
            if not numeric:
                raise FormatError(f"expected {what}, but found {fields[0][:40]!r}", self.read)
            found += [convert(field, self.read) for field in fields[:numeric]]
        if len(found) > count:
            raise self.error(
                f"{what} should have {count} numbers, but has {len(found)} by here", self.read
            )
        return found


def to_number(field: str, line: int) -> complex:
    """Parses a finite number. Accepts Fortran's exponent `d`, and `i` as the imaginary unit."""
    try:
        value = complex(field.lower().replace("d", "e").replace("i", "j").replace("_", " "))
    except ValueError:
        value = cmath.nan
    if not cmath.isfinite(value):
        raise FormatError(f"{field[:40]!r} is not a finite number", line)
    return value


def to_real(field: str, line: int) -> float:
    value = to_number(field, line)
    if value.imag:
        raise FormatError(f"{field[:40]!r} must be real", line)
    return value.real


def to_integer(field: str, line: int) -> int:
    """Parses a whole number, clamped so that it fits in an int64."""
    value = to_real(field, line)
    if value != int(value):
        raise FormatError(f"{field[:40]!r} must be a whole number", line)
    return max(-(10**18), min(int(value), 10**18))
