"""Constraints whose Newton systems are sparse. sparse_system.py describes the system."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend, SchurTerm, SparseFactorBackend
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array
from gpusdp._cones.base import Metric
from gpusdp._cones.product import Curvature
from gpusdp._cones.stacks import add_up
from gpusdp._cones.vector import VectorMetric

from .constraints import PIN, SchurMatrix, StackedConstraints, StackedData
from .operators import SparseData, SparseOperator
from .sparse_system import EQUALITY, SparseSystem

# Without its long rows M may be singular. Adding this fraction of its natural diagonal keeps the
# pivots usable, and iterative refinement removes the effect.
LEAST_CURVATURE = 1e-10
# Each row of E'E is added to M with EQUALITY_WEIGHT times the curvature of its weakest variable. A
# variable counts as having at least LEAST_DIAGONAL times its natural curvature. With smaller
# values, the equalities' pivots lose digits on degenerate problems.
EQUALITY_WEIGHT, LEAST_DIAGONAL = 10.0, 1e4


class Term(NamedTuple):
    """One family's term of a system, Re tr(A_i P A_j Q), before its sign is applied."""

    pattern: Pattern
    values: Array
    p: Array
    q: Array

    def rough_diagonal(self, backend: Backend) -> Array:
        """Estimates the term's diagonal, treating P and Q as diagonal."""
        products = backend.diagonal(self.p)[..., :, None] * backend.diagonal(self.q)[..., None, :]
        squares = SparseOperator(backend, self.pattern, self.values).squared()
        return squares.adjoint(backend.hermitian(products))


class SparseSchurMatrix(SchurMatrix):
    """The bordered system, with the interface of a dense Schur matrix."""

    backend: SparseFactorBackend

    def __init__(
        self, backend: Any, system: SparseSystem, terms: Sequence[Term | None], extra: Array = None
    ) -> None:
        """Takes a term, or None for 0, for each family. `extra` shifts the equalities' pivots."""
        self.backend, self.system, self.floor = backend, system, None
        inside, entries = list[SchurTerm](), list[tuple[np.ndarray, Array]]()
        for k, term in enumerate(terms):
            if term is not None:
                pattern, values, p, q = term
                signed = -p if (system.families[k].kind or 1) < 0 else p
                inside.append(SchurTerm(pattern, system.is_inside[k], values, signed, q))
                entries += self._border_entries(k, term)
        self.matrix = backend.sparse_matrix(system.panels, inside, entries)
        units = int(np.count_nonzero(system.kinds != EQUALITY))
        self._of_border = [backend.constant(1, units)] * bool(units) + [extra] * (extra is not None)

    def _border_entries(self, k: int, term: Term) -> list[tuple[np.ndarray, Array]]:
        backend, system, (pattern, values, p, q) = self.backend, self.system, term
        chosen = np.flatnonzero(np.isin(pattern.block, system.bordered[k]))
        if not len(chosen):
            return []
        block = pattern.block[chosen]
        node = system.first_nodes[k] + np.searchsorted(system.bordered[k], block)
        roots = backend.gathered(backend.xp.sqrt(p * q) * 2.0, block)  # stored values are halved
        places = system.panels.places(node, pattern.variable[chosen])
        return [(places, backend.gathered(values, chosen) * roots)]

    def factor(self, shift: Array | None, extra: Array) -> tuple[Array, Array]:
        backend, panels, n = self.backend, self.system.panels, self.system.n
        if shift is None:
            shift = backend.constant(backend.precision.rounding)
        else:
            diagonal = backend.gathered(self.matrix, panels.places(np.arange(n), np.arange(n)))
            extra = extra + diagonal * shift
            extra = extra if self.floor is None else extra + self.floor
        whole = backend.join([extra, *self._of_border])
        factor, squares = backend.sparse_factor(panels, self.matrix, shift, whole)
        # NaN reaches only the nodes linked to a failed pivot, so the sum spreads it to all.
        return factor, backend.xp.sqrt(squares[:, :n]) + backend.total(squares * 0.0)

    def solve(self, factor: Array, vector: Array) -> Array:
        return self.backend.sparse_solve(self.system.panels, factor, vector)


class _Terms:
    """A stand-in for an operator, which returns its families' terms instead of a Schur share."""

    def __init__(self, operator: SparseOperator, families: int) -> None:
        self.operator, self.families = operator, families

    def schur(self, metric: Metric) -> list[Term | None]:
        own = Term(self.operator.pattern, self.operator.values, metric.p, metric.q)
        return [own, *[None] * (self.families - 1)]

    def vector_schur(self, metric: VectorMetric) -> list[Term | None]:
        operator, (diagonal, vectors) = self.operator, metric.definite()
        terms: list[Term | None] = [None]
        if diagonal is not None:
            terms = [Term(operator.pattern, operator.values, diagonal, operator.ones)]
        for rows in (operator.projected(vector, metric.length) for vector in vectors):
            terms.append(Term(rows.pattern, rows.values, rows.ones, rows.ones))
        return terms


class SystemEqualities(NamedTuple):
    rows: SparseData
    is_dependent: Array  # (B, p): 1 for a row that the others imply


class SparseSystemData(NamedTuple):
    stacked: StackedData
    system: SparseSystem
    sizes: Array  # of the variables
    equalities: SystemEqualities | None = None

    def bind(self, backend: Any) -> _SparseSystemConstraints:
        return _SparseSystemConstraints(backend, self)


class _SparseSystemConstraints(StackedConstraints):
    """Constraints with a sparse Schur matrix, whose solutions satisfy any equalities E x = 0."""

    def __init__(self, backend: Any, data: SparseSystemData) -> None:
        super().__init__(backend, data.stacked.bind(backend).operators)
        self.data = data

    def schur_matrix(self, curvature: Curvature, unit: Any) -> SchurMatrix:
        backend, (_, system, sizes, equalities) = self.backend, self.data
        # The counts may end with that of the equalities, which are no cone.
        stand_ins = [*map(_Terms, self.operators, system.counts, strict=False)]
        terms, extra = [term for own in curvature.schur_shares(stand_ins) for term in own], None
        if equalities is not None:
            # Adding E'E changes no solution, and gives a pivot to a variable that is in no cone.
            rows = equalities.rows.bind(backend)
            diagonal = add_up(term.rough_diagonal(backend) for term in terms if term is not None)
            spreads = 1 / (diagonal + LEAST_DIAGONAL * unit / (sizes * sizes))
            weights = EQUALITY_WEIGHT / backend.positive(
                backend.flat(rows.squared().apply(spreads))
            )
            terms.append(Term(rows.pattern, rows.values, weights[..., None, None], rows.ones))
            extra = equalities.is_dependent * PIN
        matrix = SparseSchurMatrix(backend, system, terms, extra)
        if system.has_long_rows:
            matrix.floor = LEAST_CURVATURE * unit / (sizes * sizes)
        return matrix
