"""The cone that a block lies in, and the markers by which a caller chooses it.

A `ConeType` only describes a cone. Its mathematics is in `_cones`, whose `table.py` maps each type
to the class that implements it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from .result import Numbers
from .settings import check_count, plain_scalar


@dataclass(frozen=True)
class ConeType(ABC):
    """The cone of one block. A vector block holds several like cones, end to end."""

    name: ClassVar[str]  # in messages, and in stored files
    ndim: ClassVar[int] = 1  # the axes of one problem's block: 1 for a vector, 2 for a matrix
    is_symmetric: ClassVar[bool] = True  # self-dual and homogeneous, as some methods require
    length: int = 1  # the entries of a vector block that make up one cone

    @abstractmethod
    def marked(self, constant: Any) -> Any:
        """Returns a block's constant as a caller would pass it, to ask for this cone."""

    def dual(self) -> "ConeType":
        if not self.is_symmetric:
            raise unknown_cone(self, "the table of dual cones")
        return self

    @property
    def couples_entries(self) -> bool:
        """Whether this is a vector block that is more than entrywise inequalities."""
        return self.length > 1


class SemidefiniteCone(ConeType):
    name, ndim = "semidefinite", 2

    def marked(self, constant: Any) -> Any:
        return constant


class NonnegativeCone(ConeType):
    name = "diagonal"

    def marked(self, constant: Any) -> Any:
        return Diagonal(constant)


class SecondOrderCone(ConeType):
    name = "second-order"

    def marked(self, constant: Any) -> Any:
        return SecondOrder(constant, self.length)


class ExponentialCone(ConeType):
    name, is_symmetric = "exponential", False

    def marked(self, constant: Any) -> Any:
        return Exponential(constant)

    def dual(self) -> ConeType:
        return DualExponentialCone(self.length)


class DualExponentialCone(ConeType):
    """Only the solver poses this cone, when it solves the dual of a standard-form problem."""

    name, is_symmetric = "dual exponential", False

    def marked(self, constant: Any) -> Any:
        raise unknown_cone(self, "the problems' constructors")

    def dual(self) -> ConeType:
        return EXPONENTIAL


SEMIDEFINITE, NONNEGATIVE, EXPONENTIAL = SemidefiniteCone(), NonnegativeCone(), ExponentialCone(3)
# The cones that .npz files and pickles name. An unnamed block is semidefinite or nonnegative.
NAMED_CONES: dict[str, type[ConeType]] = {
    cone.name: cone for cone in (SecondOrderCone, ExponentialCone)
}


def stored_cone(is_vector: bool, name: str | None, length: int) -> ConeType:
    """Returns the cone that a file or a pickle describes by these three fields."""
    return NAMED_CONES[name](length) if name else NONNEGATIVE if is_vector else SEMIDEFINITE


def second_order_cone(length: int) -> ConeType:
    """A second-order cone of length 1 is an inequality, and is solved as one."""
    return SecondOrderCone(length) if length > 1 else NONNEGATIVE


def unknown_cone(cone: ConeType, user: str) -> ValueError:
    """Returns the error for code that treats each cone in its own way, and has no way for this."""
    return ValueError(f"the cone {cone.name!r} is unknown to {user}")


@dataclass(frozen=True, eq=False)
class Diagonal:
    """Marks A0[j] or C[j] as the diagonal of a diagonal block.

    The shapes say so by themselves unless batch size, order and number of variables are all equal.
    """

    values: Numbers

    def _cone(self, label: str, rows: int) -> ConeType:
        return NONNEGATIVE


@dataclass(frozen=True, eq=False)
class SecondOrder:
    """Marks A0[j] or C[j], of shape ([B,] m), as a vector s in the cone s[0] >= norm(s[1:]).

    With a `length` that divides m, each run of so many entries is in a cone of its own.
    """

    values: Numbers
    length: int | None = None

    def _cone(self, label: str, rows: int) -> ConeType:
        length = rows if self.length is None else plain_scalar(self.length)
        check_count(f"the length of {label}", length, 1)
        return second_order_cone(length)


@dataclass(frozen=True, eq=False)
class Exponential:
    """Marks A0[j] or C[j], of shape ([B,] 3 k), as k triples (x, y, z) with y exp(x / y) <= z."""

    values: Numbers

    def _cone(self, label: str, rows: int) -> ConeType:
        return EXPONENTIAL


Marker = Diagonal | SecondOrder | Exponential
