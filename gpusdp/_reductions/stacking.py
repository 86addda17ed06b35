"""Moves a chunk of the caller's arrays into the groups' stacks, and the answer back out."""

import numpy as np
import scipy.sparse as sp

from .._cones.stacks import Blocks
from .._engine.pattern import Pattern
from .._engine.portable.backend import Backend
from .._engine.portable.sparse import padded_take
from .._engine.trees import Array
from .._model.model import Data
from .._model.operators import DenseData, SparseData
from .._problem.form import Block, Form
from .splitting import Group, Part


def _places(part: Part, order: int) -> np.ndarray:
    """Where a part's entries lie in the caller's flattened block."""
    return (part.rows[:, :, None] * order + part.rows[:, None, :]).ravel()


class Assembler:
    """Prepares what the batch shares once, and the rest chunk by chunk."""

    def __init__(self, backend: Backend, form: Form, groups: list[Group]) -> None:
        self.backend, self.form, self.groups = backend, form, groups
        self._patterns = [self._pattern(group) for group in groups]
        self._shared = [
            self._operator(group, pattern, slice(None)) if group.is_shared else None
            for group, pattern in zip(groups, self._patterns, strict=True)
        ]
        self._independent = form.E is None and any(
            group.is_shared and pattern is not None and pattern.has_private_entries
            for group, pattern in zip(groups, self._patterns, strict=True)
        )
        self._homes: list[list[tuple[int, slice, Part]]] = [[] for _ in form.blocks]
        for index, group in enumerate(groups):
            first = 0
            for part in group.parts:
                self._homes[part.block].append((index, slice(first, first + len(part.rows)), part))
                first += len(part.rows)

    def load(self, array: Array, ndim: int, chunk: slice, is_complex: bool = False) -> Array:
        """A chunk of one of the caller's arrays, with a batch axis."""
        if array.ndim > ndim:
            return self.backend.asarray(array[chunk, ...], is_complex)
        return self.backend.asarray(array, is_complex)[None, ...]

    def data(self, chunk: slice) -> Data:
        operators = tuple(
            self._operator(group, pattern, chunk) if shared is None else shared
            for group, pattern, shared in zip(
                self.groups, self._patterns, self._shared, strict=True
            )
        )
        constants = Blocks(
            self.backend.join([self._constant(part, chunk) for part in group.parts])
            for group in self.groups
        )
        return Data(self.load(self.form.c, 1, chunk), constants, operators, self._independent)

    def per_block(self, numbers: Array) -> Blocks:
        """Numbers of shape (B, the caller's blocks), repeated for the blocks of each group."""
        owners = (np.concatenate([[p.block] * len(p.rows) for p in g.parts]) for g in self.groups)
        return Blocks(self.backend.xp.take(numbers, self.backend.upload(o), axis=1) for o in owners)

    def restore(self, stacks: Blocks) -> list[Array]:
        """The caller's blocks, in the caller's order."""
        backend, xp, blocks = self.backend, self.backend.xp, []
        for block, homes in zip(self.form.blocks, self._homes, strict=True):
            flat = backend.join(
                [backend.flat(stacks[index][:, some, ...]) for index, some, _ in homes]
            )
            if not block.diagonal and homes[0][2].rows.shape[1] < block.order:
                places = np.concatenate([_places(part, block.order) for _, _, part in homes])
                source = np.full(block.order**2, len(places))
                source[places] = np.arange(len(places))
                flat = padded_take(backend, flat, backend.upload(source))
            blocks.append(xp.reshape(flat, (-1,) + (block.order,) * block.ndim))
        return blocks

    def _matrices(self, block: Block, array: Array, ndim: int, chunk: slice) -> Array:
        loaded = self.load(array, ndim, chunk, block.is_complex)
        return loaded if block.exact else self.backend.hermitian(loaded)

    def _cut_out(self, matrices: Array, block: Block, part: Part) -> Array:
        """The part's blocks, as a stack in place of the last axes."""
        xp, lead = self.backend.xp, matrices.shape[: -block.ndim]
        count, order = part.rows.shape
        if not block.diagonal and order < block.order:
            index = self.backend.upload(_places(part, block.order))
            matrices = xp.take(xp.reshape(matrices, (*lead, -1)), index, axis=-1)
        return xp.reshape(matrices, (*lead, count, order, order))

    def _constant(self, part: Part, chunk: slice) -> Array:
        block = self.form.blocks[part.block]
        return self._cut_out(self._matrices(block, block.constant, block.ndim, chunk), block, part)

    def _pattern(self, group: Group) -> Pattern | None:
        if not group.is_sparse:
            return None
        columns, first = [], 0
        for part in group.parts:
            assert part.entries is not None
            variable, piece, row, column, _ = part.entries
            columns.append((variable, piece + first, row, column))
            first += len(part.rows)
        entries = [np.concatenate(column) for column in zip(*columns, strict=True)]
        return Pattern((self.form.n, first, group.order), entries)

    def _operator(
        self, group: Group, pattern: Pattern | None, chunk: slice
    ) -> DenseData | SparseData:
        backend, xp = self.backend, self.backend.xp
        if pattern is None:
            return DenseData(
                backend.merge_dense([self._dense(part, chunk) for part in group.parts])
            )
        values = backend.join([self._values(part, chunk) for part in group.parts])
        values = xp.take(values, backend.upload(pattern.source), axis=1)
        if group.is_complex:
            values = xp.where(backend.upload(pattern.flipped), xp.conj(values), values)
        values = values * backend.upload(np.where(pattern.row == pattern.column, 0.5, 1.0))
        return SparseData(pattern, values)

    def _dense(self, part: Part, chunk: slice) -> Array:
        block = self.form.blocks[part.block]
        if not sp.issparse(block.coefficients):
            matrices = self._matrices(block, block.coefficients, block.ndim + 1, chunk)
            return self._cut_out(matrices, block, part)
        assert part.entries is not None
        variable, piece, row, column, source = part.entries
        values, (count, order) = block.coefficients.data[source], part.rows.shape
        dense = np.zeros(
            (1, self.form.n, count, order, order), complex if block.is_complex else float
        )
        dense[0, variable, piece, column, row] = values.conj()
        dense[0, variable, piece, row, column] = np.where(row == column, values.real, values)
        return self.backend.upload(dense)

    def _values(self, part: Part, chunk: slice) -> Array:
        assert part.entries is not None
        backend, block, source = self.backend, self.form.blocks[part.block], part.entries.source
        if sp.issparse(block.coefficients):
            return backend.asarray(block.coefficients.data[None, source], block.is_complex)
        matrices = self._matrices(block, block.coefficients, block.ndim + 1, chunk)
        return backend.xp.take(backend.flat(matrices), backend.upload(source), axis=1)
