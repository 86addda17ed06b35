"""Finds, for each problem, the variables whose matrices are combinations of earlier ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.product import DiagonalCurvature
from gpusdp._cones.stacks import Stacks
from gpusdp._model.model import Data, Model

from .schur import cholesky_solver

GRAM_SHIFT = 1e-13  # keeps the factorisation going past a zero pivot
SUSPECT_PIVOT = 1e-10  # a squared pivot below this, in natural units, suggests dependence
NULL_TOLERANCE = 1e-11  # the limit on |A(d)| / |d| in natural units: rounding, even for large n
PROJECTIONS = 2  # the second restores the digits that the Gram matrix loses


def find_dependent(model: Model) -> tuple[Array, Array]:
    """Returns 1 for each variable to pin, and a direction d with A(d) = 0 and c.d <= 0.

    The direction is 0, or rounding noise, unless the costs are inconsistent with the dependence.
    """
    backend, sizes = model.backend, model.scales.variable
    curvature = DiagonalCurvature(model.cones, model.scales.reciprocal)
    gram = model.constraints.schur_matrix(curvature, 1.0)
    _, pivots = gram.factor(None, GRAM_SHIFT / (sizes * sizes))
    suspects = backend.indicator(pivots * sizes < SUSPECT_PIVOT**0.5)

    def confirm() -> tuple[Array, Array]:
        solve = cholesky_solver(model, gram, suspects)

        def image(direction: Array) -> Array:
            return model.adjoint(curvature.response(model.apply(direction)))

        def null_direction(direction: Array) -> Array:
            for _ in range(PROJECTIONS):
                direction = direction - solve(image(direction))
            return direction

        # Pivots square the condition number, so test a generic combination on the data itself.
        weights = backend.upload(2 + np.sin(np.arange(suspects.shape[1], dtype=float))[None])
        probe = null_direction(suspects * sizes * weights)
        moved = model.relative_norm(model.apply(probe))
        dependent = moved <= NULL_TOLERANCE * model.norm(probe / sizes)
        unexplained = suspects * (model.c - image(solve(model.c)))
        descent = null_direction(-unexplained * sizes * sizes)
        return suspects * backend.indicator(dependent), descent

    none = backend.constant(0, sizes.shape[1])
    return backend.when(backend.largest(suspects) > 0, confirm, (none, none))


def generic(backend: Backend, arrays: Sequence[Array]) -> list[Array]:
    """Returns fixed pseudo-random arrays shaped like these, which the whole batch shares."""
    types = tuple((tuple(array.shape[1:]), backend.is_complex(array)) for array in arrays)

    def make() -> list[Array]:
        rng, found = np.random.default_rng(0), []
        for shape, is_complex in types:
            real, imaginary = rng.standard_normal((2, 1, *shape))
            numbers = real + 1j * imaginary if is_complex else real
            found.append(backend.upload(numbers + numbers.mT.conj() if len(shape) > 1 else numbers))
        return found

    return list(backend.cached(("generic", types), make))


def with_unused_pinned(backend: Backend, data: Data) -> Model:
    """Pins the variables that appear in no constraint. The Schur shift handles other dependence."""
    model = data.bind(backend)
    if data.independent:
        return model
    image = model.adjoint(Stacks(generic(backend, model.A0)))
    return replace(model, pinned=backend.indicator(image == 0))
