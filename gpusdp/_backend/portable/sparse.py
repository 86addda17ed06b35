"""Sparse constraint operations in array-API code, which can gather but cannot scatter."""

import itertools
import math

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array

SLAB = 1 << 20  # the numbers that one pass of the Schur build holds, per problem
ROWS_AREA = 1 << 24  # the most entries in the dense matrix of `_by_rows`
# Costs in multiply-adds: of one term with one entry; of a dense product, per entry and per order^3.
PAIR_COST, ENTRY_COST, PRODUCT_COST = 40.0, 12.0, 0.15


def padded_take(backend: Backend, array: Array, index: Array) -> Array:
    """Takes along the last axis, where the index one past the end gives 0."""
    xp = backend.xp
    zero = xp.zeros_like(xp.sum(array[..., :0], axis=-1, keepdims=True))
    return xp.take(xp.concat([array, zero], axis=-1), index, axis=-1)


class SegmentSums:
    """Adds up the items along the last axis that have the same label.

    Labels with about equally many items are gathered into one padded table and summed together.
    """

    def __init__(self, backend: Backend, labels: np.ndarray, count: int) -> None:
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


def combine(backend: Backend, pattern: Pattern, values: Array, x: Array) -> Array:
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


def inner(backend: Backend, pattern: Pattern, values: Array, stack: Array) -> Array:
    position, by_variable = backend.cached(
        (pattern, "inner"),
        lambda: (
            backend.upload(pattern.position),
            SegmentSums(backend, pattern.variable, pattern.n),
        ),
    )
    entries = backend.xp.take(backend.flat(stack), position, axis=1)
    return 2 * by_variable(backend.real(backend.conj(values) * entries))


def _heavy_variables(pattern: Pattern) -> np.ndarray:
    """Whether each variable's row of the Schur matrix is cheaper by dense products."""
    order, entries = pattern.order, len(pattern.row)
    terms = np.bincount(pattern.variable[pattern.term_start], minlength=pattern.n)
    dense = pattern.blocks * order**2 * (ENTRY_COST + PRODUCT_COST * order) + PAIR_COST * entries
    return PAIR_COST * terms * entries > 2 * dense


class _SchurPlan:
    """Index tables for `schur`, on the backend's device."""

    def __init__(self, backend: Backend, pattern: Pattern, shared: bool) -> None:
        order, entries = pattern.order, len(pattern.row)
        is_heavy = _heavy_variables(pattern) if shared else np.zeros(pattern.n, bool)
        units = np.zeros((is_heavy.sum(), pattern.n))
        units[np.arange(len(units)), np.flatnonzero(is_heavy)] = 1
        self.heavy, self.halving = backend.upload(units), backend.upload(1 - is_heavy / 2)
        light = np.flatnonzero(~is_heavy[pattern.variable])
        first = pattern.term_start[~is_heavy[pattern.variable[pattern.term_start]]]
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
        for begin, end in itertools.pairwise(edges):
            some = light[starts[begin] : starts[end]]
            tables = some, pattern.block[some, None], pattern.row[some], pattern.column[some]
            sums = SegmentSums(backend, pattern.variable[some] - begin, end - begin)
            self.slabs.append((*map(backend.upload, tables), sums))


def schur(backend: Backend, pattern: Pattern, values: Array, p: Array, q: Array) -> Array:
    """Builds the Schur matrix: by terms for light variables, by dense products for heavy ones."""
    xp, shared = backend.xp, values.shape[0] == 1
    if pattern.order == 1 and not backend.is_complex(values) and _suits_rows(pattern):
        return _by_rows(backend, pattern, values, p * q)
    plan = backend.cached((pattern, "schur", shared), lambda: _SchurPlan(backend, pattern, shared))
    result, heavy = 0, plan.heavy.shape[0]
    if plan.block.shape[0]:
        result = _by_terms(backend, pattern, plan, values, p, q)
    width, rows = max(1, SLAB // math.prod(p.shape[1:])), []
    for first in range(0, heavy, width):
        units = plan.heavy[first : min(first + width, heavy), :]
        matrices = combine(backend, pattern, values, units)
        images = backend.hermitian(p[:, None, ...] @ matrices @ q[:, None, ...])
        found = inner(backend, pattern, values, xp.reshape(images, (-1, *p.shape[1:])))
        rows.append(xp.reshape(found, (*images.shape[:2], pattern.n)))
    if not rows:
        return result
    half = plan.heavy.mT @ (backend.join(rows) * plan.halving)  # heavy pairs are counted twice
    return result + half + half.mT


def _suits_rows(pattern: Pattern) -> bool:
    area = pattern.n * pattern.blocks
    cost = area * (ENTRY_COST + PRODUCT_COST * pattern.n)
    return area <= ROWS_AREA and cost < PAIR_COST * len(pattern.row) ** 2


def _by_rows(backend: Backend, pattern: Pattern, values: Array, weights: Array) -> Array:
    """Handles blocks of order 1 by one dense product, at a cost linear in their number."""

    def places() -> Array:
        table = np.full(pattern.n * pattern.blocks, len(pattern.row))
        table[pattern.variable * pattern.blocks + pattern.block] = np.arange(len(pattern.row))
        return backend.upload(table)

    entries = padded_take(backend, values * 2, backend.cached((pattern, "rows"), places))
    rows = backend.xp.reshape(entries, (-1, pattern.n, pattern.blocks))
    return (rows * weights[:, None, :, 0, 0]) @ rows.mT


def _by_terms(
    backend: Backend, pattern: Pattern, plan: _SchurPlan, values: Array, p: Array, q: Array
) -> Array:
    """Evaluates P (v e' + e v') Q for every term, at just the entries that the matrices have."""
    xp, blocks, order = backend.xp, pattern.blocks, pattern.order
    v = xp.reshape(padded_take(backend, values, plan.columns), (-1, blocks, plan.width, order))

    def images(matrix: Array) -> tuple[Array, Array]:
        """Returns matrix @ v and matrix @ e, each of shape (B, order, terms)."""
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
