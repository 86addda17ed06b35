"""Eliminates E x = f, problem by problem, so that the methods never see equalities."""

from typing import NamedTuple

import numpy as np

from .._engine.portable.backend import Backend
from .._engine.trees import Array

RANK_TOLERANCE = 1e-12  # of a singular value, once the rows have length 1
INCONSISTENCY = 1e-9  # relative, from which equalities contradict each other


class Elimination(NamedTuple):
    E: Array
    row_scale: Array  # (B, p): what gives E's rows length 1
    inverse: Array  # (B, n, p): x = inverse @ f solves E x = f, if anything does
    basis: Array  # (B, n, free): the null space, with zero columns where a problem's is smaller


def eliminate(backend: Backend, E: Array) -> Elimination:
    xp, (_, p, n) = backend.xp, E.shape
    lengths = xp.sqrt(xp.sum(E * E, axis=-1))
    row_scale = 1 / xp.where(lengths > 0, lengths, 1.0)
    u, values, vh = xp.linalg.svd(E * row_scale[:, :, None], full_matrices=p < n)
    kept = values > RANK_TOLERANCE
    reciprocals = xp.where(kept, 1 / values, 0.0)
    inverse = (vh[:, : min(p, n), :].mT * reciprocals[:, None, :]) @ u.mT * row_scale[:, None, :]
    rank = backend.total(backend.indicator(kept))
    first = min(int(backend.download(rank).min()), n - 1)
    is_free = backend.upload(np.arange(first, n, dtype=float)) >= rank
    basis = vh[:, first:, :].mT * backend.indicator(is_free)[:, None, :]
    return Elimination(E, row_scale, inverse, basis)


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[:, :, None])[:, :, 0]


def solve_equalities(backend: Backend, elimination: Elimination, f: Array) -> tuple[Array, Array]:
    """A solution of E x = f; and y with E'y = 0 and f.y = 1 where there is none, 0 elsewhere."""
    E, scale, inverse, _ = elimination
    origin = _times(inverse, f)
    origin = origin + _times(inverse, f - _times(E, origin))
    left_over = f - _times(E, origin)
    left_over = (left_over - _times(E, _times(inverse, left_over))) * scale
    square, size = backend.dot(left_over, left_over), backend.dot(f * scale, f * scale)
    contradicts = square > INCONSISTENCY**2 * size
    return origin, backend.xp.where(contradicts, left_over * scale / square, 0.0)
