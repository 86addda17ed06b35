"""Solving with a Schur matrix, which is nearly singular at the end of most runs."""

from collections.abc import Callable

from .._engine.trees import Array
from .._model.model import Model

Solver = Callable[[Array], Array]

# A shift is relative to the diagonal, and refinement takes its effect out again. It starts at the
# size of rounding, and may grow by 1e10: the terms of a sparse build can cancel that far.
SHIFT_GROWTH, SHIFT_RETRIES = 30.0, 7
PIN = 1e150  # on the diagonal, it holds a variable at 0


def cholesky_solver(model: Model, matrix: Array, pinned: Array) -> Solver:
    """Factors the matrix, shifting its diagonal further for each problem that fails."""
    backend = model.backend
    diagonal, pins = backend.diagonal(matrix), pinned * PIN

    def attempt(shift: Array) -> tuple[Array, Array]:
        factor, pivots = backend.factor(matrix, diagonal * shift + pins)
        return factor, ~model.xp.isfinite(pivots[:, -1:])

    least = backend.constant(backend.rounding)
    factor = backend.retry(attempt, lambda shift: shift * SHIFT_GROWTH, least, SHIFT_RETRIES)
    return lambda vector: backend.solve_factored(factor, vector)


def general_solver(model: Model, matrix: Array, pinned: Array) -> Solver:
    """For a Schur matrix that is not symmetric."""
    backend = model.backend
    matrix = matrix + backend.identity(matrix) * (pinned * PIN)[:, :, None]
    return lambda vector: backend.solve(matrix, vector[:, :, None])[:, :, 0]
