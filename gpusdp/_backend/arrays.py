"""Helpers for arrays of any library: finding their device, and moving them to and from it."""

import math
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse as sp

from gpusdp._backend.cupy.pool import callers_memory, working_on
from gpusdp._backend.cupy.probe import require_cupy
from gpusdp._backend.cupy.staging import download, upload

from .failure import BackendUnavailable
from .memory import require_memory
from .trees import Array

_DLPACK_CUDA = (2, 13)  # device memory and managed memory
_REFUSALS = (TypeError, ValueError, RuntimeError, BufferError, AttributeError)


def is_cupy(array: Array) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def is_on_gpu(array: Array) -> bool:
    """Whether an array lies on a GPU, in a library that a backend computes with."""
    return is_cupy(array)


def gpu_number(array: Array) -> int | None:
    """Returns the number of the GPU of an array that `is_on_gpu`, and otherwise None."""
    return int(array.device.id) if is_cupy(array) else None


def device_context(array: Array) -> AbstractContextManager[Any]:
    """Returns the context for computing on an array: CuPy works only on the current GPU."""
    return array.device if is_cupy(array) else nullcontext()


def scratch_context(gpu: int | None) -> AbstractContextManager[Any]:
    """Returns the context for work on a GPU's arrays, if any, that makes nothing for the caller."""
    return nullcontext() if gpu is None else working_on(sys.modules["cupy"], gpu)


def _gpu_of(value: Any) -> int | None:
    """Returns the number of the GPU that holds an array of any library, or None."""
    kind, number = value.__dlpack_device__() if hasattr(value, "__dlpack_device__") else (0, 0)
    return int(number) if kind in _DLPACK_CUDA else None


def is_foreign(value: Any) -> bool:
    """Whether this is an array of a library other than NumPy."""
    is_array = hasattr(value, "__dlpack__") or hasattr(value, "__array_namespace__")
    return is_array and not isinstance(value, np.ndarray | np.generic)


def namespace_of(array: Array) -> Any:
    if isinstance(array, np.ndarray):
        return np
    return sys.modules["cupy"] if is_cupy(array) else array_api_compat.array_namespace(array)


def adopt(value: Any) -> Array:
    """Returns the caller's data as a NumPy or CuPy array if possible, and avoids a copy."""
    if not is_foreign(value):
        return value if isinstance(value, np.memmap) else np.asarray(value)
    if is_cupy(value):
        return value
    value = value.detach() if hasattr(value, "detach") else value
    value = value.resolve_conj().resolve_neg() if hasattr(value, "resolve_conj") else value
    if (gpu := _gpu_of(value)) is not None:
        try:
            cupy = require_cupy()
        except BackendUnavailable:  # no backend can use this GPU, so the CPU gets a copy
            return np.asarray(value.cpu() if hasattr(value, "cpu") else value)
        with cupy.cuda.Device(gpu):
            return cupy.from_dlpack(value)
    try:
        return np.asarray(value)
    except _REFUSALS:
        return value


def transposed(matrices: Array) -> Array:
    """Transposes a stack of dense matrices, or one sparse matrix."""
    return matrices.T if sp.issparse(matrices) else matrices.mT


def densified(array: Array, what: str = "the equalities as a dense matrix") -> Array:
    """Makes a sparse array dense. `what` names it in the error if it would not fit in memory."""
    if not sp.issparse(array):
        return array
    require_memory(8.0 * math.prod(array.shape), what)
    return array.toarray()


def to_host(array: Array) -> np.ndarray:
    if is_cupy(array):
        return array.get()
    try:
        return np.asarray(array)
    except _REFUSALS:
        xp = namespace_of(array)
        return np.asarray(xp.asarray(array, device=xp.__array_namespace_info__().default_device()))


def write_rows(whole: Array, first: int, part: Array) -> None:
    """Writes `part` into `whole` from row `first` on. A host array downloads it."""
    rows = slice(first, first + part.shape[0])
    if not isinstance(whole, np.ndarray):
        whole[rows, ...] = part
    elif is_cupy(part):
        download(namespace_of(part), part, whole[rows])
    else:
        whole[rows] = to_host(part)


