"""Checks the values of one array, with errors that name the faulty entry."""

import math
import operator
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, SupportsIndex

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import adopt, device_context, is_on_gpu, kind_of, namespace_of, to_host
from gpusdp._backend.kernels import builds
from gpusdp._backend.trees import Array

# The asymmetry that rounding can explain, relative to a matrix's largest entry. The key is the size
# of a real number in bytes.
ROUNDING = {2: 1e-2, 4: 1e-5, 8: 1e-10}
SLAB = 1 << 21  # the most numbers to process at once, which bounds temporary memory
THREADED_NUMBERS = 1 << 19  # a smaller array is checked faster than a thread can start
_DOUBLES = np.dtype(float), np.dtype(complex)


def usable_cores() -> int:
    return os.process_cpu_count() or 1


def as_numbers(name: str, value: Any, real: bool = False) -> Array:
    """Converts a value to a numeric array, or raises. A SciPy sparse array stays sparse."""
    if type(value) is np.ndarray and value.dtype.kind == "f":  # a fast path for the usual case
        return value
    try:
        if sp.issparse(value):
            array = value if type(value) is sp.coo_array else sp.coo_array(value)
        else:
            array = adopt(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if kind_of(array) not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}")
    if real and kind_of(array) == "c":
        raise TypeError(f"{name} must be real, not complex")
    return array


def array_label(name: str, block: int | None) -> str:
    """Returns the name by which error messages call an array."""
    return name if block is None else f"{name}[{block}] (block {block})"


def _place(name: str, block: int | None, index: tuple[int, ...], batched: bool) -> str:
    where = array_label(name, block)
    if batched:
        where, index = f"{where}, batch index {index[0]}", index[1:]
    return f"{where}, entry {list(map(int, index))}"


