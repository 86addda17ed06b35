"""Finds, for each problem, the variables whose matrices are combinations of earlier ones."""

import numpy as np

from .._engine.trees import Array
from .._model.model import Model
from .._model.scales import congruent, relative_norm
from .schur import cholesky_solver

GRAM_SHIFT = 1e-13  # keeps the factorisation going past a zero pivot
SUSPECT_PIVOT = 1e-10  # squared, relative to the matrix's own norm
NULL_TOLERANCE = 1e-11


def find_dependent(model: Model) -> tuple[Array, Array]:
    """Marks the variables to drop, and gives a direction d with A(d) = 0 and c.d <= 0.

    The direction is 0, or noise, unless the costs contradict the dependence.
    """
    backend, units = model.backend, model.units
    if model.data.independent:
        return units.dropped, units.dropped
    inverse = model.identity() * units.reciprocal
    root = model.identity() * units.inverse_root
    gram = model.schur(inverse, inverse, root, None)
    _, pivots = backend.factor(gram, GRAM_SHIFT / (units.variable * units.variable))
    suspects = backend.indicator(pivots * units.variable < SUSPECT_PIVOT**0.5)

    def confirm() -> tuple[Array, Array]:
        solve = cholesky_solver(model, gram, suspects)

        def null_direction(direction: Array) -> Array:
            for _ in range(2):
                direction = direction - solve(
                    model.adjoint(congruent(model.apply(direction), units.reciprocal))
                )
            return direction

        # Pivots square the condition number, so test a generic combination on the data itself.
        generic = backend.upload(2 + np.sin(np.arange(suspects.shape[1], dtype=float))[None])
        probe = null_direction(suspects * units.variable * generic)
        size = model.norm(probe / units.variable)
        dependent = relative_norm(model, model.apply(probe)) <= NULL_TOLERANCE * size
        unexplained = suspects * (model.c - model.matvec(gram, solve(model.c)))
        descent = null_direction(-unexplained * units.variable * units.variable)
        return suspects * backend.indicator(dependent), descent

    return backend.when(backend.largest(suspects) > 0, confirm, (units.dropped, units.dropped))
