"""The product of a problem's cones. Its methods apply those of base.py to each of the `Stacks`."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array

from .base import Pair
from .directions import DIRECTIONS
from .stacks import Stacks, add_up, each
from .table import ConeFactory


def _for_each(members: Iterable[Any], name: str, *arguments: Any, **shared: Any) -> Stacks:
    """Calls the method `name` of each member, with its own item of each positional argument."""
    return each(lambda member, *own: getattr(member, name)(*own, **shared), members, *arguments)


class Cones:
    """The product cone, with one `Cone` in `members` for each stack."""

    def __init__(self, backend: Backend, kinds: Sequence[ConeFactory], like: Stacks) -> None:
        self.backend = backend
        self.members = [kind(backend, stack) for kind, stack in zip(kinds, like, strict=True)]
        self.degree = sum(cone.degree for cone in self.members)
        self.violation_per_norm = max(cone.violation_per_norm for cone in self.members)

    def identity(self) -> Stacks:
        return _for_each(self.members, "identity")

    def diagonal(self, rows: Stacks, is_dual: bool) -> Stacks:
        """Returns the identity after the change of units that gives its rows these sizes."""
        return self.sheared(self.identity() * rows, rows, is_dual)

    def sheared(self, element: Stacks, factors: Stacks, is_dual: bool) -> Stacks:
        return _for_each(self.members, "sheared", element, factors, is_dual=is_dual)

    def rows(self, element: Stacks) -> Stacks:
        return _for_each(self.members, "rows", element)

    def row_sizes(self, element: Stacks) -> Stacks:
        return _for_each(self.members, "row_sizes", element)

    def least_sizes(self, element: Stacks, terms: Stacks) -> Stacks:
        return _for_each(self.members, "least_sizes", element, terms)

    def entry_bounds(self, sizes: Stacks) -> Stacks:
        return _for_each(self.members, "entry_bounds", sizes)

    def row_sums(self, element: Stacks) -> Stacks:
        return _for_each(self.members, "row_sums", element)

    def row_products(self, rows: Stacks) -> Stacks:
        return _for_each(self.members, "row_products", rows)

    def row_additions(self, rows: Stacks) -> Stacks:
        return _for_each(self.members, "row_additions", rows)

    def row_reciprocals(self, energy: Stacks) -> Stacks:
        return _for_each(self.members, "row_reciprocals", energy)

    def rescaled(self, element: Stacks, rows: Stacks) -> Stacks:
        """Multiplies each row of the element, and the matching column, by its number in `rows`."""
        return element * self.row_products(rows)

    def trimmed(self, element: Stacks, kept: Stacks) -> Stacks:
        return _for_each(self.members, "trimmed", element, kept)

    def rescaled_square(self, element: Stacks, rows: Stacks) -> Array:
        return add_up(_for_each(self.members, "rescaled_square", element, rows))

    def factor(self, element: Stacks) -> Stacks:
        return _for_each(self.members, "factor", element)

    def dual_factor(self, element: Stacks) -> Stacks:
        return _for_each(self.members, "dual_factor", element)

    def is_factored(self, factor: Stacks) -> Array:
        return reduce(operator.and_, _for_each(self.members, "is_factored", factor))

    def is_interior(self, element: Stacks) -> Array:
        return self.is_factored(self.factor(element))

    def half_log_rows(self, factor: Stacks) -> Stacks:
        return _for_each(self.members, "half_log_rows", factor)

    def complementarity(self, slack: Stacks, slack_factor: Stacks, dual: Stacks) -> Stacks:
        return _for_each(self.members, "complementarity", slack, slack_factor, dual)

    def off_centre(self, slack: Stacks, slack_factor: Stacks, dual: Stacks, mu: Array) -> Array:
        return add_up(_for_each(self.members, "off_centre", slack, slack_factor, dual, mu=mu))

    def eigenvalues(self, element: Stacks) -> Stacks:
        return _for_each(self.members, "eigenvalues", element)

    def violation(self, element: Stacks) -> Array:
        return reduce(self.backend.xp.maximum, _for_each(self.members, "violation", element))

    def dual_violation(self, element: Stacks) -> Array:
        return reduce(self.backend.xp.maximum, _for_each(self.members, "dual_violation", element))

    def negativity(self, element: Stacks) -> Array:
        return reduce(self.backend.xp.maximum, _for_each(self.members, "negativity", element))

    def relative_violation(self, element: Stacks, bounds: Stacks, is_dual: bool) -> Array:
        violations = _for_each(self.members, "relative_violation", element, bounds, is_dual=is_dual)
        return reduce(self.backend.xp.maximum, violations)


class Curvature(ABC):
    """A positive definite map on the cones' elements, from which a Schur matrix is built."""

    @abstractmethod
    def response(self, change: Stacks) -> Stacks:
        """Applies the map."""

    @abstractmethod
    def schur_shares(self, operators: Sequence[Any]) -> Iterable[Array]:
        """Returns the matrix of A_i . response(A_j) for each stack's constraint operator."""


