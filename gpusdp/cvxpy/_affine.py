"""A sparse matrix whose entries are affine in a model's parameters."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp


class Values(NamedTuple):
    """The parameters as one vector that ends in the constant 1."""

    table: np.ndarray  # (length, B), or (length, 1) without a batch
    varies: np.ndarray  # which of them differ within the batch


class Affine:
    """Entry (row, column) is the sum of value * parameter over its terms."""

    def __init__(
        self, shape: tuple[int, int], row: Any, column: Any, parameter: Any, value: Any
    ) -> None:
        self.shape = shape
        self.row, self.column, self.parameter = (
            np.asarray(a, np.int64) for a in (row, column, parameter)
        )
        self.value = value

    @classmethod
    def from_tensor(cls, tensor: Any, shape: tuple[int, int]) -> "Affine":
        """CVXPY's tensor has a row for each entry, in column-major order."""
        terms = sp.coo_array(tensor)
        terms.sum_duplicates()
        kept = terms.data != 0
        column, row = np.divmod(terms.coords[0][kept], max(1, shape[0]))
        return cls(shape, row, column, terms.coords[1][kept], terms.data[kept])

    @property
    def T(self) -> "Affine":
        return Affine(self.shape[::-1], self.column, self.row, self.parameter, self.value)

    def unfolded(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """A plain matrix with a column for each (column, parameter) in use, and those two."""
        width = self.parameter.max(initial=0) + 1
        pairs, place = np.unique(self.column * width + self.parameter, return_inverse=True)
        matrix = sp.csr_array((self.value, (self.row, place)), (self.shape[0], len(pairs)))
        return matrix, *np.divmod(pairs, width)

    def premultiplied(self, left: Any) -> "Affine":
        matrix, column, parameter = self.unfolded()
        terms = sp.coo_array(left @ matrix)
        terms.eliminate_zeros()
        row, pair = terms.coords
        return Affine(
            (left.shape[0], self.shape[1]), row, column[pair], parameter[pair], terms.data
        )

    def rows(self, chosen: np.ndarray) -> "Affine":
        place = np.full(self.shape[0], -1)
        place[chosen] = np.arange(len(chosen))
        kept = place[self.row] >= 0
        terms = place[self.row[kept]], self.column[kept], self.parameter[kept], self.value[kept]
        return Affine((len(chosen), self.shape[1]), *terms)

    def columns(self, chosen: np.ndarray) -> "Affine":
        return self.T.rows(chosen).T

    def evaluate(self, values: Values, shape: tuple[int, ...], sparse: bool = False) -> Any:
        """Reshaped by rows. It has a batch axis only if it varies; if not, it may stay sparse."""
        place = self.row * self.shape[1] + self.column
        if values.varies[self.parameter].any():
            used, row = np.unique(place, return_inverse=True)
            weights = sp.csr_array(
                (self.value, (row, self.parameter)), (len(used), len(values.table))
            )
            batch = np.zeros((values.table.shape[1], math.prod(shape)), self.value.dtype)
            batch[:, used] = (weights @ values.table).T
            return batch.reshape(len(batch), *shape)
        numbers = self.value * values.table[self.parameter, 0]
        if not math.prod(shape):
            return np.zeros(shape)
        shared = sp.coo_array((numbers, np.unravel_index(place, shape)), shape=shape)
        return shared if sparse else shared.toarray()

    def times(self, values: Values, vectors: np.ndarray) -> np.ndarray:
        """The product with vectors of shape ([B,] columns)."""
        if not vectors.any():
            return np.zeros(self.shape[0])
        table = values.table if values.varies[self.parameter].any() else values.table[:, :1]
        terms = self.value[:, None] * table[self.parameter] * np.atleast_2d(vectors).T[self.column]
        by_row = sp.csr_array(
            (np.ones(len(terms)), (self.row, np.arange(len(terms)))), (self.shape[0], len(terms))
        )
        product = (by_row @ terms).T
        return product if len(product) > 1 else product[0]
