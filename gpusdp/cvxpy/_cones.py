"""Simplifies CVXPY's cones: merges repeated equalities, and recovers complex Hermitian blocks.

A cone's coordinates are entries of its block. Every change of coordinates has powers of two as its
weights, so that it rounds nothing and a singular matrix stays exactly singular.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusdp._problem.cone_types import EXPONENTIAL, SEMIDEFINITE, ConeType, second_order_cone

from ._affine import Affine


@lru_cache(32)
def _triangle(order: int, offset: int) -> np.ndarray:
    return np.tri(order, k=offset, dtype=bool)


def _in_triangle(place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the row and column of each position in a lower triangle stored row by row."""
    row = ((np.sqrt(8 * place + 1) - 1) // 2).astype(np.int64)
    return row, place - triangular(row)


def triangular(order: Any) -> Any:
    return order * (order + 1) // 2


def _diagonal(order: int) -> np.ndarray:
    """Returns the positions of the diagonal entries in a lower triangle."""
    return triangular(np.arange(1, order + 1)) - 1


@dataclass(eq=False)
class Cone:
    """One block of the translated problem, and the rows of [G h] that are its coordinates.

    A matrix's coordinates are its lower triangle, row by row. For a Hermitian matrix, these real
    parts are followed by the imaginary parts below the diagonal.
    """

    rows: np.ndarray
    shape: tuple[int, ...]  # the shape of the block
    type: ConeType = SEMIDEFINITE

    @property
    def is_vector(self) -> bool:
        return self.type.ndim == 1

    @property
    def is_complex(self) -> bool:
        return not self.is_vector and len(self.rows) > triangular(self.shape[0])

    @property
    def axis_rows(self) -> np.ndarray:
        """The coordinates that can each grow without bound while the point stays in the cone."""
        if not self.is_vector:
            return self.rows[_diagonal(self.shape[0])]
        return self.rows[2 if self.type == EXPONENTIAL else 0 :: self.type.length]

    def only(self, chosen: np.ndarray) -> Cone:
        """Returns a vector block with only the chosen cones."""
        rows = self.rows.reshape(-1, self.type.length)[chosen].ravel()
        return Cone(rows, rows.shape, self.type)

    def lifted(self, terms: Affine, is_dual: bool) -> Affine:
        """Expands one row per coordinate into one row per entry of the flattened block.

        `is_dual` halves the off-diagonal entries, so that the block's inner product with a primal
        block equals that of their coordinates.
        """
        if self.is_vector:
            return terms
        order, value = self.shape[0], terms.value
        is_imaginary = terms.row >= triangular(order)
        row, column = _in_triangle(terms.row - is_imaginary * triangular(order))
        row += is_imaginary
        value = value * np.where(is_imaginary, 1j, 1) if self.is_complex else value
        below = row > column
        value = np.where(below, value / 2, value) if is_dual else value
        return Affine(
            (order * order, terms.shape[1]),
            np.concatenate([row * order + column, (column * order + row)[below]]),
            np.concatenate([terms.column, terms.column[below]]),
            np.concatenate([terms.parameter, terms.parameter[below]]),
            np.concatenate([value, value[below].conj()]),
        )

    def block_of(self, coordinates: np.ndarray, is_dual: bool) -> np.ndarray:
        """Returns this cone's batch of blocks, from the coordinates (B, rows) of all cones."""
        own, count = np.arange(len(self.rows)), len(self.rows)
        units = Affine((count, coordinates.shape[1]), own, self.rows, 0 * own, np.ones(count))
        entries = self.lifted(units, is_dual).applied(np.ones((1, 1)), coordinates)
        return entries.reshape(len(coordinates), *self.shape)

    def dual_coordinates(self, block: np.ndarray) -> np.ndarray:
        """Returns a dual block's coordinates, of shape ([B,] rows). This inverts `lifted`."""
        if self.is_vector:
            return block
        order = self.shape[0]
        found = 2 * block.real[..., _triangle(order, 0)]
        found[..., _diagonal(order)] /= 2
        if not self.is_complex:
            return found
        return np.concatenate([found, 2 * block.imag[..., _triangle(order, -1)]], axis=-1)


@lru_cache(32)
def _from_embedding(half: int) -> Any:
    """Returns the map from [[Re, -Im], [Im, Re]] to Re + i Im, which averages the two copies."""
    (i, j), (k, m) = np.tril_indices(half), np.tril_indices(half, -1)
    real, imaginary = np.arange(len(i)), len(i) + np.arange(len(k))
    rows, columns = (
        np.concatenate([i, i + half, k + half, m + half]),
        np.concatenate([j, j + half, m, k]),
    )
    weights = np.repeat([0.5, -0.5], [len(rows) - len(k), len(k)])
    places = np.concatenate([real, real, imaginary, imaginary]), triangular(rows) + columns
    return sp.csr_array((weights, places), (half * half, triangular(2 * half)))


def _is_embedding(matrix: Any, first: int, order: int) -> bool:
    """Returns whether the block from row `first` embeds a Hermitian block of half the order."""
    if order % 2 or order == 2:
        return False
    # A cheap test rejects most real blocks: the halves' first diagonal entries must match.
    one, other = (
        matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]].tolist()
        for row in (first, first + triangular(order // 2 + 1) - 1)
    )
    if sorted(one) != sorted(other):
        return False
    rows, change = matrix[first : first + triangular(order)], _from_embedding(order // 2)
    lost = abs(2 * change.T @ (change @ rows) - rows) - 1e-14 * abs(rows)
    return not (lost.data > 0).any()


def _distinct_rows(rows: Any) -> Any:
    """Returns a matrix that merges the rows that are equal up to sign, and drops zero rows."""
    rows.sort_indices()
    marks = rows @ np.random.default_rng(0).standard_normal((rows.shape[1], 2))
    used, signs = np.flatnonzero(np.diff(rows.indptr)), np.where(marks[:, 0] < 0, -1.0, 1.0)
    _, kind, counts = np.unique(
        (marks * signs[:, None])[used], axis=0, return_inverse=True, return_counts=True
    )
    weights = signs[used] / 2 ** np.ceil(np.log2(counts[kind]))
    return sp.csr_array((weights, (kind, used)), (len(counts), rows.shape[0]))


def dual_weights(dims: Any) -> np.ndarray:
    """Returns the factors from multipliers to CVXPY's duals: 1/2 off a diagonal, and else 1."""
    weights = [np.ones(dims.zero + dims.nonneg + sum(dims.soc))]
    for order in dims.psd:
        weights.append(np.full(triangular(order), 0.5))
        weights[-1][_diagonal(order)] = 1
    return np.concatenate([*weights, np.ones(3 * dims.exp)])


def simplified_cones(
    data: Affine, dims: Any, is_dropped: np.ndarray
) -> tuple[Any, int, list[Cone]]:
    """Returns the change of coordinates, the number of equalities, and the cones that follow them.

    `is_dropped` marks the rows of linear inequalities to leave out.
    """
    matrix = data.unfolded()[0]
    changes, cones = [_distinct_rows(matrix[: dims.zero])], list[Cone]()
    old, new = dims.zero, changes[0].shape[0]
    unchanged = 0  # the number of rows passed through since the last entry of `changes`

    def taken(count: int) -> np.ndarray:
        """Passes the next `count` rows through unchanged, and returns their new indices."""
        nonlocal old, new, unchanged
        old, new, unchanged = old + count, new + count, unchanged + count
        return np.arange(new - count, new)

    # The vector cones of each length make one block.
    lengths = np.repeat([1, *dims.soc], [dims.nonneg - is_dropped.sum(), *dims.soc])
    rows, old = taken(len(lengths)), old + int(is_dropped.sum())
    for length in np.unique(lengths).tolist():
        own = rows[lengths == length]
        cones.append(Cone(own, own.shape, second_order_cone(length)))
    for order in dims.psd:
        if _is_embedding(matrix, old, order):
            half = order // 2
            changes += sp.eye_array(unchanged), _from_embedding(half)
            cones.append(Cone(np.arange(new, new + half * half), (half, half)))
            old, new, unchanged = old + triangular(order), new + half * half, 0
        else:
            cones.append(Cone(taken(triangular(order)), (order, order)))
    if dims.exp:
        cones.append(Cone(taken(3 * dims.exp), (3 * dims.exp,), EXPONENTIAL))
    change = sp.block_diag([*changes, sp.eye_array(unchanged)], "csr")
    if is_dropped.any():
        change = change @ sp.eye_array(len(is_dropped), format="csr")[~is_dropped]
    return change, changes[0].shape[0], cones
