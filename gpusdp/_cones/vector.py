"""The base class for cones of vectors, such as second-order and exponential cones.

An element holds the k cones of a stack end to end, with shape (B, k * length, 1, 1). That is the
shape of k * length inequalities, so the same constraint operators serve both. By default a change
of units scales all the rows of one cone alike, as it must to preserve a second-order cone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._problem.cone_types import ConeType

from .base import Cone, Metric


class VectorMetric(NamedTuple):
    """A positive definite matrix H for each cone, in three forms. Its Schur matrix is A' H A."""

    length: int
    root: Callable[[Array], Array]  # applies a square R with H = R' R to (B, n, k, length)
    # H = Diag(diagonal) + the sum of v v' over `vectors`. Each is stored as an element. This form
    # keeps sparse constraints sparse.
    diagonal: Array | None
    vectors: tuple[Array, ...]
    # Returns another diagonal and vectors, whose terms v v' have the cone's `rank_one_signs`. The
    # sum stays semidefinite if any positive v v' is left out, which a sparse system requires.
    definite: Callable[[], tuple[Array | None, tuple[Array, ...]]]


class VectorCone(Cone):
    """A stack of `count` cones, each of vectors with `length` entries."""

    axis: tuple[float, ...]  # the leading entries of one cone's identity; the rest are 0
    rank: int  # the degree of one cone's barrier, and the squared norm of its identity

    def __init__(self, backend: Backend, like: Array, cone: ConeType) -> None:
        super().__init__(backend, like)
        self.length, self.count = cone.length, like.shape[1] // cone.length

    @property
    def degree(self) -> int:
        return int(self.count * self.rank)

    # Layouts

    def vectors(self, element: Array) -> Array:
        """Reshapes an element, or a number per row, to (B, k, length)."""
        return self.xp.reshape(element, (element.shape[0], self.count, self.length))

    def element(self, vectors: Array) -> Array:
        return self.xp.reshape(vectors, (vectors.shape[0], self.count * self.length, 1, 1))

    def pattern(self, start: tuple[float, ...], rest: float = 0.0) -> Array:
        """Returns a constant of shape (1, 1, length): the entries `start`, padded with `rest`."""

        def make() -> Array:
            numbers = np.full((1, 1, self.length), rest)
            numbers[..., : len(start)] = start
            return self.backend.upload(numbers)

        return self.backend.cached((start, rest, self.length), make)

    def _for_each_row(self, numbers: Array) -> Array:
        """Repeats a number per cone (B, k, 1) to give a number per row (B, k * length, 1)."""
        spread = self.xp.broadcast_to(numbers, (*numbers.shape[:2], self.length))
        return self.element(spread)[..., 0]

    def identity(self) -> Array:
        ones = self.backend.constant(1, self.count)
        return self.element(ones[..., None] * self.pattern(self.axis))

    # Units

    def rows(self, element: Array) -> Array:
        return (element * self.identity())[..., 0]

    def row_sums(self, element: Array) -> Array:
        """Returns one sum for each cone, because its rows share a unit."""
        return self.xp.sum(self.vectors(element), axis=-1, keepdims=True)

    def row_additions(self, rows: Array) -> Array:
        return self._for_each_row(rows * 2.0)[..., None]

    def energy_weights(self) -> Array:
        """Returns the weight of each squared entry in its cone's squared size."""
        return self.pattern((), 1.0)

    def row_reciprocals(self, energy: Array) -> Array:
        weighted = self.vectors(energy) * self.energy_weights()
        mean = self.xp.sum(weighted, axis=-1, keepdims=True) * (1 / self.rank)
        return self._for_each_row(1 / self.xp.sqrt(self.backend.positive(mean)))

    def diagonal_share(self, operator: Any, reciprocals: Array) -> Array:
        inverse = reciprocals[..., None]
        return operator.schur(Metric(inverse, inverse, self.xp.sqrt(inverse), None))
