"""Puts all of a form's arrays in double precision, on the host or on one GPU."""

from typing import Any

import scipy.sparse as sp

from gpusdp._backend.arrays import is_on_gpu, kind_of, to_host
from gpusdp._backend.interface import Backend
from gpusdp._backend.placement import backend_for
from gpusdp._backend.trees import Array

from .form import Block, Form


def in_double(array: Array) -> Any:
    array = array if sp.issparse(array) else to_host(array)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def on_host(form: Form) -> Form:
    """Returns the form on the host, in double precision and with exactly Hermitian matrices."""
    arrays = [in_double(array) for array, _ in form.arrays()]
    return _symmetrised(form.with_arrays(arrays, form.batch))._replace(like=None)


def on_one_device(form: Form) -> Form:
    """Returns the form in double precision and with exactly Hermitian matrices.

    If any batched array is on a GPU, all batched arrays move to that GPU. The rest go to the host.
    """
    batched = [array for array, ndim in form.arrays() if array.ndim > ndim]
    if not any(map(is_on_gpu, batched)):
        return on_host(form)
    with (backend := backend_for(*batched)).activated():
        arrays = [
            backend.asarray(array, kind_of(array) == "c") if array.ndim > ndim else in_double(array)
            for array, ndim in form.arrays()
        ]
        return _symmetrised(form.with_arrays(arrays, form.batch))


def backend_of(form: Form) -> Backend:
    """Returns the backend for the arrays of a form that `on_one_device` has placed."""
    return backend_for(*(array for array, _ in form.arrays()))


def _symmetrised(form: Form) -> Form:
    """Symmetrises the blocks that are Hermitian only to rounding."""
    return form._replace(blocks=tuple(b if b.exact else _hermitian_part(b) for b in form.blocks))


def _hermitian_part(block: Block) -> Block:
    constant = backend_for(block.constant).hermitian(block.constant)
    return Block(constant, block.coefficients.hermitian_part(), block.cone)
