"""Builds a `Form` from the caller's arguments, or raises an error that names the faulty array."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import densified, is_foreign, is_jax_tracer
from gpusdp._backend.sparse.coordinates import canonical
from gpusdp._backend.trees import Array

from .cone_types import NONNEGATIVE, SEMIDEFINITE, ConeType, Diagonal, Marker
from .form import ArrayNames, Block, Form
from .validation import array_label, as_numbers, check_numbers

# The caller's arrays that lose information on conversion, keyed by their index in `Form.arrays`:
# arrays of another library, which may carry gradients, and sparse arrays with stored zeros.
Originals = dict[int, Any]


class _Checker:
    """Checks arrays one by one, and that they agree on the batch size."""

    def __init__(self) -> None:
        self.batch: int | None = None
        self._batch_source, self.like = "", None
        self.originals: dict[int, Any] = {}  # keyed by the `id` of the converted array

    def convert(self, label: str, value: Any, real: bool = False, dense: bool = True) -> Array:
        if type(value) is np.ndarray:
            return as_numbers(label, value, real)
        # A JAX tracer has no values yet. Check its shape here, and its values when the solve runs.
        stand_in = (
            np.broadcast_to(np.zeros((), value.dtype), value.shape)
            if is_jax_tracer(value)
            else value
        )
        array = as_numbers(label, stand_in, real)
        if is_foreign(value) and not sp.issparse(value):
            self.like, self.originals[id(array)] = value if self.like is None else self.like, value
        return densified(array, label) if dense else array

    def sorted_entries(self, sparse: Any) -> Any:
        """Returns the `canonical` copy, and remembers the original if that has more entries."""
        found = canonical(sparse)
        if found.nnz < sparse.nnz:
            self.originals[id(found)] = sparse
        return found

    def check(
        self,
        array: Array,
        name: str,
        block: int | None,
        shape: tuple[int, ...],
        hermitian: bool = False,
        bounds: bool = False,
    ) -> bool:
        """Checks an array's shape, batch size and values. Returns the flag of `check_numbers`."""
        label = array_label(name, block)
        batched = array.ndim == len(shape) + 1 and not sp.issparse(array)
        if tuple(array.shape[batched:]) != shape:
            wanted = ", ".join(map(str, shape))
            raise ValueError(
                f"{label} has shape {tuple(array.shape)}, but must have ([B,] {wanted})"
            )
        if batched and self.batch is None:
            self.batch, self._batch_source = int(array.shape[0]), label
        if batched and array.shape[0] != self.batch:
            raise ValueError(
                f"{label} has batch size {array.shape[0]}, but {self._batch_source} has "
                f"{self.batch}; an array that the batch shares has no batch axis"
            )
        return check_numbers(array, name, block, batched, hermitian, bounds)


def _stack_sparse(label: str, matrices: Any) -> Any:
    """Stacks a list of matrices, some of them sparse, into a three-dimensional sparse array."""
    parts = [sp.coo_array(as_numbers(label, matrix)) for matrix in matrices]
    for index, part in enumerate(parts):
        if part.shape != parts[0].shape:
            raise ValueError(
                f"{label}: matrix {index} has shape {part.shape}, not {parts[0].shape}"
            )
    first = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
    others = map(np.concatenate, zip(*(part.coords for part in parts), strict=True))
    values = np.concatenate([part.data for part in parts])
    return sp.coo_array((values, (first, *others)), shape=(len(parts), *parts[0].shape))


def _marked_cone(label: str, markers: list[Marker], rows: int) -> ConeType:
    """Returns the cone that the markers of a block ask for."""
    cone, *others = {marker._cone(label, rows) for marker in markers}
    if others:
        raise ValueError(f"{label} and its A are marked differently; one mark is enough")
    if rows % cone.length:
        raise ValueError(
            f"{label} has {rows} rows, which do not make {cone.name} cones of length {cone.length}"
        )
    return cone


