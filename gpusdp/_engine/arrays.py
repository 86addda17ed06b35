"""Arrays of any library: where they live, and how they get to the host and back."""

import sys
from typing import Any

import array_api_compat
import numpy as np

from .trees import Array

_DLPACK_CUDA = (2, 13)  # device memory and managed memory
_REFUSALS = (TypeError, ValueError, RuntimeError, BufferError, AttributeError)


def is_cupy(array: Array) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def is_foreign(value: Any) -> bool:
    """Whether this is an array of a library other than NumPy."""
    is_array = hasattr(value, "__dlpack__") or hasattr(value, "__array_namespace__")
    return is_array and not isinstance(value, np.ndarray | np.generic)


def namespace_of(array: Array) -> Any:
    if isinstance(array, np.ndarray):
        return np
    return sys.modules["cupy"] if is_cupy(array) else array_api_compat.array_namespace(array)


def adopt(value: Any) -> Array:
    """The caller's data as a NumPy or CuPy array where either can reach it, without a copy."""
    if not is_foreign(value):
        return value if isinstance(value, np.memmap) else np.asarray(value)
    if is_cupy(value):
        return value
    value = value.detach() if hasattr(value, "detach") else value
    if hasattr(value, "__dlpack_device__") and value.__dlpack_device__()[0] in _DLPACK_CUDA:
        from .launchers.cuda_probe import require_cupy

        return require_cupy().from_dlpack(value)
    try:
        return np.asarray(value)
    except _REFUSALS:
        return value


def to_host(array: Array) -> np.ndarray:
    if is_cupy(array):
        return array.get()
    try:
        return np.asarray(array)
    except _REFUSALS:
        xp = namespace_of(array)
        return np.asarray(xp.asarray(array, device=xp.__array_namespace_info__().default_device()))


def convert_like(array: Array, like: Array) -> Array:
    """`array` in the library and on the device of `like`."""
    if type(array) is type(like):
        return array
    xp = namespace_of(like)
    if is_cupy(like):
        with like.device:
            return xp.asarray(to_host(array))
    if is_cupy(array) and like.__dlpack_device__()[0] in _DLPACK_CUDA:
        return xp.from_dlpack(array)
    return xp.asarray(to_host(array), device=array_api_compat.device(like))


def pick_members(array: Array, chosen: int | slice | np.ndarray) -> Array:
    """Indexes the first axis of an array of any library, on the device where it lives."""
    if isinstance(array, np.ndarray) or not isinstance(chosen, np.ndarray):
        return array[chosen, ...]
    xp = namespace_of(array)
    if is_cupy(array):
        with array.device:
            return xp.take(array, xp.asarray(chosen), axis=0)
    return xp.take(array, xp.asarray(chosen, device=array_api_compat.device(array)), axis=0)
