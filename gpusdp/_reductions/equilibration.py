"""The last step for a problem without equalities, which has its scales. Nothing is undone."""

from gpusdp._model.model import Data
from gpusdp._model.sparse_constraints import SparseSystemData
from gpusdp._model.sparse_system import SparseSystem

from .base import Reduction


class Equilibration(Reduction):
    def __init__(self, data: Data, system: SparseSystem | None) -> None:
        """A sparse system needs the scales too, so the constraints are given theirs here."""
        if system is not None:
            constraints = SparseSystemData(data.constraints, system, data.scales.variable)
            data = data._replace(constraints=constraints)
        self.reduced = data
