"""Validates the arrays that a caller passes with a problem, such as starts and weights."""

from typing import Any

import scipy.sparse as sp

from gpusdp._backend.arrays import device_context, kind_of, namespace_of
from gpusdp._backend.trees import Array

from .answer import Start
from .form import Form
from .result import Result
from .validation import as_numbers, check_numbers


def field_names(form: Form) -> tuple[str, str, str]:
    """Returns the `Result` field names of the form's vector, dual blocks and multipliers."""
    return form.names.vector, form.names.matrices, form.names.multipliers


def shaped(form: Form, name: str, value: Any, shape: tuple[int, ...], real: bool = True) -> Array:
    """Checks a value's shape, and returns a dense array with a batch axis (length 1 if shared)."""
    array = as_numbers(name, value, real)
    array = array.toarray() if sp.issparse(array) else array
    if tuple(array.shape) not in (shape, (form.batch, *shape)):
        batched = "" if form.batch is None else f" or {(form.batch, *shape)}"
        raise ValueError(f"{name} has shape {tuple(array.shape)}, but must have {shape}{batched}")
    return array if array.ndim > len(shape) else array[None, ...]


def shaped_blocks(form: Form, name: str, given: Any) -> tuple[Array | None, ...]:
    """Applies `shaped` to one value per block. A lone array counts as one block, as in a problem.

    A value of None stays None. The imaginary part of a value for a real block is dropped.
    """
    given = given if isinstance(given, list | tuple) else [given]
    if len(given) != len(form.blocks):
        raise ValueError(f"{name} has {len(given)} blocks, but the problem has {len(form.blocks)}")
    arrays = []
    for j, (value, block) in enumerate(zip(given, form.blocks, strict=True)):
        if value is not None:
            value = shaped(form, f"{name}[{j}]", value, block.shape, real=False)
            if kind_of(value) == "c" and not block.is_complex:
                with device_context(value):
                    value = namespace_of(value).real(value)
        arrays.append(value)
    return tuple(arrays)


def solution_of(form: Form, result: Any, name: str) -> Start:
    """Converts a result to a `Start`, whose dual is None if the result has no matrices.

    Only the shapes are checked, so the numbers may be NaN.
    """
    if not isinstance(result, Result):
        raise TypeError(f"{name} must be a Result, not {type(result).__name__}")
    vector, matrices, _ = field_names(form)
    if getattr(result, vector) is None or (result.Z if form.standard else result.X) is not None:
        kind = "a StandardProblem" if form.standard else "an LMIProblem"
        raise ValueError(f"{name} is not for {kind}, whose result has {vector} and {matrices}")
    start, blocks = shaped(form, f"{name}.{vector}", getattr(result, vector), (form.n,)), None
    if getattr(result, matrices) is not None:
        blocks = shaped_blocks(form, f"{name}.{matrices}", getattr(result, matrices))
    has_dual = blocks is not None and all(block is not None for block in blocks)
    return Start(start, dual=blocks if has_dual else None)


def per_problem(form: Form, name: str, value: Any, length: int) -> Array:
    """Checks a finite vector, shared or one per problem, and returns it with a batch axis."""
    given = as_numbers(name, value, real=True)
    array = shaped(form, name, given, (length,))
    check_numbers(given, name, None, given.ndim == 2, hermitian=False)
    return array
