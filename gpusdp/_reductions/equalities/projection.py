"""Writes the solutions of a sparse E x = f as x = origin + U P z, which avoids a dense basis.

U holds the variables' units and P projects onto the null space of E U, so z has as many entries as
x. P is applied by a sparse factor of the Gram matrix E U U E'. The Newton system keeps the
equalities in its border.
"""

from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend, SparseFactorBackend
from gpusdp._backend.precision import DOUBLE_DOUBLE
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array
from gpusdp._cones.product import Curvature
from gpusdp._cones.stacks import Stacks
from gpusdp._model.constraints import PIN, Constraints, SchurMatrix, StackedData
from gpusdp._model.operators import SparseData
from gpusdp._model.sparse_constraints import (
    SparseSchurMatrix,
    SparseSystemData,
    SystemEqualities,
    Term,
)
from gpusdp._model.sparse_system import ADDED, Family, SparseSystem, unmatched_rows

# The Gram matrix squares a row's distance from the others, so it is factored in double-double.
GRAM_SHIFT = 1e-28  # lets the factorisation continue past a zero pivot
RANK_TOLERANCE = 1e-10  # a row of length 1 is dependent if that distance is below this


def gram_system(rows: Any, max_work: float) -> SparseSystem | None:
    """Analyses E E', given the pattern of E. Returns None if its factor exceeds `max_work`."""
    system = SparseSystem([[Family(rows.T.tocsr(), ADDED)]])
    # A variable that is in very many rows goes to the border. A row whose independence rests on
    # such variables gets its pivot from the border, so it is eliminated late.
    is_late = unmatched_rows(system.inside.T.tocsr()) if system.has_long_rows else None
    return system if system.analyse(max_work, is_late) else None


class Projection(NamedTuple):
    """The `Elimination` for sparse equalities."""

    rows: SparseData  # E as an operator, with a block for each row
    units: Array
    row_scale: Array
    is_dependent: Array  # (B, p): 1 for the rows that are left out, since others imply them
    factor: Array
    gram: SparseSystem
    system: SparseSystem  # the Newton system
    keeps_independence: bool = True

    def times(self, backend: Backend, x: Array) -> Array:
        return backend.flat(self.rows.bind(backend).apply(x))

    def transposed_times(self, backend: Backend, y: Array) -> Array:
        return self.rows.bind(backend).adjoint(y[..., None, None])

    def terms(self, backend: Backend, sizes: Array) -> Array:
        moduli = self.rows._replace(values=backend.xp.abs(self.rows.values))
        return backend.flat(moduli.bind(backend).apply(sizes))

    def _solved(self, backend: Any, f: Array) -> Array:
        return backend.sparse_solve(self.gram.panels, self.factor, f) * (1 - self.is_dependent)

    def solution(self, backend: Backend, f: Array) -> Array:
        return self.transposed_times(backend, self._solved(backend, f)) * (self.units * self.units)

    def _rough_multipliers(self, backend: Backend, costs: Array) -> Array:
        return self._solved(backend, self.times(backend, costs * (self.units * self.units)))

    def _residual(self, backend: Backend, costs: Array) -> Array:
        """Returns the residual costs - E'y, for the rough multipliers y."""
        return costs - self.transposed_times(backend, self._rough_multipliers(backend, costs))

    # The next two methods refine once, to recover the digits that the Gram matrix loses.

    def multipliers(self, backend: Backend, costs: Array) -> Array:
        rest = self._residual(backend, costs)
        return self._rough_multipliers(backend, costs) + self._rough_multipliers(backend, rest)

    def contracted(self, backend: Backend, costs: Array) -> Array:
        return self._residual(backend, self._residual(backend, costs)) * self.units

    def expanded(self, backend: Backend, z: Array) -> Array:
        """Projects without refinement, since every z is already nearly in the null space."""
        x = z * self.units
        return x - self.solution(backend, self.times(backend, x))

    def free_sizes(self, backend: Backend, sizes: Array) -> Array:
        return sizes / self.units

    def substituted(self, stacked: StackedData, sizes: Array) -> _ProjectedData:
        equalities = SystemEqualities(self.rows, self.is_dependent)
        return _ProjectedData(SparseSystemData(stacked, self.system, sizes, equalities), self)


def _factor_gram(
    backend: SparseFactorBackend, gram: SparseSystem, columns: Pattern, values: Array, units: Array
) -> tuple[Array, Array, Array]:
    """Returns the `row_scale`, `is_dependent` and `factor` of a `Projection`."""
    values, weights = backend.gathered(values, columns.source), units[..., None, None]
    matrix = SparseSchurMatrix(backend, gram, [Term(columns, values, weights, weights)])
    squares = SparseData(columns, values).bind(backend).squared().adjoint(weights * weights)
    squares = backend.positive(squares)
    factor, pivots = matrix.factor(None, GRAM_SHIFT * squares)
    is_dependent = backend.indicator(pivots * pivots < RANK_TOLERANCE**2 * squares)
    factor = backend.when(
        backend.largest(is_dependent) > 0,
        lambda: matrix.factor(None, is_dependent * PIN)[0],
        factor,
    )
    return 1 / backend.xp.sqrt(squares), is_dependent, factor


def projection(
    gram: SparseSystem, system: SparseSystem, backend: Backend, rows: SparseData, units: Array
) -> Projection:
    own, zeros = rows.pattern, np.zeros(len(rows.pattern.row), int)
    columns = backend.cached(
        (own, "transposed"),
        lambda: Pattern((own.blocks, own.n, 1), (own.block, own.variable, zeros, zeros)),
    )
    extended: Any = backend.with_precision(DOUBLE_DOUBLE, max(len(rows.values), len(units)))
    row_scale, is_dependent, factor = extended.call(_factor_gram, gram, columns, rows.values, units)
    return Projection(rows, units, row_scale, is_dependent, factor, gram, system)


class _ProjectedData(NamedTuple):
    inner: SparseSystemData
    projection: Projection

    def bind(self, backend: Backend) -> _Projected:
        return _Projected(backend, self.inner.bind(backend), self.projection)


class _InUnits(SchurMatrix):
    """The matrix U M U, for a Schur matrix M."""

    def __init__(self, inner: SchurMatrix, units: Array) -> None:
        self.inner, self.units = inner, units

    def factor(self, shift: Array | None, extra: Array) -> tuple[Array, Array]:
        factor, pivots = self.inner.factor(shift, extra / (self.units * self.units))
        return factor, pivots * self.units

    def solve(self, factor: Array, vector: Array) -> Array:
        return self.inner.solve(factor, vector / self.units) / self.units


class _Projected(Constraints):
    """The operator z -> A(U P z)."""

    def __init__(self, backend: Backend, inner: Constraints, projection: Projection) -> None:
        self.backend, self.inner, self.projection = backend, inner, projection

    def apply(self, x: Array) -> Stacks:
        return self.inner.apply(self.projection.expanded(self.backend, x))

    def adjoint(self, element: Stacks) -> Array:
        return self.projection.contracted(self.backend, self.inner.adjoint(element))

    def schur_matrix(self, curvature: Curvature, unit: Any) -> SchurMatrix:
        return _InUnits(self.inner.schur_matrix(curvature, unit), self.projection.units)

    def as_posed(self, residual: Array) -> Array:
        return residual / self.projection.units
