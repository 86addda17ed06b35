"""Finds the nonzeros of a batch's blocks, and the independent smaller blocks inside each."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gpusdp._problem.coefficients import nonzero_anywhere
from gpusdp._problem.form import Block, Form

SPARSE_DENSITY = 0.2  # coefficients with at most this share of nonzeros are stored sparsely


class Nonzeros(NamedTuple):
    """The constraint entries on and below the diagonal that are nonzero in some problem."""

    variable: np.ndarray
    piece: np.ndarray  # which of the part's blocks
    row: np.ndarray  # within that block
    column: np.ndarray
    source: np.ndarray  # the index in the caller's flattened array, or in its sparse data


class Part(NamedTuple):
    """The independent blocks of one order that lie inside one of the caller's blocks."""

    block: int
    rows: np.ndarray  # (blocks, order): the rows of the caller's block that each one occupies
    nonzeros: Nonzeros | None  # None if dense

    @property
    def order(self) -> int:
        return int(self.rows.shape[1])


def _is_plainly_dense(block: Block) -> bool:
    """Whether the first problem alone shows that a densely stored block has no structure."""
    array = block.coefficients.array
    if isinstance(array, np.ndarray) and (array if block.is_shared else array[0]).all():
        return True
    mask = nonzero_anywhere(array, block.coefficients.ndim, first_only=True)
    is_connected = block.is_vector or mask.any(axis=0).all(axis=0).any()
    return bool(is_connected and np.count_nonzero(mask) > SPARSE_DENSITY * mask.size)


def _coordinates(block: Block) -> tuple[np.ndarray, ...]:
    """Returns (variable, row, column, source) of the nonzeros on and below the diagonal."""
    places, source = block.coefficients.nonzero_places()
    variable, row, column = (places[axis].astype(np.int64) for axis in (0, 1, -1))
    lower = row >= column
    return variable[lower], row[lower], column[lower], source[lower]


def _components(block: Block, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Labels the rows by connected component, where any matrix's nonzero links two rows."""
    if block.is_vector:
        return np.arange(block.order)
    for first_only in (True, False):
        links = nonzero_anywhere(block.constant, 2, first_only)
        links[row, column] = links[column, row] = True
        np.fill_diagonal(links, True)
        if links.all(axis=0).any():
            return np.zeros(block.order, int)
    return connected_components(sp.csr_array(links), directed=False)[1]


def _parts(index: int, block: Block, splits: bool, is_listed: bool = False) -> list[Part]:
    if not is_listed and not block.coefficients.is_sparse and _is_plainly_dense(block):
        rows = np.arange(block.order)
        return [Part(index, rows[:, None] if block.is_vector else rows[None], None)]
    variable, row, column, source = _coordinates(block)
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
    """Returns the block as a single part with its nonzeros listed, however dense it is."""
    return _parts(index, block, splits=False, is_listed=True)


def find_parts(form: Form, splits: bool) -> list[Part]:
    """Returns the parts of all blocks. If `splits` is False, each matrix block stays whole."""
    return [part for j, block in enumerate(form.blocks) for part in _parts(j, block, splits)]
