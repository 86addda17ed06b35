"""Sparse constraint operations in array-API code, which can gather but cannot scatter."""

import itertools
import math

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array

SLAB = 1 << 20  # a pass of the Schur build holds about six times this many numbers, per problem
ROWS_AREA = 1 << 24  # the most entries in the dense matrix of `_by_rows`
# Costs in multiply-adds: of one term with one entry; of a dense product, per entry and per order^3.
PAIR_COST, ENTRY_COST, PRODUCT_COST = 40.0, 12.0, 0.15
# On a GPU, the launches of the dense products take as long as this share of a slab's pairs.
LAUNCHES_SHARE = 1 / 16


class Selection:
    """Takes fixed places from a last axis of this `length`. The place one past the end gives 0."""

    def __init__(self, backend: Backend, places: np.ndarray, length: int) -> None:
        # The backend caches this. A reference back would keep device memory until a collection.
        self.xp = backend.xp
        is_whole = len(places) == length and np.array_equal(places, np.arange(length))
        self.places = None if is_whole else backend.upload(places)
        kinds = (float, complex) if (places == length).any() else ()
        self.zeros = [backend.upload(np.zeros(1, kind)) for kind in kinds]

    def __call__(self, *parts: Array) -> Array:
        """The axis may be given in several parts."""
        xp, first = self.xp, parts[0]
        if self.zeros:
            zero = self.zeros[first.dtype == xp.complex128]
            parts = (*parts, xp.broadcast_to(zero, (*first.shape[:-1], 1)))
        whole = first if len(parts) == 1 else xp.concat(parts, axis=-1)
        return whole if self.places is None else xp.take(whole, self.places, axis=-1)


class SegmentSums:
    """Adds up the items along the last axis that have the same label.

    Labels with about equally many items are gathered into one padded table and summed together.
    """

    def __init__(self, backend: Backend, labels: np.ndarray, count: int) -> None:
        by_label = np.append(np.argsort(labels, kind="stable"), len(labels))
        used, sizes = np.unique(labels, return_counts=True)
        starts, widths = np.cumsum(sizes) - sizes, 4 ** np.ceil(np.log2(sizes) / 2).astype(int)
        tables, place, rows = [], np.full(count, len(used)), 0
        # In order of first appearance, so that sorted labels often need no gathering.
        for first in np.sort(np.unique(widths, return_index=True)[1]):
            chosen = np.flatnonzero(widths == widths[first])
            size, start = sizes[chosen, None], starts[chosen, None]
            offset = np.arange(size.max())
            tables.append(by_label[np.where(offset < size, start + offset, len(labels))])
            place[used[chosen]], rows = rows + np.arange(len(chosen)), rows + len(chosen)
        if len(used) == len(labels):  # nothing to add, so the items go straight to their places
            tables = [np.arange(len(labels))[:, None]]
            place[labels] = tables[0][:, 0]
        self.xp, self.shapes = backend.xp, [table.shape for table in tables]
        self.tables = Selection(backend, np.concatenate(tables, axis=None), len(labels))
        self.in_order = Selection(backend, place, len(used))

    def __call__(self, items: Array) -> Array:
        xp, tables, sums, first = self.xp, self.tables(items), [], 0
        for rows, width in self.shapes:
            table, first = tables[..., first : first + rows * width], first + rows * width
            if width > 1:
                table = xp.sum(xp.reshape(table, (*items.shape[:-1], rows, width)), axis=-1)
            sums.append(table)
        return self.in_order(*sums)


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


def _repays_launches(pattern: Pattern, is_heavy: np.ndarray, slab: int) -> bool:
    """Whether the heavy variables add too many pairs of a term and an entry to go by terms."""
    is_light = ~is_heavy[pattern.variable]
    light = int(is_light.sum()) * int(is_light[pattern.term_start].sum())
    added = len(pattern.row) * len(pattern.term_start) - light
    return added > min(light + LAUNCHES_SHARE * slab, slab)


