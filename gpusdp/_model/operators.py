"""The constraint matrices A_i of one stack of cones, stored densely or sparsely.

An operator's *data* is a tree of arrays, which `bind` turns into an object with operations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array
from gpusdp._cones.base import Metric
from gpusdp._cones.stacks import add_up
from gpusdp._cones.vector import VectorMetric

Elementwise = Callable[[Array], Array]


class DenseData(NamedTuple):
    parts: tuple[Array, ...]  # each (B, n, k, m, m)

    @property
    def variables(self) -> int:
        return int(self.parts[0].shape[1])

    def trimmed(self, backend: Backend, of_variables: Array, of_entries: Array) -> DenseData:
        """Zeroes each coefficient that is below both its variable's limit and its entry's."""
        xp, parts, first = backend.xp, [], 0
        for part in self.parts:
            own, first = of_entries[:, first : first + part.shape[2], ...], first + part.shape[2]
            limits = xp.minimum(of_variables[..., None, None, None], own[:, None, ...])
            parts.append(xp.where(backend.modulus(part) < limits, xp.zeros_like(part), part))
        return DenseData(tuple(parts))

    def bind(self, backend: Backend) -> DenseOperator:
        return DenseOperator(
            backend, backend.bind_dense(self.parts), backend.is_complex(self.parts[0])
        )


class SparseData(NamedTuple):
    pattern: Pattern
    values: Array  # (B, entries), as `Pattern` describes

    @classmethod
    def from_entries(cls, backend: Backend, pattern: Pattern, values: Array) -> SparseData:
        """Takes the values in the order of the places from which the pattern was built."""
        xp = backend.xp
        values = xp.take(values, backend.upload(pattern.source), axis=1)
        if backend.is_complex(values):
            values = xp.where(backend.upload(pattern.flipped), xp.conj(values), values)
        return cls(pattern, values * backend.upload(1 / pattern.multiplicity))

    @property
    def variables(self) -> int:
        return self.pattern.n

    def trimmed(self, backend: Backend, of_variables: Array, of_entries: Array) -> SparseData:
        xp, (pattern, values) = backend.xp, self
        limits = xp.minimum(
            xp.take(of_variables, backend.upload(pattern.variable), axis=1),
            xp.take(backend.flat(of_entries), backend.upload(pattern.position), axis=1),
        )
        is_small = backend.modulus(values) * backend.upload(pattern.multiplicity) < limits
        return SparseData(pattern, xp.where(is_small, xp.zeros_like(values), values))

    def bind(self, backend: Backend) -> SparseOperator:
        return SparseOperator(backend, *self)


OperatorData = DenseData | SparseData


class DenseOperator:
    """One stack's dense A_i. `Constraints` and `StackedConstraints` describe the methods."""

    def __init__(self, backend: Backend, dense: Any, is_complex: bool = False) -> None:
        self.backend, self.dense, self.is_complex = backend, dense, is_complex

    def apply(self, x: Array) -> Array:
        return self.backend.dense_combine(self.dense, x)

    def adjoint(self, stack: Array) -> Array:
        return self.backend.dense_inner(self.dense, stack)

    def schur(self, metric: Metric) -> Array:
        return self.backend.dense_schur(self.dense, metric.left, metric.right)

    def vector_schur(self, metric: VectorMetric) -> Array:
        """Returns A' H A for a stack of vector cones."""
        backend, reshape = self.backend, self.backend.xp.reshape

        def scaled(entries: Array) -> Array:
            vectors = metric.root(reshape(entries, (*entries.shape[:2], -1, metric.length)))
            return reshape(vectors, (vectors.shape[0], *entries.shape[1:]))

        ones = backend.constant(1, metric.vectors[0].shape[1])[..., None, None]
        return backend.dense_schur(backend.dense_mapped(self.dense, scaled), ones, None)

    def matrices(self) -> Array:
        """Returns every A_i as a dense array (B, n, k, m, m)."""
        return self.backend.dense_matrices(self.dense)

    def squared(self) -> DenseOperator:
        return DenseOperator(self.backend, self.backend.dense_squared(self.dense))

    def largest(self) -> Array:
        return self.backend.dense_largest(self.dense)

    def moduli(self) -> DenseOperator:
        """Avoids squaring real entries, since a tiny one would underflow."""
        xp = self.backend.xp
        return self.squared().mapped(xp.sqrt) if self.is_complex else self.mapped(xp.abs)

    def mapped(self, function: Elementwise) -> DenseOperator:
        return DenseOperator(self.backend, self.backend.dense_mapped(self.dense, function))


class SparseOperator:
    """One stack's sparse A_i, with the same methods as `DenseOperator`."""

    def __init__(self, backend: Backend, pattern: Pattern, values: Array) -> None:
        self.backend, self.pattern, self.values = backend, pattern, values

    def apply(self, x: Array) -> Array:
        return self.backend.sparse_combine(self.pattern, self.values, x)

    def adjoint(self, stack: Array) -> Array:
        return self.backend.sparse_inner(self.pattern, self.values, stack)

    def schur(self, metric: Metric) -> Array:
        return self.backend.sparse_schur(self.pattern, self.values, metric.p, metric.q)

    def vector_schur(self, metric: VectorMetric) -> Array:
        shares = [self._rank_one_schur(vector, metric.length) for vector in metric.vectors]
        if metric.diagonal is not None:
            shares.append(self._weighted_schur(metric.diagonal))
        return add_up(shares)

    @property
    def ones(self) -> Array:
        """An element of ones. The blocks must have order 1."""
        return self.backend.constant(1, self.pattern.blocks)[..., None, None]

    def _weighted_schur(self, weights: Array) -> Array:
        return self.backend.sparse_schur(self.pattern, self.values, weights, self.ones)

    def projected(self, vector: Array, length: int) -> SparseOperator:
        """Returns the operator v' A, with one row for each cone, over that cone's variables."""
        by_place, rows = self.pattern.runs(length)
        values = self.backend.sparse_inner(by_place, self.values, vector)
        return SparseOperator(self.backend, rows, values * 0.5)

    def _rank_one_schur(self, vector: Array, length: int) -> Array:
        if length == self.pattern.blocks:
            row = self.adjoint(vector)
            return row[:, :, None] * row[:, None, :]
        rows = self.projected(vector, length)
        return rows._weighted_schur(rows.ones)

    def matrices(self) -> Array:
        backend = self.backend
        units = backend.upload(np.eye(self.pattern.n))
        return backend.join(
            [self.apply(units[i : i + 1, :])[:, None, ...] for i in range(self.pattern.n)]
        )

    def squared(self) -> SparseOperator:
        values = self.backend.sparse_squared(self.pattern, self.values)
        return SparseOperator(self.backend, self.pattern, values)

    def largest(self) -> Array:
        return self.backend.largest(self.values * self.backend.upload(self.pattern.multiplicity))

    def moduli(self) -> SparseOperator:
        return SparseOperator(self.backend, self.pattern, self.backend.modulus(self.values))

    def mapped(self, function: Elementwise) -> SparseOperator:
        multiplicity = self.backend.upload(self.pattern.multiplicity)
        values = function(self.values * multiplicity) / multiplicity
        return SparseOperator(self.backend, self.pattern, values)
