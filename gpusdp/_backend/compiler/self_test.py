"""A quick self-test that compares a backend's kernels with the library routines."""

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array

AGREEMENT = 1e-9
_FIELDS_AND_ORDERS = (0, 4), (0, 7), (1j, 3), (1j, 5)  # on a GPU, each takes other kernels
_NAMES = (
    "cholesky",
    "block inverse",
    "congruence",
    "solve",
    "smallest eigenvalue",
    "eigenvalues",
    "eigenvectors",
    "dense combination",
    "dense Schur build",
    "Schur solve",
    "sparse Schur build",
    "sparse inner products",
)


def _operations(
    backend: Backend, definite: Array, dense: Array, x: Array, pattern: Pattern, values: Array
) -> tuple[Array, ...]:
    constraints, lower = backend.bind_dense((dense,)), backend.cholesky(definite)
    inverse_factor, combined = backend.invert_lower(lower), backend.dense_combine(constraints, x)
    inverse = backend.lower_gram(inverse_factor)
    schur = backend.dense_schur(constraints, inverse_factor, lower)
    spectrum, (eigenvalues, vectors) = backend.eigenvalues(combined), backend.eigenvectors(combined)
    return (
        lower,
        inverse,
        backend.congruence(inverse_factor, combined),
        backend.solve(definite, combined),
        backend.negativity(combined),
        backend.total(spectrum * spectrum * spectrum),
        backend.multiply(vectors * eigenvalues[..., None, :], backend.adjoint(vectors)),
        combined,
        schur,
        backend.solve_factored(
            backend.factor(schur, x * x)[0], backend.dense_inner(constraints, inverse)
        ),
        backend.sparse_schur(pattern, values, inverse, definite),
        backend.sparse_inner(pattern, values, backend.sparse_combine(pattern, values, x)),
    )


def kernel_disagreement(kernels: Backend, reference: Backend) -> str | None:
    """Returns a clause that names the first operation on which the two differ, or None."""
    rng, (size, n, blocks) = np.random.default_rng(0), (37, 3, 2)
    for imaginary, order in _FIELDS_AND_ORDERS:
        shape = (size, n + 1, blocks, order, order)
        raw = rng.standard_normal(shape) + imaginary * rng.standard_normal(shape)
        hermitian = raw + raw.mT.conj()
        definite = hermitian[:, n] @ hermitian[:, n] + np.eye(order)
        entries = np.nonzero(np.tril(rng.random(shape[1:]) < 0.3, -1)[:n])
        pattern = Pattern((n, blocks, order), entries)
        arrays = (
            definite,
            hermitian[:, :n],
            rng.standard_normal((size, n)),
            raw.reshape(size, -1)[:, np.ravel_multi_index(entries, shape[1:])],
        )
        results = []
        for backend in (kernels, reference):
            *dense, values = map(backend.upload, arrays)
            results.append(
                map(backend.download, backend.call(_operations, *dense, pattern, values))
            )
        for name, found, wanted in zip(_NAMES, *results, strict=True):
            error = np.abs(found - wanted).max() / np.abs(wanted).max()
            if not error <= AGREEMENT:
                return f"their {name} differs from the library's by {error:.1e}"
    return None
