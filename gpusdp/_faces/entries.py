"""One problem's matrices as a single list of nonzeros, on the host."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._engine.arrays import to_host
from .._engine.trees import Array
from .._problem.form import Block, Form


class Entries(NamedTuple):
    """Both triangles, sorted by variable. Rows count through all blocks; the constant is last."""

    variable: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray

    def where(self, chosen: np.ndarray | slice) -> "Entries":
        return Entries(*(array[chosen] for array in self))

    def matrix(self, rows: np.ndarray) -> np.ndarray:
        """The principal submatrix on these sorted rows, of entries of one variable."""
        own = self.where(np.isin(self.row, rows) & np.isin(self.column, rows))
        values = own.value if own.value.imag.any() else own.value.real
        matrix = np.zeros((len(rows), len(rows)), values.dtype)
        matrix[np.searchsorted(rows, own.row), np.searchsorted(rows, own.column)] = values
        return matrix


def in_double(array: Array) -> Any:
    array = array if sp.issparse(array) else to_host(array)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def on_host(form: Form) -> Form:
    """With all arrays in double precision, and all matrices exactly Hermitian."""
    form = form.with_arrays([in_double(array) for array, _ in form.arrays()], form.batch)
    blocks = tuple(
        b if b.exact else Block(_hermitian(b.constant), _hermitian(b.coefficients), b.diagonal)
        for b in form.blocks
    )
    return form._replace(blocks=blocks, like=None)


def _hermitian(array: Any) -> Any:
    if not sp.issparse(array):
        return (array + array.mT.conj()) / 2
    variable, row, column = array.coords
    coords = np.tile(variable, 2), np.append(row, column), np.append(column, row)
    mean = sp.coo_array((np.append(array.data, array.data.conj()) / 2, coords), array.shape)
    mean.sum_duplicates()
    return mean


def entries_of(form: Form) -> Entries:
    """Of a problem on the host without a batch axis."""
    parts, first = [], 0
    for block in form.blocks:
        for array, offset in ((block.coefficients, 0), (block.constant[None], form.n)):
            if sp.issparse(array):
                coords, values = array.coords, array.data
            else:
                values = array[coords := np.nonzero(array)]
            parts.append((coords[0] + offset, coords[1] + first, coords[-1] + first, values))
        first += block.order
    entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
    entries = entries.where(entries.value != 0)
    return entries.where(np.argsort(entries.variable, kind="stable"))
