"""Gives a problem its scales. The data stays as it is, so there is nothing to undo."""

from .._engine.portable.backend import Backend
from .._model.model import Data
from .._model.scales import find_scales
from .._model.sparse_constraints import SparseSystemData
from .._model.sparse_system import SparseSystem
from .base import Reduction


class Equilibration(Reduction):
    def __init__(
        self,
        data: Data,
        size: int,
        backend: Backend,
        other_guess: bool,
        system: SparseSystem | None = None,
    ) -> None:
        """A sparse system needs the scales too, so the constraints are given theirs here."""
        scales, constraints = find_scales(backend, data, size, other_guess)[0], data.constraints
        if system is not None:
            constraints = SparseSystemData(constraints, system, scales.variable)
        self.reduced = data._replace(scales=scales, constraints=constraints)
