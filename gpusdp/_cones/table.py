"""The table from each type of cone to the class that implements its mathematics."""

from collections.abc import Callable

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._problem import cone_types
from gpusdp._problem.cone_types import ConeType, unknown_cone

from .base import Cone
from .exponential import DualExponential, Exponential
from .nonnegative import Nonnegative
from .rotated import Rotated, RotatedCone
from .second_order import SecondOrder
from .semidefinite import Semidefinite

# Makes the `Cone` for a stack, given any element of it. Equal factories share compiled programs.
ConeFactory = Callable[[Backend, Array], Cone]
CONE_CLASSES: dict[type[ConeType], type[Cone]] = {
    cone_types.NonnegativeCone: Nonnegative,
    cone_types.SemidefiniteCone: Semidefinite,
    cone_types.SecondOrderCone: SecondOrder,
    cone_types.ExponentialCone: Exponential,
    cone_types.DualExponentialCone: DualExponential,
    RotatedCone: Rotated,
}


def cone_class(cone: ConeType) -> type[Cone]:
    if type(cone) not in CONE_CLASSES:
        raise unknown_cone(cone, "the solver")
    return CONE_CLASSES[type(cone)]


class _VectorFactory:
    """Not a dataclass, whose floats would be traced: a cone's parameters are compiled in."""

    def __init__(self, cone: ConeType) -> None:
        self.cone = cone

    def __call__(self, backend: Backend, like: Array) -> Cone:
        make: Callable[..., Cone] = cone_class(self.cone)
        return make(backend, like, self.cone)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _VectorFactory) and self.cone == other.cone

    def __hash__(self) -> int:
        return hash(self.cone)


def cone_factory(cone: ConeType) -> ConeFactory:
    """Returns the cone's factory. A `VectorCone` is also passed its type, which has its length."""
    return _VectorFactory(cone) if cone.couples_entries else cone_class(cone)
