"""Finds, for each problem, the variables whose matrices are combinations of earlier ones."""

import numpy as np

from .._cones.product import DiagonalCurvature
from .._engine.trees import Array
from .._model.model import Model
from .schur import cholesky_solver

GRAM_SHIFT = 1e-13  # keeps the factorisation going past a zero pivot
SUSPECT_PIVOT = 1e-10  # squared, relative to the matrix's own norm
NULL_TOLERANCE = 1e-11  # of A(d) over d, in equilibrated units: rounding, with room for large n
PROJECTIONS = 2  # the second restores the digits that the Gram matrix loses


def find_dependent(model: Model) -> tuple[Array, Array]:
    """Marks the variables to pin, and gives a direction d with A(d) = 0 and c.d <= 0.

    The direction is 0, or noise, unless the costs contradict the dependence.
    """
    backend, sizes = model.backend, model.scales.variable
    curvature = DiagonalCurvature(model.cones, model.scales.reciprocal)
    gram = model.constraints.schur(curvature)
    _, pivots = backend.factor(gram, GRAM_SHIFT / (sizes * sizes))
    suspects = backend.indicator(pivots * sizes < SUSPECT_PIVOT**0.5)

    def confirm() -> tuple[Array, Array]:
        solve = cholesky_solver(model, gram, suspects)

        def null_direction(direction: Array) -> Array:
            for _ in range(PROJECTIONS):
                image = model.adjoint(curvature.response(model.apply(direction)))
                direction = direction - solve(image)
            return direction

        # Pivots square the condition number, so test a generic combination on the data itself.
        generic = backend.upload(2 + np.sin(np.arange(suspects.shape[1], dtype=float))[None])
        probe = null_direction(suspects * sizes * generic)
        moved = model.relative_norm(model.apply(probe))
        dependent = moved <= NULL_TOLERANCE * model.norm(probe / sizes)
        unexplained = suspects * (model.c - backend.matvec(gram, solve(model.c)))
        descent = null_direction(-unexplained * sizes * sizes)
        return suspects * backend.indicator(dependent), descent

    none = backend.constant(0, sizes.shape[1])
    return backend.when(backend.largest(suspects) > 0, confirm, (none, none))
