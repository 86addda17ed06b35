"""Finds the nonzeros of a batch's blocks, and the independent smaller blocks inside each."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gpusdp._backend.arrays import device_context, namespace_of, to_host
from gpusdp._backend.trees import Array
from gpusdp._problem.form import Block, Form
from gpusdp._problem.validation import SLAB

SPARSE_DENSITY = 0.2  # of the nonzeros in a block's constraints, below which they stay sparse


class Nonzeros(NamedTuple):
    """The constraint entries on and below the diagonal that are nonzero in some problem."""

    variable: np.ndarray
    piece: np.ndarray  # which of the part's blocks
    row: np.ndarray  # within that block
    column: np.ndarray
    source: np.ndarray  # the place in the caller's flattened matrices, or among their nonzeros


class Part(NamedTuple):
    """The independent blocks of one order that lie inside one of the caller's blocks."""

    block: int
    rows: np.ndarray  # (blocks, order): where they lie
    nonzeros: Nonzeros | None  # None if dense

    @property
    def order(self) -> int:
        return int(self.rows.shape[1])


def nonzero_anywhere(array: Array, ndim: int, enough: bool = False) -> np.ndarray:
    """Where any problem of the batch has a nonzero; with `enough`, only the first is looked at."""
    xp = namespace_of(array)
    if array.ndim == ndim or enough:
        return to_host(array if array.ndim == ndim else array[0, ...]) != 0
    width, found = max(1, SLAB // math.prod(array.shape[1:])), False
    for first in range(0, array.shape[0], width):
        slab = array[first : min(first + width, array.shape[0]), ...]
        with device_context(array):
            found = found | xp.any(xp.astype(slab, xp.bool), axis=0)
    return to_host(found)


def _coordinates(block: Block, is_listed: bool) -> tuple[np.ndarray, ...] | None:
    """(variable, row, column, source) of the constraints' nonzeros; None if plainly dense,
    unless they must be listed."""
    array = block.coefficients
    if (
        isinstance(array, np.ndarray)
        and not is_listed
        and (array if block.is_shared else array[0]).all()
    ):
        return None
    if sp.issparse(array):
        coords, source = array.coords, np.arange(array.nnz)
    else:
        mask = nonzero_anywhere(array, block.ndim + 1, enough=True)
        joined = block.is_vector or mask.any(axis=0).all(axis=0).any()
        if joined and not is_listed and np.count_nonzero(mask) > SPARSE_DENSITY * mask.size:
            return None
        source = np.flatnonzero(nonzero_anywhere(array, block.ndim + 1))
        coords = np.unravel_index(source, mask.shape)
    variable, row, column = (coords[axis].astype(np.int64) for axis in (0, 1, -1))
    lower = row >= column
    return variable[lower], row[lower], column[lower], source[lower]


def _components(block: Block, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """A label for each row, such that no matrix links rows with different labels."""
    if block.is_vector:
        return np.arange(block.order)
    for enough in (True, False):
        links = nonzero_anywhere(block.constant, 2, enough)
        links[row, column] = links[column, row] = True
        np.fill_diagonal(links, True)
        if links.all(axis=0).any():
            return np.zeros(block.order, int)
    return connected_components(sp.csr_array(links), directed=False)[1]


def _parts(index: int, block: Block, splits: bool, is_listed: bool = False) -> list[Part]:
    coordinates = _coordinates(block, is_listed)
    if coordinates is None:
        rows = np.arange(block.order)
        return [Part(index, rows[:, None] if block.is_vector else rows[None], None)]
    variable, row, column, source = coordinates
    is_whole = not splits and not block.is_vector
    labels = np.zeros(block.order, int) if is_whole else _components(block, row, column)
    orders, by_label, parts = np.bincount(labels)[labels], np.argsort(labels, kind="stable"), []
    for order in sorted(set(orders.tolist())):
        rows = by_label[orders[by_label] == order]
        place, mine = np.empty(block.order, np.int64), orders[row] == order
        place[rows] = np.arange(len(rows))
        i, j = place[row[mine]], place[column[mine]]
        entries = Nonzeros(variable[mine], i // order, i % order, j % order, source[mine])
        parts.append(Part(index, rows.reshape(-1, order), entries))
    return parts


def listed_parts(index: int, block: Block) -> list[Part]:
    """The block as one part, with its nonzeros however many they are."""
    return _parts(index, block, splits=False, is_listed=True)


def find_parts(form: Form, splits: bool) -> list[Part]:
    """Unless it `splits`, each matrix is one part."""
    return [part for j, block in enumerate(form.blocks) for part in _parts(j, block, splits)]
