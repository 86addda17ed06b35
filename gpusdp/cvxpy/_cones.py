"""Undoes CVXPY's waste: repeated equalities, and Hermitian blocks at twice their order.

A cone's coordinates are entries of its block. Every change of them has powers of two for weights,
so that a singular matrix stays exactly singular.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._problem.form import EXPONENTIAL, SECOND_ORDER, Block
from ._affine import Affine


@dataclass(eq=False)
class Cone:
    rows: np.ndarray  # its coordinates among all
    shape: tuple[int, ...]  # of its block
    lift: Any  # from coordinates to the block's flattened entries
    name: str | None = None  # with `length`, as a vector block's `cone`
    length: int = 1

    @property
    def is_vector(self) -> bool:
        return len(self.shape) == 1

    def marked(self, constant: Any) -> Any:
        return Block(constant, None, self.is_vector, True, self.name, self.length).marked()

    def only(self, chosen: np.ndarray) -> "Cone":
        """Some of a vector block's cones."""
        rows = self.rows.reshape(-1, self.length)[chosen].ravel()
        return vector_cones(rows, self.name, self.length)

    @cached_property
    def dual_lift(self) -> Any:
        """To the block whose inner product with another is that of its coordinates."""
        return self.lift @ sp.diags_array(1 / abs(self.lift).sum(axis=0))

    @cached_property
    def lowerings(self) -> tuple[Any, Any]:
        return self.dual_lift.T.conj(), self.lift.T.conj()

    def coordinates(self, block: np.ndarray, is_dual: bool) -> np.ndarray:
        """Of shape ([B,] rows). It undoes `dual_lift` if `is_dual`, and otherwise `lift`."""
        flat = block.reshape(*block.shape[: block.ndim - len(self.shape)], self.lift.shape[0])
        return (self.lowerings[is_dual] @ flat.T).T.real


def vector_cones(rows: np.ndarray, name: str | None = None, length: int = 1) -> Cone:
    return Cone(rows, (len(rows),), sp.eye_array(len(rows), format="csr"), name, length)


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
    before, after = np.ones(dims.zero + dims.nonneg + sum(dims.soc)), np.ones(3 * dims.exp)
    return np.concatenate([before, *triangles, after])


def tidy_cones(data: Affine, dims: Any) -> tuple[Any, int, list[Cone]]:
    """The change of coordinates, how many new ones are equalities, and the cones after those."""
    matrix = data.unfolded()[0]
    changes, cones = [_distinct_rows(matrix[: dims.zero])], list[Cone]()
    old, new = dims.zero, changes[0].shape[0]

    def taken(change: Any) -> np.ndarray:
        """The new rows of the next old ones."""
        nonlocal old, new
        changes.append(change)
        new, old = new + change.shape[0], old + change.shape[1]
        return np.arange(new - change.shape[0], new)

    def add(change: Any, shape: tuple[int, ...], lift: Any) -> None:
        cones.append(Cone(taken(change), shape, lift))

    if dims.nonneg or dims.soc:  # the cones of each length make one block
        lengths = np.repeat([1, *dims.soc], [dims.nonneg, *dims.soc])
        rows = taken(sp.eye_array(len(lengths)))
        for length in np.unique(lengths).tolist():
            name = SECOND_ORDER if length > 1 else None
            cones.append(vector_cones(rows[lengths == length], name, length))
    for order in dims.psd:
        size, half = order * (order + 1) // 2, order // 2
        if order % 2 == 0 and order > 2:
            rows, change = matrix[old : old + size], _from_embedding(half)
            lost = abs(2 * change.T @ (change @ rows) - rows) - 1e-14 * abs(rows)
            if not (lost.data > 0).any():
                add(change, (half, half), _hermitian_lift(half))
                continue
        add(sp.eye_array(size), (order, order), _symmetric_lift(order))
    if dims.exp:
        cones.append(vector_cones(taken(sp.eye_array(3 * dims.exp)), EXPONENTIAL, 3))
    return sp.block_diag(changes, format="csr"), changes[0].shape[0], cones
