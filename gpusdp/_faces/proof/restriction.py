"""Restricts problems to a face, and maps answers between the original and the restriction.

The variables do not change. In the face's basis each block loses some rows and columns. For a face
of the slack, the lost entries become equalities, whose multipliers are those entries of Z.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import densified, namespace_of, to_host, transposed
from gpusdp._backend.placement import backend_for
from gpusdp._backend.sparse.coordinates import canonical
from gpusdp._backend.trees import Array
from gpusdp._problem.answer import Answer
from gpusdp._problem.form import Block, Form

from .face import Face

CANCELLED = 2e-15  # a sum below this share of its terms is rounding error, and is set to 0
# A change of basis is exact if the data and the change have at most these numbers of binary places,
# since together they fit in a double.
DATA_BITS, CHANGE_BITS = 32, 20


def _fits_bits(numbers: Array, bits: int) -> bool:
    """Whether every number has at most `bits` binary places."""
    xp, shifted = namespace_of(numbers), numbers * 2.0**bits
    return bool(xp.all(shifted == xp.round(shifted)))


def _binades(largest: np.ndarray) -> np.ndarray:
    """Returns the next power of two above each number."""
    return np.asarray(2.0 ** np.frexp(largest)[1])


def _changed_shared(flat: Any, change: Any) -> tuple[Any, bool]:
    """Returns flat @ change, and whether that product is exact. `flat` may be sparse."""
    changed, terms = flat @ change, abs(flat) @ abs(change)
    cleaned, entries = changed * (abs(changed) > CANCELLED * terms), sp.coo_array(flat)
    sizes = _binades(densified(terms.max(axis=1)).ravel())
    is_short = _fits_bits(entries.data / sizes[entries.coords[0]], DATA_BITS)
    return cleaned, is_short and not abs(changed - cleaned).sum()


def _changed_stack(flat: Array, basis: np.ndarray) -> tuple[Array, bool]:
    """Returns T* M T for each matrix M of a batch, on its device, and whether that is exact."""
    backend = backend_for(flat)
    xp, right = backend.xp, backend.upload(basis)
    matrices = xp.reshape(flat, (-1, *basis.shape))
    changed = backend.flat(backend.adjoint(right) @ matrices @ right)
    terms = backend.flat(xp.abs(right).mT @ xp.abs(matrices) @ xp.abs(right))
    cleaned = xp.where(xp.abs(changed) > CANCELLED * terms, changed, 0.0)
    sizes = backend.upload(_binades(to_host(backend.largest(terms))))
    return cleaned, _fits_bits(flat / sizes, DATA_BITS) and bool(xp.all(changed == cleaned))


def _columns(flat: Any, places: np.ndarray) -> Array:
    """Returns these columns as a dense array."""
    if sp.issparse(flat):
        return flat[:, places].toarray()
    backend = backend_for(flat)
    return backend.xp.take(flat, backend.upload(places), axis=1)


def _nonzero_parts(flat: Any, places: np.ndarray) -> np.ndarray:
    """Flags the columns that have a nonzero real part, and those with a nonzero imaginary part."""
    if sp.issparse(flat):
        entries, found = sp.coo_array(flat[:, places]), np.zeros((2, len(places)), bool)
        for used, part in zip(found, (entries.data.real, entries.data.imag), strict=True):
            used[entries.coords[1][part != 0]] = True
        return found
    xp, columns = namespace_of(flat), _columns(flat, places)
    real = xp.real(columns)
    return np.array([to_host(xp.any(flags, axis=0)) for flags in (real != 0, columns != real)])


class _BlockMap:
    """The map between one block's flattened entries and its entries in the face's basis."""

    def __init__(self, block: Block, kept: np.ndarray, basis: Any, has_equalities: bool) -> None:
        self.block, self.basis, self.order = block, basis, int(kept.sum())
        self.size, self.is_exact = block.order**block.ndim, True
        if basis is not None:
            self._change = sp.kron(basis.conj(), basis, format="csr")
            self.is_exact = _fits_bits(self._change.data, CHANGE_BITS)
        inside = kept if block.is_vector else kept[:, None] & kept
        lower = inside | True if block.is_vector else np.tri(block.order, dtype=bool)
        self.inside = np.flatnonzero(inside)
        self.outside = np.flatnonzero(~inside & lower & has_equalities)
        constant = self._changed(block.constant, block.constant.ndim > block.ndim)
        coefficients = self._changed(block.coefficients.array, not block.is_shared)
        self.reduced = Block.of(
            self._restricted(constant, block.constant),
            self._restricted(coefficients, block.coefficients.array),
            block.cone,
            exact=basis is None,
        )
        self._find_equalities(constant, coefficients)

    def _changed(self, array: Any, is_batched: bool) -> Any:
        """Returns T* array T, with one flattened matrix in each row."""
        if sp.issparse(array):
            flat = array.reshape((-1, self.size)).tocsr()
        else:
            flat = namespace_of(array).reshape(array, (-1, self.size))
        if self.basis is None:
            return flat
        changed, is_exact = (
            _changed_stack(flat, self.basis.toarray())
            if is_batched
            else _changed_shared(flat, self._change)
        )
        self.is_exact &= is_exact
        return changed

    def _restricted(self, flat: Any, like: Any) -> Any:
        shape = (*like.shape[: -self.block.ndim], *(self.order,) * self.block.ndim)
        if not sp.issparse(flat):
            return namespace_of(flat).reshape(_columns(flat, self.inside), shape)
        chosen = flat[:, self.inside].sorted_indices().tocoo()
        return canonical(chosen.reshape(shape)) if self.order else chosen

    def _find_equalities(self, constant: Any, coefficients: Any) -> None:
        """Makes an equality of each real or imaginary part off the face that is ever nonzero."""
        used = _nonzero_parts(constant, self.outside) | _nonzero_parts(coefficients, self.outside)
        is_imaginary, columns = np.nonzero(used)
        self.places, self.units = self.outside[columns], np.where(is_imaginary, 1j, 1)

        def parts(flat: Any, like: Any) -> Array:
            found = self._parts(flat)
            shape = (*like.shape[: -self.block.ndim], len(self.units))
            return namespace_of(found).reshape(found, shape)

        self.f = -parts(constant, self.block.constant)
        self.E = parts(coefficients, self.block.coefficients.array)

    def _parts(self, flat: Any) -> Array:
        """Returns the real or imaginary part that belongs to each equality, for each row."""
        columns = _columns(flat, self.places)
        backend = backend_for(columns)
        return backend.xp.real(columns * backend.upload(self.units.conj()))

    def _moved(self, matrices: Array, back: bool) -> Array:
        """Changes dual matrices to the face's basis, or `back` from it."""
        if self.basis is None:
            return matrices
        backend, basis = backend_for(matrices), self.basis.toarray()
        basis = backend.upload(basis if back else 2 * np.eye(len(basis)) - basis)
        return backend.hermitian(basis @ matrices @ backend.adjoint(basis))

    def lifted(self, inner: Array | None, multipliers: Array) -> Array:
        """Assembles the dual block from its part on the face and the equalities' multipliers."""
        block, backend, count = self.block, backend_for(multipliers), multipliers.shape[0]
        given = [backend.constant(0), multipliers * backend.upload(self.units)]
        source = backend.join(given if inner is None else [*given, backend.flat(inner)])
        # Each entry is the sum of two columns of `source`. Column 0 is 0, and fills unused places.
        index, is_imaginary = np.zeros((2, self.size), int), self.units.imag.astype(int)
        index[is_imaginary, self.places] = 1 + np.arange(len(self.places))
        index[0, self.inside] = 1 + len(self.places) + np.arange(len(self.inside))
        flat = _columns(source, index[0]) + _columns(source, index[1])
        whole = backend.xp.reshape(flat, (count, *block.shape))
        whole = whole if block.is_complex else backend.real(whole)
        return whole if block.is_vector else self._moved(backend.hermitian(whole), True)

    def projected(self, whole: Array) -> tuple[Array, Array]:
        """Undoes `lifted`."""
        backend = backend_for(whole)
        flat = backend.flat(self._moved(whole, False))
        is_single = self.block.is_vector | (self.places % (self.block.order + 1) == 0)
        multipliers = self._parts(flat) * backend.upload(2.0 - is_single)
        shape = (whole.shape[0], *(self.order,) * self.block.ndim)
        inner = backend.xp.reshape(_columns(flat, self.inside), shape)
        return inner if self.reduced.is_complex else backend.real(inner), multipliers


