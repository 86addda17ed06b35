"""A cheap estimate of a step length on large blocks, from matrix-vector products alone."""

from functools import cache

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array

STEPS = 32
STEPS_BETWEEN_TESTS = 8
ACCURACY = 5e-3


def lanczos_negativity(backend: Backend, lower: Array, stack: Array) -> Array:
    """Returns -(the lowest Ritz value of lower @ stack @ lower') plus its error bound, or 0.

    This is only an estimate, so whoever takes the step must still factor the new point.
    """
    xp, order = backend.xp, stack.shape[-1]
    start = backend.cached(("lanczos", order), lambda: backend.upload(_start(order)))
    size = max(lower.shape[0], stack.shape[0])
    basis = xp.broadcast_to(xp.astype(start, stack.dtype), (size, stack.shape[1], 1, order))
    upper, images = backend.adjoint(lower), []
    for step in range(1, STEPS + 1):
        image = backend.multiply(basis[..., -1:, :], lower)
        image = backend.multiply(backend.multiply(image, stack), upper)
        images.append(image)
        if step == STEPS or step % STEPS_BETWEEN_TESTS == 0:
            estimate, error = _ritz_bound(backend, basis, xp.concat(images, axis=-2))
            # A step is at most 1, so a negativity well below 1 need not be accurate.
            if step == STEPS or not bool(xp.any(error > ACCURACY * xp.maximum(estimate, 1.0))):
                break
        image = image + start * (1e-14 * _length(backend, image) + 1e-100)  # survives a breakdown
        transposed = backend.adjoint(basis)
        for _ in range(2):
            image = image - (image @ transposed) @ basis
        basis = xp.concat([basis, image / (_length(backend, image) + 1e-290)], axis=-2)
    return xp.maximum(backend.largest(estimate + error), 0.0)


@cache
def _start(order: int) -> np.ndarray:
    vector = np.random.default_rng(order).standard_normal((1, 1, 1, order))
    return vector / np.linalg.norm(vector)


def _length(backend: Backend, rows: Array) -> Array:
    return backend.xp.sqrt(backend.block_dot(rows, rows))[..., None, None]


def _ritz_bound(backend: Backend, basis: Array, images: Array) -> tuple[Array, Array]:
    """Returns minus the lowest Ritz value of each block, and the norm of its residual."""
    xp = backend.xp
    values, vectors = backend.eigenvectors(backend.hermitian(images @ backend.adjoint(basis)))
    lowest = xp.min(values, axis=-1, keepdims=True)
    chosen = xp.astype(values == lowest, vectors.dtype)[..., None, :]
    weights = chosen @ backend.adjoint(vectors)
    residual = weights @ images - (weights @ basis) * lowest[..., None]
    return -lowest[..., 0], _length(backend, residual)[..., 0, 0]
