"""The constraint matrices A_i of one group of blocks, stored densely or sparsely."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.pattern import Pattern
from .._engine.portable.backend import Backend
from .._engine.trees import Array


class Metric(NamedTuple):
    """P and Q of the Schur matrix Re tr(A_i P A_j Q), with their lower triangular factors."""

    p: Array
    q: Array
    left: Array  # P = left' left
    right: Array | None  # Q = right right'; None if Q is P


class DenseData(NamedTuple):
    parts: tuple[Array, ...]  # each (B, n, k, m, m)

    def bind(self, backend: Backend) -> "DenseOperator":
        return DenseOperator(backend, backend.bind_dense(self.parts))


class SparseData(NamedTuple):
    pattern: Pattern
    values: Array  # (B, entries), as `Pattern` describes

    def bind(self, backend: Backend) -> "SparseOperator":
        return SparseOperator(backend, self)


class DenseOperator:
    def __init__(self, backend: Backend, dense: Any) -> None:
        self.backend, self.dense = backend, dense

    def apply(self, x: Array) -> Array:
        return self.backend.dense_combine(self.dense, x)

    def adjoint(self, stack: Array) -> Array:
        return self.backend.dense_inner(self.dense, stack)

    def schur(self, metric: Metric) -> Array:
        return self.backend.dense_schur(self.dense, metric.left, metric.right)

    def matrices(self) -> Array:
        return self.backend.dense_matrices(self.dense)

    def squared(self) -> "DenseOperator":
        """With the squared modulus of every entry."""
        return DenseOperator(self.backend, self.backend.dense_squared(self.dense))


class SparseOperator:
    def __init__(self, backend: Backend, data: SparseData) -> None:
        self.backend, self.pattern, self.values = backend, data.pattern, data.values

    def apply(self, x: Array) -> Array:
        return self.backend.sparse_combine(self.pattern, self.values, x)

    def adjoint(self, stack: Array) -> Array:
        return self.backend.sparse_inner(self.pattern, self.values, stack)

    def matrices(self) -> Array:
        backend = self.backend
        units = backend.upload(np.eye(self.pattern.n))
        return backend.join(
            [self.apply(units[i : i + 1, :])[:, None, ...] for i in range(self.pattern.n)]
        )

    def squared(self) -> "SparseOperator":
        values = self.backend.sparse_squared(self.pattern, self.values)
        return SparseOperator(self.backend, SparseData(self.pattern, values))

    def schur(self, metric: Metric) -> Array:
        return self.backend.sparse_schur(self.pattern, self.values, metric.p, metric.q)
