"""A sparse matrix whose entries are affine in a model's parameters."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import namespace_of
from gpusdp._backend.sparse.coordinates import coo

from ._linear_maps import moved_to, times


class Values(NamedTuple):
    """The values of a model's parameters.

    The *table* has a row for each scalar parameter and a column for each member of the batch. Its
    last row is all ones, so that constants can be treated as multiples of a parameter.
    """

    table: np.ndarray  # (length, B), or (length, 1) without a batch
    varies: np.ndarray  # a mask of the rows that differ within the batch
    is_sample: bool = False  # True if later tables will have other numbers in the varying rows
    may_become_loose: bool = False  # True if those numbers may be huge or infinite

    def extended_to(self, table: np.ndarray) -> Values:
        """Returns these values for a longer table from `Switches.extended`."""
        added = np.ones(len(table) - len(self.table) - 1, bool)
        return self._replace(table=table, varies=np.concatenate([self.varies, added, [False]]))


class Affine:
    """A sparse list of terms. Entry (row, column) is the sum of its terms' value * parameter."""

    def __init__(
        self, shape: tuple[int, int], row: Any, column: Any, parameter: Any, value: Any
    ) -> None:
        self.shape = shape
        self.row, self.column, self.parameter = (
            np.asarray(a, np.int64) for a in (row, column, parameter)
        )
        self.value = value

    @classmethod
    def from_tensor(cls, tensor: Any, shape: tuple[int, int]) -> Affine:
        """Reads a CVXPY tensor, which has a row for each entry, in column-major order."""
        terms = sp.coo_array(tensor)
        terms.sum_duplicates()
        kept = terms.data != 0
        column, row = np.divmod(terms.coords[0][kept], max(1, shape[0]))
        return cls(shape, row, column, terms.coords[1][kept], terms.data[kept])

    @property
    def T(self) -> Affine:
        return Affine(self.shape[::-1], self.column, self.row, self.parameter, self.value)

    def unfolded(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """Returns a numeric matrix with one column for each (column, parameter) pair in use.

        The other two arrays give the column and the parameter of each pair.
        """
        width = self.parameter.max(initial=0) + 1
        pairs, place = np.unique(self.column * width + self.parameter, return_inverse=True)
        matrix = sp.csr_array((self.value, (self.row, place)), (self.shape[0], len(pairs)))
        return matrix, *np.divmod(pairs, width)

    def applied(self, table: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Returns each member's matrix times its vector. `vectors` has shape (B, columns)."""
        matrix, column, parameter = self.unfolded()
        return times(matrix, vectors[:, column] * table[parameter].T)

    def premultiplied(self, left: Any) -> Affine:
        matrix, column, parameter = self.unfolded()
        terms = sp.coo_array(left @ matrix)
        terms.eliminate_zeros()
        row, pair = terms.coords
        return Affine(
            (left.shape[0], self.shape[1]), row, column[pair], parameter[pair], terms.data
        )

    @cached_property
    def _by_row(self) -> tuple[np.ndarray, np.ndarray]:
        """The order that sorts the terms by row, and the offset at which each row starts."""
        counts = np.bincount(self.row, minlength=self.shape[0])
        return np.argsort(self.row, kind="stable"), np.concatenate([[0], np.cumsum(counts)])

    def rows(self, chosen: np.ndarray) -> Affine:
        """Returns the chosen rows. After the first call, the cost scales with the output."""
        order, starts = self._by_row
        used = np.flatnonzero(starts[1:][chosen] > starts[chosen])
        first = starts[chosen[used]]
        counts = starts[chosen[used] + 1] - first
        kept = order[
            np.arange(counts.sum()) + np.repeat(first - np.cumsum(counts) + counts, counts)
        ]
        terms = np.repeat(used, counts), self.column[kept], self.parameter[kept], self.value[kept]
        return Affine((len(chosen), self.shape[1]), *terms)

    def columns(self, chosen: np.ndarray) -> Affine:
        return self.T.rows(chosen).T

    def without(self, is_dropped: np.ndarray) -> Affine:
        """Returns the matrix without the terms that the mask marks."""
        terms = self.row, self.column, self.parameter, self.value
        return Affine(self.shape, *(array[~is_dropped] for array in terms))

    def scaled(self, factors: np.ndarray) -> Affine:
        """Returns the matrix with each row multiplied by its factor."""
        terms = self.row, self.column, self.parameter, self.value * factors[self.row]
        return Affine(self.shape, *terms)

    def __neg__(self) -> Affine:
        return self.scaled(-np.ones(self.shape[0]))


def constraints_of(program: Any) -> Affine:
    """Returns [G h] of CVXPY's conic program, whose constraint is G x + h in the cones."""
    width = program.x.size + 1
    return Affine.from_tensor(program.A, (program.A.shape[0] // width, width))


class Switches:
    """Lets groups of an `Affine`'s terms be set to 0 in some members of a batch.

    The switched terms get new parameters, one for each pair of a group and an old parameter. These
    follow the `length` rows of the old table. `group` has an entry for each switched term.
    """

    def __init__(self, old: Affine, is_switched: np.ndarray, group: Any, length: int) -> None:
        parameter = old.parameter.copy()
        pairs, place = np.unique(group * length + parameter[is_switched], return_inverse=True)
        parameter[is_switched] = length + place
        self.affine = Affine(old.shape, old.row, old.column, parameter, old.value)
        self.count, (self._group, self._parameter) = len(pairs), np.divmod(pairs, length)

    def extended(self, table: Any, is_off: Any, *more_rows: Any) -> Any:
        """Appends the new parameters, `more_rows` and a final 1 to a table of any array library.

        `is_off` has shape (groups, B). A new parameter is 0 where its group is off.
        """
        xp = namespace_of(table)
        group, parameter = moved_to(self._group, table), moved_to(self._parameter, table)
        new = xp.where(xp.take(is_off, group, axis=0), 0.0, xp.take(table, parameter, axis=0))
        return xp.concat([table, new, *more_rows, table[-1:, :]], axis=0)


class Formula:
    """Evaluates an `Affine` for a table of `Values`, and reshapes it in row-major order.

    A result that varies has a batch axis and is in the table's array library. A constant result is
    computed once, and stays sparse if `sparse` is set.
    """

    def __init__(
        self, affine: Affine, values: Values, shape: tuple[int, ...], sparse: bool = False
    ) -> None:
        place, self.shape = affine.row * affine.shape[1] + affine.column, shape
        self.varies = bool(values.varies[affine.parameter].any())
        if self.varies:
            self.used, row = np.unique(place, return_inverse=True)
            size = len(self.used), len(values.table)
            self.weights = sp.csr_array((affine.value, (row, affine.parameter)), size)
            return
        numbers = affine.value * values.table[affine.parameter, 0]
        if sparse and all(shape):
            self.fixed = coo(numbers, np.unravel_index(place, shape), shape)
        else:
            self.fixed = np.zeros(shape, numbers.dtype)
            np.add.at(self.fixed.reshape(-1), place, numbers)

    def __call__(self, table: np.ndarray) -> Any:
        if not self.varies:
            return self.fixed
        if not isinstance(table, np.ndarray):
            (row, column), size = (terms := self.weights.tocoo()).coords, math.prod(self.shape)
            whole = sp.coo_array((terms.data, (self.used[row], column)), (size, len(table)))
            return times(whole, table.T).reshape(table.shape[1], *self.shape)
        batch = np.zeros((table.shape[1], math.prod(self.shape)), self.weights.dtype)
        batch[:, self.used] = (self.weights @ table).T
        return batch.reshape(len(batch), *self.shape)


class Product:
    """Evaluates matrix @ vector, given a table and the vector's values for that table."""

    def __init__(self, matrix: Affine, vector: Affine, values: Values) -> None:
        kept = np.flatnonzero(np.isin(matrix.column, vector.row))
        self.column, self.parameter = matrix.column[kept], matrix.parameter[kept]
        terms = matrix.value[kept], (matrix.row[kept], np.arange(len(kept)))
        self.by_row = sp.csr_array(terms, (matrix.shape[0], len(kept)))
        self.varies = bool(values.varies[self.parameter].any())

    def __call__(self, table: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        if not len(self.column):
            return np.zeros(self.by_row.shape[0])
        parameters = table[self.parameter] if self.varies else table[self.parameter, :1]
        factors = moved_to(vectors, table).reshape(-1, vectors.shape[-1]).T[self.column]
        product = times(self.by_row, (parameters * factors).T)
        return product if self.varies or vectors.ndim > 1 else product[0]
