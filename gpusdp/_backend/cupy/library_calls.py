"""The backend operations by cuBLAS and cuSOLVER, avoiding the routines that loop over a batch."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.trees import Array

JACOBI_ORDER = 32  # the largest order at which cuSOLVER's batched Jacobi method is fast
LIBRARY_BATCH_LIMIT = 65535


def _operation(backend: Backend, name: str, *stacks: Array) -> Array:
    return getattr(backend, name)(*stacks)


class LibraryCalls(PortableBackend):
    """Calls the libraries one operation at a time. Stacks of small blocks may go to our kernels."""

    lanczos_order = JACOBI_ORDER + 1

    @abstractmethod
    def suits_kernels(self, count: int, order: int) -> bool:
        """Whether our kernels would factor a stack of `count` blocks sooner than the libraries."""

    @abstractmethod
    def kernels_for(self, count: int, order: int) -> Backend | None:
        """Returns a backend on our kernels that suits `count` problems of one block each.

        It is None if the kernels are off. They are compiled when they are first asked for.
        """

    def _for_lanes(self, stack: Array) -> bool:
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
        if self._for_lanes(matrices):
            return self._by_block("cholesky", matrices)
        return super().cholesky(matrices)

    def invert_lower(self, lower: Array) -> Array:
        if self._for_lanes(lower):
            return self._by_block("invert_lower", lower)
        return super().invert_lower(lower)

    def relative_negativity(self, lower: Array, stack: Array, least: Array = None) -> Array:
        if not self._for_lanes(stack):
            return super().relative_negativity(lower, stack, least)
        found = self.largest(self._by_block("relative_negativity", lower, stack))
        return found if least is None else self.xp.maximum(found, least)

    def library(self, name: str, matrices: Array, **keywords: Any) -> Any:
        xp, stack = self.xp, matrices.shape[:-2]
        routine = partial(getattr(xp.linalg, name), **keywords)
        flat = xp.reshape(matrices, (-1, *matrices.shape[-2:]))
        if flat.shape[0] == 1:  # a stack of one would get the routine for many small matrices
            pieces = [routine(flat[0])]
        else:
            starts = range(0, flat.shape[0], LIBRARY_BATCH_LIMIT)
            pieces = [routine(flat[first : first + LIBRARY_BATCH_LIMIT]) for first in starts]

        def joined(*parts: Array) -> Array:
            whole = parts[0] if len(parts) == 1 else xp.concat(parts, axis=0)
            return xp.reshape(whole, stack + whole.shape[flat.shape[0] > 1 :])

        return tuple(map(joined, *pieces)) if name in ("eigh", "svd") else joined(*pieces)

    def solve(self, matrices: Array, right_sides: Array) -> Array:
        """Inverts and refines once, because CuPy's solve loops over the batch above order 256."""
        safe, mark = self._guarded(matrices, self._finite(matrices))
        inverse = self.library("inv", safe)
        solution = inverse @ right_sides
        solution = solution + inverse @ (right_sides - safe @ solution)
        defect = safe @ inverse - self.identity(safe)
        inverted = self.block_dot(defect, defect) < 0.99
        return solution * self.xp.where(inverted[..., None, None], mark, math.nan)
