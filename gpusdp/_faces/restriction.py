"""Problems restricted to a face, and their answers' way there and back.

The variables stay as they are. In the face's basis each block loses some rows and columns. On the
slack's side, the entries that it loses become equalities, whose multipliers are those entries of Z.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._problem.answer import Answer
from .._problem.form import Block, Form
from .face import Face

CANCELLED = 2e-15  # a sum this small beside its terms is the rounding of 0
DATA_BITS, CHANGE_BITS = 32, 20  # together they fit a double


def _is_short(flat: Any, change: Any, terms: Any) -> bool:
    """Whether the numbers have so few digits that `flat @ change` rounds nothing."""
    largest = sp.coo_array(terms).max(axis=1).toarray().ravel()
    entries = sp.coo_array(flat)
    scaled = entries.data / 2.0 ** np.frexp(largest)[1][entries.coords[0]]
    wholes = scaled * 2.0**DATA_BITS, change.data * 2.0**CHANGE_BITS
    return all((numbers == numbers.round()).all() for numbers in wholes)


class _BlockMap:
    """Between one block's flattened entries and those in the face's basis."""

    def __init__(self, block: Block, kept: np.ndarray, basis: Any, has_equalities: bool) -> None:
        self.block, self.basis, self.order = block, basis, int(kept.sum())
        self.size, self.is_exact = block.order**block.ndim, True
        inside = kept if block.diagonal else kept[:, None] & kept
        lower = inside | True if block.diagonal else np.tri(block.order, dtype=bool)
        self.inside = np.flatnonzero(inside)
        self.outside = np.flatnonzero(~inside & lower & has_equalities)
        constant, coefficients = self._changed(block.constant), self._changed(block.coefficients)
        self.reduced = Block(
            self._restricted(constant, block.constant),
            self._restricted(coefficients, block.coefficients),
            block.diagonal,
            basis is None,
        )
        self._find_equalities(constant, coefficients)

    def _changed(self, array: Any) -> Any:
        """T* array T, with one flattened matrix in each row."""
        flat = array.reshape((-1, self.size))
        flat = flat.tocsr() if sp.issparse(flat) else flat
        if self.basis is None:
            return flat
        change = sp.kron(self.basis.conj(), self.basis, format="csr")
        changed, terms = flat @ change, abs(flat) @ abs(change)
        cleaned = changed * (abs(changed) > CANCELLED * terms)
        self.is_exact &= _is_short(flat, change, terms) and not abs(changed - cleaned).sum()
        return cleaned

    def _restricted(self, flat: Any, like: Any) -> Any:
        shape = (*like.shape[: -self.block.ndim], *(self.order,) * self.block.ndim)
        if not sp.issparse(flat):
            return flat[:, self.inside].reshape(shape)
        chosen = flat[:, self.inside].tocoo()
        chosen.eliminate_zeros()
        chosen = chosen.reshape(shape) if self.order else chosen
        chosen.sum_duplicates()
        return chosen

    def _find_equalities(self, constant: Any, coefficients: Any) -> None:
        """One for each real or imaginary part outside the face that is not 0 in every problem."""
        outer = [sp.coo_array(flat[:, self.outside]) for flat in (constant, coefficients)]
        columns = np.concatenate([entries.coords[1] for entries in outer])
        values = np.concatenate([entries.data for entries in outer])
        used = np.unique(columns[values.real != 0]), np.unique(columns[values.imag != 0])
        self.places = self.outside[np.concatenate(used)]
        self.units = np.repeat([1, 1j], [len(each) for each in used])
        sides, rows = (a[:, self.places] for a in (constant, coefficients))
        rows = rows.toarray() if sp.issparse(rows) else rows
        self.f, self.E = (
            (part * self.units.conj()).real.reshape(
                *like.shape[: -self.block.ndim], len(self.units)
            )
            for part, like in ((-sides, self.block.constant), (rows, self.block.coefficients))
        )

    def _moved(self, matrices: np.ndarray, back: bool) -> np.ndarray:
        if self.basis is None:
            return matrices
        basis = self.basis.toarray()
        basis = basis if back else 2 * np.eye(len(basis)) - basis
        moved = basis @ matrices @ basis.T.conj()
        return (moved + moved.mT.conj()) / 2

    def lifted(self, inner: np.ndarray | None, multipliers: np.ndarray) -> np.ndarray:
        block, count = self.block, len(multipliers)
        flat = np.zeros((count, self.size), complex)
        np.add.at(flat.T, self.places, (multipliers * self.units).T)
        if inner is not None:
            flat[:, self.inside] = inner.reshape(count, -1)
        whole = flat.reshape(count, *(block.order,) * block.ndim)
        whole = whole if block.is_complex else whole.real
        return whole if block.diagonal else self._moved((whole + whole.mT.conj()) / 2, True)

    def projected(self, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undoes `lifted`."""
        flat = self._moved(whole, False).reshape(len(whole), self.size)
        is_single = self.block.diagonal | (self.places % (self.block.order + 1) == 0)
        multipliers = (flat[:, self.places] * self.units.conj()).real * (2 - is_single)
        inner = flat[:, self.inside].reshape(len(whole), *(self.order,) * self.block.ndim)
        return inner if self.reduced.is_complex else inner.real, multipliers


class Restriction:
    """Of a batch on the host, all of whose problems have this face."""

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
        self.is_exact = all(each.is_exact for each in self._maps)  # so more faces may follow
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
            columns, sides = [form.E if form.standard else form.E.mT, *columns], [form.f, *sides]
        E = _joined(columns)
        return form._replace(E=E if form.standard else np.ascontiguousarray(E.mT), f=_joined(sides))

    def lifted(self, answer: Answer) -> Answer:
        """From an answer to the reduced problems."""
        y = answer.x[:, :0] if answer.y is None else answer.y
        ends = np.cumsum([self._given, *(len(each.places) for each in self._maps)])
        given, *shares = np.split(y, ends[:-1], axis=1)
        inner = iter(answer.Z)
        blocks = [
            each.lifted(next(inner) if each.order else None, share)
            for each, share in zip(self._maps, shares, strict=True)
        ]
        return answer._replace(Z=tuple(blocks), y=given)

    def projected(self, answer: Answer) -> Answer:
        """From an answer to the original problems."""
        pairs = [each.projected(block) for each, block in zip(self._maps, answer.Z, strict=True)]
        blocks = tuple(inner for inner, _ in pairs if inner.shape[-1])
        return answer._replace(Z=blocks, y=_joined([answer.y, *(y for _, y in pairs)]))


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    """Along the last axis; with a batch axis if any of them has one."""
    lead = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return np.concatenate([np.broadcast_to(a, (*lead, a.shape[-1])) for a in arrays], axis=-1)
