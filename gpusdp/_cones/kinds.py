"""Which cone a stack of blocks is in."""

from collections.abc import Callable
from dataclasses import dataclass

from gpusdp._backend.portable.backend import Backend
from gpusdp._backend.trees import Array
from gpusdp._problem.form import DUAL_EXPONENTIAL, EXPONENTIAL, SECOND_ORDER, unknown_cone

from .base import Cone
from .exponential import DualExponential, Exponential
from .nonnegative import Nonnegative
from .rotated import ROTATED, Rotated
from .second_order import SecondOrder
from .semidefinite import Semidefinite

Kind = Callable[[Backend, Array], Cone]  # given any element; equal kinds share their programs
_EXPONENTIALS: dict[str, Kind] = {EXPONENTIAL: Exponential, DUAL_EXPONENTIAL: DualExponential}


@dataclass(frozen=True)
class _SecondOrderOf:
    length: int
    is_rotated: bool

    def __call__(self, backend: Backend, like: Array) -> Cone:
        return (Rotated if self.is_rotated else SecondOrder)(backend, like, self.length)


def rank_one_signs(cone: str | None) -> tuple[int, ...]:
    """Of the terms of a vector cone's curvature; see `VectorMetric`."""
    if cone is None:
        return ()
    if cone in (SECOND_ORDER, ROTATED):
        return 1, -1
    if cone in _EXPONENTIALS:
        return 1, 1, 1
    raise unknown_cone(cone, "the sparse Newton system")


def cone_kind(order: int, is_complex: bool, cone: str | None, length: int) -> Kind:
    """For matrices of this order; or for vectors, of order 1, with a `Block`'s cone and length."""
    if cone is None:
        return Nonnegative if order == 1 and not is_complex else Semidefinite
    if cone in (SECOND_ORDER, ROTATED):
        return _SecondOrderOf(length, cone == ROTATED)
    if cone in _EXPONENTIALS:
        return _EXPONENTIALS[cone]
    raise unknown_cone(cone, "the solver")
