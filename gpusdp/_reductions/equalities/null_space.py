"""Writes the solutions of E x = f as x = origin + basis z, by a dense SVD.

The basis is applied as a separate operator and not multiplied into the constraints, so that they
stay sparse and shared. It is orthonormal once each variable is divided by its unit.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.product import Curvature
from gpusdp._cones.stacks import Stacks
from gpusdp._model.constraints import Constraints, StackedData
from gpusdp._model.operators import DenseData

RANK_TOLERANCE = 1e-12  # smaller singular values count as 0, once the rows have length 1
FIXED = 1e-15  # a variable's row of the basis is only rounding error if its norm is below this


class Elimination(Protocol):
    """A parametrisation of the solutions of E x = f.

    It is a tree of arrays, so that programs can take it. All its vectors have a batch axis.
    """

    @property
    def units(self) -> Array:
        """The variables' units, (B, n). They are 1 unless the variables' sizes differ widely."""

    @property
    def row_scale(self) -> Array:
        """The factors, (B, p), that give E's rows length 1 in those units."""

    @property
    def keeps_independence(self) -> bool:
        """Whether the Newton system is regular if the original constraints are independent."""

    def times(self, backend: Backend, x: Array) -> Array:
        """Returns E x."""

    def transposed_times(self, backend: Backend, y: Array) -> Array:
        """Returns E'y."""

    def terms(self, backend: Backend, sizes: Array) -> Array:
        """Returns abs(E) sizes."""

    def solution(self, backend: Backend, f: Array) -> Array:
        """Returns a solution of E x = f, if there is one."""

    def multipliers(self, backend: Backend, costs: Array) -> Array:
        """Returns the y for which E'y is nearest to the costs: the transpose of `solution`."""

    def expanded(self, backend: Backend, z: Array) -> Array:
        """Returns basis z."""

    def contracted(self, backend: Backend, costs: Array) -> Array:
        """Returns basis' costs."""

    def free_sizes(self, backend: Backend, sizes: Array) -> Array:
        """Returns the natural sizes of z, given those of x."""

    def substituted(self, stacked: StackedData, sizes: Array) -> Any:
        """Returns the constraints on z, given those on x and the sizes of x."""


class NullSpace(NamedTuple):
    """The `Elimination` for dense equalities, with an explicit basis."""

    E: Array
    units: Array
    row_scale: Array
    inverse: Array  # (B, n, p): the pseudoinverse of E, in the scaled rows and variables
    basis: Array  # (B, n, free), with zero columns where a problem's null space is smaller
    keeps_independence: bool = False

    def times(self, backend: Backend, x: Array) -> Array:
        return backend.matvec(self.E, x)

    def transposed_times(self, backend: Backend, y: Array) -> Array:
        return backend.matvec(self.E.mT, y)

    def terms(self, backend: Backend, sizes: Array) -> Array:
        return backend.matvec(backend.xp.abs(self.E), sizes)

    def solution(self, backend: Backend, f: Array) -> Array:
        return backend.matvec(self.inverse, f)

    def multipliers(self, backend: Backend, costs: Array) -> Array:
        return backend.matvec(self.inverse.mT, costs)

    def expanded(self, backend: Backend, z: Array) -> Array:
        return backend.matvec(self.basis, z)

    def contracted(self, backend: Backend, costs: Array) -> Array:
        return backend.matvec(self.basis.mT, costs)

    def free_sizes(self, backend: Backend, sizes: Array) -> Array:
        column = backend.matvec((self.basis * self.basis).mT, 1 / (sizes * sizes))
        return 1 / backend.xp.sqrt(backend.positive(column))

    def substituted(self, stacked: StackedData, sizes: Array) -> _SubstitutedData:
        return _SubstitutedData(stacked, self.basis, self.units)


def null_space(backend: Backend, rows: DenseData, units: Array) -> NullSpace:
    given = rows.parts[0][..., 0, 0].mT
    xp, (_, p, n) = backend.xp, given.shape
    E = given * units[:, None, :]
    E = xp.where(xp.isfinite(E), E, 0.0)  # or one bad problem makes the whole SVD raise
    row_scale = 1 / backend.positive(xp.sqrt(xp.sum(E * E, axis=-1)))
    u, values, vh = backend.library("svd", E * row_scale[:, :, None], full_matrices=p < n)
    kept, directions = values > RANK_TOLERANCE, vh.mT * units[:, :, None]
    reciprocals = xp.where(kept, 1 / values, 0.0)
    inverse = (
        (directions[:, :, : min(p, n)] * reciprocals[:, None, :]) @ u.mT * row_scale[:, None, :]
    )
    rank = backend.total(backend.indicator(kept))
    first = min(int(backend.download(rank).min()), n - 1)
    is_free = backend.upload(np.arange(first, n, dtype=float)) >= rank
    free = vh[:, first:, :].mT * backend.indicator(is_free)[:, None, :]
    # A variable that the equalities fix must not move by a rounding error times a huge z.
    moves = xp.sum(free * free, axis=-1) > FIXED**2
    return NullSpace(
        given, units, row_scale, inverse, free * xp.where(moves, units, 0.0)[:, :, None]
    )


class _SubstitutedData(NamedTuple):
    inner: StackedData
    basis: Array
    units: Array

    def bind(self, backend: Backend) -> _Substituted:
        return _Substituted(backend, self.inner.bind(backend), self.basis, self.units)


class _Substituted(Constraints):
    """The operator z -> A(basis z)."""

    def __init__(self, backend: Backend, inner: Constraints, basis: Array, units: Array) -> None:
        self.backend, self.inner, self.basis, self.units = backend, inner, basis, units

    def apply(self, x: Array) -> Stacks:
        return self.inner.apply(self.backend.matvec(self.basis, x))

    def adjoint(self, element: Stacks) -> Array:
        return self.backend.matvec(self.basis.mT, self.inner.adjoint(element))

    def schur(self, curvature: Curvature) -> Array:
        return self.backend.product(self.basis.mT, self.inner.schur(curvature), self.basis)

    def as_posed(self, residual: Array) -> Array:
        """Returns the dual residual in terms of x, with the best multipliers for the equalities."""
        return self.backend.matvec(self.basis, residual) / (self.units * self.units)
