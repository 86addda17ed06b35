"""A batch's structure for sparse Newton systems, which only the CPU's kernels can solve."""

from collections.abc import Iterator
from typing import Any

from gpusdp._backend.interface import Backend
from gpusdp._backend.sparse.elimination import cliques_of
from gpusdp._backend.trees import Array
from gpusdp._cones.table import cone_class
from gpusdp._model.sparse_system import ADDED, EQUALITY, Family, SparseSystem
from gpusdp._problem.cone_types import NONNEGATIVE
from gpusdp._problem.form import Form
from gpusdp._reductions.blocks.sparsity import Part, listed_parts
from gpusdp._reductions.blocks.splitting import SplitForm
from gpusdp._reductions.blocks.stacking import (
    Group,
    Stacking,
    StackKey,
    equality_block,
    sparse_groups,
)
from gpusdp._reductions.chordal.cliques import Clique, Cover
from gpusdp._reductions.chordal.decomposition import Chordal
from gpusdp._reductions.equalities.null_space import Elimination
from gpusdp._reductions.equalities.projection import gram_system, projection

from .base import Reduction
from .structure import Structure

CLIQUE_AIM = 0.25  # of tol: overlapping cliques' errors add up, and the completion adds its own


def _families(group: Group) -> Iterator[Family]:
    """Yields a group's terms of the Newton system, in the order in which its cone gives them."""
    variable, block, *_ = group.entries
    yield Family(
        cliques_of(block, variable, (group.blocks, group.n)), ADDED if group.order == 1 else None
    )
    if signs := cone_class(group.cone).rank_one_signs:
        of_cones = cliques_of(
            block // group.cone.length, variable, (group.blocks // group.cone.length, group.n)
        )
        yield from (Family(of_cones, sign) for sign in signs)


class SparseStructure(Structure):
    """A structure with only sparse groups. It cannot be used until `analyse` has succeeded."""

    def __init__(self, dense: Structure, lmi: Form, cliques: dict[int, list[Clique]]) -> None:
        """`lmi` comes from `dense.lmi_of`. `cliques` is keyed by the index in `dense.parts`."""
        # Up to the splitting of the blocks the steps are the same, so their analysis is reused.
        self.route, self.cache, self.n = dense.route, dense.cache, dense.n
        self.arrows, self.arrow_shapes = dense.arrows, dense.arrow_shapes
        self.has_equalities, self.shares_equalities = dense.has_equalities, dense.shares_equalities
        self.dense, self.parts, self.covers = dense, list[Part](), dict[int, Cover]()
        stacked = list[Part]()
        for k, given in enumerate(dense.parts):
            block = lmi.blocks[given.block]
            own = listed_parts(given.block, block) if given.nonzeros is None else [given]
            if k in cliques:
                cover = self.covers[len(self.parts)] = Cover(block, given, cliques[k], self.n)
                self.n += len(cover.overlaps.unit)
            stacked += [stack.part for stack in cover.stacks] if k in cliques else own
            self.parts += own
        self.completed_entries = sum(cover.part.rows.size**2 for cover in self.covers.values())
        self.aim = CLIQUE_AIM if cliques else dense.aim
        self.groups = sparse_groups(self.n, lmi.blocks, stacked)
        families = [[*_families(group)] for group in self.groups]
        self.equalities: Group | None = None
        if self.has_equalities:
            block = equality_block(lmi.E, lmi.f)
            kind = StackKey(1, False, NONNEGATIVE, block.is_shared)
            self.equalities = Group(self.n, {0: listed_parts(0, block)[0]}, kind, is_sparse=True)
            families.append([next(_families(self.equalities))._replace(kind=EQUALITY)])
        self.system = SparseSystem(families)
        self.gram: SparseSystem | None = None

    def analyse(self, max_work: float) -> bool:
        """Factors symbolically. Returns False if a factor takes over `max_work` multiply-adds."""
        if not self.system.analyse(max_work):
            return False
        if self.equalities is not None:
            self.gram = gram_system(self.system.families[-1].cliques, max_work)
            if self.gram is None:
                return False
        for group in self.groups:
            if group.order > 1:
                group.ranks = self.system.size - self.system.panels.position
        return True

    def _elimination(self, backend: Backend, rows: Any, units: Array) -> Elimination:
        assert self.gram is not None
        return projection(self.gram, self.system, backend, rows, units)

    def _stack(self, split: SplitForm, backend: Backend) -> list[Reduction]:
        steps: list[Reduction] = [Chordal(split, self.covers, backend)] if self.covers else []
        split = steps[-1].reduced if steps else split
        return [*steps, Stacking(split, self.groups, backend, self.cache, self.equalities)]

    def __str__(self) -> str:
        words = [f"sparse Newton systems of order {self.system.size:,}"]
        words.append(f"{self.system.panels.cells:,} numbers in a factor")
        for cover in self.covers.values():
            count, largest = len(cover.cliques), max(len(clique.rows) for clique in cover.cliques)
            words.append(
                f"{count:,} cliques up to order {largest} for {cover.part.rows.size:,} rows"
            )
        return ", ".join(words)