class DiagonalCurvature(Curvature):
    """The barrier's Hessian at S = Diag(1 / reciprocals)."""

    def __init__(self, cones: Cones, reciprocals: Stacks) -> None:
        self.cones, self.reciprocals = cones, reciprocals

    def response(self, change: Stacks) -> Stacks:
        return self.cones.rescaled(change, self.reciprocals)

    def schur_shares(self, operators: Sequence[Any]) -> Iterable[Array]:
        return _for_each(self.cones.members, "diagonal_share", operators, self.reciprocals)


class Barrier(Curvature):
    """The derivatives of -sum_j w_j log det S_j at an interior S. By default each w_j is 1."""

    def __init__(
        self,
        cones: Cones,
        slack: Stacks,
        factor: Stacks,
        weights: Stacks | None = None,
        derivatives: str = "symmetric",
    ) -> None:
        self.slack, self.weights, self.derivatives = slack, weights, derivatives
        self.members = _for_each(cones.members, "geometry", slack, factor)

    def weighted(self, stacks: Stacks) -> Stacks:
        return stacks if self.weights is None else stacks * self.weights

    def descent(self) -> Stacks:
        """Returns w S^-1, which is minus the gradient."""
        return self.weighted(Stacks(geometry.inverse for geometry in self.members))

    def whitened(self, change: Stacks) -> Stacks:
        return _for_each(self.members, "whitened", change)

    def response(self, change: Stacks) -> Stacks:
        return self.weighted(_for_each(self.members, "curvature", change))

    def schur_shares(self, operators: Sequence[Any]) -> Iterable[Array]:
        arguments = operators, self.weights or [None] * len(self.members)
        return _for_each(self.members, "schur_share", *arguments, derivatives=self.derivatives)


class Linearisation(Curvature):
    """Each cone's `Scaling` at one primal-dual pair."""

    def __init__(self, cones: Cones, direction: str, pair: Pair) -> None:
        self.xp, self.is_symmetric = cones.backend.xp, DIRECTIONS[direction].is_symmetric
        self.members = each(
            lambda cone, *own: cone.scaling(direction, Pair(*own)), cones.members, *pair
        )
        self.slack_inverse = Stacks(scaling.slack_inverse for scaling in self.members)

    def response(self, change: Stacks) -> Stacks:
        return _for_each(self.members, "response", change)

    def transposed_response(self, change: Stacks) -> Stacks:
        return _for_each(self.members, "transposed_response", change)

    def second_order(self, slack_change: Stacks, dual_change: Stacks) -> Stacks:
        return _for_each(self.members, "second_order", slack_change, dual_change)

    def schur_shares(self, operators: Sequence[Any]) -> Iterable[Array]:
        return _for_each(self.members, "schur_share", operators)

    def inverse_steps(self, slack_change: Stacks, dual_change: Stacks) -> tuple[Array, Array]:
        steps = _for_each(self.members, "inverse_steps", slack_change, dual_change)
        primal, dual = (reduce(self.xp.maximum, side) for side in zip(*steps, strict=True))
        return primal, dual

    def inverse_step(self, slack_change: Stacks, dual_change: Stacks, least: Array) -> Array:
        for scaling, *changes in zip(self.members, slack_change, dual_change, strict=True):
            least = scaling.inverse_step(*changes, least)
        return least

    def inverse_reach(self, slack_change: Stacks, dual_change: Stacks) -> Array:
        reaches = _for_each(self.members, "inverse_reach", slack_change, dual_change)
        return reduce(self.xp.maximum, reaches)

    def deviation(self, slack_change: Stacks, dual_change: Stacks, mu: Array) -> list[list[Array]]:
        tables = _for_each(self.members, "deviation", slack_change, dual_change, mu=mu)
        return [[add_up(table[a][b] for table in tables) for b in range(3)] for a in range(3)]
