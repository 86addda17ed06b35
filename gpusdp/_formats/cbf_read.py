"""Reads the sections of a file in the Conic Benchmark Format. cbf_forms.py makes the problem."""

import re
from typing import Any

import numpy as np

from gpusdp._problem.problems import Problem

from .cbf_forms import FIXED_LENGTHS, LINEAR, SEMIDEFINITE, Program, Run, Terms, to_problem
from .files import FormatError, check_declared_sizes
from .text import Text, to_integer, to_real

LATEST_VERSION = 4
START = re.compile(r"(\s|\ufeff|#.*\n)*+VER\b", re.IGNORECASE)  # how every CBF file begins
# Maps each section of coefficients to the sections that declare its rows and its variables.
_TABLES = {
    "OBJACOORD": (None, "VAR"),
    "OBJFCOORD": (None, "PSDVAR"),
    "ACOORD": ("CON", "VAR"),
    "FCOORD": ("CON", "PSDVAR"),
    "BCOORD": ("CON", None),
    "HCOORD": ("PSDCON", "VAR"),
    "DCOORD": ("PSDCON", None),
}
_MATRIX_SECTIONS = ("PSDVAR", "PSDCON")
_UNSUPPORTED = {
    "INT": "integer variables (INT) are not supported; delete the section to solve the relaxation",
    "POWCONES": "power cones (POWCONES) are not supported",
    "POW*CONES": "dual power cones (POW*CONES) are not supported",
}
_KEYWORDS = {*_TABLES, *_MATRIX_SECTIONS, *_UNSUPPORTED, "VAR", "CON", "OBJSENSE", "OBJBCOORD"}
_CONES = (*LINEAR, "Q", "QR", *FIXED_LENGTHS)


