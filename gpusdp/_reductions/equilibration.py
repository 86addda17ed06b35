"""The last presolve step for a problem without equalities. It has no postsolve."""

from gpusdp._model.model import Data
from gpusdp._model.sparse_constraints import SparseSystemData
from gpusdp._model.sparse_system import SparseSystem

from .base import Reduction


class Equilibration(Reduction):
    """Passes on the equilibrated data, and gives a sparse Newton system the variables' scales."""

    def __init__(self, data: Data, system: SparseSystem | None) -> None:
        if system is not None:
            constraints = SparseSystemData(data.constraints, system, data.scales.variable)
            data = data._replace(constraints=constraints)
        self.reduced = data
