"""Reads and writes SeDuMi's .mat files: min c.x subject to A x = b, with x in the cones K."""

import io
import math
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from gpusdp._backend.arrays import host_sparse, to_host
from gpusdp._backend.sparse.coordinates import coo
from gpusdp._problem.cone_types import (
    NONNEGATIVE,
    SEMIDEFINITE,
    Diagonal,
    SecondOrderCone,
    unknown_cone,
)
from gpusdp._problem.form import Block, Form
from gpusdp._problem.problems import StandardProblem

from .files import FormatError, check_declared_sizes
from .mat_files import read_variables
from .sdpa_write import arrow_matrices

CONES, COMPLEX_LISTS = "flqrs", ("scomplex", "ycomplex")


def _matrix(variables: dict[str, Any], *names: str) -> Any:
    """Returns the first of these variables that exists, as a sparse matrix of native doubles."""
    name = next((name for name in names if name in variables), None)
    if name is None:
        raise FormatError(
            f"it has no variable {' or '.join(names)}; a SeDuMi file holds A, b, c and K"
        )
    value = variables[name]
    if isinstance(value, dict) or value.dtype.kind not in "biufc" or value.ndim != 2:
        raise FormatError(f"{name} must be a matrix of numbers")
    field = complex if value.dtype.kind == "c" else float
    if not sp.issparse(value):
        return _finite(name, sp.coo_array(value.astype(field)))
    try:
        value = value.tocsc()
        matrix = sp.csc_array((value.data.astype(field), value.indices, value.indptr), value.shape)
        matrix.check_format()
    except ValueError as error:
        raise FormatError(f"the sparse matrix {name} is damaged ({error})") from None
    return _finite(name, matrix.tocoo())


def _finite(name: str, matrix: Any) -> Any:
    for entry in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
        row, column = (axis[entry] + 1 for axis in matrix.coords)
        raise FormatError(f"{name}({row}, {column}) is {matrix.data[entry]}, which is not finite")
    return matrix


def _cones(variables: dict[str, Any]) -> dict[str, list[int]]:
    """Validates the structure K, and returns the nonzero numbers in each of its fields."""
    K = variables.get("K")
    if not isinstance(K, dict):
        raise FormatError("it has no structure K; a SeDuMi file holds A, b, c and K")
    cones: dict[str, list[int]] = {name: [] for name in (*CONES, *COMPLEX_LISTS)}
    for name, value in K.items():
        sizes = np.ravel(value.data if sp.issparse(value) else value)
        if not sizes.size:
            continue
        if (
            sizes.dtype.kind not in "biuf"
            or not ((sizes >= 0) & (sizes < 2**31) & (sizes == np.floor(sizes))).all()
        ):
            raise FormatError(f"K.{name} must hold whole numbers from 0 to 2^31")
        if name not in cones and sizes.any():
            raise FormatError(
                f"K.{name} is not supported; the supported fields are "
                + ", ".join((*CONES, *COMPLEX_LISTS))
            )
        cones[name] = [int(size) for size in sizes if size]
    if 1 in cones["r"]:
        raise FormatError("a rotated cone in K.r needs at least 2 variables")
    return cones


def _listed(cones: dict[str, list[int]], name: str, count: int, what: str) -> np.ndarray:
    """Returns the distinct indices in a field of K, counted from 0."""
    if max(cones[name], default=0) > count:
        raise FormatError(f"K.{name} lists {max(cones[name])}, but there are {count} {what}")
    return np.unique(np.array(cones[name], int)) - 1


def _vector(matrix: Any, length: int) -> Any:
    """Reshapes b or c to one row. A scalar is broadcast, and an empty matrix means zeros."""
    if math.prod(matrix.shape) > 1:
        return matrix.reshape((1, length), order="F")
    return sp.coo_array(np.full((1, length), matrix.sum()))