class _Reader:
    def __init__(self, content: str) -> None:
        self.text = Text(content, comment_marks="#", punctuation=",;")
        self.text.refuse_decimal_commas()
        self.pending = [number for number, line in enumerate(self.text.lines, 1) if line.strip()]
        self.taken = 0  # the number of pending lines consumed
        self.seen: dict[str, int] = {}  # the line on which each section starts
        self.runs: dict[str, list[Run]] = {"VAR": [], "CON": [], "PSDVAR": [], "PSDCON": []}
        self.tables: dict[str, tuple[np.ndarray, list[int]]] = {}
        self.maximize, self.offset = False, 0.0

    def _lines(self, count: int, what: str) -> list[int]:
        if count > len(self.pending) - self.taken:
            raise FormatError(f"the file ends before {what} is complete", self.pending[-1])
        self.taken += count
        return self.pending[self.taken - count : self.taken]

    def _fields(self, line: int, count: int, what: str) -> list[str]:
        fields = self.text.lines[line - 1].split()
        if len(fields) == 1 and fields[0].upper() in _KEYWORDS:
            raise FormatError(f"{fields[0]} starts before {what} is complete", line)
        if len(fields) != count:
            cut = "; the line is cut off" if len(fields) < count else ""
            cause = f"this line of {what} should have {count} fields, not {len(fields)}{cut}"
            raise self.text.error(cause, line)
        return fields

    def _next(self, count: int, what: str) -> tuple[list[str], int]:
        (line,) = self._lines(1, what)
        return self._fields(line, count, what), line

    def _counts(self, count: int, keyword: str) -> list[int]:
        fields, line = self._next(count, keyword)
        numbers = [to_integer(field, line) for field in fields]
        if min(numbers) < 0:
            raise FormatError(f"{keyword} has the negative count {min(numbers)}", line)
        return numbers

    def read(self) -> None:
        if not self.pending:
            raise FormatError("the file holds no data")
        while self.taken < len(self.pending):
            (line,) = self._lines(1, "")
            keyword = self.text.lines[line - 1].strip().upper()
            if not self.seen and keyword != "VER":
                raise FormatError(f"a CBF file starts with VER, not {keyword[:40]!r}", line)
            if keyword in self.seen:
                raise FormatError(f"{keyword} stands on line {self.seen[keyword]} already", line)
            self.seen[keyword] = line
            self._section(keyword, line)
        if "OBJSENSE" not in self.seen:
            raise FormatError("the file has no OBJSENSE section", self.pending[-1])

    def _section(self, keyword: str, line: int) -> None:
        if keyword == "VER":
            if not 1 <= (version := self._counts(1, keyword)[0]) <= LATEST_VERSION:
                raise FormatError(f"version {version} is not 1 to {LATEST_VERSION}", line)
        elif keyword == "OBJSENSE":
            (sense,), line = self._next(1, keyword)
            if sense.upper() not in ("MIN", "MAX"):
                raise FormatError(f"OBJSENSE must be MIN or MAX, not {sense[:40]!r}", line)
            self.maximize = sense.upper() == "MAX"
        elif keyword == "OBJBCOORD":
            (number,), line = self._next(1, keyword)
            self.offset = to_real(number, line)
        elif keyword in self.runs:
            read_runs = self._matrices if keyword in _MATRIX_SECTIONS else self._cones
            self.runs[keyword] = read_runs(keyword)
            runs = (run for runs in self.runs.values() for run in runs)
            orders = [run.size if run.cone == SEMIDEFINITE else -run.size for run in runs]
            check_declared_sizes(0, orders, line)
        elif keyword in _TABLES:
            self._table(keyword)
        elif keyword in _UNSUPPORTED:
            if self._counts(1 if keyword == "INT" else 2, keyword)[0]:
                raise FormatError(_UNSUPPORTED[keyword], line)
        elif keyword == "CHANGE":
            raise FormatError("CHANGE starts a further problem; give each a file of its own", line)
        else:
            raise FormatError(self._explain_bad_keyword(keyword), line)

    def _explain_bad_keyword(self, text: str) -> str:
        """Explains a bad keyword. A line that looks like data is blamed on the last section."""
        (word, *rest), last = text.split(), [*self.seen][-2]
        is_cone = last in ("VAR", "CON") and word in _CONES and rest
        if not word[0].isalpha() or is_cone:
            return f"{text[:40]!r} is no keyword; does {last} have more lines than it declares?"
        if word in _KEYWORDS:
            return f"{word} must stand on a line of its own"
        return f"the keyword {word[:40]!r} is unknown"

    def _size(self, field: str, line: int) -> int:
        if (size := to_integer(field, line)) < 1:
            raise FormatError(f"a cone has size {size}", line)
        return size

    def _matrices(self, keyword: str) -> list[Run]:
        lines = self._lines(self._counts(1, keyword)[0], keyword)
        orders = (self._size(self._fields(line, 1, keyword)[0], line) for line in lines)
        return [Run(SEMIDEFINITE, order) for order in orders]

    def _cones(self, keyword: str) -> list[Run]:
        (total, count), runs = self._counts(2, keyword), []
        for line in self._lines(count, keyword):
            name, field = self._fields(line, 2, keyword)
            cone, size = name.upper(), self._size(field, line)
            if cone not in _CONES:
                kind = "power cone" if "POW" in cone else "cone"
                known = ", ".join(_CONES)
                raise FormatError(f"the {kind} {name[:40]} is not supported, only {known}", line)
            if size != FIXED_LENGTHS.get(cone, size) or (cone, size) == ("QR", 1):
                raise FormatError(f"no {cone} cone has size {size}", line)
            runs.append(Run(cone, size))
        if (found := sum(run.size for run in runs)) != total:
            cause = f"{keyword} declares {total} scalars, but its cones have {found}"
            raise FormatError(cause, self.seen[keyword])
        return runs

    def _table(self, keyword: str) -> None:
        sections = [section for section in _TABLES[keyword] if section]
        indices = len(sections) + 2 * any(section in _MATRIX_SECTIONS for section in sections)
        if lines := self._lines(self._counts(1, keyword)[0], keyword):
            self.tables[keyword] = self._numbers(lines, indices, keyword), lines

    def _numbers(self, lines: list[int], indices: int, keyword: str) -> np.ndarray:
        """Parses the lines into a table, each row of which has `indices` indices and a value."""
        try:  # NumPy's fast parser handles plain files, and the loop below handles the rest
            table = np.loadtxt([self.text.lines[k - 1] for k in lines], ndmin=2, comments=None)
            is_whole = (table[:, :-1] == np.floor(table[:, :-1])).all()
            if table.shape[1] == indices + 1 and is_whole and np.isfinite(table).all():
                return table
        except ValueError:
            pass
        rows = []
        for line in lines:
            *places, value = self._fields(line, indices + 1, keyword)
            rows.append([*(to_integer(field, line) for field in places), to_real(value, line)])
        return np.array(rows, float)

    def _coordinates(self, section: str, table: np.ndarray, column: int, lines: list[int]) -> Any:
        """Checks a table's indices into `section`, and converts them to flat coordinates.

        The variables, like the rows, are numbered with scalars first and then each lower triangle.
        """

        def checked(numbers: np.ndarray, ends: Any, what: str) -> np.ndarray:
            for k in np.flatnonzero((numbers < 0) | (numbers >= ends))[:1]:
                end = np.broadcast_to(ends, numbers.shape)[k]
                cause = f"index {numbers[k]:.0f} is out of range: {what} has {end}, counted from 0"
                raise FormatError(cause, lines[k])
            return numbers.astype(np.int64)

        scalars = sum(run.size for run in self.runs[section.removeprefix("PSD")])
        if section not in _MATRIX_SECTIONS:
            return checked(table[:, column], scalars, section)
        orders = np.array([run.size for run in self.runs[section]], np.int64)
        matrix = checked(table[:, column], len(orders), section)
        i, j = (checked(table[:, k], orders[matrix], "its matrix") for k in (-3, -2))
        row, starts = np.maximum(i, j), np.cumsum([scalars, *(orders * (orders + 1) // 2)])
        return starts[matrix] + row * (row + 1) // 2 + np.minimum(i, j)

    def _terms(self, keyword: str) -> Terms:
        """Returns the terms of one section of coefficients, and rejects a repeated coordinate."""
        (table, lines), (rows, variables) = self.tables[keyword], _TABLES[keyword]
        none = np.full(len(lines), -1)
        row = self._coordinates(rows, table, 0, lines) if rows else none
        column = 1 if rows else 0
        variable = self._coordinates(variables, table, column, lines) if variables else none
        order = np.lexsort((variable, row))
        is_repeated = (np.diff(row[order]) == 0) & (np.diff(variable[order]) == 0)
        for k in np.flatnonzero(is_repeated)[:1]:
            cause = f"this coordinate stands on line {lines[order[k]]} already"
            raise FormatError(cause, lines[order[k + 1]])
        return Terms(row, variable, table[:, -1])

    def program(self) -> Program:
        empty = Terms(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        terms = Terms(*map(np.concatenate, zip(empty, *map(self._terms, self.tables), strict=True)))
        variables, rows = (self.runs[side] + self.runs[f"PSD{side}"] for side in ("VAR", "CON"))
        return Program(variables, rows, terms, self.offset, self.maximize)


def parse(content: str) -> Problem:
    reader = _Reader(content)
    reader.read()
    return to_problem(reader.program())
