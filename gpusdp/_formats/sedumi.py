"""SeDuMi's .mat files: min c.x subject to A x = b, with x in the cones that K lists."""

import io
import warnings
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from .._engine.arrays import to_host
from .._problem.form import Diagonal, Form
from .._problem.problems import StandardProblem
from .files import FormatError, check_declared_sizes
from .mat_structure import check_structure
from .sdpa_write import host_sparse


def _load(content: bytes) -> dict[str, Any]:
    check_structure(content)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return scipy.io.loadmat(
                io.BytesIO(content), variable_names=("A", "At", "b", "c", "C", "K")
            )
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise FormatError(f"not a readable MATLAB file ({type(error).__name__}: {error})") from None


def _matrix(variables: dict[str, Any], *names: str) -> Any:
    """A variable as a sparse matrix of native doubles, whatever it was saved as."""
    name = next((name for name in names if name in variables), None)
    if name is None:
        raise FormatError(
            f"it has no variable {' or '.join(names)}; a SeDuMi file holds A, b, c and K"
        )
    value = variables[name]
    if value.dtype.kind not in "biuf" or value.ndim != 2:
        raise FormatError(f"{name} must be a real matrix; complex problems go in .dat-c or .npz")
    if not sp.issparse(value):
        return sp.coo_array(value.astype(float))
    try:
        value = value.tocsc()
        matrix = sp.csc_array((value.data.astype(float), value.indices, value.indptr), value.shape)
        matrix.check_format()
    except ValueError as error:
        raise FormatError(f"the sparse matrix {name} is damaged ({error})") from None
    return matrix.tocoo()


def _cones(variables: dict[str, Any]) -> dict[str, list[int]]:
    K = variables.get("K")
    if K is None or K.dtype.names is None or K.size != 1:
        raise FormatError("it has no structure K; a SeDuMi file holds A, b, c and K")
    cones: dict[str, list[int]] = {name: [] for name in "flqs"}
    for name in K.dtype.names:
        value = K[name].item()
        sizes = np.ravel(value.data if sp.issparse(value) else value)
        if not sizes.size:
            continue
        if (
            sizes.dtype.kind not in "biuf"
            or not ((sizes >= 0) & (sizes < 2**31) & (sizes == np.floor(sizes))).all()
        ):
            raise FormatError(f"K.{name} must hold whole numbers from 0 to 2^31")
        if name not in cones and sizes.any():
            raise FormatError(f"K.{name} is not supported; the supported cones are f, l, q and s")
        cones[name] = [int(size) for size in sizes if size]
    return cones


def _arrow(part: Any) -> Any:
    """[[s0, s'], [s, s0 I]] is semidefinite just when (s0, s) is in the second-order cone."""
    (count, order), (matrix, place), values = part.shape, part.coords, part.data
    head, tail, diagonal = place == 0, place > 0, np.arange(order)
    along, edge = np.tile(diagonal, head.sum()), np.zeros(tail.sum(), int)
    coords = (
        np.concatenate([np.repeat(matrix[head], order), matrix[tail], matrix[tail]]),
        np.concatenate([along, edge, place[tail]]),
        np.concatenate([along, place[tail], edge]),
    )
    values = np.concatenate([np.repeat(values[head], order), values[tail], values[tail]])
    return sp.coo_array((values, coords), shape=(count, order, order))


def _symmetric(part: Any, order: int) -> Any:
    (matrix, place), half = part.coords, np.tile(part.data / 2, 2)
    row, column = place % order, place // order
    coords = np.tile(matrix, 2), np.append(row, column), np.append(column, row)
    return sp.coo_array((half, coords), shape=(part.shape[0], order, order))


def parse(content: bytes) -> StandardProblem:
    variables = _load(content)
    A, b, c = (_matrix(variables, *names) for names in (("A", "At"), ("b",), ("c", "C")))
    cones = _cones(variables)
    free, linear, n = sum(cones["f"]), sum(cones["l"]), b.shape[0] * b.shape[1]
    check_declared_sizes(n, [-free * max(n, 1), -linear, *cones["q"], *cones["s"]])
    length = free + linear + sum(cones["q"]) + sum(order * order for order in cones["s"])
    if "A" not in variables or A.shape != (n, length):
        A = A.T if A.shape == (length, n) else A
    if A.shape != (n, length) or c.shape[0] * c.shape[1] != length:
        raise FormatError(
            f"K describes {length} variables and b has {n} entries, "
            f"but A is {A.shape[0]} by {A.shape[1]} and c is {c.shape[0]} by {c.shape[1]}"
        )
    sources, taken = [sp.csc_array(c.reshape((1, length), order="F")), sp.csc_array(A)], 0

    def take(count: int) -> list[Any]:
        """The next columns of c and of A."""
        nonlocal taken
        taken += count
        return [source[:, taken - count : taken].tocoo() for source in sources]

    g, F = (part.toarray() for part in take(free))
    blocks = [take(linear)] if linear else []
    blocks += [[_arrow(part) for part in take(order)] for order in cones["q"]]
    blocks += [[_symmetric(part, order) for part in take(order * order)] for order in cones["s"]]
    C = [cost.toarray()[0] if cost.ndim == 3 else Diagonal(cost.toarray()[0]) for cost, _ in blocks]
    extra = (F, g[0]) if free else ()
    return StandardProblem(C, [a for _, a in blocks], b.toarray().ravel(), *extra)


def save(file: IO[bytes], form: Form) -> None:
    """SeDuMi's order is free, linear, semidefinite, so the diagonal blocks merge and come first."""
    if any(block.is_complex for block in form.blocks):
        raise ValueError("a complex problem cannot be written as .mat; use .dat-c or .npz")
    blocks = sorted(form.blocks, key=lambda block: not block.diagonal)
    costs = [to_host(block.constant).ravel() * 1.0 for block in blocks]
    columns = [host_sparse(b.coefficients).reshape((form.n, b.order**b.ndim)) for b in blocks]
    free = 0 if form.f is None else form.f.shape[-1]
    costs.insert(0, -1.0 * to_host(form.f) if free else np.zeros(0))
    columns.insert(0, host_sparse(to_host(form.E).T if free else np.zeros((form.n, 0))))
    K = {
        "f": float(free),
        "l": float(sum(block.order for block in blocks if block.diagonal)),
        "s": np.array([block.order for block in blocks if not block.diagonal], float),
    }
    b, c = to_host(form.c).astype(float)[:, None], np.concatenate(costs)[:, None]
    buffer = io.BytesIO()  # SciPy seeks backwards, which a gzip stream cannot do
    scipy.io.savemat(
        buffer, {"A": sp.hstack(columns, "csc"), "b": b, "c": c, "K": K}, do_compression=True
    )
    file.write(buffer.getvalue())
