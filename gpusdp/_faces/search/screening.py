"""Cheap tests, on a few entries of each problem, of which members of a batch may have a face.

Nearly all problems have none, and should not pay for the full search. Each `may_have_*` function
returns a flag for each problem, or a single flag that holds for all of them.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import (
    device_context,
    entries_at,
    is_on_gpu,
    kind_of,
    namespace_of,
    pick_members,
    to_host,
)
from gpusdp._backend.placement import backend_for
from gpusdp._backend.sparse.coordinates import joined_entries
from gpusdp._backend.trees import Array
from gpusdp._faces.proof.entries import equality_terms, with_batch_axis
from gpusdp._faces.proof.exact import CLEAR_PIVOT, least_eigenvalue
from gpusdp._faces.proof.fixed_face import FixedFace
from gpusdp._problem.form import Block, Form
from gpusdp._problem.placement import in_double, on_host

from .narrowing import fixed_blocks

MINOR_MARGIN = 1 + 1e-9  # lets a singular 2 x 2 minor pass despite rounding error


def _in_double(array: Array) -> Array:
    """Converts an array to double precision: on its GPU if it has one, or else on the host."""
    if not is_on_gpu(array):
        return in_double(array)
    with device_context(array):
        return backend_for(array).asarray(array, kind_of(array) == "c")


def _gather(array: Array, ndim: int, *index: np.ndarray) -> Array:
    return _in_double(entries_at(array, ndim, *index))


def _any(array: Array, axis: int | tuple[int, ...]) -> np.ndarray:
    """Returns `any` along the axis, on the host. Only these flags leave the array's device."""
    xp = namespace_of(array)
    with device_context(array):
        return to_host(xp.any(xp.astype(array, xp.bool), axis=axis))


def _zeros(array: Array) -> np.ndarray:
    """Returns a host mask of a (B, k) array's zeros. The mask has one row if there are none."""
    xp = namespace_of(array)
    with device_context(array):
        is_nonzero = xp.astype(array, xp.bool)
        has_zero = not bool(xp.all(is_nonzero))
    return ~to_host(is_nonzero) if has_zero else np.zeros((1, array.shape[1]), bool)


def _diagonals(block: Block, array: Array, variables: np.ndarray) -> Array:
    rows = np.arange(block.order)
    found = _gather(array, block.ndim + 1, variables[:, None], *[rows] * block.ndim)
    return namespace_of(found).real(found)


def _signs(block: Block, variables: np.ndarray) -> tuple[Array, ...]:
    """Flags a positive diagonal entry, a negative one and a bad minor, by problem and variable.

    A bad minor shows the matrix to be indefinite. Any entry in a second-order or an exponential
    block counts as bad too.
    """
    array, order = block.coefficients.array, block.order
    with device_context(array):
        diagonal = _diagonals(block, array, variables)
        positive, negative = _any(diagonal > 0, -1), _any(diagonal < 0, -1)
        is_bad = positive | negative if block.cone.couples_entries else positive & negative
        xp = namespace_of(diagonal)
        if not block.is_vector and not is_bad.all():
            rows, columns = np.tril_indices(order, -1)
            roots = xp.sqrt(xp.abs(diagonal))
            left, right = (xp.take(roots, xp.asarray(index), axis=-1) for index in (rows, columns))
            below = _gather(array, 3, variables[:, None], rows, columns)
            is_bad = _any(xp.abs(below) > MINOR_MARGIN * left * right, -1)
    return positive, negative, is_bad


def _sparse_signs(blocks: list[Block], variables: np.ndarray) -> tuple[Array, ...]:
    """Returns `_signs` for sparse blocks. Only a minor with a 0 on its diagonal counts as bad."""
    owner, variable, row, column, values = joined_entries([b.coefficients.array for b in blocks])
    starts, is_diagonal = np.cumsum([0, *(block.order for block in blocks)]), row == column
    places = variable * starts[-1] + starts[owner] + row
    is_in_cone = np.array([b.cone.couples_entries for b in blocks])
    is_bare = ~is_diagonal
    is_bare[is_bare] = ~np.isin(
        places[is_bare], places[is_diagonal & np.isin(owner, owner[is_bare])]
    )
    is_bare = (is_bare | is_in_cone[owner]) & (values != 0)
    flags = is_diagonal & (values.real > 0), is_diagonal & (values.real < 0), is_bare
    return tuple(np.isin(variables, variable[flag])[None] for flag in flags)


