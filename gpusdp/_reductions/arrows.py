"""Solves each arrow block [[t, u'], [u, t I]] as the second-order cone of (t, u).

The arrow's full row is its *hub*. If the hub is the last row, the cone reads it backwards.
"""

import math
from collections import defaultdict
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import is_torch_array

from gpusdp._backend.arrays import device_context, namespace_of, to_host
from gpusdp._backend.interface import Backend
from gpusdp._backend.sparse.coordinates import coo, joined_entries
from gpusdp._backend.trees import Array
from gpusdp._problem.answer import Answer, Start
from gpusdp._problem.cache import BatchCache
from gpusdp._problem.cone_types import SecondOrderCone
from gpusdp._problem.form import Block, Form
from gpusdp._problem.validation import SLAB

from .base import Reduction

LEAST_ORDER = 3  # a smaller block costs no more than its cone
FORWARDS, BACKWARDS = 1, -1


class Arrows(NamedTuple):
    """Arrow blocks of the same shape, which together become one block of second-order cones."""

    blocks: tuple[int, ...]
    way: int  # FORWARDS if the hub is the first row, BACKWARDS if it is the last


def _may_be_arrow(array: Array) -> bool:
    """Compares two diagonal entries of the first matrix, which cheaply rules out most blocks."""
    if not isinstance(array, np.ndarray):
        array = to_host(array[(*[0] * (array.ndim - 2), slice(2), slice(2))])
    return bool(array.item(0) == array.item(array.shape[-1] + 1))


def _are_sparse_arrows(arrays: list[Any], way: int) -> np.ndarray:
    """Returns whether each of these sparse arrays, all of one shape, holds only arrows."""
    (n, order, _), (owner, matrix, row, column, values) = arrays[0].shape, joined_entries(arrays)
    hub, is_diagonal = 0 if way == FORWARDS else order - 1, row == column
    is_arrow = np.ones(len(arrays), bool)
    is_arrow[owner[~is_diagonal & (row != hub) & (column != hub)]] = False
    # The entries are sorted, so each diagonal is a run of them.
    owner, values = owner[is_diagonal], values[is_diagonal]
    starts = np.flatnonzero(np.diff(owner * n + matrix[is_diagonal], prepend=-1))
    lengths = np.diff(starts, append=len(owner))
    is_arrow[owner[starts[lengths != order]]] = False
    is_arrow[owner[values != np.repeat(values[starts], lengths)]] = False
    return is_arrow


