"""Sparse constraint operations in array-API code, which can gather but cannot scatter."""

import math
from typing import Any

import numpy as np

from .pattern import Pattern
from .trees import Array

SLAB = 1 << 20  # entry-by-term products held at once, per problem


def padded_take(backend: Any, array: Array, index: Array) -> Array:
    """Takes along the last axis, where the index one past the end gives 0."""
    xp = backend.xp
    zero = xp.zeros_like(xp.sum(array[..., :0], axis=-1, keepdims=True))
    return xp.take(xp.concat([array, zero], axis=-1), index, axis=-1)


class SegmentSums:
    """Adds up the items along the last axis that have the same label.

    Labels with about equally many items are gathered into one padded table and summed together.
    """

    def __init__(self, backend: Any, labels: np.ndarray, count: int) -> None:
        self.backend, self.tables = backend, []
        by_label = np.append(np.argsort(labels, kind="stable"), len(labels))
        used, sizes = np.unique(labels, return_counts=True)
        starts, widths = np.cumsum(sizes) - sizes, 4 ** np.ceil(np.log2(sizes) / 2).astype(int)
        for width in np.unique(widths):
            size, start = sizes[widths == width, None], starts[widths == width, None]
            offset = np.arange(size.max())
            table = by_label[np.where(offset < size, start + offset, len(labels))]
            self.tables.append((backend.upload(table.ravel()), table.shape))
        place = np.full(count, len(used))
        place[used[np.argsort(widths, kind="stable")]] = np.arange(len(used))
        self.place = backend.upload(place)

    def __call__(self, items: Array) -> Array:
        xp, sums = self.backend.xp, [items[..., :0]]
        for table, shape in self.tables:
            gathered = padded_take(self.backend, items, table)
            sums.append(xp.sum(xp.reshape(gathered, (*items.shape[:-1], *shape)), axis=-1))
        return padded_take(self.backend, xp.concat(sums, axis=-1), self.place)


def combine(backend: Any, pattern: Pattern, values: Array, x: Array) -> Array:
    shape = (pattern.blocks, pattern.order, pattern.order)
    variable, by_position = backend.cached(
        (pattern, "combine"),
        lambda: (
            backend.upload(pattern.variable),
            SegmentSums(backend, pattern.position, math.prod(shape)),
        ),
    )
    half = by_position(values * backend.xp.take(x, variable, axis=1))
    half = backend.xp.reshape(half, (half.shape[0], *shape))
    return half + backend.adjoint(half)


def inner(backend: Any, pattern: Pattern, values: Array, stack: Array) -> Array:
    position, by_variable = backend.cached(
        (pattern, "inner"),
        lambda: (
            backend.upload(pattern.position),
            SegmentSums(backend, pattern.variable, pattern.n),
        ),
    )
    entries = backend.xp.take(backend.flat(stack), position, axis=1)
    return 2 * by_variable(backend.real(backend.conj(values) * entries))


class _SchurPlan:
    """Index tables for `schur`, on the backend's device."""

    def __init__(self, backend: Any, pattern: Pattern) -> None:
        order, entries = pattern.order, len(pattern.row)
        light = np.flatnonzero(pattern.light)
        first = pattern.term_start[pattern.light[pattern.term_start]]
        block = pattern.block[first]
        rank = np.arange(len(first)) - np.searchsorted(block, block)
        self.width = int(rank.max(initial=0)) + 1  # terms per block, padded
        slot = block * self.width + rank
        columns = np.full((pattern.blocks * self.width, order), entries)
        columns[slot[np.searchsorted(first, light, "right") - 1], pattern.row[light]] = light
        self.columns, self.slot = backend.upload(columns.ravel()), backend.upload(slot)
        self.unit = backend.upload(block * order + pattern.column[first])
        self.block = backend.upload(block)
        self.by_variable = SegmentSums(backend, pattern.variable[first], pattern.n)

        light = light[np.argsort(pattern.variable[light], kind="stable")]
        starts = np.searchsorted(pattern.variable[light], np.arange(pattern.n + 1))
        edges = [0, *np.flatnonzero(np.diff(starts[:-1] * len(first) // SLAB)) + 1, pattern.n]
        self.slabs = []
        for begin, end in zip(edges, edges[1:], strict=False):
            some = light[starts[begin] : starts[end]]
            tables = some, pattern.block[some, None], pattern.row[some], pattern.column[some]
            sums = SegmentSums(backend, pattern.variable[some] - begin, end - begin)
            self.slabs.append((*map(backend.upload, tables), sums))


def schur(backend: Any, pattern: Pattern, values: Array, p: Array, q: Array) -> Array:
    """Evaluates P (v e' + e v') Q for every term, at just the entries that the matrices have."""
    xp, blocks, order = backend.xp, pattern.blocks, pattern.order
    plan = backend.cached((pattern, "schur"), lambda: _SchurPlan(backend, pattern))
    v = xp.reshape(padded_take(backend, values, plan.columns), (-1, blocks, plan.width, order))

    def images(matrix: Array) -> tuple[Array, Array]:
        """matrix @ v and matrix @ e, each of shape (B, order, terms)."""
        of_v = xp.reshape(backend.multiply(v, matrix.mT), (-1, blocks * plan.width, order))
        of_e = xp.reshape(matrix.mT, (-1, blocks * order, order))
        return xp.take(of_v, plan.slot, axis=1).mT, xp.take(of_e, plan.unit, axis=1).mT

    (pv, pe), (qv, qe), rows = images(p), images(q), []
    for entry, block, row, column, by_variable in plan.slabs:
        both_ways = sum(
            xp.take(left, row, axis=1) * backend.conj(xp.take(right, column, axis=1))
            for left, right in ((pv, qe), (pe, qv), (qe, pv), (qv, pe))
        )
        products = backend.conj(xp.take(values, entry, axis=1))[:, :, None] * both_ways
        products = xp.where(block == plan.block, backend.real(products), 0.0)
        rows.append(plan.by_variable(by_variable(products.mT).mT))
    return xp.concat(rows, axis=1)
