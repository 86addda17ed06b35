"""Converts the program in a CBF file to an `LMIProblem` or a `StandardProblem`.

A CBF program has cones on both its variables and its rows. The LMI form has one unknown per
variable, and adds a block for variables that lie in a cone. The standard form has one unknown per
row, and adds a slack for rows that lie in a cone. So one construction serves both forms, with the
roles of variables and rows exchanged.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.sparse.coordinates import coo
from gpusdp._problem.cone_types import Diagonal, Exponential, SecondOrder
from gpusdp._problem.problems import LMIProblem, Problem, StandardProblem

from .files import check_declared_sizes

FREE, ZERO, SEMIDEFINITE = "F", "L=", "PSD"
LINEAR, FIXED_LENGTHS = (FREE, ZERO, "L+", "L-"), {"EXP": 3, "EXP*": 3}
# The changes of basis from a CBF cone to gpusdp's. Each acts on the first entries of the cone's
# vector, and has an inverse that is exact in floating point.
_BASIS_CHANGES = {
    "L-": [[-1]],
    "QR": [[0.5, 1], [0.5, -1]],
    "EXP": [[0, 0, 1], [0, 1, 0], [1, 0, 0]],
    "EXP*": [[0, -1, 1], [0, 0, -1], [1, 0, 0]],
}


class Run(NamedTuple):
    """A sequence of `repeats` identical cones."""

    cone: str
    size: int  # one cone's length, or the order of its matrix
    repeats: int = 1

    @property
    def coordinates(self) -> int:
        """The number of scalars in the run. A matrix has its lower triangle, row by row."""
        each = self.size * (self.size + 1) // 2 if self.cone == SEMIDEFINITE else self.size
        return each * self.repeats


class Terms(NamedTuple):
    """The file's coefficients. The objective is row -1, and constants belong to variable -1."""

    row: np.ndarray
    variable: np.ndarray
    value: np.ndarray


class Program(NamedTuple):
    """The content of a CBF file."""

    variables: list[Run]
    rows: list[Run]
    terms: Terms
    offset: float
    maximize: bool


class _Entries(NamedTuple):
    """Terms indexed by the chosen form's unknowns, and by the coordinates of the other side."""

    unknown: np.ndarray  # -1 for the constant
    coordinate: np.ndarray
    value: np.ndarray

    def where(self, chosen: Any) -> _Entries:
        return _Entries(*(array[chosen] for array in self))


def _joined(parts: list[_Entries]) -> _Entries:
    return _Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _merged(runs: list[Run]) -> Iterator[Run]:
    """Merges adjacent runs of the same vector cone, so that they become one block."""
    single = (Run(r.cone, 1, r.size) if r.cone in LINEAR else r for r in runs)
    for (cone, size), alike in groupby(single, lambda run: run[:2]):
        if cone == SEMIDEFINITE:
            yield from alike
        else:
            yield Run(cone, size, sum(run.repeats for run in alike))


def _by_run(runs: list[Run], entries: _Entries) -> Iterator[tuple[Run, _Entries]]:
    """Yields each run with its entries, whose coordinates are renumbered from 0."""
    entries = entries.where(np.argsort(entries.coordinate, kind="stable"))
    starts = np.cumsum([0, *(run.coordinates for run in runs)])
    edges = np.searchsorted(entries.coordinate, starts)
    for k, run in enumerate(runs):
        own = entries.where(slice(edges[k], edges[k + 1]))
        yield run, own._replace(coordinate=own.coordinate - starts[k])


def _change_basis(entries: _Entries, length: int, change: np.ndarray) -> _Entries:
    """Applies a change of basis to the first entries of each cone of this length."""
    place = entries.coordinate % length
    parts = [entries.where(place >= len(change))]
    for new, old in zip(*np.nonzero(change), strict=True):
        unknown, coordinate, value = entries.where(place == old)
        parts.append(_Entries(unknown, coordinate + (new - old), value * change[new, old]))
    return _joined(parts)


