"""One problem's matrices as a single list of nonzeros, on the host."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import is_cupy, to_host
from gpusdp._backend.placement import backend_beside
from gpusdp._backend.portable.backend import Backend
from gpusdp._backend.trees import Array
from gpusdp._problem.form import Block, Form
from gpusdp._problem.validation import kind_of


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
        place = np.full(1 + max(self.row.max(initial=0), rows.max(initial=0)), -1)
        place[rows] = np.arange(len(rows))
        own = self.where((place[self.row] >= 0) & (place[self.column] >= 0))
        values = own.value if own.value.imag.any() else own.value.real
        matrix = np.zeros((len(rows), len(rows)), values.dtype)
        matrix[place[own.row], place[own.column]] = values
        return matrix


def in_double(array: Array) -> Any:
    array = array if sp.issparse(array) else to_host(array)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def with_batch_axis(vector: Array) -> Array:
    return vector if vector.ndim == 2 else vector[None, :]


def on_host(form: Form) -> Form:
    """With all arrays in double precision, and all matrices exactly Hermitian."""
    arrays = [in_double(array) for array, _ in form.arrays()]
    return _made_exact(form.with_arrays(arrays, form.batch))._replace(like=None)


def at_hand(form: Form) -> Form:
    """As `on_host`, but if an array with a batch axis is on a GPU, all such are on that one."""
    batched = [array for array, ndim in form.arrays() if array.ndim > ndim]
    if not any(map(is_cupy, batched)):
        return on_host(form)
    with (backend := backend_beside(*batched)).activated():
        arrays = [
            backend.asarray(array, kind_of(array) == "c") if array.ndim > ndim else in_double(array)
            for array, ndim in form.arrays()
        ]
        return _made_exact(form.with_arrays(arrays, form.batch))


def backend_of(form: Form) -> Backend:
    """For a form that is `at_hand`."""
    return backend_beside(*(array for array, _ in form.arrays()))


def _made_exact(form: Form) -> Form:
    blocks = tuple(
        b if b.exact else Block(_hermitian(b.constant), _hermitian(b.coefficients), False)
        for b in form.blocks
    )
    return form._replace(blocks=blocks)


def _hermitian(array: Any) -> Any:
    if not sp.issparse(array):
        return backend_beside(array).hermitian(array)
    variable, row, column = array.coords
    coords = np.tile(variable, 2), np.append(row, column), np.append(column, row)
    mean = sp.coo_array((np.append(array.data, array.data.conj()) / 2, coords), array.shape)
    mean.sum_duplicates()
    return mean


def equality_terms(form: Form) -> tuple[np.ndarray, np.ndarray]:
    """The equality and the variable of each nonzero of an E on the host without a batch axis."""
    first, second = np.zeros((2, 0), int) if form.E is None else form.E.nonzero()
    return (second, first) if form.standard else (first, second)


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