def with_positive_strides(host: np.ndarray) -> np.ndarray:
    """Copies an array that has a negative stride, which PyTorch does not accept."""
    return host.copy() if min(getattr(host, "strides", ()), default=0) < 0 else host


def convert_like(array: Array, like: Array) -> Array:
    """Converts `array` to the library and device of `like`."""
    if is_cupy(like):
        with like.device:
            if is_cupy(array):
                return namespace_of(like).asarray(array)
            return upload(namespace_of(like), like.device.id, to_host(array))
    if type(array) is type(like):
        return array
    xp = namespace_of(like)
    if is_cupy(array) and (gpu := _gpu_of(like)) is not None:
        with (cupy := namespace_of(array)).cuda.Device(gpu):
            return xp.from_dlpack(cupy.asarray(array))
    return xp.asarray(with_positive_strides(to_host(array)), device=array_api_compat.device(like))


def new_like(make: str, sample: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Returns an "empty" array or one of "zeros" for the caller, where the sample is."""
    xp = namespace_of(sample)
    if not is_cupy(sample):
        return getattr(xp, make)(shape, dtype=dtype, device=sample.device)
    with sample.device, callers_memory(xp):
        return getattr(xp, make)(shape, dtype=dtype)


def is_jax_tracer(value: Any) -> bool:
    """Whether this is a JAX tracer, which has a shape but no values."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def pick_members(array: Array, chosen: int | slice | np.ndarray) -> Array:
    """Indexes the first axis of an array of any library, on the device where it lives."""
    if isinstance(array, np.ndarray) or not isinstance(chosen, np.ndarray):
        return array[chosen, ...]
    xp = namespace_of(array)
    if is_cupy(array):
        with array.device:
            return xp.take(array, xp.asarray(chosen), axis=0)
    return xp.take(array, xp.asarray(chosen, device=array_api_compat.device(array)), axis=0)


def entries_at(array: Array, ndim: int, *index: np.ndarray) -> Array:
    """Returns these entries of each problem, with a batch axis of length 1 for a shared array."""
    if isinstance(array, np.ndarray):
        key: Any = (..., *index)
        return array[key] if array.ndim > ndim else array[key][None]
    xp, shape = namespace_of(array), array.shape[-ndim:]
    places = np.ravel_multi_index(np.broadcast_arrays(*index), shape)
    with device_context(array):
        found = pick_members(xp.reshape(array, (-1, math.prod(shape))).mT, places.ravel())
        return xp.reshape(found.mT, (found.shape[1], *places.shape))


def host_sparse(array: Any) -> Any:
    """Converts any of a problem's arrays to a SciPy COO array in double precision."""
    array = array if sp.issparse(array) else to_host(array)
    return sp.coo_array(array.astype(np.result_type(array.dtype, float)))


def kind_of(array: Array) -> str:
    """Returns NumPy's letter for the kind of the array's dtype."""
    if isinstance(dtype := array.dtype, np.dtype):
        return dtype.kind
    xp = namespace_of(array)
    kinds = {"c": "complex floating", "f": "real floating"}
    return next((k for k, name in kinds.items() if xp.isdtype(array.dtype, name)), "i")


def filled(array: Array, mask: np.ndarray, value: float) -> Array:
    """Returns a copy of an array of any library, with `value` where the host mask is True."""
    if isinstance(array, np.ndarray):
        return np.where(mask, value, array)
    xp = namespace_of(array)
    with device_context(array):
        array = array if kind_of(array) in "fc" else xp.astype(array, xp.float64)
        return xp.where(convert_like(mask, array), value, array)


def is_numpy_or_scipy(array: Array) -> bool:
    """Whether this is a NumPy or SciPy array, as opposed to another library's on any device."""
    return isinstance(array, np.ndarray) or not hasattr(array, "__dlpack__")