def _triangle_places(coordinate: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Converts indices into a packed lower triangle to rows and columns."""
    starts = np.arange(order, dtype=np.int64) * np.arange(1, order + 1) // 2
    row = np.searchsorted(starts, coordinate, "right") - 1
    return row, coordinate - starts[row]


def _arrays(
    n: int, shape: tuple[int, ...], unknown: Any, places: Any, value: Any
) -> tuple[Any, Any]:
    """Assembles entries into a dense constant and sparse coefficients."""
    constant, is_fixed = np.zeros(shape), unknown < 0
    np.add.at(constant, tuple(axis[is_fixed] for axis in places), value[is_fixed])
    if not n:
        return constant, np.zeros((0, *shape))
    coords = tuple(axis[~is_fixed] for axis in (unknown, *places))
    return constant, coo(value[~is_fixed], coords, (n, *shape))


def _block(n: int, run: Run, entries: _Entries, standard: bool) -> tuple[Any, Any]:
    """Returns the constant and the coefficients of a run's block.

    In the LMI form the entries give the coordinates' values. In the standard form they are weights
    that multiply the coordinates, so they transform by the inverse transpose.
    """
    if run.cone == SEMIDEFINITE:
        row, column = _triangle_places(entries.coordinate, run.size)
        is_below = row > column
        entries = entries._replace(value=entries.value / (1 + is_below * standard))
        unknown, _, value = _joined([entries, entries.where(is_below)])
        places = np.append(row, column[is_below]), np.append(column, row[is_below])
        return _arrays(n, (run.size, run.size), unknown, places, value)
    if run.cone in _BASIS_CHANGES:
        change = np.array(_BASIS_CHANGES[run.cone], float)
        entries = _change_basis(entries, run.size, np.linalg.inv(change).T if standard else change)
    unknown, coordinate, value = entries
    constant, coefficients = _arrays(n, (run.coordinates,), unknown, (coordinate,), value)
    if run.cone in LINEAR:
        return Diagonal(constant), coefficients
    if run.cone in FIXED_LENGTHS:
        return Exponential(constant), coefficients
    return SecondOrder(constant, run.size), coefficients


def _is_standard(program: Program) -> bool:
    """Chooses the form that the file is already in, or else the one with fewer unknowns."""
    if all(run.cone == FREE for run in program.variables):
        return False
    variables, rows = (sum(run.coordinates for run in runs) for runs in program[:2])
    return all(run.cone == ZERO for run in program.rows) or rows < variables


def _as_weights(program: Program) -> Terms:
    """Returns the terms as weights of the variables' coordinates, with the objective minimised.

    An off-diagonal entry of a matrix variable appears twice in the matrix, so its weight doubles.
    """
    row, variable, value = program.terms
    numbered = _Entries(np.arange(len(row)), variable, value)
    value = np.where((row < 0) & program.maximize, -value, value)
    for run, own in _by_run([*_merged(program.variables)], numbered):
        if run.cone == SEMIDEFINITE:
            value[own.unknown[np.not_equal(*_triangle_places(own.coordinate, run.size))]] *= 2
    return Terms(row, variable, value)


def to_problem(program: Program) -> Problem:
    """Builds the problem. The blocks for the variables come first, then those for the rows."""
    standard, (row, variable, value) = _is_standard(program), _as_weights(program)
    variables, rows = [*_merged(program.variables)], [*_merged(program.rows)]
    # A run in the cone `plain` needs no block. A run in the cone `equal` becomes part of E or F.
    if standard:
        unknowns, others, plain, equal, sign = rows, variables, ZERO, FREE, -1.0
    else:
        unknowns, others, plain, equal, sign = variables, rows, FREE, ZERO, 1.0
    entries = _Entries(row, variable, value) if standard else _Entries(variable, row, value)
    n = sum(run.coordinates for run in unknowns)
    equalities = sum(r.coordinates for r in (*unknowns, *others) if r.cone == equal)
    check_declared_sizes(n, [-equalities])

    own = entries.where(entries.coordinate < 0)
    vector = np.bincount(own.unknown, own.value, n) * sign
    units = _Entries(np.arange(n), np.arange(n), np.full(n, sign))
    sides = [[*_by_run(unknowns, units)], [*_by_run(others, entries)]]
    blocks, equal_blocks = list[Any](), list[Any]()
    for run, part in (pair for side in sides[:: -1 if standard else 1] for pair in side):
        if run.cone != plain:
            (equal_blocks if run.cone == equal else blocks).append(_block(n, run, part, standard))
    problem = _problem(vector, blocks, equal_blocks, standard)
    return problem._reporting(program.offset, program.maximize)


def _problem(vector: np.ndarray, blocks: list[Any], equal: list[Any], standard: bool) -> Problem:
    constants, coefficients = [a for a, _ in blocks], [a for _, a in blocks]
    extra: tuple[np.ndarray, ...] = ()
    if equal:
        columns = sp.hstack([sp.coo_array(a) for _, a in equal], "coo")
        sides = np.concatenate([marked.values for marked, _ in equal])
        extra = (columns, sides) if standard else (columns.T, -sides)
    if standard:
        return StandardProblem(constants, coefficients, vector, *extra)
    return LMIProblem(vector, constants, coefficients, *extra)
