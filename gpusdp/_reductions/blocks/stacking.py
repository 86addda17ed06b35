"""Loads a chunk onto the backend, with blocks of the same kind in one stack of cones.

Equalities become the rows of a last stack, whose cone is {0}.
"""

from collections import defaultdict
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from gpusdp._backend.arrays import densified, transposed
from gpusdp._backend.interface import Backend
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks
from gpusdp._cones.table import cone_factory
from gpusdp._cones.zero import Zero
from gpusdp._model.constraints import StackedData
from gpusdp._model.model import Data
from gpusdp._model.operators import DenseData, OperatorData, SparseData
from gpusdp._problem.answer import Answer, Start
from gpusdp._problem.cache import BatchCache
from gpusdp._problem.cone_types import NONNEGATIVE, ConeType
from gpusdp._problem.form import Block, Form
from gpusdp._reductions.base import Reduction

from .sparsity import SPARSE_DENSITY, Part
from .splitting import Piece, SplitForm

# A shared group with at most this many coefficients is cheaper inside another stack than alone.
ABSORBED_NUMBERS = 400


class StackKey(NamedTuple):
    """What the parts of a group have in common."""

    order: int
    is_complex: bool
    cone: ConeType
    is_shared: bool


class Group:
    """Parts that are stacked and worked on together. One group serves every chunk of a batch."""

    def __init__(self, n: int, parts: dict[int, Part], kind: StackKey, is_sparse: bool) -> None:
        self.n, self.parts, self.is_sparse = n, parts, is_sparse  # parts are keyed by index
        self.kind = kind
        self.order, self.is_complex, self.cone, self.is_shared = kind
        self.blocks = sum(len(part.rows) for part in parts.values())
        self.nonzeros = [p.nonzeros for p in parts.values() if p.nonzeros is not None]
        self.ranks: np.ndarray | None = None  # prescribes the variables' order in `pattern`
        self._absorbed: Group | None = None

    def absorbing(self, shared: Group) -> Group:
        """Returns this dense group joined with a shared group that has the same cones."""
        joined = Group(self.n, self.parts | shared.parts, self.kind, is_sparse=False)
        joined._absorbed = shared
        return joined

    @property
    def shows_independence(self) -> bool:
        """Whether this group alone proves every problem's constraints linearly independent."""
        own = self._absorbed or self
        has_enough = sum(len(nonzeros.row) for nonzeros in own.nonzeros) >= own.n
        return own.is_shared and own.is_sparse and has_enough and own.pattern.has_private_entries

    @cached_property
    def entries(self) -> list[np.ndarray]:
        """A sparse group's coordinates. A `Pattern` cannot be empty, so there is at least one."""
        firsts = np.cumsum([0, *(len(part.rows) for part in self.parts.values())])
        columns = [
            (own.variable, own.piece + first, own.row, own.column)
            for own, first in zip(self.nonzeros, firsts, strict=False)
        ]
        entries = [np.concatenate(column) for column in zip(*columns, strict=True)]
        return entries if len(entries[0]) else [np.zeros(1, np.int64)] * len(entries)

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern((self.n, self.blocks, self.order), self.entries, self.ranks)

    def operator(self, backend: Backend, pieces: list[Piece], cache: BatchCache) -> OperatorData:
        """Loads the constraints onto the backend: only once, if the batch shares them."""
        return cache.get_if_shared(self.is_shared, self, partial(self._load, backend, pieces))

    def _load(self, backend: Backend, pieces: list[Piece]) -> OperatorData:
        if not self.is_sparse:
            return DenseData(backend.merge_dense([p.dense_coefficients(backend) for p in pieces]))
        values = backend.join([piece.nonzero_coefficients(backend) for piece in pieces])
        if not values.shape[1]:
            values = backend.asarray(backend.constant(0), self.is_complex)
        return SparseData.from_entries(backend, self.pattern, values)


def _alike(blocks: tuple[Block, ...], parts: list[Part]) -> dict[StackKey, dict[int, Part]]:
    alike: dict[StackKey, dict[int, Part]] = defaultdict(dict)
    for index, part in enumerate(parts):
        block = blocks[part.block]
        # A semidefinite block of order 1 is an inequality.
        cone = NONNEGATIVE if part.order == 1 and not block.is_vector else block.cone
        is_complex = Piece(block, part).is_complex
        alike[StackKey(part.order, is_complex, cone, block.is_shared)][index] = part
    return alike


