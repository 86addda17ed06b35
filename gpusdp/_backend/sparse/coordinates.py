"""Fast helpers for SciPy's COO arrays, for problems that have thousands of small ones."""

import copy
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp


@lru_cache(64)
def _empty(shape: tuple[int, ...]) -> Any:
    return sp.coo_array(shape)


def coo(values: np.ndarray, coords: Sequence[np.ndarray], shape: tuple[int, ...]) -> Any:
    """Builds a COO array from valid coordinates. SciPy's own checks take ten times as long."""
    array = copy.copy(_empty(shape))
    array.data, array.coords, array.has_canonical_format = values, tuple(coords), False
    return array


def canonical(array: Any, keeps_zeros: bool = False) -> Any:
    """Returns a copy with sorted, distinct and, by default, nonzero entries."""
    keys = np.ravel_multi_index(array.coords, array.shape)
    values = array.data.astype(np.result_type(array.data, np.float32))
    if len(keys) > 1 and not (keys[1:] > keys[:-1]).all():
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        starts = np.flatnonzero(np.concatenate([[True], keys[1:] > keys[:-1]]))
        keys, values = keys[starts], np.add.reduceat(values[order], starts)
    if not (keeps_zeros or values.all()):
        keys, values = keys[values != 0], values[values != 0]
    return coo(values, np.unravel_index(keys, array.shape), array.shape)


def joined_entries(arrays: Sequence[Any]) -> tuple[np.ndarray, ...]:
    """Lists the entries of stacks of matrices or diagonals: array, matrix, row, column, value."""
    owner = np.repeat(np.arange(len(arrays)), [len(array.data) for array in arrays])
    coords = (
        np.concatenate([a.coords[axis] for a in arrays], dtype=np.int64) for axis in (0, 1, -1)
    )
    return owner, *coords, np.concatenate([array.data for array in arrays])
