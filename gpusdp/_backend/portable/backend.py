"""The backend operations in plain array-API code: the reference for the tuned backends."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from gpusdp._backend.interface import LEAST_NEGATIVITY, Backend, OuterProduct
from gpusdp._backend.precision import DOUBLE, Precision
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array

from . import sparse
from .control import Control
from .lanczos import lanczos_negativity

# Above this order, it is faster to invert a triangle recursively, by matrix products.
DIRECT_INVERSE_ORDER = 48
# The entries of scaled constraints that one pass of the dense Schur build holds, per problem.
SCHUR_SLAB = 1 << 23
LANCZOS_ORDER = 128  # below this, a full eigensolve costs less than Lanczos's Python overhead


class PortableBackend(Control):
    """Runs on any array-API namespace. The other backends replace only some of its operations."""

    is_on_gpu, factors_sparsely = False, False
    precision = DOUBLE
    precisions: tuple[Precision, ...] = (DOUBLE,)

    def with_precision(self, precision: Precision, size: int) -> Backend | None:
        return self if precision == self.precision else None

    def self_tested(self) -> Backend:
        return self

    # Small conveniences

    def is_complex(self, array: Array) -> bool:
        return bool(array.dtype == self.xp.complex128)

    def real(self, array: Array) -> Array:
        return self.xp.real(array) if self.is_complex(array) else array

    def conj(self, array: Array) -> Array:
        return self.xp.conj(array) if self.is_complex(array) else array

    def squared(self, array: Array) -> Array:
        return self.real(self.conj(array) * array)

    def modulus(self, array: Array) -> Array:
        return self.xp.sqrt(self.squared(array)) if self.is_complex(array) else self.xp.abs(array)

    def positive(self, array: Array, otherwise: Array | float = 1.0) -> Array:
        return self.xp.where(array > 0, array, otherwise)

    def over(self, entries: Array, bounds: Array) -> Array:
        return entries / self.positive(bounds, 1e-150)

    def flat(self, array: Array) -> Array:
        return self.xp.reshape(array, (array.shape[0], math.prod(array.shape[1:])))

    def constant(self, value: float, width: int = 1) -> Array:
        return self.cached((value, width), lambda: self.upload(np.full((1, width), float(value))))

    def indicator(self, mask: Array) -> Array:
        return self.xp.where(mask, self.constant(1), 0.0)

    def identity(self, like: Array) -> Array:
        order, dtype = like.shape[-1], complex if self.is_complex(like) else float
        shape = (1,) * (like.ndim - 2) + (order, order)
        return self.cached(
            (shape, dtype), lambda: self.upload(np.eye(order, dtype=dtype).reshape(shape))
        )

    def diagonal(self, matrices: Array) -> Array:
        order = matrices.shape[-1]
        rows = self.xp.reshape(matrices, (*matrices.shape[:-2], order * order))
        return self.real(rows[..., :: order + 1])

    def total(self, array: Array) -> Array:
        return self.xp.sum(self.flat(array), axis=-1, keepdims=True)

    def largest(self, array: Array) -> Array:
        return self.xp.max(self.flat(array), axis=-1, keepdims=True)

    def least_modulus(self, array: Array) -> Array:
        return -self.largest(-self.positive(self.modulus(array), float("inf")))

    def largest_modulus(self, array: Array) -> Array:
        if self.is_complex(array):  # one square root, instead of one per entry
            return self.xp.sqrt(self.largest(self.squared(array)))
        return self.largest(self.xp.abs(array))

    def accumulated(self, total: Array, term: Array) -> Array:
        return term + total

    def dot(self, a: Array, b: Array) -> Array:
        return self.total(self.real(self.conj(a) * b))

    def block_dot(self, a: Array, b: Array) -> Array:
        return self.xp.sum(self.real(self.conj(a) * b), axis=(-2, -1))

    # Products

    def adjoint(self, matrices: Array) -> Array:
        return self.conj(matrices.mT)

    def hermitian(self, matrices: Array) -> Array:
        return (matrices + self.adjoint(matrices)) * 0.5

    def multiply(self, a: Array, b: Array) -> Array:
        return a * b if a.shape[-1] == 1 else a @ b

    def product(self, *factors: Array) -> Array:
        """Multiplies from the right, since a kernel skips zeros in its left factor."""
        return reduce(lambda right, left: self.multiply(left, right), reversed(factors))

    def matvec(self, matrix: Array, vector: Array) -> Array:
        return self.multiply(matrix, vector[:, :, None])[:, :, 0]

    def pairings(self, left: Array, right: Array) -> Array:
        return self.real(self.multiply(self._rows(left), self.adjoint(self._rows(right))))

    def sandwich(self, left: Array, matrices: Array, right: Array) -> Array:
        return self.hermitian(self.product(left, matrices, right))

    def rescaled_square(self, matrices: Array, rows: Array) -> Array:
        rescaled = matrices * (rows[..., :, None] * rows[..., None, :])
        return self.dot(rescaled, rescaled)

    def balanced_rows(self, energy: Array, imbalance: float, rounds: int) -> Array:
        """Starts from the diagonal, then runs Ruiz's iteration.

        Each round lowers the rows that sum to more than `imbalance` per column.
        """
        xp, order = self.xp, energy.shape[-1]

        def weighted_sums(r: Array) -> Array:
            return self.multiply(energy, r[..., None])[..., 0]

        diagonal = self.diagonal(energy)
        r = xp.where(diagonal > 0, 1 / xp.sqrt(diagonal), 0.0)
        r = self.positive(r, 1 / self.positive(weighted_sums(r)))
        for _ in range(rounds):
            r = r / xp.sqrt(xp.maximum(r * weighted_sums(r) * (1 / (imbalance * order)), 1.0))
        mean = xp.sum(r * weighted_sums(r), axis=-1, keepdims=True) * (1 / order)
        return r / xp.sqrt(self.positive(mean))

    def congruence(self, lower: Array, matrices: Array) -> Array:
        return self.hermitian(self.multiply(self.multiply(lower, matrices), self.adjoint(lower)))

    def lower_gram(self, lower: Array) -> Array:
        return self.hermitian(self.multiply(self.adjoint(lower), lower))

    def outer_sums(self, terms: Sequence[OuterProduct], target: np.ndarray | None) -> Array:
        lefts = self.xp.stack([self.asarray(a, self.is_complex(b)) for a, b in terms], axis=2)
        rights = self.xp.stack([self.flat(b) for _, b in terms], axis=1)
        return self.xp.reshape(lefts @ rights, (*lefts.shape[:2], *terms[0][1].shape[1:]))

    # Factors

    def library(self, name: str, matrices: Array, **keywords: Any) -> Any:
        return getattr(self.xp.linalg, name)(matrices, **keywords)

    def cholesky(self, matrices: Array) -> Array:
        xp = self.xp
        try:
            if matrices.shape[-1] == 1:
                lower = self._cholesky_by_columns(matrices)
            else:
                lower = self.library("cholesky", matrices)
        except Exception as error:
            # Each library has its own LinAlgError. Other errors, such as a device fault, propagate.
            if not type(error).__name__.endswith("LinAlgError"):
                raise
            if math.prod(matrices.shape[:-2]) == 1:
                return matrices * math.nan
            lower = self._cholesky_by_columns(matrices)
        # CuPy reports no failure and may leave finite numbers, so check the factor.
        wanted = self.diagonal(matrices)
        found = xp.sum(self.squared(lower), axis=-1)
        sound = (self.diagonal(lower) > 0) & (xp.abs(found - wanted) < 1e-9 * wanted)
        return xp.where(xp.all(sound, axis=-1)[..., None, None], lower, math.nan)

    def _cholesky_by_columns(self, matrices: Array) -> Array:
        """Factors a stack in which some matrices fail, where the library would raise for all."""
        xp, rest, columns = self.xp, matrices, []
        for j in range(matrices.shape[-1]):
            pivot = self.real(rest[..., :1, :1])
            column = rest[..., :1] / xp.sqrt(xp.where(pivot > 0, pivot, math.nan))
            columns.append(xp.concat([xp.zeros_like(matrices[..., :j, :1]), column], axis=-2))
            if rest.shape[-1] > 1:
                below = column[..., 1:, :]
                rest = rest[..., 1:, 1:] - below * self.adjoint(below)
        return xp.concat(columns, axis=-1)

    def _guarded(self, matrices: Array, usable: Array) -> tuple[Array, Array]:
        """Replaces unusable matrices by I. Also returns a factor, 1 or NaN, to mark the results."""
        usable = usable[..., None, None]
        mark = self.xp.where(usable, self.constant(1), math.nan)
        return self.xp.where(usable, matrices, self.identity(matrices)), mark

    def _finite(self, matrices: Array) -> Array:
        return self.xp.all(self.xp.isfinite(matrices), axis=(-2, -1))

    def invert_lower(self, lower: Array) -> Array:
        xp, order = self.xp, lower.shape[-1]
        if order == 1:
            return 1 / lower
        if order <= DIRECT_INVERSE_ORDER:
            safe, mark = self._guarded(lower, xp.all(self.diagonal(lower) > 0, axis=-1))
            # On an upper triangle, elimination never pivots, and so keeps the zeros exact.
            return self.library("inv", safe.mT).mT * mark
        half = order // 2
        top = self.invert_lower(lower[..., :half, :half])
        bottom = self.invert_lower(lower[..., half:, half:])
        corner = -(bottom @ (lower[..., half:, :half] @ top))
        upper_rows = xp.concat([top, xp.zeros_like(corner.mT)], axis=-1)
        return xp.concat([upper_rows, xp.concat([corner, bottom], axis=-1)], axis=-2)

    def factor(self, matrix: Array, extra_diagonal: Array) -> tuple[Array, Array]:
        lower = self.cholesky(matrix + self.identity(matrix) * extra_diagonal[:, :, None])
        return self.invert_lower(lower), self.diagonal(lower)

    def solve_factored(self, factor: Array, vector: Array) -> Array:
        return ((factor @ vector[:, :, None]).mT @ factor)[:, 0, :]

    def solve(self, matrices: Array, right_sides: Array) -> Array:
        xp = self.xp
        size = max(matrices.shape[0], right_sides.shape[0])
        matrices, right_sides = self.spread(matrices, size), self.spread(right_sides, size)
        safe, mark = self._guarded(matrices, self._finite(matrices))
        safe, singular = self._guarded(safe, xp.isfinite(xp.linalg.slogdet(safe)[1]))
        return xp.linalg.solve(safe, right_sides) * (mark * singular)

    # Spectra

    def eigenvalues(self, matrices: Array) -> Array:
        if matrices.shape[-1] == 1:
            return self.real(matrices[..., 0])
        safe, mark = self._guarded(matrices, self._finite(matrices))
        return self.library("eigvalsh", safe) * mark[..., 0]

    def eigenvectors(self, matrices: Array) -> tuple[Array, Array]:
        safe, mark = self._guarded(matrices, self._finite(matrices))
        values, vectors = self.library("eigh", safe)
        return values * mark[..., 0], vectors

    def negativity(self, stack: Array) -> Array:
        return self.xp.maximum(self.largest(-self.eigenvalues(stack)), 0.0)

    def relative_negativity(self, lower: Array, stack: Array, least: Array = None) -> Array:
        least = LEAST_NEGATIVITY if least is None else least
        if stack.shape[-1] >= LANCZOS_ORDER:
            return self.xp.maximum(lanczos_negativity(self, lower, stack), least)
        return self.xp.maximum(self.negativity(self.congruence(lower, stack)), least)

    def larger_negativity(self, first: Any, second: Any, least: Array = None) -> Array:
        for lower, stack in (first, second):
            least = self.relative_negativity(lower, stack, least)
        return least

    def relative_radius(self, lower: Array, stack: Array, centre: float) -> Array:
        """Uses the mean and variance of the squared distances (Wolkowicz and Styan, 1980)."""
        xp, order, identity = self.xp, stack.shape[-1], self.identity(stack)
        shifted = self.congruence(lower, stack) - identity * centre
        squares = self.multiply(shifted, shifted)
        mean = xp.sum(self.diagonal(squares), axis=-1) * (1 / order)
        deviations = squares - identity * mean[..., None, None]
        spread = xp.sqrt(self.block_dot(deviations, deviations) * ((order - 1) / order))
        return xp.sqrt(self.largest(mean + spread))

    # Dense constraints, given as parts of shape (B, n, k, m, m)

    def merge_dense(self, parts: Sequence[Array]) -> tuple[Array, ...]:
        return (self.join(parts, axis=2),)

    def bind_dense(self, parts: Sequence[Array]) -> Any:
        return self.join(parts, axis=2)

    def dense_matrices(self, dense: Any) -> Array:
        return dense

    def dense_squared(self, dense: Any) -> Any:
        return self.squared(dense)

    def dense_largest(self, dense: Any) -> Array:
        return self.largest(dense)

    def dense_mapped(self, dense: Any, function: Callable[[Array], Array]) -> Any:
        return function(dense)

    def _rows(self, array: Array) -> Array:
        return self.xp.reshape(array, (*array.shape[:2], math.prod(array.shape[2:])))

    def dense_combine(self, dense: Any, x: Array) -> Array:
        flat = self.multiply(self.xp.astype(x, dense.dtype)[:, None, :], self._rows(dense))
        return self.xp.reshape(flat, (flat.shape[0], *dense.shape[2:]))

    def dense_inner(self, dense: Any, stack: Array) -> Array:
        column = self.conj(self.flat(stack))[:, :, None]
        return self.real(self.multiply(self._rows(dense), column))[:, :, 0]

    def blocks_per_pass(self, dense: Array) -> int:
        """Returns how many blocks `dense_schur` scales at once."""
        _, n, _, order, _ = dense.shape
        return max(1, SCHUR_SLAB // (n * order * order))

    def dense_schur(self, dense: Any, left: Array, right: Array | None) -> Array:
        right = self.adjoint(left) if right is None else right
        blocks, width, schur = dense.shape[2], self.blocks_per_pass(dense), None
        for first in range(0, blocks, width):
            some = slice(first, min(blocks, first + width))
            half = self.multiply(left[:, None, some, ...], dense[:, :, some, ...])
            rows = self._rows(self.multiply(half, right[:, None, some, ...]))
            share = self.real(self.multiply(rows, self.adjoint(rows)))
            schur = share if schur is None else schur + share
        return schur

    # Sparse constraints: a pattern, and its values of shape (B, entries)

    def sparse_combine(self, pattern: Pattern, values: Array, x: Array) -> Array:
        return sparse.combine(self, pattern, values, x)

    def sparse_inner(self, pattern: Pattern, values: Array, stack: Array) -> Array:
        return sparse.inner(self, pattern, values, stack)

    def sparse_schur(self, pattern: Pattern, values: Array, p: Array, q: Array) -> Array:
        return sparse.schur(self, pattern, values, p, q, sparse.SLAB)

    def sparse_squared(self, pattern: Pattern, values: Array) -> Array:
        return self.squared(values) * self.upload(pattern.multiplicity)
