"""The constraint matrices A_i of one group of blocks, stored densely or sparsely."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._backends.pattern import Pattern
from .._backends.portable import Backend
from .._backends.trees import Array

HEAVY_SLAB = 1 << 21  # numbers in the heavy matrices that are expanded at once, per problem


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
    # The heavy variables whose matrices are sign * v v' in every block, and their v and signs.
    rank_one: tuple[int, ...] = ()
    vectors: Array = None  # (1, variables, k, m, 1)
    signs: Array = None  # (1, variables, k, 1, 1)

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

    def norms(self) -> "NormTable":
        return NormTable(self.backend, self.backend.dense_norms(self.dense))


class NormTable:
    """The squared norm of each variable's matrix in each block, as an operator on 1 x 1 blocks."""

    def __init__(self, backend: Backend, table: Array) -> None:
        self.backend, self.table = backend, table

    def apply(self, x: Array) -> Array:
        return self.backend.multiply(x[:, None, :], self.table)[:, 0, :, None, None]

    def adjoint(self, stack: Array) -> Array:
        return self.backend.multiply(self.table, stack[..., 0])[:, :, 0]


class SparseOperator:
    def __init__(self, backend: Backend, data: SparseData) -> None:
        self.backend, self.data = backend, data
        self.pattern, self.values = data.pattern, data.values

    def apply(self, x: Array) -> Array:
        return self.backend.sparse_combine(self.pattern, self.values, x)

    def adjoint(self, stack: Array) -> Array:
        return self.backend.sparse_inner(self.pattern, self.values, stack)

    def matrices(self) -> Array:
        backend = self.backend
        units = backend.upload(np.eye(self.pattern.n))
        return backend.join([self.apply(units[i : i + 1, :])[:, None, ...] for i in range(self.pattern.n)])

    def norms(self) -> "SparseOperator":
        """Like `NormTable`, but as sparse as the matrices."""
        backend, pattern = self.backend, self.pattern
        squares = backend.block_dot(self.values[..., None, None], self.values[..., None, None])
        squares = squares * backend.upload(1.0 + (pattern.row == pattern.column)[None])
        moved = backend.xp.take(squares, backend.upload(pattern.collapsed.source), axis=1)
        return SparseOperator(backend, SparseData(pattern.collapsed, moved))

    def schur(self, metric: Metric) -> Array:
        """The kernel's formula for light variables, and dense products for the heavy ones."""
        backend, xp = self.backend, self.backend.xp
        light = backend.sparse_schur(self.pattern, self.values, metric.p, metric.q)
        if not len(self.pattern.heavy):
            return light
        units, halving, full_rank = backend.cached((self.pattern, "heavy"), self._heavy_tables)
        width = max(1, HEAVY_SLAB // math.prod(metric.p.shape[1:]))
        p, q, rows = metric.p[:, None, ...], metric.q[:, None, ...], []
        for first in range(0, full_rank, width):
            matrices = self.apply(units[0, first : min(first + width, full_rank), :])[None, ...]
            rows.append(self._inner_with_each(backend.multiply(backend.multiply(p, matrices), q)))
        for first in range(0, len(self.data.rank_one), width):
            some = slice(first, min(first + width, len(self.data.rank_one)))
            v, signs = self.data.vectors[:, some, ...], self.data.signs[:, some, ...]
            rows.append(self._inner_with_each((p @ v) * signs * backend.adjoint(q @ v)))
        # A pair of heavy variables is counted from both sides.
        heavy = backend.join(rows) * halving
        both = backend.join([heavy, units]), backend.join([units, heavy])
        return light + backend.multiply(xp.permute_dims(both[0], (0, 2, 1)), both[1])

    def _heavy_tables(self) -> tuple[Array, Array, int]:
        full_rank = [i for i in self.pattern.heavy if i not in self.data.rank_one]
        units = np.zeros((1, len(self.pattern.heavy), self.pattern.n))
        units[0, np.arange(units.shape[1]), [*full_rank, *self.data.rank_one]] = 1
        halving = 1 - units.sum(axis=1, keepdims=True) / 2
        return self.backend.upload(units), self.backend.upload(halving), len(full_rank)

    def _inner_with_each(self, images: Array) -> Array:
        xp = self.backend.xp
        stacks = xp.reshape(self.backend.hermitian(images), (-1, *images.shape[2:]))
        return xp.reshape(self.adjoint(stacks), (*images.shape[:2], self.pattern.n))