class _SchurPlan:
    """Index tables for `schur`, on the backend's device."""

    def __init__(self, backend: Backend, pattern: Pattern, shared: bool, slab: int) -> None:
        order, entries = pattern.order, len(pattern.row)
        is_heavy = _heavy_variables(pattern) if shared else np.zeros(pattern.n, bool)
        if backend.is_on_gpu and not _repays_launches(pattern, is_heavy, slab):
            is_heavy[:] = False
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
        self.columns = Selection(backend, columns.ravel(), entries)
        self.slot = Selection(backend, slot, len(columns))
        self.unit = Selection(
            backend, block * order + pattern.column[first], pattern.blocks * order
        )
        self.block = backend.upload(block)
        self.by_variable = SegmentSums(backend, pattern.variable[first], pattern.n)

        light = light[np.argsort(pattern.variable[light], kind="stable")]
        starts = np.searchsorted(pattern.variable[light], np.arange(pattern.n + 1))
        pairs = slab // 2  # of a term and an entry. Each has four numbers in three arrays
        edges = [0, *np.flatnonzero(np.diff(starts[:-1] * len(first) // pairs)) + 1, pattern.n]
        # Where the factors of pv qe', pe qv', qe pv' and qv pe' start in the images of `_by_terms`.
        left, right = order * np.array([[0, 1, 2, 3], [2, 3, 0, 1]])[..., None]
        self.slabs: list[tuple[Array, ...]] = []
        for begin, end in itertools.pairwise(edges):
            some = light[starts[begin] : starts[end]]
            row, column = (left + pattern.row[some]).ravel(), (right + pattern.column[some]).ravel()
            tables = some, pattern.block[some, None], row, column
            sums = SegmentSums(backend, pattern.variable[some] - begin, end - begin)
            self.slabs.append((*map(backend.upload, tables), sums))


def schur(
    backend: Backend, pattern: Pattern, values: Array, p: Array, q: Array, slab: int
) -> Array:
    """Builds the Schur matrix: by terms for light variables, by dense products for heavy ones.

    It works in passes, whose memory is in proportion to `slab`.
    """
    xp, shared = backend.xp, values.shape[0] == 1
    if pattern.order == 1 and not backend.is_complex(values) and _suits_rows(pattern):
        return _by_rows(backend, pattern, values, p * q)
    plan = backend.cached(
        (pattern, "schur", shared, slab), lambda: _SchurPlan(backend, pattern, shared, slab)
    )
    result, heavy = 0, plan.heavy.shape[0]
    if plan.block.shape[0]:
        result = _by_terms(backend, pattern, plan, values, p, q)
    width, rows = max(1, slab // math.prod(p.shape[1:])), []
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

    def places() -> Selection:
        table = np.full(pattern.n * pattern.blocks, len(pattern.row))
        table[pattern.variable * pattern.blocks + pattern.block] = np.arange(len(pattern.row))
        return Selection(backend, table, len(pattern.row))

    entries = backend.cached((pattern, "rows"), places)(values * 2)
    rows = backend.xp.reshape(entries, (-1, pattern.n, pattern.blocks))
    return (rows * weights[:, None, :, 0, 0]) @ rows.mT


def _by_terms(
    backend: Backend, pattern: Pattern, plan: _SchurPlan, values: Array, p: Array, q: Array
) -> Array:
    """Evaluates P (v e' + e v') Q for every term, at just the entries that the matrices have."""
    xp, blocks, order = backend.xp, pattern.blocks, pattern.order
    v = xp.reshape(plan.columns(values), (-1, blocks, plan.width, order))

    def images(matrix: Array) -> tuple[Array, Array]:
        """Returns matrix @ v and matrix @ e, each of shape (B, order, terms)."""
        of_v = xp.reshape(backend.multiply(v, matrix.mT), (-1, blocks * plan.width, order))
        of_e = xp.reshape(matrix.mT, (-1, blocks * order, order))
        return plan.slot(of_v.mT), plan.unit(of_e.mT)

    (pv, pe), (qv, qe), rows = images(p), images(q), []
    joined = backend.join([pv, pe, qe, qv])
    conjugated, (size, _, terms) = backend.conj(joined), joined.shape
    for entry, block, row, column, by_variable in plan.slabs:
        products = xp.take(joined, row, axis=1) * xp.take(conjugated, column, axis=1)
        both_ways = xp.sum(xp.reshape(products, (size, 4, entry.shape[0], terms)), axis=1)
        products = backend.conj(xp.take(values, entry, axis=1))[:, :, None] * both_ways
        products = backend.real(products)
        if blocks > 1:
            products = xp.where(block == plan.block, products, 0.0)
        rows.append(plan.by_variable(by_variable(products.mT).mT))
    return backend.join(rows)