def _is_arrow(array: Any, way: int) -> bool:
    """Whether a dense array holds only arrows. Slabs start small, since most arrays fail early."""
    xp, matrices = namespace_of(array), array if array.ndim > 2 else array[None, ...]
    first, widest = 0, max(1, SLAB // math.prod(matrices.shape[1:]))
    order = matrices.shape[-1]
    with device_context(array):
        while first < matrices.shape[0]:
            end = min(first + min(4 * first + 1, widest), matrices.shape[0])
            slab, first = matrices[first:end, ...], end
            diagonal = xp.reshape(slab, (*slab.shape[:-2], order * order))[..., :: order + 1]
            edge = _hub_rows(slab, way)[..., 1:]
            if not xp.all(diagonal == diagonal[..., :1]):
                return False
            count = xp.count_nonzero
            if count(slab != 0) != count(diagonal) + 2 * count(edge):
                return False
    return True


def _are_arrows(blocks: list[Block], way: int) -> np.ndarray:
    """Returns whether each block is an arrow. They all have the same shape and storage."""
    arrays = [block.coefficients.array for block in blocks]
    if blocks[0].coefficients.is_sparse:
        is_arrow = _are_sparse_arrows(arrays, way)
    else:
        is_arrow = np.array([_is_arrow(array, way) for array in arrays])
    constants = [block.constant for block in compress(blocks, is_arrow)]
    if len(constants) < 2 or not _is_arrow(np.stack(constants), way):  # one test may do for all
        is_arrow[is_arrow] = [_is_arrow(constant, way) for constant in constants]
    return is_arrow


def find_arrows(form: Form) -> list[Arrows]:
    """Finds the blocks that are arrows in every problem.

    Only blocks with sparse coefficients are joined, since joining would copy a dense array.
    """
    alike, found = defaultdict(list), []
    for j, block in enumerate(form.blocks):
        is_sparse = block.coefficients.is_sparse
        dense = [block.constant] if is_sparse else [block.constant, block.coefficients.array]
        is_eligible = not block.is_vector and block.exact and block.order >= LEAST_ORDER
        if is_eligible and form.size and all(map(_may_be_arrow, dense)) and not block.is_complex:
            may_join = is_sparse and isinstance(block.constant, np.ndarray)
            alike[block.constant.shape if may_join else j].append(j)
    for members in alike.values():
        for way in (FORWARDS, BACKWARDS):
            if members:
                is_arrow = _are_arrows([form.blocks[j] for j in members], way)
                if is_arrow.any():
                    found.append(Arrows(tuple(compress(members, is_arrow)), way))
                members = [*compress(members, ~is_arrow)]
    return found


def _hub_rows(array: Array, way: int) -> Array:
    """Returns the hub rows of a dense array: as a view, if its library allows that."""
    return _oriented(array[..., 0 if way == FORWARDS else -1, :], way)


def _oriented(array: Array, way: int) -> Array:
    """Reverses the last axis if BACKWARDS. PyTorch has no slices with a negative step."""
    if way == BACKWARDS and is_torch_array(array):
        return array.flip(-1)
    return array[..., ::way]


def _joined_hub_rows(arrays: list[Any], way: int, is_sparse: bool = False) -> Any:
    if not is_sparse:
        rows = [_hub_rows(array, way) for array in arrays]
        return rows[0] if len(rows) == 1 else np.concatenate(rows, axis=-1)
    (n, order, _), (owner, matrix, row, column, values) = arrays[0].shape, joined_entries(arrays)
    hub = 0 if way == FORWARDS else order - 1
    kept, place = row == hub, owner * order + abs(column - hub)
    return coo(values[kept], (matrix[kept], place[kept]), (n, len(arrays) * order))


def with_cones(form: Form, arrows: list[Arrows], cache: BatchCache) -> Form:
    """Replaces the arrow blocks by cones, which come after the other blocks."""
    taken = {j for own in arrows for j in own.blocks}
    blocks = [block for j, block in enumerate(form.blocks) if j not in taken]
    for own in arrows:
        members = [form.blocks[j] for j in own.blocks]
        arrays = [block.coefficients.array for block in members]
        join = partial(_joined_hub_rows, arrays, own.way, members[0].coefficients.is_sparse)
        rows = cache.get_if_shared(members[0].is_shared, own, join)
        constant = _joined_hub_rows([block.constant for block in members], own.way)
        blocks.append(Block.of(constant, rows, SecondOrderCone(members[0].order)))
    return form._replace(blocks=tuple(blocks))


class ArrowBlocks(Reduction):
    """Replaces arrow blocks by cones. A dual Z becomes the vector (trace Z, 2 Z[hub, others])."""

    def __init__(
        self, form: Form, arrows: list[Arrows], cache: BatchCache, backend: Backend
    ) -> None:
        self.arrows, self.backend, self.reduced = arrows, backend, with_cones(form, arrows, cache)
        self.others = sorted(set(range(len(form.blocks))).difference(*(a.blocks for a in arrows)))

    def carry(self, start: Start) -> Start:
        if start.dual is None:
            return start
        backend, dual = self.backend, [start.dual[j] for j in self.others]
        for blocks, way in self.arrows:
            stack = backend.join([start.dual[j][:, None, ...] for j in blocks])
            trace = backend.xp.sum(backend.diagonal(stack), axis=-1, keepdims=True)
            cones = backend.join([trace, _hub_rows(stack, way)[..., 1:] * 2.0], axis=2)
            dual.append(backend.flat(cones))
        return start._replace(dual=tuple(dual))

    def restore(self, answer: Answer) -> Answer:
        found = dict(zip(self.others, answer.Z, strict=False))
        for (blocks, way), dual in zip(self.arrows, answer.Z[len(found) :], strict=True):
            cones = self.backend.xp.reshape(dual, (dual.shape[0], len(blocks), -1))
            stack = self._matrices(cones, way)
            found |= {j: stack[:, k, ...] for k, j in enumerate(blocks)}
        return answer._replace(Z=tuple(found[j] for j in range(len(found))))

    def _matrices(self, cones: Array, way: int) -> Array:
        """Returns each z as z z' / (2 z0), plus a diagonal off the hub that makes the trace z0."""
        backend, xp, order = self.backend, self.backend.xp, cones.shape[-1]
        scaled = cones * xp.sqrt(0.5 / backend.positive(cones[..., :1]))
        lacking = cones[..., :1] - xp.sum(scaled * scaled, axis=-1, keepdims=True)
        added = _oriented(lacking * backend.upload((np.arange(order) > 0) / (order - 1)), way)
        scaled = _oriented(scaled, way)
        products = scaled[..., :, None] * scaled[..., None, :]
        if xp is not np:
            return products + backend.identity(products) * added[..., None]
        np.einsum("...ii->...i", products)[...] += added  # in place, to save a large array
        return products
