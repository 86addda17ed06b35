"""The portable operations on NumPy arrays, with as few temporaries as possible.

For a block of order 1,000 or more, fresh memory costs more than the arithmetic of one pass.
"""

import numpy as np

from gpusdp._backend.memory import zeros_in_small_pages
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array


class InPlaceNumpy(PortableBackend):
    def __init__(self) -> None:
        super().__init__(np, "numpy", "cpu")

    def dot(self, a: Array, b: Array) -> Array:
        return np.vecdot(self.flat(a), self.flat(b)).real[:, None]

    def largest_modulus(self, array: Array) -> Array:
        if self.is_complex(array):
            return super().largest_modulus(array)
        return np.maximum(self.largest(array), -self.flat(array).min(axis=1, keepdims=True))

    def least_modulus(self, array: Array) -> Array:
        return np.array([[abs(own[own != 0]).min(initial=np.inf)] for own in array])

    def accumulated(self, total: Array, term: Array) -> Array:
        if len(total) < len(term) or total.dtype != term.dtype:
            return total + term
        return np.add(total, term, out=total, where=term != 0)  # leaves empty pages untouched

    def sparse_combine(self, pattern: Pattern, values: Array, x: Array) -> Array:
        halves, order = values * x[:, pattern.variable], pattern.order
        mirrored = pattern.position + (pattern.column - pattern.row) * (order - 1)
        found = zeros_in_small_pages((len(halves), pattern.blocks * order * order), halves.dtype)
        np.add.at(found.T, pattern.position, halves.T)
        np.add.at(found.T, mirrored, halves.T.conj())
        return found.reshape(-1, pattern.blocks, order, order)
