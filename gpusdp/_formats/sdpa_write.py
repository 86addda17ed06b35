"""Writes one problem as an SDPA file, and one result in CSDP's solution format."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._engine.arrays import to_host
from .._engine.coordinates import coo
from .._problem.form import Block, Form
from .._problem.result import Result


def host_sparse(array: Any) -> Any:
    """Any of a problem's arrays as a sparse one in double precision."""
    array = array if sp.issparse(array) else to_host(array)
    return sp.coo_array(array.astype(np.result_type(array.dtype, float)))


def arrow_matrices(part: Any) -> Any:
    """[[s0, s'], [s, s0 I]] is semidefinite just when (s0, s) is in the second-order cone."""
    (count, order), (matrix, place), values = part.shape, part.coords, part.data
    head, tail, diagonal = place == 0, place > 0, np.arange(order)
    along, edge = np.tile(diagonal, head.sum()), np.zeros(tail.sum(), int)
    coords = (
        np.concatenate([np.repeat(matrix[head], order), matrix[tail], matrix[tail]]),
        np.concatenate([along, edge, place[tail]]),
        np.concatenate([along, place[tail], edge]),
    )
    values = np.concatenate([np.repeat(values[head], order), values[tail], values[tail]])
    return coo(values, coords, (count, order, order))


def _text(value: Any) -> str:
    return repr(value).strip("()")


def _without_cones(block: Block) -> Iterator[Block]:
    """Each second-order cone becomes an arrow block."""
    if block.cone is None:
        yield block
        return
    arrays = to_host(block.constant)[None], block.coefficients
    columns = [sp.csc_array(host_sparse(array)) for array in arrays]
    for first in range(0, block.order, block.length):
        constant, rows = (
            arrow_matrices(a[:, first : first + block.length].tocoo()) for a in columns
        )
        yield Block(constant.toarray()[0], rows, False)


def _blocks(form: Form) -> list[Block]:
    """SDPA has no equalities, so each becomes two inequalities."""
    blocks = [each for block in form.blocks for each in _without_cones(block)]
    if form.f is not None and form.f.shape[-1]:
        E, f = host_sparse(form.E), to_host(form.f) * 1.0
        blocks.append(Block(np.concatenate([-f, f]), sp.vstack([E, -E], "coo").T, True))
    return blocks or [Block(np.ones(1), np.zeros((form.n, 1)), True)]


def upper_entries(matrices: Any) -> tuple[np.ndarray, np.ndarray]:
    """The matrices, rows and columns of a sparse stack's upper triangles, and their values."""
    (matrix, row, column), values = (matrices.coords[axis] for axis in (0, 1, -1)), matrices.data
    # Both triangles are averaged, since they may differ by rounding.
    halves = np.where(row == column, values.real, np.where(row < column, values, values.conj()) / 2)
    places, place = np.unique(
        [matrix, np.minimum(row, column), np.maximum(row, column)], axis=1, return_inverse=True
    )
    sums = np.zeros(places.shape[1], halves.dtype)
    np.add.at(sums, place.ravel(), halves)
    return places, sums


def _entry_lines(matrices: Any, block: int, first: int) -> Iterator[str]:
    """For a sparse stack of matrices, numbered from `first`."""
    places, values = upper_entries(matrices)
    for k, i, j, value in zip(*places.tolist(), values.tolist(), strict=True):
        if value:
            yield f"{k + first} {block} {i + 1} {j + 1} {_text(value)}\n"


def problem_lines(form: Form, sparse: bool) -> Iterator[str]:
    blocks = _blocks(form)
    yield f"{form.n}\n{len(blocks)}\n"
    yield " ".join(str(-block.order if block.is_vector else block.order) for block in blocks) + "\n"
    yield " ".join(map(_text, to_host(form.c).astype(float).tolist())) + "\n"
    stacks = [
        (-host_sparse(to_host(b.constant)[None]), host_sparse(b.coefficients)) for b in blocks
    ]
    if sparse:
        for number, (constant, coefficients) in enumerate(stacks, 1):
            yield from _entry_lines(constant, number, 0)
            yield from _entry_lines(coefficients, number, 1)
        return
    dense = [np.concatenate([stack.toarray() for stack in pair]) for pair in stacks]
    for matrix in range(form.n + 1):
        for stack in dense:
            whole = (
                stack[matrix] if stack.ndim == 2 else (stack[matrix] + stack[matrix].T.conj()) / 2
            )
            for row in np.atleast_2d(whole).tolist():
                yield "{" + ", ".join(map(_text, row)) + "}\n"


def solution_lines(result: Result) -> Iterator[str]:
    """The vector, then the slack as matrix 1 and the dual as matrix 2. What has no meaning is 0."""
    x, dual = (result.x, result.Z) if result.x is not None else (-result.y, result.X)
    yield " ".join(map(_text, np.nan_to_num(to_host(x)).tolist())) + "\n"
    for matrix, blocks in enumerate((result.S, dual), 1):
        for number, block in enumerate(blocks, 1):
            yield from _entry_lines(
                host_sparse(np.nan_to_num(to_host(block))[None]), number, matrix
            )
