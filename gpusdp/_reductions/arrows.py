"""Solves each arrow block [[t, u'], [u, t I]] as the second-order cone of (t, u).

The full row, its *hub*, may also be the last. Then the cone takes that row backwards.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._engine.arrays import beside, convert_like, namespace_of, to_host
from .._engine.portable.backend import Backend
from .._engine.trees import Array
from .._problem.answer import Answer, Guide
from .._problem.building import canonical
from .._problem.form import SECOND_ORDER, Block, Form
from .._problem.validation import SLAB
from .base import Reduction

LEAST_ORDER = 3  # a smaller block costs no more than its cone
FORWARDS, BACKWARDS = 1, -1
Arrows = dict[int, int]  # for the number of each arrow block, the way in which its rows are read


def _may_be_arrow(array: Any) -> bool:
    """By two entries of its first matrix, since most blocks are no arrows and must not pay."""
    if not isinstance(array, np.ndarray):
        if sp.issparse(array):
            return True
        array = to_host(array[(*[0] * (array.ndim - 2), slice(2), slice(2))])
    return bool(array.item(0) == array.item(array.shape[-1] + 1))


def _is_sparse_arrow(array: Any, way: int) -> bool:
    order, (matrix, row, column) = array.shape[-1], array.coords
    hub, is_diagonal = 0 if way == FORWARDS else order - 1, row == column
    if not (is_diagonal | (row == hub) | (column == hub)).all() or is_diagonal.sum() % order:
        return False
    # The entries are sorted, so each diagonal is a run of them.
    runs = (a[is_diagonal].reshape(-1, order) for a in (matrix, array.data))
    return all((run == run[:, :1]).all() for run in runs)


def _is_arrow(array: Any, way: int) -> bool:
    """Every matrix of it. The first few decide most cases, so the slabs start small."""
    if sp.issparse(array):
        return _is_sparse_arrow(array, way)
    xp, matrices = namespace_of(array), array if array.ndim > 2 else array[None, ...]
    first, widest = 0, max(1, SLAB // math.prod(matrices.shape[1:]))
    is_diagonal = convert_like(np.eye(array.shape[-1] - 1, dtype=bool), array)
    with beside(array):
        while first < matrices.shape[0]:
            end = min(first + min(4 * first + 1, widest), matrices.shape[0])
            slab, first = matrices[first:end, ..., ::way, ::way], end
            heads = slab[..., :1, :1]
            if not xp.all(slab[..., 1:, 1:] == xp.where(is_diagonal, heads, xp.zeros_like(heads))):
                return False
    return True


def find_arrows(form: Form) -> Arrows:
    """The blocks that are arrows in every problem."""
    found = {}
    for j, block in enumerate(form.blocks):
        arrays = block.coefficients, block.constant
        is_eligible = not block.is_vector and block.exact and block.order >= LEAST_ORDER
        if is_eligible and form.size and all(map(_may_be_arrow, arrays)) and not block.is_complex:
            for way in (FORWARDS, BACKWARDS):
                if j not in found and all(_is_arrow(array, way) for array in arrays):
                    found[j] = way
    return found


def _hub_rows(array: Any, way: int) -> Any:
    """A view, if the array is dense."""
    hub = 0 if way == FORWARDS else array.shape[-1] - 1
    if not sp.issparse(array):
        return array[..., hub, ::way]
    matrix, row, column = array.coords
    kept = row == hub
    coords = matrix[kept], abs(column[kept] - hub)
    return canonical(sp.coo_array((array.data[kept], coords), shape=array.shape[:2]))


def with_cones(form: Form, arrows: Arrows, known: dict[int, Any]) -> Form:
    """`known` has the cones' coefficients for the blocks where they need not be taken anew."""
    blocks = [*form.blocks]
    for j, way in arrows.items():
        constant, coefficients, *_ = block = blocks[j]
        rows = known[j] if j in known else _hub_rows(coefficients, way)
        blocks[j] = Block(_hub_rows(constant, way), rows, True, True, SECOND_ORDER, block.order)
    return form._replace(blocks=tuple(blocks))


class ArrowBlocks(Reduction):
    """A dual Z acts on an arrow as the vector (trace Z, 2 Z[hub, others]) does on its cone."""

    def __init__(self, form: Form, arrows: Arrows, known: dict[int, Any], backend: Backend) -> None:
        self.arrows, self.backend, self.reduced = arrows, backend, with_cones(form, arrows, known)

    def carry(self, guide: Guide) -> Guide:
        if guide.dual is None:
            return guide
        backend, dual = self.backend, [*guide.dual]
        for j, way in self.arrows.items():
            trace = backend.total(backend.diagonal(dual[j]))
            dual[j] = backend.join([trace, _hub_rows(dual[j], way)[:, 1:] * 2.0])
        return guide._replace(dual=tuple(dual))

    def restore(self, answer: Answer) -> Answer:
        blocks = [*answer.Z]
        for j, way in self.arrows.items():
            blocks[j] = self._matrix(blocks[j])[:, ::way, ::way]
        return answer._replace(Z=tuple(blocks))

    def _matrix(self, dual: Array) -> Array:
        """z z' / (2 z0), and what that lacks of its trace spread over the later diagonal."""
        backend, order = self.backend, dual.shape[1]
        weight = 0.5 / backend.positive(dual[:, :1])
        scaled = dual * backend.xp.sqrt(weight)
        lacking = (dual[:, :1] - backend.dot(scaled, scaled)) / (order - 1)
        later = backend.upload(np.diag(np.arange(order) > 0) * 1.0)
        return scaled[:, :, None] * scaled[:, None, :] + later * lacking[:, :, None]
