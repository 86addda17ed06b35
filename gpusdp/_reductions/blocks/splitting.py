"""Splits each block that is block diagonal, up to a permutation, into its independent blocks."""

from typing import NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.portable.sparse import Selection
from gpusdp._backend.trees import Array
from gpusdp._problem.answer import Answer, Start
from gpusdp._problem.form import Block, Form
from gpusdp._reductions.base import Reduction

from .sparsity import Part


def _places(part: Part, order: int) -> np.ndarray:
    """Returns the indices of a part's entries in the caller's flattened block."""
    return (part.rows[:, :, None] * order + part.rows[:, None, :]).ravel()


class Piece(NamedTuple):
    """A part's k blocks of order m, in one chunk. Its arrays are extracted on demand."""

    block: Block
    part: Part

    @property
    def is_complex(self) -> bool:
        return self.block.is_complex and self.part.order > 1

    def constant(self, backend: Backend) -> Array:
        """Returns the constant, (B, k, m, m)."""
        return self.of_block(backend, self.block.constant)

    def of_block(self, backend: Backend, matrices: Array) -> Array:
        """Extracts the part's entries from an array shaped like the block's constant."""
        return self._cut_out(backend, matrices, self.block.ndim)

    def dense_coefficients(self, backend: Backend) -> Array:
        """Returns the coefficients, (B, n, k, m, m)."""
        block, (_, rows, nonzeros) = self.block, self.part
        if not block.coefficients.is_sparse:
            return self._cut_out(backend, block.coefficients.array, block.ndim + 1)
        assert nonzeros is not None
        variable, piece, row, column, source = nonzeros
        values = block.coefficients.values(source)
        shape = (
            len(values),
            block.coefficients.array.shape[-block.ndim - 1],
            *rows.shape,
            self.part.order,
        )
        dense: np.ndarray = np.zeros(shape, block.dtype)
        dense[:, variable, piece, column, row] = values.conj()
        dense[:, variable, piece, row, column] = np.where(row == column, values.real, values)
        return self._in_own_field(backend, backend.upload(dense))

    def nonzero_coefficients(self, backend: Backend) -> Array:
        """Returns the values of the part's `Nonzeros`, (B, nonzeros)."""
        block, array, nonzeros = self.block, self.block.coefficients.array, self.part.nonzeros
        assert nonzeros is not None
        if block.coefficients.is_sparse:
            values = backend.asarray(block.coefficients.values(nonzeros.source), block.is_complex)
        else:
            flat = backend.flat(self._load(backend, array, block.ndim + 1))
            values = backend.xp.take(flat, backend.upload(nonzeros.source), axis=1)
        return self._in_own_field(backend, values)

    def _load(self, backend: Backend, array: Array, ndim: int) -> Array:
        loaded = backend.load(array, ndim, self.block.is_complex)
        return loaded if self.block.exact else backend.hermitian(loaded)

    def _in_own_field(self, backend: Backend, array: Array) -> Array:
        return backend.real(array) if self.part.order == 1 else array

    def _cut_out(self, backend: Backend, array: Array, ndim: int) -> Array:
        xp, block, part = backend.xp, self.block, self.part
        matrices = self._load(backend, array, ndim)
        if part.order == block.order > 1:
            return matrices[..., None, :, :]
        lead = matrices.shape[: -block.ndim]
        if not block.is_vector and part.order < block.order:
            index = backend.upload(_places(part, block.order))
            matrices = xp.take(xp.reshape(matrices, (*lead, -1)), index, axis=-1)
        stack = xp.reshape(matrices, (*lead, len(part.rows), part.order, part.order))
        return self._in_own_field(backend, stack)


class SplitForm(NamedTuple):
    """A chunk whose blocks have been split into pieces."""

    c: Array
    pieces: list[Piece]
    E: Array | None
    f: Array | None


class Splitting(Reduction):
    def __init__(self, form: Form, parts: list[Part], backend: Backend) -> None:
        self.blocks, self.parts, self.backend = form.blocks, parts, backend
        pieces = [Piece(form.blocks[part.block], part) for part in parts]
        self.reduced = SplitForm(form.c, pieces, form.E, form.f)

    def carry(self, start: Start) -> Start:
        if start.dual is not None:
            dual = (p.of_block(self.backend, start.dual[p.part.block]) for p in self.reduced.pieces)
            start = start._replace(dual=tuple(dual))
        if start.weights is None:
            return start
        owners = self.backend.upload(np.array([part.block for part in self.parts]))
        return start._replace(weights=self.backend.xp.take(start.weights, owners, axis=1))

    def restore(self, answer: Answer) -> Answer:
        found: list[list[tuple[Part, Array]]] = [[] for _ in self.blocks]
        for part, stack in zip(self.parts, answer.Z, strict=True):
            found[part.block].append((part, stack))
        return answer._replace(Z=tuple(map(self._whole, self.blocks, found, strict=True)))

    def _whole(self, block: Block, found: list[tuple[Part, Array]]) -> Array:
        """Reassembles a block from its parts, with zeros between them."""
        backend, (part, stack) = self.backend, found[0]
        if part.order == block.order > 1:
            return stack[:, 0, ...]
        flat = backend.join([backend.flat(backend.asarray(z, block.is_complex)) for _, z in found])
        if not block.is_vector and part.order < block.order:
            places = np.concatenate([_places(part, block.order) for part, _ in found])
            source = np.full(block.order**2, len(places))
            source[places] = np.arange(len(places))
            flat = Selection(backend, source, len(places))(flat)
        return backend.xp.reshape(flat, (-1, *block.shape))
