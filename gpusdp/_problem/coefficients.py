"""Dense and sparse storage of the constraint matrices A_i of one block."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import (
    device_context,
    entries_at,
    filled,
    host_sparse,
    namespace_of,
    pick_members,
    to_host,
)
from gpusdp._backend.placement import backend_for
from gpusdp._backend.sparse.coordinates import coo
from gpusdp._backend.trees import Array

from .validation import SLAB

Places = tuple[np.ndarray, ...]  # entries' coordinates: variable, row and, in a matrix, column


class Coefficients(ABC):
    """The matrices of one block, for one problem or for a batch. They are never modified."""

    __slots__ = ("array", "ndim")
    is_sparse: ClassVar[bool]

    def __init__(self, array: Array, ndim: int) -> None:
        self.array = array  # ([B,] n, m, m), or ([B,] n, m) for a vector block
        self.ndim = ndim  # the number of axes of one problem's array

    @staticmethod
    def of(array: Array, ndim: int) -> Coefficients:
        is_sparse = type(array) is not np.ndarray and sp.issparse(array)
        return (SparseCoefficients if is_sparse else DenseCoefficients)(array, ndim)

    @property
    def is_shared(self) -> bool:
        """Whether every problem of the batch has the same matrices."""
        return bool(self.array.ndim == self.ndim)

    def members(self, chosen: int | slice | np.ndarray) -> Coefficients:
        """Returns the coefficients of these problems of the batch."""
        return self if self.is_shared else type(self)(pick_members(self.array, chosen), self.ndim)

    @abstractmethod
    def nonzero_places(self) -> tuple[Places, np.ndarray]:
        """Returns the entries that are nonzero in any problem, and their indices in the storage."""

    @abstractmethod
    def values(self, indices: np.ndarray) -> Array:
        """Returns the numbers at these indices of the storage: (B, count), with B = 1 if shared."""

    @abstractmethod
    def without_rows(self, is_dropped: np.ndarray) -> Coefficients:
        """Returns a vector block's coefficients with 0 where the mask ([B,] m) is True."""

    @abstractmethod
    def hermitian_part(self) -> Coefficients: ...

    def to_sparse(self) -> Any:
        """Returns one problem's matrices as a SciPy array in double precision."""
        return host_sparse(self.array)


class DenseCoefficients(Coefficients):
    """Coefficients in an array of any library, with a batch axis unless they are shared."""

    __slots__, is_sparse = (), False

    def nonzero_places(self) -> tuple[Places, np.ndarray]:
        indices = np.flatnonzero(nonzero_anywhere(self.array, self.ndim))
        return np.unravel_index(indices, self.array.shape[-self.ndim :]), indices

    def values(self, indices: np.ndarray) -> Array:
        places = np.unravel_index(indices, self.array.shape[-self.ndim :])
        return entries_at(self.array, self.ndim, *places)

    def without_rows(self, is_dropped: np.ndarray) -> Coefficients:
        return DenseCoefficients(filled(self.array, is_dropped[..., None, :], 0.0), self.ndim)

    def hermitian_part(self) -> Coefficients:
        return DenseCoefficients(backend_for(self.array).hermitian(self.array), self.ndim)


class SparseCoefficients(Coefficients):
    """Coefficients in a SciPy `coo_array` with sorted, distinct entries, shared by the batch."""

    __slots__, is_sparse = (), True

    def nonzero_places(self) -> tuple[Places, np.ndarray]:
        return self.array.coords, np.arange(self.array.nnz)

    def values(self, indices: np.ndarray) -> Array:
        return self.array.data[None, indices]

    def without_rows(self, is_dropped: np.ndarray) -> Coefficients:
        array = self.array
        if is_dropped.ndim == 2:  # the problems differ, which only a dense array can hold
            return DenseCoefficients(array.toarray(), self.ndim).without_rows(is_dropped)
        kept = ~is_dropped[array.coords[1]]
        places = [axis[kept] for axis in array.coords]
        return SparseCoefficients(coo(array.data[kept], places, array.shape), self.ndim)

    def hermitian_part(self) -> Coefficients:
        (variable, row, column), values = self.array.coords, self.array.data
        places = np.tile(variable, 2), np.append(row, column), np.append(column, row)
        mean = sp.coo_array((np.append(values, values.conj()) / 2, places), self.array.shape)
        mean.sum_duplicates()
        return SparseCoefficients(mean, self.ndim)


def nonzero_anywhere(array: Array, ndim: int, first_only: bool = False) -> np.ndarray:
    """Returns a host mask of the entries that are nonzero in any problem of the batch.

    If `first_only` is set, only the first problem is examined.
    """
    xp = namespace_of(array)
    if array.ndim == ndim or first_only:
        return to_host(array if array.ndim == ndim else array[0, ...]) != 0
    width, found = max(1, SLAB // math.prod(array.shape[1:])), False
    for first in range(0, array.shape[0], width):
        slab = array[first : min(first + width, array.shape[0]), ...]
        with device_context(array):
            found = found | xp.any(xp.astype(slab, xp.bool), axis=0)
    return to_host(found)
