"""The linear map A from the variables to all the cones."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.product import Curvature
from gpusdp._cones.stacks import Stacks, add_up, each

from .operators import Elementwise, OperatorData

PIN = 1e150  # added to a Schur matrix's diagonal entry, this holds that unknown at 0


class SchurMatrix:
    """A Schur matrix that can be factored. This base class holds a dense one."""

    def __init__(self, backend: Backend, matrix: Array) -> None:
        self.backend, self.matrix = backend, matrix

    def factor(self, shift: Array | None, extra: Array) -> tuple[Array, Array]:
        """Factors the matrix after adding extra + shift * diagonal to its diagonal.

        Returns the factor for `solve`, and the Cholesky pivots, whose last is NaN after a failure.
        """
        if shift is not None:
            extra = self.backend.diagonal(self.matrix) * shift + extra
        return self.backend.factor(self.matrix, extra)

    def solve(self, factor: Array, vector: Array) -> Array:
        return self.backend.solve_factored(factor, vector)


class Constraints(ABC):
    """The map A as a driver uses it. A subclass may wrap another map, to change the variables."""

    backend: Backend

    @abstractmethod
    def apply(self, x: Array) -> Stacks:
        """Returns A(x) = sum_i x_i A_i."""

    @abstractmethod
    def adjoint(self, element: Stacks) -> Array:
        """Returns A*(Z) = (A_i . Z)_i."""

    def schur(self, curvature: Curvature) -> Array:
        """Returns the dense matrix of A_i . response(A_j). A map that is only sparse has none."""
        raise NotImplementedError

    def schur_matrix(self, curvature: Curvature, unit: Any) -> SchurMatrix:
        """Returns the Schur matrix, dense or sparse. `unit` is the curvature's natural size."""
        return SchurMatrix(self.backend, self.schur(curvature))

    def as_posed(self, residual: Array) -> Array:
        """Converts a dual residual to the caller's variables and units."""
        return residual


class StackedData(NamedTuple):
    """The arrays of `StackedConstraints`."""

    operators: tuple[OperatorData, ...]

    def trimmed(self, backend: Backend, of_variables: Array, of_entries: Stacks) -> StackedData:
        """Zeroes each coefficient that is below both its variable's limit and its entry's."""
        pairs = zip(self.operators, of_entries, strict=True)
        return StackedData(tuple(own.trimmed(backend, of_variables, limit) for own, limit in pairs))

    def bind(self, backend: Backend) -> StackedConstraints:
        return StackedConstraints(backend, [operator.bind(backend) for operator in self.operators])


class StackedConstraints(Constraints):
    """The map A given by its coefficients, with one operator for each stack of cones."""

    def __init__(self, backend: Backend, operators: Sequence[Any]) -> None:
        self.backend, self.operators = backend, operators

    def apply(self, x: Array) -> Stacks:
        return Stacks(operator.apply(x) for operator in self.operators)

    def adjoint(self, element: Stacks) -> Array:
        return add_up(each(lambda a, z: a.adjoint(z), self.operators, element))

    def schur(self, curvature: Curvature) -> Array:
        return add_up(curvature.schur_shares(self.operators))

    def squared(self) -> StackedConstraints:
        """Returns the map whose coefficients are the squared moduli of these."""
        return StackedConstraints(self.backend, [own.squared() for own in self.operators])

    def largest(self) -> Array:
        """Returns the largest coefficient. The coefficients must be real."""
        return reduce(self.backend.xp.maximum, (own.largest() for own in self.operators))

    def moduli(self) -> StackedConstraints:
        """Returns the map whose coefficients are the moduli of these."""
        return StackedConstraints(self.backend, [own.moduli() for own in self.operators])

    def mapped(self, function: Elementwise) -> StackedConstraints:
        """Applies a function, which must map 0 to 0, to every coefficient of a real map."""
        return StackedConstraints(self.backend, [own.mapped(function) for own in self.operators])
