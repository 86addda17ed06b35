"""Measures a large block's cone violation, with shortcuts around a full eigendecomposition.

The shortcuts are for independent parts, for few nonzeros, and for rank one plus a diagonal.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gpusdp._backend.interface import Backend
from gpusdp._backend.sparse.elimination import edges_of, minimum_degree, supernodes
from gpusdp._backend.trees import Array

# The least orders at which a block is split into parts, and at which the other shortcuts are tried.
LARGE_ORDER, HUGE_ORDER = 200, 1000
FEW_NONZEROS = 0.02  # a block with at most this share of nonzeros counts as sparse
SPARSE_WORK = 2e-4  # bisection beats eigenvalues if a factor's work is below this times order^3
NEGLIGIBLE = 1e-15  # a bound below this share of the trace is as good as a computed eigenvalue
ACCURACY = 1.001  # a bisection's bound is at most this many times the violation
ROWS_AT_ONCE = 32  # few enough to stay in the cache; also the stride for sampling the density


def _has_factor(backend: Backend, stack: Array) -> Array:
    return backend.xp.isfinite(backend.total(backend.real(backend.cholesky(stack)[:, :, -1, -1])))


def matrix_violation(backend: Backend, stack: Array) -> Array:
    """Returns the violation. Cholesky goes first, since it is unaffected by the rows' scales."""
    is_outside = ~_has_factor(backend, stack)
    return backend.when(is_outside, lambda: backend.negativity(stack), backend.constant(0))


def _dense_violation(backend: Backend, stack: Array) -> Array:
    """Returns the violation, or a tiny shift that bounds it if the matrix is merely singular.

    Rounding makes Cholesky fail on a singular matrix, and a second try is cheaper than eigenvalues.
    """
    shift = NEGLIGIBLE * backend.largest(backend.xp.abs(backend.diagonal(stack)))

    def if_singular() -> Array:
        shifted = stack + backend.identity(stack) * shift[..., None, None]
        return backend.when(
            ~_has_factor(backend, shifted), lambda: backend.negativity(stack), shift
        )

    return backend.when(~_has_factor(backend, stack), if_singular, backend.constant(0))


def large_violation(backend: Backend, stack: Array) -> Array:
    """Returns the largest violation in each problem's stack, or a tight upper bound on it."""
    xp, order = backend.xp, stack.shape[-1]
    if xp is np and order >= HUGE_ORDER:
        quick = [[_quick_violation(matrix) for matrix in own] for own in stack]
        if not np.isnan(quick).any():
            return np.max(quick, axis=1, keepdims=True)
    links = backend.download(xp.any(stack != 0, axis=(0, 1)))
    if links.all(axis=0).any():
        return backend.call(_dense_violation, stack)
    labels = connected_components(sp.csr_array(links), directed=False)[1]
    sizes, by_label, worst = np.bincount(labels)[labels], np.argsort(labels, kind="stable"), 0.0
    flat = xp.reshape(stack, (*stack.shape[:2], order * order))
    for size in np.unique(sizes).tolist():
        rows = by_label[sizes[by_label] == size].reshape(-1, size)
        places = backend.upload((rows[:, :, None] * order + rows[:, None, :]).ravel())
        pieces = xp.reshape(xp.take(flat, places, axis=2), (stack.shape[0], -1, size, size))
        worst = xp.maximum(backend.call(matrix_violation, pieces), worst)
    return worst


def _quick_violation(matrix: np.ndarray) -> float:
    """Returns a tight upper bound on the violation, or NaN if no shortcut applies."""
    if np.count_nonzero(matrix[1::ROWS_AT_ONCE]) * ROWS_AT_ONCE > FEW_NONZEROS * matrix.size:
        return _rank_one_violation(matrix)
    places = np.flatnonzero(matrix.ravel() != 0)
    values = matrix.ravel()[places]
    if len(places) > FEW_NONZEROS * matrix.size or not np.isfinite(values).all():
        return math.nan
    return _sparse_violation(sp.csr_array((values, np.divmod(places, len(matrix))), matrix.shape))


def _rank_one_violation(matrix: np.ndarray) -> float:
    """Bounds the violation by Gershgorin's discs, after one Cholesky step. NaN if not tiny."""
    diagonal = matrix.diagonal().real
    pivot, allowed, worst = diagonal.argmax(), NEGLIGIBLE * abs(diagonal).sum(), 0.0
    if not diagonal[pivot] > 0:
        return math.nan
    row = matrix[pivot] / math.sqrt(diagonal[pivot])
    for first in range(0, len(matrix), ROWS_AT_ONCE):
        some = slice(first, first + ROWS_AT_ONCE)
        rest = matrix[some] - row[some, None].conj() * row
        excess = abs(rest).sum(axis=1) - 2 * np.maximum(rest.diagonal(first).real, 0)
        if not excess.max() <= allowed:
            return math.nan
        worst = max(worst, excess.max())
    return worst


def _sparse_violation(matrix: Any) -> float:
    """Bisects on the shift that makes the matrix definite. NaN if the factor is too expensive."""
    size, (rows, columns) = matrix.shape[0], matrix.nonzero()
    edges = edges_of(rows, columns, size)
    order = np.concatenate(minimum_degree(edges, np.zeros(size, bool)))
    # A forest, such as an arrow, has no fill.
    parts = connected_components(matrix != 0, directed=False)[0]
    is_forest = (rows > columns).sum() == size - parts
    if not is_forest and supernodes(edges, order, SPARSE_WORK * size**3) is None:
        return math.nan
    matrix, identity = sp.csc_array(matrix[order][:, order]), sp.eye_array(size, format="csc")
    high = float(abs(matrix).sum(axis=0).max())
    if not high or _is_definite(matrix):
        return 0.0
    low = high * NEGLIGIBLE**2
    while high > ACCURACY * low > 0:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if _is_definite(matrix + identity * middle) else (middle, high)
    return high


def _is_definite(matrix: Any) -> bool:
    """Whether elimination without row exchanges meets only positive pivots."""
    try:
        factor = splu(matrix, "NATURAL", 0.0, relax=1, panel_size=1, options={"Equil": False})
    except RuntimeError:  # a pivot is 0
        return False
    return bool((factor.perm_r == factor.perm_c).all() and (factor.U.diagonal().real > 0).all())