class Restriction:
    """A batch restricted to a face that all its problems share. The batch is `on_one_device`."""

    def __init__(self, form: Form, face: Face) -> None:
        self.original, self.face = form, face
        # On the side that the caller posed, a face leaves the feasible set as it is.
        self.is_own_side = face.is_of_slack != form.standard
        self._maps = [
            _BlockMap(block, kept, face.basis(j), face.is_of_slack)
            for j, (block, kept) in enumerate(
                zip(form.blocks, np.split(face.kept, face.starts[1:-1]), strict=True)
            )
        ]
        self.is_exact = all(each.is_exact for each in self._maps)  # if so, more faces may follow
        self._given = 0 if form.f is None else form.f.shape[-1]
        blocks = tuple(each.reduced for each in self._maps if each.order)
        self.reduced = self._with_equalities(form._replace(blocks=blocks))

    def _with_equalities(self, form: Form) -> Form:
        new = [each for each in self._maps if len(each.places)]
        if not new:
            return form
        columns = [each.E for each in new]
        sides = [-each.f if form.standard else each.f for each in new]
        if form.E is not None:
            columns.insert(0, form.E if form.standard else transposed(form.E))
            sides.insert(0, form.f)
        if sp.issparse(form.E) and all(each.ndim == 2 for each in columns):
            E = sp.hstack([sp.coo_array(each) for each in columns], "coo")
            return form._replace(E=E if form.standard else E.T, f=_joined(sides))
        E = _joined([*map(densified, columns)])
        return form._replace(
            E=E if form.standard else namespace_of(E).ascontiguousarray(E.mT), f=_joined(sides)
        )

    def lifted(self, answer: Answer) -> Answer:
        """Maps an answer to the reduced problems back to the original ones."""
        y = answer.x[:, :0] if answer.y is None else answer.y
        ends = np.cumsum([self._given, *(len(each.places) for each in self._maps)])
        given, *shares = (y[:, first:end] for first, end in pairwise([0, *ends.tolist()]))
        inner = iter(answer.Z)
        blocks = [
            each.lifted(next(inner) if each.order else None, share)
            for each, share in zip(self._maps, shares, strict=True)
        ]
        return answer._replace(Z=tuple(blocks), y=given)

    def projected(self, answer: Answer) -> Answer:
        """Maps an answer to the original problems to the reduced ones."""
        pairs = [each.projected(block) for each, block in zip(self._maps, answer.Z, strict=True)]
        blocks = tuple(inner for inner, _ in pairs if inner.shape[-1])
        return answer._replace(Z=blocks, y=_joined([answer.y, *(y for _, y in pairs)]))


def _joined(arrays: list[Array]) -> Array:
    """Joins arrays along the last axis. The result has a batch axis if any of them has one."""
    backend, lead = backend_for(*arrays), np.broadcast_shapes(*(a.shape[:-1] for a in arrays))
    whole = [backend.xp.broadcast_to(backend.asarray(a), (*lead, a.shape[-1])) for a in arrays]
    return backend.xp.concat(whole, axis=-1)