def _block(checker: _Checker, name: str, j: int, constant: Any, coefficients: Any, n: int) -> Block:
    """Validates block j. Its markers give its cone, or else the shapes of its arrays do."""
    markers = [a for a in (constant, coefficients) if isinstance(a, Marker)]
    constant, coefficients = (
        a.values if isinstance(a, Marker) else a for a in (constant, coefficients)
    )
    label, label_of_A = array_label(name, j), array_label("A", j)
    if isinstance(coefficients, list | tuple) and any(map(sp.issparse, coefficients)):
        coefficients = _stack_sparse(label_of_A, coefficients)
    constant = checker.convert(label, constant)
    coefficients = checker.convert(label_of_A, coefficients, dense=False)
    if not 1 <= constant.ndim <= 3 or not constant.shape[-1]:
        raise ValueError(
            f"{label} has shape {tuple(constant.shape)}, but must have "
            "([B,] m, m), or ([B,] m) for a vector block, with m at least 1"
        )
    m = int(constant.shape[-1])
    if n == 0 and coefficients.shape == (0,):
        coefficients = np.zeros((0, m) if markers else (0, *constant.shape[-2:]))
    if sp.issparse(coefficients):
        if coefficients.shape == (n, m * m) and constant.shape[-2:] == (m, m) and not markers:
            coefficients = coefficients.reshape((n, m, m))
        coefficients = checker.sorted_entries(coefficients)
    shapes = tuple(constant.shape), tuple(coefficients.shape)
    batch_of_diagonals = len(shapes[0]) == 2 and shapes[1] == (shapes[0][0], n, m) != (n, m, m)
    is_vector = bool(markers) or constant.ndim == 1 or coefficients.ndim == 2 or batch_of_diagonals
    shape = (m,) if is_vector else (m, m)
    is_diagonal = is_vector and all(isinstance(marker, Diagonal) for marker in markers)
    exact = checker.check(constant, name, j, shape, not is_vector, bounds=is_diagonal)
    exact &= checker.check(coefficients, "A", j, (n, *shape), not is_vector)
    cone: ConeType = NONNEGATIVE if is_vector else SEMIDEFINITE
    cone = _marked_cone(label, markers, m) if markers else cone
    block = Block.of(constant, coefficients, cone, exact)
    if is_vector and block.is_complex:
        raise TypeError(f"block {j} is {cone.name}, so {name}[{j}] and A[{j}] must be real")
    return block


def build_form(
    standard: bool, c: Any, constants: Any, coefficients: Any, E: Any, f: Any
) -> tuple[Form, Originals]:
    """Validates the caller's arrays, and returns their form and their `Originals`."""
    checker, names = _Checker(), ArrayNames.of(standard)
    c = checker.convert(names.c, c, real=True)
    if c.ndim not in (1, 2):
        raise ValueError(f"{names.c} has shape {tuple(c.shape)}, but must have ([B,] n)")
    n = int(c.shape[-1])
    checker.check(c, names.c, None, (n,))
    if not isinstance(constants, list | tuple):
        constants = [constants]
        one_block = isinstance(coefficients, list | tuple) and len(coefficients) == 1
        if not (one_block and (n != 1 or _axes(coefficients[0]) > min(2, _axes(constants[0])))):
            coefficients = [coefficients]
    elif not isinstance(coefficients, list | tuple):
        coefficients = [coefficients]
    if len(constants) != len(coefficients):
        raise ValueError(
            f"{names.constant} has {len(constants)} blocks, but A has {len(coefficients)}; "
            "a list holds one entry per block"
        )
    pairs = enumerate(zip(constants, coefficients, strict=True))
    blocks = tuple(_block(checker, names.constant, j, a0, a, n) for j, (a0, a) in pairs)
    if (E is None) != (f is None):
        raise ValueError(f"{names.E} and {names.f} must be given together")
    if E is not None:
        is_sparse = sp.issparse(E) and E.ndim == 2 and all(E.shape)
        E = checker.convert(names.E, E, real=True, dense=not is_sparse)
        E, f = checker.sorted_entries(E) if is_sparse else E, checker.convert(names.f, f, real=True)
        if f.ndim not in (1, 2):
            raise ValueError(f"{names.f} has shape {tuple(f.shape)}, but must have ([B,] p)")
        p = int(f.shape[-1])
        checker.check(f, names.f, None, (p,))
        checker.check(E, names.E, None, (n, p) if standard else (p, n))
    form = Form(c, blocks, E, f, checker.batch, standard, checker.like)
    if not (known := checker.originals):
        return form, {}
    return form, {k: known[id(a)] for k, (a, _) in enumerate(form.arrays()) if id(a) in known}


def _axes(value: Any) -> int:
    """Counts the axes of an array or of a nested list, without converting it."""
    value = value.values if isinstance(value, Marker) else value
    if isinstance(value, list | tuple):
        return 1 + (_axes(value[0]) if value else 0)
    return int(getattr(value, "ndim", 0))
