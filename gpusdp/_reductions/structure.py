"""Decides which presolve steps a batch needs, and applies them to each chunk in order."""

from copy import copy
from functools import partial
from typing import Any, NamedTuple

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._model.scale_rules import ScaleRule, Units, equilibrate
from gpusdp._problem.answer import Start
from gpusdp._problem.cache import BatchCache
from gpusdp._problem.form import Form
from gpusdp._reductions.blocks.sparsity import find_parts
from gpusdp._reductions.blocks.splitting import SplitForm, Splitting
from gpusdp._reductions.blocks.stacking import Stacking, find_groups
from gpusdp._reductions.equalities.null_space import Elimination, null_space
from gpusdp._reductions.equalities.substitution import Equalities

from .arrows import ArrowBlocks, find_arrows, with_cones
from .base import Chain, Reduction
from .equilibration import Equilibration
from .padding import Padding, padded
from .standard_form import StandardForm, as_lmi


class Route(NamedTuple):
    """The optional reductions that a batch is allowed. The planner uses those that save time."""

    arrows_as_cones: bool = True  # an arrow block may become a second-order cone
    splits_blocks: bool = True  # a block-diagonal block may become its independent parts
    sparse_systems: bool = True  # the Newton system may be built and factored sparsely
    cliques: bool = True  # with a sparse system, a block may have a chordal decomposition


class Structure:
    """The presolve analysis of a batch. It is done once, on the host, for one backend's chunks."""

    aim = 1.0  # iterate to aim * tol, so that the answer still meets tol after the postsolve
    completed_entries = 0  # the entries of the dual blocks that are completed from cliques
    system: Any = None  # the `SparseSystem` of Newton's method, unless that is dense

    def __init__(self, form: Form, route: Route | None = None) -> None:
        self.route, self.cache = route or Route(), BatchCache()
        lmi = padded(as_lmi(form))
        self.arrows = find_arrows(lmi) if self.route.arrows_as_cones else []
        arrows = [lmi.blocks[j] for own in self.arrows for j in own.blocks]
        # The order of each arrow block, and whether its constraints are dense.
        self.arrow_shapes = [(b.order, not b.coefficients.is_sparse) for b in arrows]
        if self.arrows:
            lmi = with_cones(lmi, self.arrows, self.cache)
        self.n, self.has_equalities = lmi.n, lmi.E is not None
        self.parts = find_parts(lmi, self.route.splits_blocks)
        self.groups = find_groups(lmi, self.parts)
        self.shares_equalities = lmi.E is not None and lmi.E.ndim == 2

    def for_another_backend(self) -> Structure:
        """Returns the same analysis with an empty cache, since that holds a backend's arrays."""
        other = copy(self)
        other.cache = BatchCache()
        return other

    def _elimination(self, backend: Backend, rows: Any, units: Array) -> Elimination:
        return null_space(backend, rows, units)

    def _eliminate(self, backend: Backend, rows: Any, units: Array | None) -> Elimination:
        """Eliminates E, given as operator data. If `units` is None, chunks may share the result."""
        if units is not None:
            return self._elimination(backend, rows, units)
        make = partial(self._elimination, backend, rows, backend.constant(1, rows.variables))
        key = "dense equalities" if self.system is None else "sparse equalities"
        return self.cache.get_if_shared(self.shares_equalities, key, make)

    def lmi_of(self, form: Form) -> Form:
        """Returns the form that `parts` and `groups` describe: a padded LMI without arrows."""
        return with_cones(padded(as_lmi(form)), self.arrows, self.cache)

    def _split(self, chunk: Form, backend: Backend) -> list[Reduction]:
        steps: list[Reduction] = [StandardForm(chunk)] if chunk.standard else []
        steps.append(Padding(steps[-1].reduced if steps else chunk, backend))
        if self.arrows:
            steps.append(ArrowBlocks(steps[-1].reduced, self.arrows, self.cache, backend))
        steps.append(Splitting(steps[-1].reduced, self.parts, backend))
        return steps

    def _stack(self, split: SplitForm, backend: Backend) -> list[Reduction]:
        return [Stacking(split, self.groups, backend, self.cache)]

    def stacked(
        self, chunk: Form, backend: Backend, scaling: ScaleRule | Start
    ) -> tuple[list[Reduction], Units]:
        """Returns the steps up to the stacking, and the units that `equilibrate` gives for them."""
        steps = self._split(chunk, backend)
        steps += self._stack(steps[-1].reduced, backend)
        scaling = Chain(steps).carry(scaling) if isinstance(scaling, Start) else scaling
        return steps, equilibrate(backend, steps[-1].reduced, chunk.size, scaling)

    def reduce(
        self,
        chunk: Form,
        backend: Backend,
        scaling: ScaleRule | Start = ScaleRule.USUAL,
        certifies: bool = False,
    ) -> Chain:
        """Presolves a chunk into the `Data` that methods take.

        If it `certifies`, contradictory equalities give a certificate, and not a best point.
        """
        steps, units = self.stacked(chunk, backend, scaling)
        if self.has_equalities:  # that step needs scales before and after, so it equilibrates too
            return Chain([*steps, Equalities(units, backend, certifies, self._eliminate)])
        return Chain([*steps, Equilibration(units.data, self.system)])

    def __str__(self) -> str:
        return f"dense Newton systems of order {self.n:,}"
