"""Writes one problem as an SDPA file, and one result in CSDP's solution format."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import host_sparse, to_host
from gpusdp._backend.sparse.coordinates import canonical, coo
from gpusdp._problem.cone_types import NONNEGATIVE, SEMIDEFINITE, SecondOrderCone, unknown_cone
from gpusdp._problem.form import Block, Form
from gpusdp._problem.result import Result


def arrow_matrices(rows: Any, lengths: Sequence[int]) -> list[Any]:
    """Converts second-order cones to arrow matrices. Returns one `canonical` stack per cone.

    Each row of `rows` holds vectors (s0, s) of these lengths, end to end. Such a vector is in the
    second-order cone if and only if [[s0, s'], [s, s0 I]] is semidefinite.
    """
    rows, orders = canonical(rows), np.array(lengths, np.int64)
    (matrix, place), starts = rows.coords, np.cumsum([0, *lengths])
    cone = np.searchsorted(starts, place, "right") - 1
    place = place - starts[cone]
    heads, tails = np.flatnonzero(place == 0), np.flatnonzero(place > 0)
    repeats, edge = orders[cone[heads]], np.zeros(len(tails), np.int64)
    along = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    source = np.concatenate([np.repeat(heads, repeats), tails, tails])
    row, column = np.concatenate([[along, along], [edge, place[tails]], [place[tails], edge]], 1)
    by_place = np.lexsort([column, row, matrix[source], cone[source]])
    source, row, column = source[by_place], row[by_place], column[by_place]
    values, coords = rows.data[source], (matrix[source], row, column)
    edges = np.searchsorted(cone[source], np.arange(len(lengths) + 1)).tolist()
    return [
        coo(values[first:end], [axis[first:end] for axis in coords], (rows.shape[0], m, m))
        for m, (first, end) in zip(lengths, pairwise(edges), strict=True)
    ]


def _text(value: Any) -> str:
    return repr(value).strip("()")


def _as_arrow_blocks(block: Block) -> Iterator[Block]:
    """Yields the block itself, or one arrow block for each of its second-order cones."""
    if not block.cone.couples_entries:
        yield block
        return
    if type(block.cone) is not SecondOrderCone:
        raise unknown_cone(block.cone, "the SDPA writer")
    arrays = to_host(block.constant)[None], block.coefficients.array
    lengths = [block.cone.length] * (block.order // block.cone.length)
    stacks = (arrow_matrices(host_sparse(array), lengths) for array in arrays)
    for constant, rows in zip(*stacks, strict=True):
        yield Block.of(constant.toarray()[0], rows, SEMIDEFINITE)


def _blocks(form: Form) -> list[Block]:
    """Returns the blocks to write. SDPA has no equalities, so each becomes two inequalities."""
    blocks = [each for block in form.blocks for each in _as_arrow_blocks(block)]
    if form.f is not None and form.f.shape[-1]:
        E, f = host_sparse(form.E), to_host(form.f) * 1.0
        blocks.append(Block.of(np.concatenate([-f, f]), sp.vstack([E, -E], "coo").T, NONNEGATIVE))
    return blocks or [Block.of(np.ones(1), np.zeros((form.n, 1)), NONNEGATIVE)]


def upper_entries(matrices: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns the (matrix, row, column) indices and values of a sparse stack's upper triangles."""
    (matrix, row, column), values = (matrices.coords[axis] for axis in (0, 1, -1)), matrices.data
    # Both triangles are averaged, since they may differ by rounding.
    halves = np.where(row == column, values.real, np.where(row < column, values, values.conj()) / 2)
    places, place = np.unique(
        [matrix, np.minimum(row, column), np.maximum(row, column)], axis=1, return_inverse=True
    )
    sums = np.zeros(places.shape[1], halves.dtype)
    np.add.at(sums, place, halves)
    return places, sums


def _entry_lines(matrices: Any, block: int, first: int) -> Iterator[str]:
    """Yields the lines for a sparse stack of matrices, which are numbered from `first`."""
    places, values = upper_entries(matrices)
    for k, i, j, value in zip(*places.tolist(), values.tolist(), strict=True):
        if value:
            yield f"{k + first} {block} {i + 1} {j + 1} {_text(value)}\n"


def problem_lines(form: Form, sparse: bool) -> Iterator[str]:
    blocks = _blocks(form)
    yield f"{form.n}\n{len(blocks)}\n"
    yield " ".join(str(-block.order if block.is_vector else block.order) for block in blocks) + "\n"
    yield " ".join(map(_text, to_host(form.c).astype(float).tolist())) + "\n"
    stacks = [(-host_sparse(to_host(b.constant)[None]), b.coefficients.to_sparse()) for b in blocks]
    if sparse:
        for number, (constant, coefficients) in enumerate(stacks, 1):
            yield from _entry_lines(constant, number, 0)
            yield from _entry_lines(coefficients, number, 1)
        return
    dense = [np.concatenate([stack.toarray() for stack in pair]) for pair in stacks]
    for matrix in range(form.n + 1):
        for stack in dense:
            whole = stack[matrix]
            whole = whole if whole.ndim == 1 else (whole + whole.T.conj()) / 2
            for row in np.atleast_2d(whole).tolist():
                yield "{" + ", ".join(map(_text, row)) + "}\n"


def solution_lines(result: Result) -> Iterator[str]:
    """Yields the vector, the slack as matrix 1, and the dual as matrix 2.

    A NaN is written as 0, and so is the slack of an infinite bound.
    """
    x, dual = (result.x, result.Z) if result.x is not None else (-result.y, result.X)
    yield " ".join(map(_text, np.nan_to_num(to_host(x)).tolist())) + "\n"
    for matrix, blocks in enumerate((result.S, dual), 1):
        for number, block in enumerate(blocks, 1):
            stack = host_sparse(np.nan_to_num(to_host(block), posinf=0.0)[None])
            yield from _entry_lines(stack, number, matrix)
