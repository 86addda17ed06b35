"""Problems too large or too few for lanes, on a CPU: BLAS and LAPACK, and the sparse kernels."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .._kernels import Build
from .lanczos import LANCZOS_ORDER, host_lanczos
from .lanes import CpuLanes, MixedBackend
from .pattern import Pattern
from .trees import Array

LARGE_ORDER = 128  # from here on, one call per matrix costs nothing beside the arithmetic
ALONE_ORDER = 24  # from here on, that holds for a matrix that is not in a stack
THREADED_SCHUR_WORK = 2_000_000  # variables times entries, from which threads pay
_COMBINE, _INNER, _SCHUR_HALF, _ADD_TRANSPOSE = range(4)  # as in cpu_module.cpp


def _as_fortran(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """The transpose of a matrix for BLAS, without a copy: an array, and whether to transpose it."""
    return (matrix.T, 0) if matrix.flags.c_contiguous else (matrix, 1)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.shape[0] == 1:
        right, flip = _as_fortran(b)
        return get_blas_funcs("gemv", (a, b))(1.0, right, a[0], trans=flip)[None]
    (left, flip_left), (right, flip_right) = _as_fortran(b), _as_fortran(a)
    gemm = get_blas_funcs("gemm", (a, b))
    return gemm(1.0, left, right, trans_a=flip_left, trans_b=flip_right).T


def _cholesky(matrix: np.ndarray, overwrite: bool = False) -> np.ndarray:
    potrf = get_lapack_funcs("potrf", (matrix,))
    upper, failure = potrf(matrix.T, overwrite_a=overwrite, clean=not overwrite)
    if failure or not np.isfinite(upper.diagonal()).all():
        upper.fill(math.nan)
    return upper.T


def _invert_lower(lower: np.ndarray) -> np.ndarray:
    return get_lapack_funcs("trtri", (lower,))(lower.T)[0].T


def _are_single(stacks: tuple[np.ndarray, ...]) -> bool:
    return all(stack.size == stack.shape[-1] * stack.shape[-2] for stack in stacks)


def _each(function: Callable[..., np.ndarray], *stacks: np.ndarray) -> np.ndarray:
    if _are_single(stacks):
        lead = max(stack.ndim for stack in stacks) - 2
        return function(*[stack.reshape(stack.shape[-2:]) for stack in stacks])[(None,) * lead]
    shape = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    spread = [np.broadcast_to(stack, shape + stack.shape[-2:]) for stack in stacks]
    results = np.stack([function(*(s[index] for s in spread)) for index in np.ndindex(shape)])
    return results.reshape(shape + results.shape[1:])


class HostBackend(MixedBackend):
    """With `threads`, large matrices go to SciPy's LAPACK, which then has the cores to itself.

    Without, several chunks run at once, and NumPy serves them because it releases the lock.
    """

    pair_cost = 1.0

    def __init__(self, build: Build, threads: int | None) -> None:
        super().__init__(np, f"numpy with LAPACK and {build.name} kernels", "cpu", CpuLanes(build))
        self.build, self.threads = build, threads

    def _for_scipy(self, *stacks: Array) -> bool:
        narrow, wide = sorted(stacks[-1].shape[-2:])
        large = narrow >= LARGE_ORDER or (wide > ALONE_ORDER and _are_single(stacks))
        return large and bool(self.threads)

    def dot(self, a: Array, b: Array) -> Array:
        return np.vecdot(self.flat(a), self.flat(b)).real[:, None]

    def block_dot(self, a: Array, b: Array) -> Array:
        return np.vecdot(a.reshape(*a.shape[:-2], -1), b.reshape(*b.shape[:-2], -1)).real

    def hermitian(self, matrices: Array) -> Array:
        total = matrices + self.adjoint(matrices)
        total *= 0.5
        return total

    def multiply(self, a: Array, b: Array) -> Array:
        if a.shape[-1] > 1 and self._for_scipy(a, b):
            return _each(_product, a, b)
        return super().multiply(a, b)

    def lower_gram(self, lower: Array) -> Array:
        if self.is_complex(lower) or not self._for_scipy(lower):
            return super().lower_gram(lower)
        half = _each(lambda a: get_lapack_funcs("lauum", (a,))(a.T)[0].T, lower)
        np.einsum("...ii->...i", half)[...] *= 0.5
        return half + half.mT

    def cholesky(self, matrices: Array) -> Array:
        if self._for_scipy(matrices):
            return _each(_cholesky, matrices)
        return super().cholesky(matrices)

    def invert_lower(self, lower: Array) -> Array:
        if self._for_scipy(lower):
            return _each(_invert_lower, lower)
        return super().invert_lower(lower)

    def relative_negativity(self, lower: Array, stack: Array) -> Array:
        if self._for_scipy(stack) and stack.shape[-1] >= LANCZOS_ORDER:
            return self.largest(_each(host_lanczos, lower, stack))
        return super().relative_negativity(lower, stack)

    def negativity(self, stack: Array) -> Array:
        if self._for_scipy(stack) and np.isfinite(self.cholesky(stack)[..., -1, -1]).all():
            return np.zeros((len(stack), 1))
        return super().negativity(stack)

    def factor(self, matrix: Array, extra_diagonal: Array) -> tuple[Array, Array]:
        if not self.threads:
            return super().factor(matrix, extra_diagonal)
        shifted = np.array(self.spread(matrix, max(len(matrix), len(extra_diagonal))), order="C")
        np.einsum("bii->bi", shifted)[...] += extra_diagonal
        lower = _each(lambda a: _cholesky(a, overwrite=True), shifted)
        return lower, self.diagonal(lower)

    def solve_factored(self, factor: Array, vector: Array) -> Array:
        if not self.threads:
            return super().solve_factored(factor, vector)
        trsv = get_blas_funcs("trsv", (factor,))

        def substitute(lower: np.ndarray, row: np.ndarray) -> np.ndarray:
            return trsv(lower.T, trsv(lower.T, row[0], trans=1))[None]

        return _each(substitute, factor, vector[:, None, :])[:, 0]

    def _sparse(
        self, operation: int, pattern: Pattern, out: Array, *inputs: Array, share: Any = (0, 1)
    ) -> Array:
        arrays = (pattern.table, out, *map(np.ascontiguousarray, inputs))
        self.build.module.sparse(operation, self.is_complex(inputs[0]), *share, arrays)
        return out

    def sparse_combine(self, pattern: Pattern, values: Array, x: Array) -> Array:
        shape = (max(len(values), len(x)), pattern.blocks, pattern.order, pattern.order)
        return self._sparse(_COMBINE, pattern, np.empty(shape, values.dtype), values, x)

    def sparse_inner(self, pattern: Pattern, values: Array, stack: Array) -> Array:
        out = np.empty((max(len(values), len(stack)), pattern.n))
        return self._sparse(_INNER, pattern, out, values, stack)

    def sparse_schur(self, pattern: Pattern, values: Array, p: Array, q: Array) -> Array:
        out = np.zeros((max(len(values), len(p), len(q)), pattern.n, pattern.n))
        large = pattern.n * np.count_nonzero(pattern.light) >= THREADED_SCHUR_WORK
        parts = (self.threads or 1) if large else 1
        for operation in (_SCHUR_HALF, _ADD_TRANSPOSE):

            def run(part: int, operation: int = operation) -> None:
                work = np.empty(pattern.schur_work, values.dtype)
                self._sparse(operation, pattern, out, values, p, q, work, share=(part, parts))

            with ThreadPoolExecutor(parts) as pool:
                list((map if parts == 1 else pool.map)(run, range(parts)))
        return out
