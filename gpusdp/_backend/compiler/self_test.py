"""A quick self-test that compares a backend's kernels with the library routines."""

from typing import Any

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array

AGREEMENT = 1e-9
_FIELDS_AND_ORDERS = (False, 4), (False, 7), (True, 3), (True, 5)
SIZE = 11  # problems, which fill a warp of small teams and a part of another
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


def all_operations(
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


def examples(is_complex: bool, order: int) -> tuple[Any, ...]:
    """Returns random arguments for `all_operations`."""
    rng, n, blocks = np.random.default_rng(order), 3, 2
    shape = (SIZE, n + 1, blocks, order, order)
    raw = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)
    hermitian = raw + raw.mT.conj()
    definite = hermitian[:, n] @ hermitian[:, n] + np.eye(order)
    entries = np.nonzero(np.tril(rng.random(shape[1:]) < 0.3, -1)[:n])
    values = raw.reshape(SIZE, -1)[:, np.ravel_multi_index(entries, shape[1:])]
    x, pattern = rng.standard_normal((SIZE, n)), Pattern((n, blocks, order), entries)
    return definite, hermitian[:, :n], x, pattern, values


def kernel_disagreement(kernels: Backend, reference: Backend) -> str | None:
    """Returns a clause that names the first operation on which the two differ, or None."""
    for is_complex, order in _FIELDS_AND_ORDERS:
        (*dense, pattern, values), results = examples(is_complex, order), []
        for backend in (kernels, reference):
            given = *map(backend.upload, dense), pattern, backend.upload(values)
            results.append(map(backend.download, backend.call(all_operations, *given)))
        for name, found, wanted in zip(_NAMES, *results, strict=True):
            error = np.abs(found - wanted).max() / np.abs(wanted).max()
            if not error <= AGREEMENT:
                return f"their {name} differs from the library's by {error:.1e}"
    return None
