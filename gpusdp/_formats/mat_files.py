"""Reads variables from MATLAB files: versions 5 to 7 by SciPy, and 7.3 by h5py.

A variable comes back as a NumPy array, a SciPy sparse matrix, or for a structure a dict of those.
"""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from gpusdp._backend.threads.forks import no_fork

from .files import MAX_UNPACKED_BYTES, FormatError
from .mat_structure import check_structure, is_hdf5


def read_variables(content: bytes, names: Sequence[str]) -> dict[str, Any]:
    """Reads the named variables, and omits those that the file does not have."""
    h5py = _import_h5py() if is_hdf5(content) else None
    if h5py is None:
        check_structure(content)
    try:
        with np.errstate(all="ignore"):  # non-finite values are rejected later
            return _from_hdf5(h5py, content, names) if h5py else _from_version_5(content, names)
    except FormatError, MemoryError:
        raise
    except Exception as error:  # both libraries raise many types of error for a damaged file
        raise FormatError(f"not a readable MATLAB file ({type(error).__name__}: {error})") from None


def _from_version_5(content: bytes, names: Sequence[str]) -> dict[str, Any]:
    found = scipy.io.loadmat(io.BytesIO(content), variable_names=names, spmatrix=False)

    def unpacked(value: Any) -> Any:
        if value.dtype.names is None or value.size != 1:
            return value
        return {name: value[name].item() for name in value.dtype.names}

    return {name: unpacked(found[name]) for name in names if name in found}


def _import_h5py() -> Any:
    try:
        with no_fork:
            import h5py
    except Exception as error:  # an h5py that was built for another NumPy raises ValueError
        if not isinstance(error, ModuleNotFoundError) or error.name != "h5py":
            raise ImportError(
                "MATLAB 7.3 files need h5py, which is installed but fails to import "
                f"({type(error).__name__}: {error}): pip install --upgrade h5py"
            ) from error
        raise FormatError(
            "this is a MATLAB 7.3 file, which needs h5py: pip install h5py, or save it with -v7"
        ) from None
    return h5py


def _from_hdf5(h5py: Any, content: bytes, names: Sequence[str]) -> dict[str, Any]:
    with h5py.File(io.BytesIO(content), "r") as file:
        reader = _Hdf5Reader(h5py)
        return {name: reader.variable(file, name) for name in names if name in list(file)}


class _Hdf5Reader:
    """Reads the variables of a version 7.3 file, with a limit on their total size."""

    def __init__(self, h5py: Any) -> None:
        self.h5py, self.bytes_left = h5py, MAX_UNPACKED_BYTES

    def variable(self, parent: Any, name: str, is_field: bool = False) -> Any:
        item = self._member(parent, name)
        if isinstance(item, self.h5py.Dataset):
            if item.attrs.get("MATLAB_empty"):  # an empty array's data is its dimensions
                return np.zeros((0, 0))
            numbers = np.atleast_2d(self._numbers(item)).T  # MATLAB is column-major
            is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
            return numbers.astype("U1") if is_text else numbers
        if "MATLAB_sparse" in item.attrs:  # this attribute holds the number of rows
            values, rows, starts = (
                self._numbers(self._member(item, part)).ravel()
                if part in list(item)
                else np.zeros(0)
                for part in ("data", "ir", "jc")
            )
            shape = int(item.attrs["MATLAB_sparse"]), len(starts) - 1
            return sp.csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape)
        if is_field:  # SeDuMi files need no nested structures
            return np.array([[None]])
        return {field: self.variable(item, field, is_field=True) for field in item}

    def _member(self, parent: Any, name: str) -> Any:
        """Returns a group's member. Rejects links and external data, which MATLAB never writes."""
        if isinstance(parent.get(name, getlink=True), self.h5py.HardLink):
            item = parent[name]
            if isinstance(item, self.h5py.Group) or not (item.external or item.is_virtual):
                return item
        raise FormatError(f"{name} refers to data elsewhere")

    def _numbers(self, dataset: Any) -> np.ndarray:
        self.bytes_left -= dataset.size * dataset.dtype.itemsize
        if self.bytes_left < 0:
            raise FormatError(f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes")
        numbers = np.asarray(dataset[()])
        return numbers["real"] + 1j * numbers["imag"] if numbers.dtype.names else numbers
