"""Solving with a Schur matrix, which is nearly singular at the end of most runs."""

from collections.abc import Callable

from gpusdp._backend.trees import Array
from gpusdp._model.constraints import PIN, SchurMatrix
from gpusdp._model.model import Model

Solver = Callable[[Array], Array]

# The shift is relative to the diagonal, and iterative refinement removes its effect. It starts at
# the rounding error and may grow by 1e10, because the terms of a sparse build can cancel that much.
SHIFT_GROWTH, SHIFT_RETRIES = 30.0, 7


def cholesky_solver(model: Model, matrix: SchurMatrix, pinned: Array) -> Solver:
    """Factors the matrix, shifting its diagonal further for each problem that fails."""
    backend, pins = model.backend, pinned * PIN

    def attempt(shift: Array) -> tuple[Array, Array]:
        factor, pivots = matrix.factor(shift, pins)
        return factor, ~model.xp.isfinite(pivots[:, -1:])

    least = backend.constant(backend.precision.rounding)
    factor = backend.retry(attempt, lambda shift: shift * SHIFT_GROWTH, least, SHIFT_RETRIES)
    return lambda vector: matrix.solve(factor, vector)


def general_solver(model: Model, dense: SchurMatrix, pinned: Array) -> Solver:
    """Returns a solver for a dense Schur matrix that is not symmetric."""
    backend, matrix = model.backend, dense.matrix
    matrix = matrix + backend.identity(matrix) * (pinned * PIN)[:, :, None]
    return lambda vector: backend.solve(matrix, vector[:, :, None])[:, :, 0]