def check_numbers(
    array: Array, name: str, block: int | None, batched: bool, hermitian: bool, bounds: bool = False
) -> bool:
    """Raises unless the array is finite and, if `hermitian` is set, Hermitian to rounding.

    Returns False if the array is Hermitian only to rounding. `bounds` also allows entries of +inf.
    """
    if type(array) is np.ndarray and 0 < array.size <= THREADED_NUMBERS:
        if _is_exact(array, hermitian, bounds):
            return True
    elif sp.issparse(array):
        return _check_sparse(array, name, block, hermitian)
    if not (numbers := math.prod(array.shape)):
        return True
    has_rows = array.ndim > 2 * hermitian
    rows = array.shape[0] if has_rows else 1
    cores = usable_cores() if isinstance(array, np.ndarray) and numbers > THREADED_NUMBERS else 1
    slab_numbers = min(SLAB, max(THREADED_NUMBERS // 2, math.ceil(numbers / cores)))
    width = math.ceil(slab_numbers * rows / numbers)

    def check(first: int) -> bool:
        slab = array[first : min(first + width, rows), ...] if has_rows else array
        with device_context(slab):
            if _is_exact(slab, hermitian, bounds):
                return True
            if is_on_gpu(slab) and hermitian and _is_nearly_hermitian(slab):
                return False
        if fault := _first_fault(to_host(slab), hermitian, bounds):
            (row, *rest), cause = fault
            raise ValueError(f"{_place(name, block, (row + first, *rest), batched)}: {cause}")
        return False

    starts = range(0, rows, width)
    if len(starts) == 1 or cores == 1:
        return all([check(first) for first in starts])  # noqa: C419  (every slab must be checked)
    with ThreadPoolExecutor(cores) as pool:
        return all(list(pool.map(check, starts)))


def _is_exact(array: Array, hermitian: bool, bounds: bool) -> bool:
    """Tests quickly that the values are valid and, if `hermitian` is set, exactly Hermitian."""
    is_complex = kind_of(array) == "c"
    if hermitian and isinstance(array, np.ndarray) and array.dtype in _DOUBLES and builds():
        matrices = np.ascontiguousarray(array)
        return bool(builds()[0].module.exactly_hermitian(array.shape[-1], is_complex, (matrices,)))
    xp = namespace_of(array)
    if bounds and kind_of(array) == "f":
        return bool(xp.all(array > -math.inf))
    if kind_of(array) in "fc" and not bool(xp.all(xp.isfinite(array))):
        return False
    return not hermitian or bool(xp.all(array == (xp.conj(array.mT) if is_complex else array.mT)))


def _is_nearly_hermitian(array: Array) -> bool:
    """Tests that the matrices are finite and Hermitian to rounding, without leaving the device."""
    xp = namespace_of(array)
    wide = xp.astype(array, xp.complex128 if kind_of(array) == "c" else xp.float64)
    limit = xp.max(xp.abs(wide), axis=(-2, -1), keepdims=True) * _allowance(array.dtype)
    return bool(xp.all(xp.isfinite(wide) & (xp.abs(wide - xp.conj(wide.mT)) <= limit)))


def _allowance(dtype: np.dtype) -> float:
    return ROUNDING.get(np.finfo(dtype).dtype.itemsize, ROUNDING[8]) if dtype.kind in "fc" else 0


def _asymmetry(value: Any, mirrored: Any) -> str:
    kind = "Hermitian" if np.iscomplexobj(value) else "symmetric"
    return f"the matrix is not {kind}: it has {value} here and {mirrored} across the diagonal"


def _not_finite(value: Any, bounds: bool = False) -> str:
    if bounds and value == -math.inf:
        return "-inf is not finite, and is a bound that nothing meets; +inf is no bound"
    if value == math.inf:
        return "inf is not finite; only the constant of a diagonal block may be inf, for no bound"
    return f"{value} is not finite (NaN or infinity)"


def _first_fault(
    array: np.ndarray, hermitian: bool, bounds: bool
) -> tuple[tuple[int, ...], str] | None:
    """Returns the index and the description of the first invalid entry, or None."""
    bad = ~np.isfinite(array)
    if bounds and array.dtype.kind == "f":
        bad &= array != math.inf
    if bad.any():
        index = tuple(np.argwhere(bad)[0].tolist())
        return index, _not_finite(array[index], bounds)
    wide = array.astype(np.result_type(array, float), copy=False)
    limit = _allowance(array.dtype) * np.abs(wide).max(axis=(-2, -1), keepdims=True)
    bad = np.abs(wide - wide.mT.conj()) > limit
    if bad.any():
        index = tuple(np.argwhere(bad)[0].tolist())
        return index, _asymmetry(array[index], array.mT[index])
    return None


def _check_sparse(array: Any, name: str, block: int | None, hermitian: bool) -> bool:
    for entry in np.flatnonzero(~np.isfinite(array.data))[:1]:
        place = _place(name, block, tuple(axis[entry] for axis in array.coords), False)
        raise ValueError(f"{place}: {_not_finite(array.data[entry])}")
    if not hermitian or not array.nnz:
        return True
    # The entries are sorted and distinct, so a search finds each one's mirror image.
    matrix, row, column = (axis.astype(np.int64) for axis in array.coords)
    order, values = array.shape[-1], array.data.astype(np.result_type(array.data, float))
    keys, wanted = ((matrix * order + i) * order + j for i, j in ((row, column), (column, row)))
    found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    mirrored = np.where(keys[found] == wanted, values[found], 0)
    if (values == mirrored.conj()).all():
        return True
    difference, sizes = np.abs(values - mirrored.conj()), np.zeros(array.shape[0])
    np.maximum.at(sizes, matrix, np.abs(values))
    for entry in np.flatnonzero(difference > _allowance(array.dtype) * sizes[matrix])[:1]:
        place = _place(name, block, (matrix[entry], row[entry], column[entry]), False)
        raise ValueError(f"{place}: {_asymmetry(values[entry], mirrored[entry])}")
    return False


BatchIndex = SupportsIndex | slice | Sequence[int] | np.ndarray


def batch_index(chosen: BatchIndex, size: int) -> int | slice | np.ndarray:
    """Returns a caller's index into a batch as an integer, a slice, or an array of positions."""
    if isinstance(chosen, slice):
        return chosen
    if not isinstance(chosen, Sequence) and not getattr(chosen, "ndim", 0):
        return operator.index(chosen)
    index = to_host(chosen)
    is_mask = index.dtype == bool
    if index.ndim != 1 or (index.size and index.dtype.kind not in "biu"):
        raise TypeError("a batch takes an integer, a slice, or a vector of integers or Booleans")
    if is_mask and len(index) != size:
        raise IndexError(f"the mask has length {len(index)}, but the batch has size {size}")
    return np.arange(size)[index if is_mask else index.astype(np.int64)]
