"""What the cones of vectors have in common.

An element holds the k cones of a stack end to end, as (B, k length, 1, 1). That is the shape of so
many inequalities, whose constraint operators therefore serve. A change of units that keeps such a
cone scales all its rows alike, so a number per row is the same throughout a cone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._problem.cone_types import ConeType

from .base import Cone, Metric


class VectorMetric(NamedTuple):
    """A positive definite H for each cone, in three forms. Its Schur matrix is A' H A."""

    length: int
    root: Callable[[Array], Array]  # R with H = R' R, on vectors of shape (B, n, k, length)
    # H = Diag(diagonal) + the sum of v v'. These are elements, and keep sparse constraints sparse.
    diagonal: Array | None
    vectors: tuple[Array, ...]
    # Gives a diagonal and vectors too, whose terms have the cone's `rank_one_signs`. With any of
    # the added terms left out, that sum is still semidefinite, as a sparse system needs.
    definite: Callable[[], tuple[Array | None, tuple[Array, ...]]]


class VectorCone(Cone):
    axis: tuple[float, ...]  # the start of one cone's identity; the rest is 0
    rank: int  # the degree of one cone's barrier, and the squared norm of its identity

    def __init__(self, backend: Backend, like: Array, cone: ConeType) -> None:
        super().__init__(backend, like)
        self.length, self.count = cone.length, like.shape[1] // cone.length

    @property
    def degree(self) -> int:
        return int(self.count * self.rank)

    # Layouts

    def vectors(self, element: Array) -> Array:
        """(B, k, length), of an element or of a number per row."""
        return self.xp.reshape(element, (element.shape[0], self.count, self.length))

    def element(self, vectors: Array) -> Array:
        return self.xp.reshape(vectors, (vectors.shape[0], self.count * self.length, 1, 1))

    def pattern(self, start: tuple[float, ...], rest: float = 0.0) -> Array:
        """A constant of shape (1, 1, length)."""

        def make() -> Array:
            numbers = np.full((1, 1, self.length), rest)
            numbers[..., : len(start)] = start
            return self.backend.upload(numbers)

        return self.backend.cached((start, rest, self.length), make)

    def _for_each_row(self, numbers: Array) -> Array:
        """From (B, k, 1) to (B, k length, 1)."""
        spread = self.xp.broadcast_to(numbers, (*numbers.shape[:2], self.length))
        return self.element(spread)[..., 0]

    def identity(self) -> Array:
        ones = self.backend.constant(1, self.count)
        return self.element(ones[..., None] * self.pattern(self.axis))

    # Units

    def rows(self, element: Array) -> Array:
        return (element * self.identity())[..., 0]

    def row_sums(self, element: Array) -> Array:
        """One for each cone, whose rows have a single unit."""
        return self.xp.sum(self.vectors(element), axis=-1, keepdims=True)

    def row_additions(self, rows: Array) -> Array:
        return self._for_each_row(rows * 2.0)[..., None]

    def energy_weights(self) -> Array:
        """What each entry counts towards its cone's size."""
        return self.pattern((), 1.0)

    def row_reciprocals(self, energy: Array) -> Array:
        weighted = self.vectors(energy) * self.energy_weights()
        mean = self.xp.sum(weighted, axis=-1, keepdims=True) * (1 / self.rank)
        return self._for_each_row(1 / self.xp.sqrt(self.backend.positive(mean)))

    def diagonal_share(self, operator: Any, reciprocals: Array) -> Array:
        inverse = reciprocals[..., None]
        return operator.schur(Metric(inverse, inverse, self.xp.sqrt(inverse), None))
