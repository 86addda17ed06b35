"""Estimates the lowest eigenvalue of large blocks in about fifty launches.

Lanczos's method orthogonalises after every product, at a dozen launches a step. Here a step is one
product, and the whole Krylov basis is orthogonalised at the end, by Cholesky factors of its Gram
matrix. That loses the directions that rounding has swamped, and the residual shows if it mattered.
"""

import operator
from collections.abc import Callable
from functools import reduce

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array

# Higher powers are lost to rounding. A second start vector costs no launch, and makes 32 rows,
# which is the most for which cuSOLVER's batched Jacobi method is fast.
POWERS, START_VECTORS = 16, 2
# Above this order, multiplying the congruence out could cost a card with slow doubles more time
# than the launches that it saves. Each power then takes three launches, so there are fewer.
LARGEST_FORMED_ORDER, FACTORED_POWERS = 1024, 12
# The Gram matrix is singular in double precision, so its diagonal grows by a share that exceeds
# its rounding errors, and by a floor for rows of zeros.
GRAM_SHIFT, GRAM_FLOOR = 1e-13, 1e-290
PASSES = 2  # each divides the basis's condition number by about 1 / sqrt(GRAM_SHIFT)
# A lost direction stays short, so it passes for an eigenvector of 0 with a small residual. That can
# hide the eigenvalues below this share of the highest, so no smaller error is claimed.
RESOLUTION = 1e-4

Solver = Callable[[Array, Array], Array]


def lowest_ritz_values(
    backend: Backend, lower: Array, stack: Array, solve_lower: Solver
) -> tuple[Array, Array]:
    """Returns the lowest Ritz value of each block of lower @ stack @ lower', and its likely error.

    The error of a block that is not finite, or whose powers overflow, is huge or NaN.
    """
    xp, factors, powers = backend.xp, [lower, stack, backend.adjoint(lower)], FACTORED_POWERS
    if stack.shape[-1] <= LARGEST_FORMED_ORDER:
        factors, powers = [reduce(operator.matmul, factors)], POWERS
    basis = _orthonormal(backend, _krylov_rows(backend, factors, powers), solve_lower)
    images = reduce(operator.matmul, factors, basis)
    projected = images @ backend.adjoint(basis)
    values, vectors = backend.library("eigh", xp.where(xp.isfinite(projected), projected, 0.0))
    lowest, weights = values[..., :1], backend.adjoint(vectors[..., :1])  # cuSOLVER sorts them
    residual = weights @ (images - basis * lowest[..., None])
    error = xp.sqrt(backend.real(residual @ backend.adjoint(residual)))[..., 0, 0]
    return lowest[..., 0], xp.maximum(error, values[..., -1] * RESOLUTION)


def _krylov_rows(backend: Backend, factors: list[Array], powers: int) -> Array:
    """Returns V, V M, V M^2, ... for fixed random rows V, where M is the factors' product."""
    *leading, order, _ = np.broadcast_shapes(*(factor.shape for factor in factors))
    shape, is_complex = (START_VECTORS, order), any(map(backend.is_complex, factors))
    start = backend.cached(
        ("krylov", shape, is_complex),
        lambda: backend.asarray(np.random.default_rng(shape).standard_normal(shape), is_complex),
    )
    rows = [backend.xp.broadcast_to(start, (*leading, *shape))]
    for _ in range(powers - 1):
        rows.append(reduce(operator.matmul, factors, rows[-1]))
    return backend.xp.concat(rows, axis=-2)


def _orthonormal(backend: Backend, rows: Array, solve_lower: Solver) -> Array:
    identity = np.eye(rows.shape[-2])
    growth, floor = backend.cached(
        ("gram shifts", len(identity)),
        lambda: (backend.upload(1 + GRAM_SHIFT * identity), backend.upload(GRAM_FLOOR * identity)),
    )
    for _ in range(PASSES):
        gram = (rows @ backend.adjoint(rows)) * growth + floor
        rows = solve_lower(backend.library("cholesky", gram), rows)
    return rows
