"""A cheap estimate of a step length on large blocks, from matrix-vector products alone."""

from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, lapack

from .trees import Array

LANCZOS_ORDER = 64  # below this, all the eigenvalues cost less than Python's overhead here
STEPS = 32
STEPS_BETWEEN_TESTS = 8
ACCURACY = 5e-3


def lanczos_negativity(backend: Any, lower: Array, stack: Array) -> Array:
    """The lowest Ritz value of lower @ stack @ lower', moved down by its error bound.

    This is not a proof, so whoever takes the step must still factor the new point.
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
        if step == STEPS or (backend.reads_are_free and step % STEPS_BETWEEN_TESTS == 0):
            estimate, error = _ritz_bound(backend, basis, xp.concat(images, axis=-2))
            # A step is at most 1, so a negativity well below 1 needs no digits.
            if step == STEPS or not bool(xp.any(error > ACCURACY * xp.maximum(estimate, 1.0))):
                break
        image = image + start * (1e-14 * _length(backend, image) + 1e-100)  # survives a breakdown
        transposed = backend.adjoint(basis)
        for _ in range(2):
            image = image - (image @ transposed) @ basis
        basis = xp.concat([basis, image / (_length(backend, image) + 1e-290)], axis=-2)
    return xp.maximum(backend.largest(estimate + error), 0.0)


def host_lanczos(lower: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The same for one matrix, through BLAS, reading only the triangles. The result is 1 x 1."""
    is_complex = np.iscomplexobj(matrix)
    trmv, hemv, norm = get_blas_funcs(("trmv", "hemv" if is_complex else "symv", "nrm2"), (matrix,))
    # BLAS sees the transposes, and so works on the conjugate matrix, which has the same spectrum.
    upper, matrix = np.asfortranarray(lower.T), np.asfortranarray(matrix.T)
    basis, diagonal, coupling = np.empty((STEPS + 1, len(matrix)), matrix.dtype), np.empty(STEPS), np.empty(STEPS)
    basis[0] = _start(len(matrix)).ravel()
    for step in range(1, STEPS + 1):
        image, known = trmv(upper, hemv(1.0, matrix, trmv(upper, basis[step - 1])), trans=2), basis[:step]
        overlaps = known.conj() @ image
        image -= overlaps @ known
        image -= (known.conj() @ image) @ known
        diagonal[step - 1], coupling[step - 1] = overlaps[-1].real, norm(image)
        if not np.isfinite(coupling[step - 1]):
            return np.full((1, 1), np.nan)
        exhausted = coupling[step - 1] <= 1e-12 * abs(diagonal[step - 1])
        if exhausted or (step >= STEPS_BETWEEN_TESTS and step % 4 == 0):
            values, vectors, _ = lapack.dstev(diagonal[:step], coupling[: max(1, step - 1)])
            error = abs(vectors[-1, 0]) * coupling[step - 1]
            if exhausted or error <= ACCURACY * max(-values[0], 1.0):
                break
        basis[step] = image / coupling[step - 1]
    return np.full((1, 1), max(error - values[0], 0.0))


@cache
def _start(order: int) -> np.ndarray:
    vector = np.random.default_rng(order).standard_normal((1, 1, 1, order))
    return vector / np.linalg.norm(vector)


def _length(backend: Any, rows: Array) -> Array:
    return backend.xp.sqrt(backend.block_dot(rows, rows))[..., None, None]


def _ritz_bound(backend: Any, basis: Array, images: Array) -> tuple[Array, Array]:
    """Minus the lowest Ritz value of each block, and the norm of its residual."""
    xp = backend.xp
    values, vectors = backend.eigenvectors(backend.hermitian(images @ backend.adjoint(basis)))
    lowest = xp.min(values, axis=-1, keepdims=True)
    chosen = xp.astype(values == lowest, vectors.dtype)[..., None, :]
    weights = chosen @ backend.adjoint(vectors)
    residual = weights @ images - (weights @ basis) * lowest[..., None]
    return -lowest[..., 0], _length(backend, residual)[..., 0, 0]
