"""Turns CVXPY's changes of variables into sparse matrices, which apply to a batch at once."""

from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import is_jax_tracer, namespace_of
from gpusdp._backend.interface import Backend
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.portable.sparse import SegmentSums


def dense(value: Any) -> np.ndarray:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def matrix_of(function: Callable[[np.ndarray], Any], length: int) -> tuple[Any, tuple[int, ...]]:
    """Returns the matrix of a linear function of a real vector, and the shape of its output.

    Three calls usually suffice. If not, the function is called once for each input entry.
    """
    random: np.ndarray = np.random.default_rng(0).standard_normal(length)
    ones, numbered, check = (
        dense(function(v)) for v in (np.ones(length), np.arange(1.0, length + 1), random)
    )

    def selection(part: Callable[[np.ndarray], np.ndarray]) -> Any:
        """Guesses the matrix, assuming that each output is a multiple of one input, as usual."""
        weights = part(ones).ravel()
        rows = np.flatnonzero(weights)
        source = np.rint(part(numbered).ravel()[rows] / weights[rows]).astype(int) - 1
        places = rows, np.clip(source, 0, length - 1)
        return sp.csr_array((weights[rows], places), shape=(check.size, length))

    guess = selection(np.real)
    guess = guess + 1j * selection(np.imag) if np.iscomplexobj(check) else guess
    if np.allclose(guess @ random, check.ravel(), rtol=1e-12, atol=0):
        return guess, check.shape
    images = [dense(function(np.eye(1, length, k)[0])).ravel() for k in range(length)]
    return sp.csr_array(np.array(images).T), check.shape


def _backend_of(array: Any) -> Backend:
    device = None if is_jax_tracer(array) else array_api_compat.device(array)
    return PortableBackend(namespace_of(array), "the caller's library", device)


def moved_to(array: Any, like: Any) -> Any:
    """Moves a NumPy array to the library and device of `like`. Other arrays pass through."""
    is_moved = isinstance(array, np.ndarray | np.generic | bool) and not isinstance(
        like, np.ndarray
    )
    return _backend_of(like).upload(np.array(array)) if is_moved else array


def times(matrix: Any, rows: Any) -> Any:
    """Multiplies each vector along the last axis by a sparse matrix, differentiably."""
    if isinstance(rows, np.ndarray):
        return (matrix @ rows.T).T
    backend, entries = _backend_of(rows), sp.coo_array(matrix)
    row, column = (axis.astype(np.int64) for axis in entries.coords)
    terms = backend.xp.take(rows, backend.upload(column), axis=-1) * backend.upload(entries.data)
    return SegmentSums(backend, row, matrix.shape[0])(terms)
