"""Which reductions a batch needs, and in what order."""

from typing import Any

from gpusdp._backend.interface import Backend
from gpusdp._model.guesses import ScaleRule, Units, find_units
from gpusdp._problem.answer import Start
from gpusdp._problem.form import Form
from gpusdp._reductions.blocks.sparsity import find_parts
from gpusdp._reductions.blocks.splitting import SplitForm, Splitting
from gpusdp._reductions.blocks.stacking import Stacking, find_groups
from gpusdp._reductions.equalities.null_space import null_space
from gpusdp._reductions.equalities.substitution import Eliminator, Equalities

from .arrows import ArrowBlocks, Arrows, find_arrows, with_cones
from .base import Chain, Reduction
from .equilibration import Equilibration
from .padding import Padding, padded
from .standard_form import StandardForm, as_lmi


class Structure:
    """What is found once for a whole batch, on the host, and serves each chunk on one backend."""

    aim = 1.0  # the share of tol that iterations must reach, for a restored answer to meet it
    completed_entries = 0  # of the blocks that are solved by their cliques
    system: Any = None  # the `SparseSystem` of Newton's method, unless that is dense

    def __init__(
        self,
        form: Form,
        keeps_arrows: bool = False,
        splits: bool = True,
        may_decompose: bool = True,
    ) -> None:
        """The last says whether a sparse structure that is made from this one may have cliques."""
        self.may_decompose = may_decompose
        lmi = padded(as_lmi(form))
        self.arrows = [] if keeps_arrows else find_arrows(lmi)
        arrows = [lmi.blocks[j] for own in self.arrows for j in own.blocks]
        # The order of each, and whether its constraints are dense.
        self.arrow_shapes = [(b.order, not b.coefficients.is_sparse) for b in arrows]
        self._shared_rows: dict[Arrows, Any] = {}
        if self.arrows:
            lmi = with_cones(lmi, self.arrows, self._shared_rows)
        self.n, self.has_equalities = lmi.n, lmi.E is not None
        self.parts = find_parts(lmi, splits)
        self.groups = find_groups(lmi, self.parts)
        self._eliminate = Eliminator(null_space, lmi.E is not None and lmi.E.ndim == 2)

    def lmi_of(self, form: Form) -> Form:
        """The form whose parts and groups these are."""
        return with_cones(padded(as_lmi(form)), self.arrows, self._shared_rows)

    def _split(self, chunk: Form, backend: Backend) -> list[Reduction]:
        steps: list[Reduction] = [StandardForm(chunk)] if chunk.standard else []
        steps.append(Padding(steps[-1].reduced if steps else chunk, backend))
        if self.arrows:
            steps.append(ArrowBlocks(steps[-1].reduced, self.arrows, self._shared_rows, backend))
        steps.append(Splitting(steps[-1].reduced, self.parts, backend))
        return steps

    def _stack(self, split: SplitForm, backend: Backend) -> list[Reduction]:
        return [Stacking(split, self.groups, backend)]

    def stacked(
        self, chunk: Form, backend: Backend, guess: ScaleRule | Start
    ) -> tuple[list[Reduction], Units]:
        """The steps up to the stacked data, and its units. See `find_units` for the guess."""
        steps = self._split(chunk, backend)
        steps += self._stack(steps[-1].reduced, backend)
        guess = Chain(steps).carry(guess) if isinstance(guess, Start) else guess
        return steps, find_units(backend, steps[-1].reduced, chunk.size, guess)

    def reduce(
        self,
        chunk: Form,
        backend: Backend,
        guess: ScaleRule | Start = ScaleRule.USUAL,
        certifies: bool = False,
    ) -> Chain:
        """Its `reduced` is the `Data` that the methods take. See `Equalities` for the flag."""
        steps, units = self.stacked(chunk, backend, guess)
        if self.has_equalities:  # it equilibrates too, since it must do so before and after
            return Chain([*steps, Equalities(units, backend, certifies, self._eliminate)])
        return Chain([*steps, Equilibration(units.data, self.system)])

    def __str__(self) -> str:
        return f"dense Newton systems of order {self.n:,}"