def _signs_from_zeros(block: Block, variables: np.ndarray) -> tuple[Array, ...]:
    """Returns `_signs` from a block's zeros alone: a nonzero row with a zero diagonal is bad."""
    is_nonzero = to_host(block.coefficients.array)[:, variables] != 0
    is_bare = np.zeros(is_nonzero.shape[:2], bool)
    if block.cone.couples_entries:
        is_bare = is_nonzero.any(axis=-1)
    elif not block.is_vector:
        is_bare = (is_nonzero.any(axis=-1) & ~np.linalg.diagonal(is_nonzero)).any(axis=-1)
    return np.zeros_like(is_bare), np.zeros_like(is_bare), is_bare


class _Suspects(NamedTuple):
    """Costless variables whose matrices may be semidefinite, with flags by problem and variable."""

    variables: np.ndarray
    possible: np.ndarray  # nothing has ruled the variable out so far
    positive: np.ndarray  # its matrices have a positive diagonal entry
    negative: np.ndarray  # they have a negative one

    def narrowed(self, blocks: Iterable[Any], signs: Callable[..., Any] = _signs) -> _Suspects:
        """Drops the variables that these blocks rule out."""
        variables, possible, positive, negative = self
        for block in blocks:
            if not len(variables):
                break
            has_positive, has_negative, is_bad = signs(block, variables)
            positive, negative = positive | has_positive, negative | has_negative
            possible = possible & ~is_bad & ~(positive & negative)
            left = possible.any(axis=0)
            variables, possible, positive, negative = (
                a[..., left] for a in (variables, possible, positive, negative)
            )
        return _Suspects(variables, possible, positive, negative)

    def flags(self, form: Form) -> np.ndarray:
        """Flags the problems in which a variable survives the unshared blocks and E."""
        variables, possible, positive, negative = self.narrowed(_varying(form))
        possible = possible & (positive | negative)
        if sp.issparse(form.E):
            possible = possible & ~np.isin(variables, equality_terms(form)[1])
        elif form.E is not None and possible.any():
            possible = possible & ~_any(form.E, -1 if form.standard else -2)[..., variables]
        return np.asarray(possible.any(axis=1))


def _varying(form: Form) -> list[Block]:
    return [block for block in form.blocks if not block.is_shared]


def _suspects_by_shared_blocks(form: Form) -> _Suspects:
    costless = _zeros(with_batch_axis(form.c))
    variables = np.flatnonzero(costless.any(axis=0))
    no_sign = np.zeros((1, len(variables)), bool)
    suspects = _Suspects(variables, costless[:, variables], no_sign, no_sign)
    if sparse := [block for block in form.blocks if block.coefficients.is_sparse]:
        suspects = suspects.narrowed([sparse], _sparse_signs)
    return suspects.narrowed(b for b in form.blocks if b.is_shared and not b.coefficients.is_sparse)


def may_have_constraint_face(form: Form) -> np.ndarray:
    """Flags the problems in which a costless variable's matrix looks semidefinite."""
    if isinstance(form.c, np.ndarray) and form.c.all():
        return np.zeros(1, bool)
    return _suspects_by_shared_blocks(form).flags(form)


def _fixed_blocks(form: Form) -> list[Any]:
    """Returns (face, rows) for each block of Z that the first problem's constraints fix."""
    counts = np.zeros(form.n, int)
    for block in form.blocks:
        first = block.coefficients.members(0)
        if first.is_sparse:
            (variable, *_), _ = first.nonzero_places()
            np.add.at(counts, variable, 1)
            continue
        counts += (to_host(first.array).reshape(form.n, -1) != 0).sum(axis=1)
        if counts.min() > 2:
            return []
    # The smallest such block has two entries on the diagonal, and a pair off it.
    if np.count_nonzero(counts == 1) < 2 or 2 not in counts:
        return []
    face = FixedFace(on_host(form.members(0)))
    return [(face, rows) for rows in fixed_blocks(face)]


def may_have_fixed_face(form: Form) -> np.ndarray:
    """Flags the problems in which a block of Z that the constraints fix looks singular."""
    flags = np.zeros(1, bool)
    for face, rows in _fixed_blocks(form):
        submatrices = face.submatrix(rows, _in_double(with_batch_axis(form.c)))
        flags = flags | (abs(least_eigenvalue(submatrices)) <= CLEAR_PIVOT)
    return flags


