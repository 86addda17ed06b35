"""Solving with a Schur matrix, which is nearly singular at the end of most runs."""

from collections.abc import Callable

from .._engine.trees import Array
from .._model.model import Model

Solver = Callable[[Array], Array]

FIRST_SHIFT = 1e-16  # relative to the diagonal; refinement takes its effect out again
# Up to about 1e-6: the terms of a sparse build can cancel, and leave errors of that size.
SHIFT_GROWTH, SHIFT_RETRIES = 30.0, 7
PIN = 1e150  # on the diagonal, it holds a variable at 0


def cholesky_solver(model: Model, matrix: Array, pinned: Array) -> Solver:
    """Factors the matrix, shifting its diagonal further for each problem that fails."""
    backend = model.backend
    diagonal, pins = backend.diagonal(matrix), pinned * PIN

    def attempt(shift: Array) -> tuple[Array, Array, Array]:
        factor, pivots = backend.factor(matrix, diagonal * shift + pins)
        return factor, pivots[:, -1:], shift

    factor, _, _ = backend.while_loop(
        lambda last: ~model.xp.isfinite(last[1]),
        lambda last: attempt(last[2] * SHIFT_GROWTH),
        attempt(backend.constant(FIRST_SHIFT)),
        SHIFT_RETRIES,
    )
    return lambda vector: backend.solve_factored(factor, vector)


def general_solver(model: Model, matrix: Array, pinned: Array) -> Solver:
    """For a Schur matrix that is not symmetric."""
    backend = model.backend
    matrix = matrix + backend.identity(matrix) * (pinned * PIN)[:, :, None]
    return lambda vector: backend.solve(matrix, vector[:, :, None])[:, :, 0]
