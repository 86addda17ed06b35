"""Reads SDPA files, sparse or dense, real or complex: min c.x with sum_i x_i F_i - F_0 >= 0."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gpusdp._backend.sparse.coordinates import coo
from gpusdp._problem.cone_types import NONNEGATIVE, SEMIDEFINITE, Diagonal
from gpusdp._problem.form import Block, Form
from gpusdp._problem.problems import LMIProblem

from .files import FormatError, check_declared_sizes
from .text import Text, to_integer, to_number

_SECTION = re.compile(r"^[ \t]*\*(INTEGER|RANK1)\*?[ \t]*$", re.MULTILINE | re.IGNORECASE)


class Entries(NamedTuple):
    indices: np.ndarray  # rows of (matrix, block, row, column), as in the file
    values: np.ndarray


def sdpa_text(content: str) -> Text:
    """Returns the lines of an SDPA file. Rejects the *INTEGER and *RANK1 sections."""
    if "*" in content and (section := _SECTION.search(content)):
        raise FormatError(
            f"the *{section[1]} section sets conditions that gpusdp cannot meet; "
            "delete it to solve the relaxation",
            content.count("\n", 0, section.start()) + 1,
        )
    return Text(content, comment_marks='"*#%', punctuation=",;(){}[]=")


def _listed_entries(text: Text) -> Entries:
    """Parses the remaining lines as entries, without checking their ranges."""
    # NumPy's parser handles plain files, and is fastest if the indices are written as integers.
    for index_type in (np.int64, float) if next(text.rest(), None) is not None else ():
        layout = np.dtype([("indices", index_type, 4), ("value", float)])
        with suppress(ValueError, OverflowError):
            table = np.loadtxt(text.lines[text.read :], layout, comments=None, ndmin=1)
            indices, values = table["indices"], table["value"]
            if -1e9 < indices.min() <= indices.max() < 1e9 and np.isfinite(values).all():
                whole = indices.astype(np.int64)
                if (whole == indices).all():
                    return Entries(whole, values.copy())
    rows, numbers = [], []
    for line, fields in text.rest():
        if len(fields) != 5:
            cut = "; the line is cut off" if len(fields) < 5 else ""
            cause = f"an entry has 5 fields (matrix, block, row, column, value), not {len(fields)}"
            raise text.error(cause + cut, line)
        rows.append([to_integer(field, line) for field in fields[:4]])
        numbers.append(to_number(fields[4], line))
    return Entries(np.array(rows, np.int64).reshape(-1, 4), np.array(numbers, complex))


def sparse_entries(text: Text, matrices: range, orders: np.ndarray) -> Entries:
    """Reads the rest of the text, and returns the distinct upper-triangle entries in block order.

    The returned blocks, rows and columns count from 0. A diagonal block has a negative order.
    """
    entries, n = _listed_entries(text), matrices[-1]

    def line_of(entry: int) -> int:
        return next(line for index, (line, _) in enumerate(text.rest()) if index == entry)

    def refuse(bad: np.ndarray, cause: str) -> None:
        for entry in np.flatnonzero(bad)[:1].tolist():
            size = abs(orders[np.clip(block[entry], 1, len(orders)) - 1])
            raise text.error(cause.format(*entries.indices[entry], size), line_of(entry))

    (matrix, block, row, column), values = entries.indices.T, entries.values
    refuse(
        (matrix < matrices[0]) | (matrix > n),
        f"matrix {{0}} is out of range: they are {matrices[0]} to {n}",
    )
    refuse(
        (block < 1) | (block > len(orders)),
        f"block {{1}} is out of range: they are 1 to {len(orders)}",
    )
    low, high, order = np.minimum(row, column), np.maximum(row, column), orders[block - 1]
    refuse(
        (low < 1) | (high > abs(order)),
        "entry ({2}, {3}) is out of range: block {1} has rows 1 to {4}",
    )
    refuse(
        (order < 0) & (low != high), "entry ({2}, {3}) is off the diagonal of diagonal block {1}"
    )
    rounding = 1e-10 * np.abs(values).max(initial=0)
    refuse((low == high) & (np.abs(values.imag) > rounding), "a diagonal entry must be real")
    values = np.where(low == high, values.real, np.where(row > column, values.conj(), values))

    starts = np.cumsum([0, *np.where(orders > 0, orders * orders, -orders)])
    place = starts[block - 1] + (low - 1) * np.maximum(order, 0) + high - 1
    by_place = np.argsort((place * (n + 1) + matrix), kind="stable")
    first, second = by_place[:-1], by_place[1:]
    repeated = (place[first] == place[second]) & (matrix[first] == matrix[second])
    for pair in np.flatnonzero(repeated & (values[first] != values[second]))[:1]:
        a, b = first[pair], second[pair]
        was, now = (repr(complex(entries.values[k])).replace("+0j", "").strip("()") for k in (a, b))
        raise FormatError(f"this entry is {now} here, but {was} on line {line_of(a)}", line_of(b))
    kept = np.concatenate([by_place[:1], second[~repeated]])
    return Entries(np.stack([matrix, block - 1, low - 1, high - 1], axis=1)[kept], values[kept])


def _sparse_problem(text: Text, c: list[float], orders: list[int]) -> LMIProblem:
    """Reads the sparse layout. Its blocks are valid by construction, so they skip validation."""
    sizes = np.array(orders, np.int64)
    indices, values = sparse_entries(text, range(len(c) + 1), sizes)
    above = indices[:, 2] != indices[:, 3]
    indices = np.concatenate([indices, indices[above][:, [0, 1, 3, 2]]])
    values, (matrix, block, row, column) = np.append(values, values[above].conj()), indices.T
    starts = np.cumsum([0, *np.where(sizes > 0, sizes * sizes, -sizes)])
    place = matrix * np.diff(starts)[block] + row * np.maximum(sizes, 0)[block] + column
    kept = np.argsort(starts[block] * (len(c) + 1) + place)
    kept = kept[values[kept] != 0]
    edges = np.searchsorted(2 * block[kept] + (matrix[kept] > 0), np.arange(2 * len(orders) + 1))
    blocks = []
    for j, order in enumerate(orders):
        fixed = kept[edges[2 * j] : edges[2 * j + 1]]
        varying = kept[edges[2 * j + 1] : edges[2 * j + 2]]
        is_complex = values[fixed].imag.any() or values[varying].imag.any()
        numbers = values if is_complex else values.real
        axes, shape = ((row, column), (order, order)) if order > 0 else ((row,), (-order,))
        constant = np.zeros(shape, numbers.dtype)
        constant[tuple(axis[fixed] for axis in axes)] = -numbers[fixed]
        coords = (matrix[varying] - 1, *(axis[varying] for axis in axes))
        coefficients = coo(numbers[varying], coords, (len(c), *shape))
        blocks.append(Block.of(constant, coefficients, NONNEGATIVE if order < 0 else SEMIDEFINITE))
    return LMIProblem._from_form(Form(np.array(c), tuple(blocks), None, None, None, False))


def _dense_problem(text: Text, c: list[float], orders: list[int]) -> LMIProblem:
    lines = [line for line, fields in text.rest() for _ in fields]
    sizes = [order * order if order > 0 else -order for order in orders]
    wanted = (len(c) + 1) * sum(sizes)
    if len(lines) != wanted:
        cause = f"the matrices of this dense file need {wanted} numbers, but it has {len(lines)}"
        raise text.error(cause, lines[min(wanted, len(lines) - 1)] if lines else text.read)
    numbers = [to_number(field, line) for line, fields in text.rest() for field in fields]
    split = (
        np.split(np.reshape(a, (len(c) + 1, -1)), np.cumsum(sizes)[:-1], axis=1)
        for a in (numbers, lines)
    )
    constants, coefficients = [], []
    for block, (order, values, places) in enumerate(zip(orders, *split, strict=False), 1):
        values = values if values.imag.any() else values.real
        values = values.reshape((len(c) + 1, order, order) if order > 0 else (len(c) + 1, -order))
        mirrored = values.mT if order > 0 else values
        is_asymmetric = np.abs(values - mirrored.conj()) > 1e-10 * np.abs(values).max()
        for entry in np.flatnonzero(is_asymmetric)[:1]:
            raise FormatError(f"block {block} is not symmetric", int(places.flat[entry]))
        constants.append(-values[0] if order > 0 else Diagonal(-values[0].real))
        coefficients.append(values[1:] if order > 0 else values[1:].real)
    return LMIProblem(np.array(c), constants, coefficients)


def parse(content: str, sparse: bool) -> LMIProblem:
    """Parses an SDPA file. Unless `sparse` is set, the content decides if it is dense or sparse."""
    text = sdpa_text(content)
    if next(text.rest(), None) is None:
        raise FormatError("the file holds no data")
    text.refuse_decimal_commas()
    (n,) = text.numbers(1, "the number of variables (mDIM)", whole=True)
    check_declared_sizes(n, [], text.read)
    (count,) = text.numbers(1, "the number of blocks (nBLOCK)", whole=True)
    if n < 0 or count < 1:
        raise FormatError(f"{n} variables and {count} blocks make no problem", text.read)
    orders = text.numbers(count, "the list of block sizes", whole=True)
    if 0 in orders:
        raise FormatError("a block has size 0", text.read)
    check_declared_sizes(n, orders, text.read)
    c = text.numbers(n, "the cost vector", whole=False)
    if sparse:
        return _sparse_problem(text, c, orders)
    lengths = [len(fields) for _, fields in text.rest()]
    like_entries = 2 * lengths.count(5) >= len(lengths) and 5 not in map(abs, orders)
    try:
        return _dense_problem(text, c, orders)
    except FormatError:
        if not like_entries and set(lengths) != {5}:
            raise
    return _sparse_problem(text, c, orders)