def _free_variables(form: Form) -> np.ndarray:
    """Flags the variables that no problem fixes at 0 by an equality with a single term."""
    if form.E is None or not (is_homogeneous := _zeros(with_batch_axis(form.f))).any():
        return np.ones(form.n, bool)
    if sp.issparse(form.E):
        equality, variable = equality_terms(form)
        is_alone = is_homogeneous[:, equality].any(axis=0) & (np.bincount(equality)[equality] == 1)
        return np.bincount(variable[is_alone], minlength=form.n) == 0
    E = _in_double(form.E.mT if form.standard else form.E)
    with (backend := backend_for(E)).activated():
        xp, terms = backend.xp, E != 0
        is_alone = backend.upload(is_homogeneous) & (xp.sum(terms, axis=-1) == 1)
        return ~_any(terms & is_alone[..., None], (0, 1))


def _constant_rows(block: Block, is_free: np.ndarray) -> np.ndarray:
    """Flags the rows whose diagonal entry no free variable changes, by problem or for all."""
    array, rows = block.coefficients.array, np.arange(block.order)
    if block.coefficients.is_sparse:
        variable, row, column = array.coords
        moved = (row == column) & (array.data != 0) & is_free[variable]
        return np.bincount(row[moved], minlength=block.order)[None] == 0
    if not len(free := is_free.nonzero()[0]):
        return np.ones((1, block.order), bool)
    if isinstance(array, np.ndarray) and (array[..., free[0], :, :].diagonal(0, -2, -1) != 0).all():
        return np.zeros((1, block.order), bool)  # the usual case for dense data
    first = to_host(_diagonals(block, array if block.is_shared else array[0, ...], free))[0] != 0
    if block.is_shared:
        return ~first.any(axis=0)[None]
    # A variable that changes an entry in the first problem nearly always does so in the others.
    is_constant = _zeros(entries_at(array, 3, free[first.argmax(axis=0)], rows, rows))
    if len(members := np.flatnonzero(is_constant.any(axis=1))):
        some = array if len(members) == len(is_constant) else pick_members(array, members)
        is_constant[members] = ~_any(_diagonals(block, some, free), 1)
    return is_constant


def _looks_singular(block: Block, is_constant: np.ndarray) -> np.ndarray:
    """Flags the problems whose constant, on the flagged rows, may have a singular block."""
    rows = np.flatnonzero(is_constant.any(axis=0))
    is_constant = is_constant[:, rows]
    matrices = _gather(block.constant, 2, rows[:, None], rows)
    with (backend := backend_for(matrices)).activated():
        xp, own, identity = backend.xp, backend.upload(is_constant), backend.identity(matrices)
        matrices = xp.where(own[:, :, None] & own[:, None, :], matrices, identity)
        flags = _any(backend.diagonal(matrices) == 0, 1)
        is_linked = _any(matrices * (1 - identity), (1, 2)) & ~flags
    if len(linked := np.flatnonzero(is_linked)):
        flags[linked] = least_eigenvalue(pick_members(matrices, linked)) <= CLEAR_PIVOT
    return np.asarray(flags)


def may_have_slack_face(form: Form) -> np.ndarray:
    """Flags the problems in which a constant principal block of the slack looks singular."""
    flags, free = np.zeros(1, bool), _free_variables(form)
    for block in form.blocks:
        if not block.is_vector and (is_constant := _constant_rows(block, free)).any():
            flags = flags | _looks_singular(block, is_constant)
    return flags


def screen_for_similar(form: Form) -> Callable[[Form], bool]:
    """Returns a quick test of whether a problem like this one may have a face.

    The tested problem must have the same shared arrays, and zeros in the same places in the others.
    """
    free = _free_variables(form)
    for block in (block for block in form.blocks if not block.is_vector):
        is_constant, is_shared = _constant_rows(block, free), block.constant.ndim == 2
        if is_constant.any() and (not is_shared or _looks_singular(block, is_constant).any()):
            return lambda _: True
    # Coefficients of 1 fix every entry that any other values in the same places could fix.
    arrays = [(to_host(a) != 0) * 1.0 if a.ndim > ndim else a for a, ndim in form.arrays()]
    if _fixed_blocks(form.with_arrays(arrays, form.batch)):
        return lambda _: True
    suspects = _suspects_by_shared_blocks(form).narrowed(_varying(form), _signs_from_zeros)
    return lambda like: bool(len(suspects.variables) and suspects.flags(like).any())
