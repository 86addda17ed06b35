"""The backend operations by cuBLAS and cuSOLVER, avoiding the routines that loop over a batch."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpusdp._backend.interface import LEAST_NEGATIVITY, Backend
from gpusdp._backend.portable import sparse
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.portable.lanczos import lanczos_negativity
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array

from .krylov import lowest_ritz_values

JACOBI_ORDER = 32  # the largest order at which cuSOLVER's batched Jacobi method is fast
LIBRARY_BATCH_LIMIT = 65535
BATCHED_SOLVE_ORDER = 256  # above it, CuPy's solve loops over the batch
# If its error bound exceeds this share of it, a step's estimate is made again by Lanczos's method.
# A smaller loss of length is not worth that method's hundreds of launches.
TOLERATED_ERROR = 0.2
# cuBLAS gives a batched dot product one thread block, so longer ones are left to a reduction.
LONGEST_PRODUCT_DOT = 1 << 14
# A pass of the dense Schur build holds four arrays, so with this many passes they add up to one
# copy of the constraints, which the planner allows for.
DENSE_PASSES = 4
# The slab of the sparse Schur build, over a whole chunk. A pass then holds about 800 MB, and moves
# enough memory to keep the device busy while the host makes its launches.
SPARSE_CHUNK_SLAB = 1 << 24


def _operation(backend: Backend, name: str, *stacks: Array) -> Array:
    return getattr(backend, name)(*stacks)


class LibraryCalls(PortableBackend):
    """Calls the libraries one operation at a time. Stacks of small blocks may go to our kernels."""

    @abstractmethod
    def suits_kernels(self, count: int, order: int) -> bool:
        """Whether our kernels would factor a stack of `count` blocks sooner than the libraries."""

    @abstractmethod
    def kernels_for(self, count: int, order: int) -> Backend | None:
        """Returns a backend on our kernels that suits `count` problems of one block each.

        It is None if the kernels are off. They are compiled when they are first asked for.
        """

    def _uses_kernels(self, stack: Array) -> bool:
        sizes = math.prod(stack.shape[:-2]), stack.shape[-1]
        return self.suits_kernels(*sizes) and self.kernels_for(*sizes) is not None

    def _by_block(self, name: str, *stacks: Array) -> Array:
        """Runs the operation `name` in the kernels, treating each block as a problem."""
        xp, shape = self.xp, np.broadcast_shapes(*(stack.shape for stack in stacks))
        blocks = [xp.reshape(xp.broadcast_to(s, shape), (-1, 1, *shape[-2:])) for s in stacks]
        kernels = self.kernels_for(math.prod(shape[:-2]), shape[-1])
        assert kernels is not None
        result = kernels.call(_operation, name, *blocks)
        return xp.reshape(result, shape[:-2] + result.shape[2:])

    def cholesky(self, matrices: Array) -> Array:
        if self._uses_kernels(matrices):
            return self._by_block("cholesky", matrices)
        return super().cholesky(matrices)

    def invert_lower(self, lower: Array) -> Array:
        if self._uses_kernels(lower):
            return self._by_block("invert_lower", lower)
        if lower.shape[-1] == 1:
            return super().invert_lower(lower)
        # CuPy's solutions are in Fortran order, so the transposed system's gives C order.
        identities = self.xp.broadcast_to(self.identity(lower), lower.shape)
        return self._solve_lower(lower, identities, trans="T").mT

    def _solve_lower(self, lower: Array, right_sides: Array, trans: str = "N") -> Array:
        """Solves by cuBLAS's trsm, through which the NaN of a failed factor passes."""
        from cupyx.scipy.linalg import solve_triangular

        routine = partial(solve_triangular, lower=True, trans=trans)
        return self._in_pieces(lambda *pair: (routine(*pair),), lower, right_sides)[0]

    def relative_negativity(self, lower: Array, stack: Array, least: Array = None) -> Array:
        if not self._uses_kernels(stack):
            return self._library_negativity(lower, stack, least)
        found = self.largest(self._by_block("relative_negativity", lower, stack))
        return found if least is None else self.xp.maximum(found, least)

    def larger_negativity(self, first: Any, second: Any, least: Array = None) -> Array:
        if self._uses_kernels(first[1]):
            return super().larger_negativity(first, second, least)
        lower, stack = map(self.join, zip(first, second, strict=True))  # one search serves both
        return self._library_negativity(lower, stack, least)

    def _library_negativity(self, lower: Array, stack: Array, least: Array) -> Array:
        xp, least = self.xp, LEAST_NEGATIVITY if least is None else least
        if stack.shape[-1] <= JACOBI_ORDER:
            return xp.maximum(self.largest(-self.eigenvalues(self.congruence(lower, stack))), least)
        lowest, error = lowest_ritz_values(self, lower, stack, self._solve_lower)
        estimate = xp.maximum(self.largest(error - lowest), least)
        return self.when(
            ~(self.largest(error) < TOLERATED_ERROR * estimate),
            lambda: xp.maximum(lanczos_negativity(self, lower, stack), least),
            estimate,
        )

    def dot(self, a: Array, b: Array) -> Array:
        """Multiplies and adds in one launch, if CuPy needs no copies or tables of pointers."""
        is_plain = a.shape == b.shape and a.dtype == b.dtype and a.dtype.kind in "fc"
        if not (is_plain and 0 < math.prod(a.shape[1:]) <= LONGEST_PRODUCT_DOT):
            return super().dot(a, b)
        return self.real(self.conj(self.flat(a))[:, None, :] @ self.flat(b)[:, :, None])[:, :, 0]

    def blocks_per_pass(self, dense: Array) -> int:
        return max(super().blocks_per_pass(dense), math.ceil(dense.shape[2] / DENSE_PASSES))

    def sparse_schur(self, pattern: Pattern, values: Array, p: Array, q: Array) -> Array:
        """Takes slabs as large as a stack or the Schur matrix, since a solve holds many such."""
        size = max(array.shape[0] for array in (values, p, q))
        share = SPARSE_CHUNK_SLAB >> (size - 1).bit_length()  # few values, as each needs a plan
        slab = max(sparse.SLAB, share, math.prod(p.shape[1:]), pattern.n**2)
        return sparse.schur(self, pattern, values, p, q, slab)

    def library(self, name: str, matrices: Array, **keywords: Any) -> Any:
        routine = partial(getattr(self.xp.linalg, name), **keywords)
        if name in ("eigh", "svd"):
            return self._in_pieces(routine, matrices)
        return self._in_pieces(lambda piece: (routine(piece),), matrices)[0]

    def _in_pieces(
        self, routine: Callable[..., tuple[Array, ...]], *stacks: Array
    ) -> tuple[Array, ...]:
        """Calls a routine on stacks of equally many matrices, within the libraries' limit."""
        xp, leading = self.xp, stacks[0].shape[:-2]
        count, flat = math.prod(leading), [xp.reshape(s, (-1, *s.shape[-2:])) for s in stacks]
        if count == 1:  # a stack of one would get the routine for many small matrices
            pieces = [routine(*(stack[0] for stack in flat))]
        else:
            pieces = [
                routine(*(stack[first : first + LIBRARY_BATCH_LIMIT] for stack in flat))
                for first in range(0, count, LIBRARY_BATCH_LIMIT)
            ]

        def joined(*parts: Array) -> Array:
            whole = parts[0] if len(parts) == 1 else xp.concat(parts, axis=0)
            return xp.reshape(whole, leading + whole.shape[count > 1 :])

        return tuple(map(joined, *pieces, strict=True))

    def solve(self, matrices: Array, right_sides: Array) -> Array:
        size = max(matrices.shape[0], right_sides.shape[0])
        matrices, right_sides = self.spread(matrices, size), self.spread(right_sides, size)
        safe, mark = self._guarded(matrices, self._finite(matrices))
        if safe.shape[-1] <= BATCHED_SOLVE_ORDER or math.prod(safe.shape[:-2]) == 1:
            [solution] = self._in_pieces(
                lambda *pair: (self.xp.linalg.solve(*pair),), safe, right_sides
            )
        else:  # the inverse is batched at any order, but loses more digits
            inverse = self.library("inv", safe)
            solution = inverse @ right_sides
            solution = solution + inverse @ (right_sides - safe @ solution)
        residual = right_sides - safe @ solution  # CuPy does not report a singular matrix
        is_solved = self.block_dot(residual, residual) <= self.block_dot(right_sides, right_sides)
        return solution * self.xp.where(is_solved[..., None, None], mark, math.nan)