def _oriented_arrays(variables: dict[str, Any], length: int) -> tuple[Any, Any, Any]:
    """Returns A with one row per constraint, and b and c as rows. `length` is the size of x."""
    A, b, c = (_matrix(variables, *names) for names in (("A", "At"), ("b",), ("c", "C")))
    b_size, c_size = math.prod(b.shape), math.prod(c.shape)
    # Either name may hold either orientation. Only for a square matrix does the name decide.
    is_transposed = A.shape[0] == length and (A.shape[1] != length or "A" not in variables)
    rows = A.T.conj() if is_transposed else A
    n = rows.shape[0]
    if rows.shape[1] != length or b_size not in (0, 1, n) or c_size not in (0, 1, length):
        raise FormatError(
            f"K describes {length} variables and b has {b_size} entries, "
            f"but A is {A.shape[0]} by {A.shape[1]} and c is {c.shape[0]} by {c.shape[1]}"
        )
    check_declared_sizes(n, [])
    return rows, _vector(b, n), _vector(c, length)


def _with_imaginary_rows(A: Any, b: np.ndarray, rows: np.ndarray) -> tuple[Any, np.ndarray]:
    """Appends a row for the imaginary part of each constraint in `rows`.

    Only the real part of A x = b is imposed, and Im(A x) = Re(-i A x).
    """
    if np.delete(b.imag, rows).any():
        raise FormatError("b has an imaginary part in a row that K.ycomplex does not list")
    if not len(rows):
        return A, b.real
    return sp.vstack([A, sp.csr_array(A)[rows] * -1j]), np.append(b.real, b.imag[rows])


def _unrotated(part: Any, firsts: np.ndarray) -> Any:
    """Converts the rotated cones that start at the columns `firsts` to second-order cones.

    Substituting x0 = z0 + z1 and x1 = (z0 - z1) / 2 gives 2 x0 x1 = z0^2 - z1^2.
    """
    diagonal, above = np.ones(part.shape[1]), np.zeros(part.shape[1] - 1)
    diagonal[firsts + 1], above[firsts] = -0.5, 1
    return sp.coo_array(part @ sp.diags_array([above / 2, diagonal, above], offsets=[-1, 0, 1]))


def _arrow_blocks(parts: list[Any], plain: list[int], rotated: list[int]) -> list[Block]:
    """Builds an arrow block for each second-order cone, from the cones' columns of c and A.

    There may be thousands of cones, so all are converted together.
    """
    lengths = [*plain, *rotated]
    if rotated:
        parts = [_unrotated(part, np.cumsum([0, *lengths])[len(plain) : -1]) for part in parts]
    costs, stacks = (arrow_matrices(part, lengths) for part in parts)
    return [Block.of(_only_matrix(c), a, SEMIDEFINITE) for c, a in zip(costs, stacks, strict=True)]


def _hermitian(part: Any, order: int) -> Any:
    """Returns the Hermitian parts of the matrices that the rows hold in column-major order."""
    (matrix, place), half = part.coords, part.data / 2
    row, column = place % order, place // order
    coords = np.tile(matrix, 2), np.append(row, column), np.append(column, row)
    return coo(np.append(half, half.conj()), coords, (part.shape[0], order, order))


def _only_matrix(stack: Any) -> np.ndarray:
    """Returns the only member of a sparse stack as a dense array."""
    dense = np.zeros(stack.shape[1:], stack.dtype)
    np.add.at(dense, stack.coords[1:], stack.data)
    return dense


