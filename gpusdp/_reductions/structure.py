"""Which reductions a batch needs, and in what order."""

from .._engine.portable.backend import Backend
from .._problem.form import Form
from .base import Chain, Reduction
from .equalities import Elimination, Equalities
from .equilibration import Equilibration
from .padding import Padding, padded
from .sparsity import find_parts
from .splitting import Splitting
from .stacking import Stacking, find_groups
from .standard_form import StandardForm, as_lmi


class Structure:
    """What is found once for a whole batch, on the host, and serves each chunk on one backend."""

    def __init__(self, form: Form) -> None:
        lmi = padded(as_lmi(form))
        self.n, self.has_equalities = lmi.n, lmi.E is not None
        self.parts = find_parts(lmi)
        self.groups = find_groups(lmi, self.parts)
        shares_equalities = lmi.E is not None and lmi.E.ndim == 2
        self._elimination: list[Elimination] | None = [] if shares_equalities else None

    def reduce(self, chunk: Form, backend: Backend, other_guess: bool, certifies: bool) -> Chain:
        """Its `reduced` is the `Data` that the methods take. See `Equalities` for the flags."""
        steps: list[Reduction] = [StandardForm(chunk)] if chunk.standard else []
        steps.append(Padding(steps[-1].reduced if steps else chunk, backend))
        steps.append(Splitting(steps[-1].reduced, self.parts, backend))
        steps.append(Stacking(steps[-1].reduced, self.groups, backend))
        stacked = steps[-1].reduced, chunk.size, backend, other_guess
        if self.has_equalities:  # it equilibrates too, since it must do so before and after
            return Chain([*steps, Equalities(*stacked, certifies, self._elimination)])
        return Chain([*steps, Equilibration(*stacked)])
