"""Computes the gradient for each array of an LMI problem from the solution and its adjoint."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import add_up
from gpusdp._problem.form import Form
from gpusdp._problem.validation import SLAB


class Factors(NamedTuple):
    """The solution (x, Z, y) and its adjoint (u, D, v), whose products are the gradients.

    `_methods/adjoint.py` defines u and D, the gradients for c and A0. v is the gradient for f.
    """

    x: Array
    Z: tuple[Array, ...]
    y: Array
    u: Array
    D: tuple[Array, ...]
    v: Array
    objective: Array  # the objective's weight


Terms = tuple[tuple[Array, Array], ...]  # pairs whose outer products are added up


def _outer(backend: Backend, terms: Terms, is_shared: bool, target: Array) -> Array:
    """Returns the sum of the terms' outer products, also summed over the batch if `is_shared`."""
    if not is_shared:
        return backend.outer_sums(terms, target)
    pairs = [(backend.asarray(a, backend.is_complex(b)), backend.flat(b)) for a, b in terms]
    shape = terms[0][0].shape[1], *terms[0][1].shape[1:]
    return backend.xp.reshape(add_up(left.mT @ right for left, right in pairs), shape)


def _on_pattern(backend: Backend, terms: Terms, pattern: Any, target: Array) -> Array:
    """Returns the terms' outer products, summed over the batch, at a sparse array's entries."""
    xp, size, sums = backend.xp, terms[0][0].shape[0], []
    places = np.ravel_multi_index(pattern.coords[1:], pattern.shape[1:])
    variable, place = backend.upload(pattern.coords[0].astype(np.int64)), backend.upload(places)
    width = math.ceil(SLAB / max(1, pattern.nnz))
    for first in range(0, size, width):
        some = slice(first, min(first + width, size))
        for left, right in terms:
            entries = xp.take(backend.flat(right[some, ...]), place, axis=1)
            sums.append(xp.sum(xp.take(left[some, :], variable, axis=1) * entries, axis=0))
    return add_up(sums)


def products(backend: Backend, chunk: Form, factors: Factors) -> Iterator[Callable[..., Array]]:
    """Yields a function for each of the chunk's arrays that computes the array's gradient.

    The gradient for a shared array is summed over the chunk. Each function takes None, or a host
    array that it may write the gradient into and return.
    """
    xp, (x, Z, y, u, D, v, objective) = backend.xp, factors

    def plain(gradient: Array, array: Array, target: Array) -> Array:
        return gradient if array.ndim == gradient.ndim else xp.sum(gradient, axis=0)

    def outer(terms: Terms, array: Array, is_shared: bool) -> Callable[..., Array]:
        if sp.issparse(array):
            return partial(_on_pattern, backend, terms, array)
        return partial(_outer, backend, terms, is_shared)

    yield partial(plain, u + objective * x, chunk.c)
    for block, dual, of_constant in zip(chunk.blocks, Z, D, strict=True):
        yield partial(plain, of_constant, block.constant)
        yield outer(((x, of_constant), (-u, dual)), block.coefficients.array, block.is_shared)
    if chunk.E is not None:
        yield outer(((-v, x), (-y, u)), chunk.E, chunk.E.ndim == 2)
        yield partial(plain, v, chunk.f)
