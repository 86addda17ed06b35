"""Reads the caller's arrays as one statement that fits both forms.

Each form has a *vector* side and a *matrix* side, which are dual to each other:

                      vector v    slack                          matrices M    which must meet
    LMI form          x           A0 + A(x),  E x - f            Z, y          A*(Z) + E'y = c
    standard form     y           C - A(y),   g - F'y            X, u          A*(X) + F u = b

So with the equalities as rows of one more cone, {0}, the slack is constant + sense A(v).

Blocks of one kind are stacked as they are, and nothing is split or dropped. This resembles the
presolve's stacking.py, but is deliberately separate, so that a bug there cannot fool the check.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import transposed
from gpusdp._backend.interface import Backend
from gpusdp._backend.sparse.coordinates import joined_entries
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array
from gpusdp._cones.rotated import RotatedCone, rotated, rotated_sparse
from gpusdp._cones.stacks import Stacks
from gpusdp._cones.table import cone_factory
from gpusdp._cones.zero import Zero
from gpusdp._model.constraints import StackedData
from gpusdp._model.model import Data
from gpusdp._model.operators import DenseData, SparseData
from gpusdp._problem.answer import Answer
from gpusdp._problem.cone_types import NONNEGATIVE, ConeType, SecondOrderCone
from gpusdp._problem.form import Block, Form

# Shared dense coefficients are made sparse if at most FEW_NONZEROS of them are nonzero, and if the
# scan pays: the array has LARGE_ARRAY numbers, or MANY_READINGS when counted for every problem.
FEW_NONZEROS, LARGE_ARRAY, MANY_READINGS = 0.15, 50_000, 500_000


class Candidate(NamedTuple):
    """A point or a ray of the statement."""

    vector: Array  # times the sense, so that the slack is constant + A(vector)
    matrices: Stacks


class _Kind(NamedTuple):
    """What the blocks of one stack have in common."""

    order: int  # 1 for a vector
    is_complex: bool
    is_shared: bool
    is_sparse: bool
    cone: ConeType  # of the slack

    @property
    def is_vector(self) -> bool:
        return self.cone.ndim == 1


def _nonzeros(block: Block, size: int) -> Any:
    """Returns the coefficients as a sparse array, or None if they are better left dense."""
    array = block.coefficients.array
    if block.coefficients.is_sparse:
        return array
    if not block.is_shared or not isinstance(array, np.ndarray):
        return None
    is_large = array.size >= LARGE_ARRAY or array.size * size >= MANY_READINGS
    if not is_large or np.count_nonzero(mask := array != 0) > FEW_NONZEROS * array.size:
        return None
    coords = np.unravel_index(np.flatnonzero(mask), array.shape)
    return sp.coo_array((array[coords], coords), shape=array.shape)


class Reader:
    """Loads the chunks of one batch as statements, on one backend.

    With `rotates`, it reads second-order cones in rotated coordinates.
    """

    def __init__(self, form: Form, backend: Backend, rotates: bool = False) -> None:
        self.backend, self.n, self.blocks = backend, form.n, form.blocks
        self.sense = -1.0 if form.standard else 1.0
        self.equalities = 0 if form.f is None else int(form.f.shape[-1])
        sparse = [_nonzeros(block, form.size) if form.n else None for block in form.blocks]
        self.kinds: dict[_Kind, list[int]] = defaultdict(list)
        for j, b in enumerate(form.blocks):
            order, cone = 1 if b.is_vector else b.order, b.cone.dual() if form.standard else b.cone
            cone = RotatedCone(cone.length) if rotates and type(cone) is SecondOrderCone else cone
            storage = b.is_complex, b.is_shared, sparse[j] is not None
            self.kinds[_Kind(order, *storage, cone)].append(j)
        self._shared = {
            kind: self._sparse(kind, [form.blocks[j].with_coefficients(sparse[j]) for j in members])
            if kind.is_sparse
            else self._dense(kind, form, members)
            for kind, members in self.kinds.items()
            if kind.is_shared
        }
        self._sparse_equalities = None
        if sp.issparse(form.E):
            rows = Block.of(form.f, form.E if form.standard else transposed(form.E), NONNEGATIVE)
            self._sparse_equalities = self._sparse(_Kind(1, False, True, True, NONNEGATIVE), [rows])

    @property
    def has_zero_cone(self) -> bool:
        """Whether the last stack is of equalities. A problem without constraints gets 0 = 0."""
        return bool(self.equalities or not self.blocks)

    def statement(self, chunk: Form) -> Data:
        backend = self.backend
        cones = [
            cone_factory(NONNEGATIVE if _is_real_scalar(kind) else kind.cone) for kind in self.kinds
        ]
        constants = self._stacked([self._load(b, b.constant, b.ndim) for b in chunk.blocks])
        constants = self.in_own_coordinates(constants)
        operators = [
            self._shared.get(kind) or self._dense(kind, chunk, members)
            for kind, members in self.kinds.items()
        ]
        if self.has_zero_cone:
            sides = (
                backend.load(chunk.f, 1) * -self.sense if self.equalities else backend.constant(0)
            )
            cones.append(Zero)
            constants.append(sides[..., None, None])
            operators.append(self._sparse_equalities or self._dense_equalities(chunk))
        c = self._with_a_variable(backend.load(chunk.c, 1))
        return Data(c, tuple(cones), Stacks(constants), StackedData(tuple(operators)))

    def _dense_equalities(self, chunk: Form) -> DenseData:
        rows = self.backend.constant(0, max(1, self.n))[..., None]
        if self.equalities:
            rows = self.backend.load(chunk.E, 2)
            rows = self._with_a_variable(rows if chunk.standard else rows.mT)
        return DenseData((rows[..., None, None],))

    def candidate(self, answer: Answer) -> Candidate:
        matrices = self._stacked(answer.Z)
        if self.has_zero_cone:
            multipliers = answer.y if self.equalities else self.backend.constant(0)
            matrices.append(multipliers[..., None, None])
        return Candidate(self._with_a_variable(answer.x * self.sense), Stacks(matrices))

    def in_own_coordinates(self, stacks: Sequence[Array]) -> list[Array]:
        """Converts stacks from the caller's coordinates to the reader's. It is its own inverse."""
        blocks, rest = stacks[: len(self.kinds)], stacks[len(self.kinds) :]
        return [*map(self._converted, self.kinds, blocks, strict=True), *rest]

    def _converted(self, kind: _Kind, stack: Array) -> Array:
        is_rotated = type(kind.cone) is RotatedCone
        return rotated(self.backend, stack, kind.cone.length) if is_rotated else stack

    def per_cone(self, numbers: Array) -> Stacks:
        """Expands a number per block, (B, blocks), to one for each matrix or vector entry."""
        backend, counts = self.backend, [b.order if b.is_vector else 1 for b in self.blocks]
        owners = (np.repeat(own, [counts[j] for j in own]) for own in self.kinds.values())
        return Stacks(backend.xp.take(numbers, backend.upload(o), axis=1) for o in owners)

    def vector_of(self, candidate: Candidate) -> Array:
        return candidate.vector[:, : self.n] * self.sense

    def blocks_of(self, stacks: Stacks) -> tuple[Array, ...]:
        """Unstacks the blocks into the caller's order and shapes."""
        found = {}
        for (kind, members), stack in zip(self.kinds.items(), stacks, strict=False):
            first = 0
            for j in members:
                count = self.blocks[j].order if kind.is_vector else 1
                own, first = stack[:, first : first + count, ...], first + count
                found[j] = own[:, :, 0, 0] if kind.is_vector else own[:, 0, ...]
        return tuple(found[j] for j in range(len(found)))

    def multipliers_of(self, candidate: Candidate) -> Array:
        return candidate.matrices[-1][:, :, 0, 0] if self.equalities else candidate.vector[:, :0]

    def _with_a_variable(self, array: Array) -> Array:
        """Replaces an empty axis of variables, the second, by one variable that appears nowhere."""
        return array if self.n else self.backend.upload(np.zeros((1, 1, *array.shape[2:])))

    def _load(self, block: Block, array: Array, ndim: int) -> Array:
        loaded = self.backend.load(array, ndim, block.is_complex)
        return loaded if block.exact else self.backend.hermitian(loaded)

    def _stacked(self, blocks: Sequence[Array]) -> list[Array]:
        return [
            self.backend.join([_as_stack(blocks[j], kind.is_vector) for j in members])
            for kind, members in self.kinds.items()
        ]

    def _dense(self, kind: _Kind, form: Form, members: list[int]) -> DenseData:
        parts = []
        for block in (form.blocks[j] for j in members):
            array = block.coefficients.array if self.n else np.zeros((1, *block.shape))
            stack = _as_stack(self._load(block, array, block.ndim + 1), block.is_vector)
            parts.append(self._converted(kind, stack))
        return DenseData(self.backend.merge_dense(parts))

    def _sparse(self, kind: _Kind, blocks: list[Block]) -> SparseData:
        arrays = [block.coefficients.array for block in blocks]
        if type(kind.cone) is RotatedCone:
            arrays = [rotated_sparse(array, kind.cone.length) for array in arrays]
        owner, variable, row, column, values = joined_entries(arrays)
        starts = np.cumsum([0, *(block.order if kind.is_vector else 1 for block in blocks)])
        if kind.is_vector:
            entries = [variable, starts[owner] + row, 0 * row, 0 * row, values]
        else:  # a pattern mirrors each entry, so two halves give an inexact pair's mean
            is_exact = np.array([block.exact for block in blocks])[owner]
            values = np.where(is_exact | (row == column), values, values / 2)
            entries = [
                a[~is_exact | (row >= column)] for a in (variable, owner, row, column, values)
            ]
        # A pattern cannot be empty.
        *places, values = entries if len(owner) else [np.zeros(1, np.int64)] * len(entries)
        pattern = Pattern((self.n, int(starts[-1]), kind.order), places)
        return SparseData.from_entries(
            self.backend, pattern, self.backend.load(values, 1, kind.is_complex)
        )


def _is_real_scalar(kind: _Kind) -> bool:
    return not kind.is_vector and kind.order == 1 and not kind.is_complex


def _as_stack(array: Array, is_vector: bool) -> Array:
    """Reshapes one block's last axes to (cones, order, order)."""
    return array[..., None, None] if is_vector else array[..., None, :, :]