def parse(content: bytes) -> StandardProblem:
    variables = read_variables(content, ("A", "At", "b", "c", "C", "K"))
    cones = _cones(variables)
    free, linear, arrows = sum(cones["f"]), sum(cones["l"]), [*cones["q"], *cones["r"]]
    check_declared_sizes(0, [-free, -linear, *arrows, *cones["s"]])
    length = free + linear + sum(arrows) + sum(order * order for order in cones["s"])
    A, b, c = _oriented_arrays(variables, length)
    if not any(cones[name] for name in COMPLEX_LISTS) and any(m.data.imag.any() for m in (A, c)):
        raise FormatError("the data is complex, but neither K.scomplex nor K.ycomplex says where")
    complex_rows = _listed(cones, "ycomplex", A.shape[0], "constraints")
    A, b = _with_imaginary_rows(A, b.toarray()[0], complex_rows)
    complex_blocks = set(_listed(cones, "scomplex", len(cones["s"]), "semidefinite blocks"))
    check_declared_sizes(len(b), [-free, -linear, *arrows, *cones["s"]])
    # The objective is Re(c' x), and so a row of A holds the conjugate of its matrix.
    sources, taken = [sp.csc_array(c), sp.csc_array(A.conj())], 0
    columns = [np.repeat(np.arange(length), np.diff(source.indptr)) for source in sources]

    def take(count: int, is_complex: bool = False) -> list[Any]:
        """Returns the next columns of c and A. Real variables use only the real parts."""
        nonlocal taken
        taken += count
        parts = []
        for source, column in zip(sources, columns, strict=True):
            own = slice(source.indptr[taken - count], source.indptr[taken])
            values = source.data[own] if is_complex else source.data[own].real
            coords = source.indices[own], column[own] - (taken - count)
            parts.append(coo(values, coords, (source.shape[0], count)))
        return parts

    g, F = take(free)
    blocks = [take(linear)] if linear else []
    of_cones = _arrow_blocks(take(sum(arrows)), cones["q"], cones["r"]) if arrows else []
    for j, order in enumerate(cones["s"]):
        blocks.append([_hermitian(part, order) for part in take(order**2, j in complex_blocks)])
    C = [
        _only_matrix(cost) if cost.ndim == 3 else Diagonal(_only_matrix(cost)) for cost, _ in blocks
    ]
    extra = (F, _only_matrix(g)) if free else ()
    form = StandardProblem(C, [a for _, a in blocks], b, *extra)._form
    # The arrow blocks are valid by construction, so they skip validation. They follow K.l's block.
    first = int(linear > 0)
    return StandardProblem._from_form(
        form._replace(blocks=(*form.blocks[:first], *of_cones, *form.blocks[first:]))
    )


def save(file: IO[bytes], form: Form) -> None:
    """Writes the blocks in SeDuMi's order: free, linear (merged), second-order, semidefinite."""
    for block in form.blocks:
        if block.cone.couples_entries and type(block.cone) is not SecondOrderCone:
            raise unknown_cone(block.cone, "the SeDuMi writer")
    blocks = sorted(form.blocks, key=lambda block: (block.ndim, block.cone.couples_entries))
    # A row of A holds a matrix's conjugate in column-major order. For a Hermitian matrix, that is
    # the matrix itself in row-major order.
    costs = [to_host(block.constant).T.ravel() * 1.0 for block in blocks]
    columns = [b.coefficients.to_sparse().reshape((form.n, b.order**b.ndim)) for b in blocks]
    free = 0 if form.f is None else form.f.shape[-1]
    costs.insert(0, -1.0 * to_host(form.f) if free else np.zeros(0))
    columns.insert(0, host_sparse(form.E).T if free else sp.coo_array((form.n, 0)))
    K = {
        "f": float(free),
        "l": float(sum(block.order for block in blocks if block.cone == NONNEGATIVE)),
        "s": np.array([block.order for block in blocks if not block.is_vector], float),
    }
    cones = [block for block in blocks if block.cone.couples_entries]
    if lengths := [b.cone.length for b in cones for _ in range(b.order // b.cone.length)]:
        K["q"] = np.array(lengths, float)
    is_complex = [block.is_complex for block in blocks if not block.is_vector]
    if any(is_complex):
        K["scomplex"] = np.flatnonzero(is_complex) + 1.0
    b, c = to_host(form.c).astype(float)[:, None], np.concatenate(costs)[:, None]
    buffer = io.BytesIO()  # SciPy seeks backwards, which a gzip stream cannot do
    scipy.io.savemat(
        buffer, {"A": sp.hstack(columns, "csc"), "b": b, "c": c, "K": K}, do_compression=True
    )
    file.write(buffer.getvalue())
