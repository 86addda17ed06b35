"""Undoes CVXPY's waste: repeated equalities, and Hermitian blocks at twice their order.

A cone's coordinates are entries of its block. Every change of them has powers of two for weights,
so that a singular matrix stays exactly singular.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._affine import Affine


@dataclass(eq=False)
class Cone:
    rows: np.ndarray  # its coordinates among all
    shape: tuple[int, ...]  # of its block
    lift: Any  # from coordinates to the block's flattened entries
    fills_block: bool = True  # every Hermitian block has coordinates

    @cached_property
    def dual_lift(self) -> Any:
        """To the block whose inner product with another is that of its coordinates."""
        if not self.fills_block:
            return self.lift
        return self.lift @ sp.diags_array(1 / abs(self.lift).sum(axis=0))

    @cached_property
    def _lowerings(self) -> tuple[Any, Any]:
        return self.dual_lift.T.conj(), self.lift.T.conj()

    def coordinates(self, block: np.ndarray, is_dual: bool) -> np.ndarray:
        """Of shape ([B,] rows). It undoes `dual_lift` if `is_dual`, and otherwise `lift`."""
        flat = block.reshape(*block.shape[: block.ndim - len(self.shape)], self.lift.shape[0])
        return (self._lowerings[is_dual] @ flat.T).T.real


def linear_cone(rows: np.ndarray) -> Cone:
    return Cone(rows, (len(rows),), sp.eye_array(len(rows), format="csr"))


def _symmetric_lift(order: int) -> Any:
    """From CVXPY's upper triangle, column by column."""
    column, row = np.tril_indices(order)
    weight, place = np.where(row == column, 0.5, 1), np.arange(len(row))
    entries = np.concatenate([row * order + column, column * order + row])
    return sp.csr_array(
        (np.tile(weight, 2), (entries, np.tile(place, 2))), (order * order, len(row))
    )


def _hermitian_lift(order: int) -> Any:
    row, column = np.tril_indices(order, -1)
    entries = np.concatenate([row * order + column, column * order + row])
    weights = np.repeat([1j, -1j], len(row))
    skew = sp.csr_array(
        (weights, (entries, np.tile(np.arange(len(row)), 2))), (order * order, len(row))
    )
    return sp.hstack([_symmetric_lift(order), skew], format="csr")


def _arrow_lift(order: int) -> Any:
    tail = np.arange(1, order)
    entries = np.concatenate([np.arange(order) * (order + 1), tail, tail * order])
    places = np.concatenate([np.zeros(order, int), tail, tail])
    return sp.csr_array((np.ones(len(entries)), (entries, places)), (order * order, order))


def _from_embedding(half: int) -> Any:
    """From the coordinates of [[Re, -Im], [Im, Re]] to those of Re + i Im."""
    lift, order = _hermitian_lift(half).tocoo(), 2 * half
    (row, column), place = np.divmod(lift.coords[0], half), np.tile(lift.coords[1], 4)
    corners = ((0, 0), (half, half), (half, 0), (0, half))
    entries = np.concatenate([(row + down) * order + column + across for down, across in corners])
    weights = np.concatenate([lift.data.real, lift.data.real, lift.data.imag, -lift.data.imag])
    embedded = sp.csr_array((weights, (place, entries)), (half * half, order * order))
    change = embedded @ _symmetric_lift(order)
    change.eliminate_zeros()
    return change.sign() / 2  # each new coordinate is the mean of two old ones


def _distinct_rows(rows: Any) -> Any:
    """Merges rows that are equal up to sign, and drops those that are zero."""
    rows.sort_indices()
    marks = rows @ np.random.default_rng(0).standard_normal((rows.shape[1], 2))
    used, signs = np.flatnonzero(np.diff(rows.indptr)), np.where(marks[:, 0] < 0, -1.0, 1.0)
    _, kind, counts = np.unique(
        (marks * signs[:, None])[used], axis=0, return_inverse=True, return_counts=True
    )
    kind = kind.ravel()
    weights = signs[used] / 2 ** np.ceil(np.log2(counts[kind]))
    return sp.csr_array((weights, (kind, used)), (len(counts), rows.shape[0]))


def dual_weights(dims: Any) -> np.ndarray:
    """CVXPY wants a dual matrix's entries, which off the diagonal are half the multipliers."""
    triangles = (1 / _symmetric_lift(order).sum(axis=0) for order in dims.psd)
    return np.concatenate([np.ones(dims.zero + dims.nonneg + sum(dims.soc)), *triangles])


def tidy_cones(data: Affine, dims: Any) -> tuple[Any, int, list[Cone]]:
    """The change of coordinates, how many new ones are equalities, and the cones after those."""
    matrix = data.unfolded()[0]
    changes, cones = [_distinct_rows(matrix[: dims.zero])], list[Cone]()
    old, new = dims.zero, changes[0].shape[0]

    def add(change: Any, shape: tuple[int, ...], lift: Any, fills_block: bool = True) -> None:
        nonlocal old, new
        changes.append(change)
        cones.append(Cone(new + np.arange(change.shape[0]), shape, lift, fills_block))
        new, old = new + change.shape[0], old + change.shape[1]

    if dims.nonneg:
        add(sp.eye_array(dims.nonneg), (dims.nonneg,), sp.eye_array(dims.nonneg, format="csr"))
    for order in dims.soc:
        add(sp.eye_array(order), (order, order), _arrow_lift(order), False)
    for order in dims.psd:
        size, half = order * (order + 1) // 2, order // 2
        if order % 2 == 0 and order > 2:
            rows, change = matrix[old : old + size], _from_embedding(half)
            lost = abs(2 * change.T @ (change @ rows) - rows) - 1e-14 * abs(rows)
            if not (lost.data > 0).any():
                add(change, (half, half), _hermitian_lift(half))
                continue
        add(sp.eye_array(size), (order, order), _symmetric_lift(order))
    return sp.block_diag(changes, format="csr"), changes[0].shape[0], cones
