"""The gradient and Hessian of -sum_j w_j log det S_j, three ways (Cooper, section 3.3), and
the repairs for a Hessian that rounding has made indefinite (sections 3.4 and 3.5)."""

from collections.abc import Callable

from ..._cones.stacks import Blocks, add_up, each
from ..._engine.trees import Array
from ..._model.model import Model
from ..schur import Solver

SMALL_EIGENVALUE = 1e-14  # Cooper's delta, for a Hessian scaled to a unit diagonal


class Barrier:
    """The barrier at one point."""

    def __init__(self, model: Model, slack: Blocks, factor: Blocks) -> None:
        self.model, self.slack, self.weights = model, slack, model.data.weights
        self.inverse_factor = each(model.backend.invert_lower, factor)
        self.inverse = each(model.backend.lower_gram, self.inverse_factor)

    def weighted(self, blocks: Blocks, halvings: int = 0) -> Blocks:
        """`blocks` times the weights, after so many square roots of them."""
        weights = self.weights
        if weights is None:
            return blocks
        for _ in range(halvings):
            weights = each(self.model.xp.sqrt, weights)
        return blocks * weights

    def curvature(self, change: Blocks) -> Blocks:
        """w S^-1 change S^-1"""
        return self.weighted(self.model.symmetric_product(self.inverse, change, self.inverse))


def _symmetric(barrier: Barrier) -> tuple[Array, Array]:
    """From the Hermitian matrices L^-1 A_i L^-T, which have the traces of S^(-1/2) A_i S^(-1/2)."""
    model, inverse = barrier.model, barrier.weighted(barrier.inverse, 1)
    hessian = model.schur(inverse, inverse, barrier.weighted(barrier.inverse_factor, 2), None)
    return -model.adjoint(barrier.weighted(barrier.inverse)), hessian


def _from_quotients(
    barrier: Barrier, quotient: Callable[..., Array], left: Blocks
) -> tuple[Array, Array]:
    """From the matrices G_i = S^-1 A_i: the traces of G_i and of G_i G_k."""
    model, backend, xp = barrier.model, barrier.model.backend, barrier.model.xp
    quotients = each(lambda a, b: quotient(a[:, None, ...], b), left, model.matrices())
    diagonals = each(lambda g: xp.reshape(backend.diagonal(g), (*g.shape[:2], -1)), quotients)
    traces = add_up(xp.sum(diagonal, axis=-1) for diagonal in diagonals)
    return -model.reduce(traces), model.pairings(each(backend.adjoint, quotients), quotients)


def _inverse(barrier: Barrier) -> tuple[Array, Array]:
    return _from_quotients(barrier, barrier.model.backend.multiply, barrier.inverse)


def _solve(barrier: Barrier) -> tuple[Array, Array]:
    backend, xp = barrier.model.backend, barrier.model.xp

    def divide(slack: Array, matrices: Array) -> Array:
        """One elimination per block, with all the A_i side by side."""
        size, n, blocks, order, _ = matrices.shape
        wide = xp.reshape(
            xp.permute_dims(matrices, (0, 2, 3, 1, 4)), (size, blocks, order, n * order)
        )
        solved = xp.reshape(backend.solve(slack[:, 0, ...], wide), (-1, blocks, order, n, order))
        return xp.permute_dims(solved, (0, 3, 1, 2, 4))

    return _from_quotients(barrier, divide, barrier.slack)


DERIVATIVES = {"inverse": _inverse, "symmetric": _symmetric, "solve": _solve}


def _replace(model: Model, hessian: Array) -> Array:
    values, vectors = model.backend.eigenvectors(hessian)
    floor = SMALL_EIGENVALUE * model.backend.largest(values)
    return model.backend.multiply(vectors * model.xp.maximum(values, floor)[:, None, :], vectors.mT)


def _shift(model: Model, hessian: Array) -> Array:
    backend = model.backend
    shift = SMALL_EIGENVALUE + 1.01 * backend.negativity(hessian[:, None, ...])
    return hessian + backend.identity(hessian) * shift[:, :, None]


REPAIRS = {"none": None, "replace": _replace, "shift": _shift}


def hessian_solver(model: Model, hessian: Array, pinned: Array, repair: str) -> Solver:
    """Factors the Hessian, and repairs it for the problems where that fails."""
    backend, xp, mend = model.backend, model.xp, REPAIRS[repair]
    scale = xp.where(pinned > 0, 0.0, 1 / xp.sqrt(backend.diagonal(hessian)))
    scaled = hessian * scale[:, :, None] * scale[:, None, :]
    factor, pivots = backend.factor(scaled, pinned)
    if mend is not None:
        failed = ~xp.isfinite(pivots[:, -1:])
        factor = backend.when(
            failed, lambda: backend.factor(mend(model, scaled), pinned)[0], factor
        )
    return lambda vector: backend.solve_factored(factor, vector * scale) * scale
