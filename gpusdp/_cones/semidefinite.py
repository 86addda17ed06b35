"""Positive semidefinite matrices, real or complex, and their barrier's Hessian."""

from typing import Any

from gpusdp._backend.trees import Array

from .base import Cone, Geometry, Metric, Pair, Scaling
from .directions import DIRECTIONS
from .stacks import scaled

# Ways to build the Hessian (Cooper, section 3.3). All but the first make every A_i dense.
DERIVATIVES = ("symmetric", "inverse", "solve")
RUIZ_ROUNDS = 3  # each round takes the square root of the remaining imbalance
IMBALANCE = 100.0  # a row may outweigh its diagonal entry by this much per column


class Semidefinite(Cone):
    def row_reciprocals(self, energy: Array) -> Array:
        """Takes the sizes from the diagonal, so that they follow any diagonal congruence exactly.

        Ruiz's iteration corrects only the rows whose diagonal entry is far too small. Balancing
        every row would distort arrow blocks.
        """
        return self.backend.balanced_rows(energy, IMBALANCE, RUIZ_ROUNDS)

    def factor(self, element: Array) -> Array:
        return self.backend.cholesky(element)

    def complementarity(self, slack: Array, slack_factor: Array, dual: Array) -> Array:
        backend = self.backend
        return backend.hermitian(backend.product(backend.adjoint(slack_factor), dual, slack_factor))

    def eigenvalues(self, element: Array) -> Array:
        return self.backend.eigenvalues(element)

    def violation(self, element: Array) -> Array:
        return self.backend.negativity(element)

    def geometry(self, element: Array, factor: Array) -> Geometry:
        return _LogDeterminant(self, element, factor)

    def scaling(self, direction: str, pair: Pair) -> Scaling:
        return DIRECTIONS[direction](self, pair)


class _LogDeterminant(Geometry):
    def __init__(self, cone: Semidefinite, slack: Array, factor: Array) -> None:
        self.backend, self.xp, self.slack = cone.backend, cone.xp, slack
        self.inverse_factor = self.backend.invert_lower(factor)
        self.inverse = self.backend.lower_gram(self.inverse_factor)

    def whitened(self, change: Array) -> Array:
        return self.backend.congruence(self.inverse_factor, change)

    def curvature(self, change: Array) -> Array:
        return self.backend.sandwich(self.inverse, change, self.inverse)

    def schur_share(self, operator: Any, weights: Array | None, derivatives: str) -> Array:
        if derivatives == "symmetric":
            return self._from_congruences(operator, weights)
        matrices = operator.matrices()
        if derivatives == "inverse":
            quotients = self.backend.multiply(self.inverse[:, None, ...], matrices)
        else:
            quotients = self._solved(matrices)
        weighted = quotients if weights is None else scaled(quotients, weights[:, None, :])
        return self.backend.pairings(self.backend.adjoint(quotients), weighted)

    def _from_congruences(self, operator: Any, weights: Array | None) -> Array:
        """Builds the Hessian from L^-1 A_i L^-T, in place of Cooper's S^(-1/2) A_i S^(-1/2).

        Both families are Hermitian, and they have the same inner products.
        """
        inverse, factor = self.inverse, self.inverse_factor
        if weights is not None:
            root = self.xp.sqrt(weights)
            inverse, factor = scaled(inverse, root), scaled(factor, self.xp.sqrt(root))
        return operator.schur(Metric(inverse, inverse, factor, None))

    def _solved(self, matrices: Array) -> Array:
        """Returns S^-1 A_i by one elimination per block, with all the A_i as right-hand sides."""
        xp, (size, n, blocks, order, _) = self.xp, matrices.shape
        wide = xp.reshape(
            xp.permute_dims(matrices, (0, 2, 3, 1, 4)), (size, blocks, order, n * order)
        )
        solved = xp.reshape(self.backend.solve(self.slack, wide), (-1, blocks, order, n, order))
        return xp.permute_dims(solved, (0, 3, 1, 2, 4))