def sparse_groups(n: int, blocks: tuple[Block, ...], parts: list[Part]) -> list[Group]:
    """Returns sparse groups only. Every part must have its nonzeros listed."""
    return [Group(n, members, kind, True) for kind, members in _alike(blocks, parts).items()]


def find_groups(form: Form, parts: list[Part]) -> list[Group]:
    """Groups the parts by their `StackKey`, and chooses each group's storage."""
    groups = []
    for kind, members in _alike(form.blocks, parts).items():
        # The parts with listed nonzeros are judged together, so that they stay in one stack.
        listed = {index: part for index, part in members.items() if part.nonzeros is not None}
        entries = [part.nonzeros for part in listed.values() if part.nonzeros is not None]
        nonzeros = sum(len(e.row) + np.count_nonzero(e.row != e.column) for e in entries)
        area = sum(part.rows.size * part.order for part in listed.values()) * form.n
        sparse = listed if 0 < nonzeros <= SPARSE_DENSITY * area else {}
        dense = {index: part for index, part in members.items() if index not in sparse}
        groups += [Group(form.n, own, kind, own is sparse) for own in (sparse, dense) if own]
    return _with_small_ones_absorbed(groups)


def _with_small_ones_absorbed(groups: list[Group]) -> list[Group]:
    hosts = {g.kind: g for g in groups if not g.is_shared and not g.is_sparse}
    for small in [group for group in groups if group.is_shared]:
        numbers = small.n * small.blocks * small.order**2 * (1 + small.is_complex)
        if numbers <= ABSORBED_NUMBERS and (
            host := hosts.pop(small.kind._replace(is_shared=False), None)
        ):
            groups = [host.absorbing(small) if g is host else g for g in groups if g is not small]
    return groups


def equality_block(E: Array, f: Array) -> Block:
    """Returns E as a vector block. The constant has the wrong sign, and only its shape is used."""
    return Block.of(f, transposed(E), NONNEGATIVE)


class Stacking(Reduction):
    def __init__(
        self,
        form: SplitForm,
        groups: list[Group],
        backend: Backend,
        cache: BatchCache,
        equalities: Group | None = None,
    ) -> None:
        """The equalities stay sparse if `equalities` gives a group for them."""
        self.groups, self.backend = groups, backend
        cones = [cone_factory(group.cone) for group in groups]
        constants, operators = [], []
        for group in groups:
            pieces = [form.pieces[index] for index in group.parts]
            constants.append(backend.join([piece.constant(backend) for piece in pieces]))
            operators.append(group.operator(backend, pieces, cache))
        if form.E is not None:
            cones.append(Zero)
            constants.append(-backend.load(form.f, 1)[..., None, None])
            if equalities is None:
                rows = backend.load(densified(form.E), 2)
                operators.append(DenseData((rows.mT[..., None, None],)))
            else:
                piece = Piece(equality_block(form.E, form.f), equalities.parts[0])
                operators.append(equalities.operator(backend, [piece], cache))
        self.reduced = Data(
            backend.load(form.c, 1),
            tuple(cones),
            Stacks(constants),
            StackedData(tuple(operators)),
            independent=any(group.shows_independence for group in groups),
        )

    def carry(self, start: Start) -> Start:
        backend = self.backend
        if start.dual is not None:
            stacks = (backend.join([start.dual[i] for i in group.parts]) for group in self.groups)
            start = start._replace(dual=Stacks(stacks))
        if start.weights is None:
            return start
        owners = (
            np.repeat(list(group.parts), [len(part.rows) for part in group.parts.values()])
            for group in self.groups
        )
        weights = Stacks(backend.xp.take(start.weights, backend.upload(o), axis=1) for o in owners)
        return start._replace(weights=weights)

    def restore(self, answer: Answer) -> Answer:
        by_part = {}
        for group, stack in zip(self.groups, answer.Z, strict=False):
            first = 0
            for index, part in group.parts.items():
                by_part[index] = stack[:, first : first + len(part.rows), ...]
                first += len(part.rows)
        y = answer.Z[-1][:, :, 0, 0] if len(answer.Z) > len(self.groups) else None
        return answer._replace(Z=[by_part[index] for index in range(len(by_part))], y=y)
