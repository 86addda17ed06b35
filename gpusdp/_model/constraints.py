"""The linear map A from the variables to all the cones."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.product import Curvature
from gpusdp._cones.stacks import Stacks, add_up, each

from .operators import Elementwise, OperatorData

PIN = 1e150  # on the diagonal of a Schur matrix, it holds a variable at 0


class SchurMatrix:
    """As far as factoring it goes. This one is dense."""

    def __init__(self, backend: Backend, matrix: Array) -> None:
        self.backend, self.matrix = backend, matrix

    def factor(self, shift: Array | None, extra: Array) -> tuple[Array, Array]:
        """With `extra` added to its diagonal, and `shift` times that diagonal itself.

        Returns something for `solve`, and the Cholesky pivots. The last is NaN after a failure.
        """
        if shift is not None:
            extra = self.backend.diagonal(self.matrix) * shift + extra
        return self.backend.factor(self.matrix, extra)

    def solve(self, factor: Array, vector: Array) -> Array:
        return self.backend.solve_factored(factor, vector)


class Constraints:
    """All that a method knows of the map. One such map may be defined by way of another."""

    backend: Backend

    def apply(self, x: Array) -> Stacks:
        """A(x) = sum_i x_i A_i"""
        raise NotImplementedError

    def adjoint(self, element: Stacks) -> Array:
        """A*(Z) = (A_i . Z)_i"""
        raise NotImplementedError

    def schur(self, curvature: Curvature) -> Array:
        """The matrix of A_i . response(A_j)."""
        raise NotImplementedError

    def schur_matrix(self, curvature: Curvature, unit: Any) -> SchurMatrix:
        """The same, perhaps sparse. `unit` is the curvature's natural size, once equilibrated."""
        return SchurMatrix(self.backend, self.schur(curvature))

    def as_posed(self, residual: Array) -> Array:
        """A dual residual, in the variables and units in which the caller will measure it."""
        return residual


class StackedData(NamedTuple):
    operators: tuple[OperatorData, ...]

    def trimmed(self, backend: Backend, of_variables: Array, of_entries: Stacks) -> "StackedData":
        """With 0 for each coefficient that is below both its variable's and its entry's limit."""
        pairs = zip(self.operators, of_entries, strict=True)
        return StackedData(tuple(own.trimmed(backend, of_variables, limit) for own, limit in pairs))

    def bind(self, backend: Backend) -> "StackedConstraints":
        return StackedConstraints(backend, [operator.bind(backend) for operator in self.operators])


class StackedConstraints(Constraints):
    """Given entry by entry, with an operator for each stack of cones."""

    def __init__(self, backend: Backend, operators: Sequence[Any]) -> None:
        self.backend, self.operators = backend, operators

    def apply(self, x: Array) -> Stacks:
        return Stacks(operator.apply(x) for operator in self.operators)

    def adjoint(self, element: Stacks) -> Array:
        return add_up(each(lambda a, z: a.adjoint(z), self.operators, element))

    def schur(self, curvature: Curvature) -> Array:
        return add_up(curvature.schur_shares(self.operators))

    def squared(self) -> "StackedConstraints":
        """With the squared modulus of every entry."""
        return StackedConstraints(self.backend, [own.squared() for own in self.operators])

    def largest(self) -> Array:
        """The largest entry of real constraints."""
        return reduce(self.backend.xp.maximum, (own.largest() for own in self.operators))

    def moduli(self) -> "StackedConstraints":
        """With the modulus of every entry."""
        return StackedConstraints(self.backend, [own.moduli() for own in self.operators])

    def mapped(self, function: Elementwise) -> "StackedConstraints":
        """With a function, which must keep 0, of every entry of real constraints."""
        return StackedConstraints(self.backend, [own.mapped(function) for own in self.operators])
