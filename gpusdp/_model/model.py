"""A batch of problems as the methods see it: minimise c.x subject to A0 + A(x) >= 0."""

from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

from .._cones.stacks import Blocks, add_up, each
from .._engine.portable.backend import Backend
from .._engine.trees import Array
from .operators import DenseData, Metric, SparseData


class Data(NamedTuple):
    """The arrays of a chunk. With equalities, the caller's x is origin + basis @ x."""

    c: Array
    A0: Blocks
    operators: tuple[DenseData | SparseData, ...]
    independent: bool = False  # whether the A_i are known to be linearly independent
    basis: Array = None
    origin: Array = None
    start: Array = None  # a point of the caller's, for the methods that take one
    weights: Blocks | None = None  # of the blocks in a barrier
    spent: Array = None  # iterations that an earlier attempt has used


class Model:
    """The data bound to a backend, with the operations that the methods are written in."""

    units: Any  # set by the driver

    def __init__(self, backend: Backend, data: Data) -> None:
        self.backend, self.xp, self.data = backend, backend.xp, data
        self.operators = [operator.bind(backend) for operator in data.operators]
        self.order = sum(stack.shape[1] * stack.shape[2] for stack in data.A0)
        self.c, self.A0, self.offset = self.reduce(data.c), data.A0, backend.constant(0)
        if data.basis is not None:
            self.A0 = data.A0 + Blocks(operator.apply(data.origin) for operator in self.operators)
            self.offset = backend.dot(data.c, data.origin)

    def reduce(self, gradient: Array) -> Array:
        """From the caller's variables to those that the equalities leave."""
        basis = self.data.basis
        return (
            gradient
            if basis is None
            else self.backend.multiply(gradient[:, None, :], basis)[:, 0, :]
        )

    def expand(self, x: Array) -> Array:
        """A direction in the caller's variables."""
        return x if self.data.basis is None else self.matvec(self.data.basis, x)

    def matvec(self, matrix: Array, x: Array) -> Array:
        return self.backend.multiply(matrix, x[:, :, None])[:, :, 0]

    def apply(self, x: Array) -> Blocks:
        """A(x) = sum_i x_i A_i"""
        x = self.expand(x)
        return Blocks(operator.apply(x) for operator in self.operators)

    def adjoint(self, blocks: Blocks) -> Array:
        """A*(Z) = (A_i . Z)_i, for Hermitian Z"""
        return self.reduce(add_up(each(lambda a, z: a.adjoint(z), self.operators, blocks)))

    def schur(self, p: Blocks, q: Blocks, left: Blocks, right: Blocks | None) -> Array:
        """Re tr(A_i P A_j Q); see `Metric`."""
        metrics = map(Metric, p, q, left, right or [None] * len(left))
        return self._restrict(add_up(each(lambda a, m: a.schur(m), self.operators, metrics)))

    def matrices(self) -> Blocks:
        """Every A_i in full, over the caller's variables: stacks of shape (B, n, k, m, m)."""
        return Blocks(operator.matrices() for operator in self.operators)

    def pairings(self, left: Blocks, right: Blocks) -> Array:
        """The matrix of left_i . right_j, for two families shaped like `matrices`."""
        backend, xp = self.backend, self.xp

        def pair(a: Array, b: Array) -> Array:
            a, b = (xp.reshape(x, (*x.shape[:2], -1)) for x in (a, b))
            return backend.real(backend.multiply(a, backend.adjoint(b)))

        return self._restrict(add_up(each(pair, left, right)))

    def _restrict(self, matrix: Array) -> Array:
        basis, multiply = self.data.basis, self.backend.multiply
        return matrix if basis is None else multiply(basis.mT, multiply(matrix, basis))

    def dot(self, a: Any, b: Any) -> Array:
        """The inner product of two vectors or of two Blocks."""
        return (
            add_up(each(self.backend.dot, a, b))
            if isinstance(a, Blocks)
            else self.backend.dot(a, b)
        )

    def norm(self, a: Any) -> Array:
        return self.xp.sqrt(self.dot(a, a))

    def total(self, blocks: Blocks) -> Array:
        return add_up(each(self.backend.total, blocks))

    def largest(self, numbers: Iterable[Any]) -> Array:
        return reduce(self.xp.maximum, numbers)

    def identity(self) -> Blocks:
        """Shared by all problems, in the shape of A0."""

        def stack(like: Array) -> Array:
            return (
                self.backend.identity(like)
                * self.backend.constant(1, like.shape[1])[..., None, None]
            )

        return each(stack, self.A0)

    def product(self, *factors: Blocks) -> Blocks:
        """From the right, since a kernel looks for zeros in its left factor."""
        return reduce(lambda b, a: each(self.backend.multiply, a, b), reversed(factors))

    def symmetric_product(self, *factors: Blocks) -> Blocks:
        return each(self.backend.hermitian, self.product(*factors))

    def is_factored(self, factors: Blocks) -> Array:
        """Whether every Cholesky factorisation of a problem succeeded."""
        return self.xp.isfinite(
            self.total(each(lambda f: self.backend.real(f[:, :, -1, -1]), factors))
        )

    def negativity(self, blocks: Blocks) -> Array:
        return self.largest(each(self.backend.negativity, blocks))

    def inverse_step(self, inverse_factors: Blocks, direction: Blocks) -> Array:
        """1 / (distance to the boundary of the cone along `direction`), or 0 if there is none."""
        return self.largest(each(self.backend.relative_negativity, inverse_factors, direction))
