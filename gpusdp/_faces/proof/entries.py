"""One problem's matrices as a single list of nonzeros, on the host."""

from typing import NamedTuple

import numpy as np

from gpusdp._backend.trees import Array
from gpusdp._problem.coefficients import Coefficients
from gpusdp._problem.form import Form


class Entries(NamedTuple):
    """The nonzeros of both triangles, sorted by variable.

    Rows are numbered across all blocks, and the constant counts as variable n.
    """

    variable: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray

    def where(self, chosen: np.ndarray | slice) -> Entries:
        return Entries(*(array[chosen] for array in self))

    def matrix(self, rows: np.ndarray) -> np.ndarray:
        """Returns the principal submatrix on these sorted rows. Entries must be of one variable."""
        place = np.full(1 + max(self.row.max(initial=0), rows.max(initial=0)), -1)
        place[rows] = np.arange(len(rows))
        own = self.where((place[self.row] >= 0) & (place[self.column] >= 0))
        values = own.value if own.value.imag.any() else own.value.real
        matrix = np.zeros((len(rows), len(rows)), values.dtype)
        matrix[place[own.row], place[own.column]] = values
        return matrix


def with_batch_axis(vector: Array) -> Array:
    return vector if vector.ndim == 2 else vector[None, :]


def equality_terms(form: Form) -> tuple[np.ndarray, np.ndarray]:
    """Returns the equality and the variable of each nonzero of E: one matrix, on the host."""
    first, second = np.zeros((2, 0), int) if form.E is None else form.E.nonzero()
    return (second, first) if form.standard else (first, second)


def entries_of(form: Form) -> Entries:
    """Lists the nonzeros of a single problem that is on the host."""
    parts, first = [], 0
    for block in form.blocks:
        constant = Coefficients.of(block.constant[None], block.coefficients.ndim)
        for matrices, offset in ((block.coefficients, 0), (constant, form.n)):
            coords, indices = matrices.nonzero_places()
            values = matrices.values(indices)[0]
            parts.append((coords[0] + offset, coords[1] + first, coords[-1] + first, values))
        first += block.order
    entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
    entries = entries.where(entries.value != 0)
    return entries.where(np.argsort(entries.variable, kind="stable"))
