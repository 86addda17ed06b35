"""The cone that a block lies in, and the markers by which a caller chooses it.

A `ConeType` only describes a cone. Its mathematics is in `_cones`, whose `table.py` maps each type
to the class that implements it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from .result import Numbers
from .settings import check_count, plain_scalar


@dataclass(frozen=True, eq=False)
class ConeType(ABC):
    """The cone of one block. A vector block holds several equal cones, end to end.

    A subclass with parameters, such as an exponent, is a frozen dataclass with those as fields.
    Blocks are stacked and batched together only if their types and all these fields are equal.
    """

    name: ClassVar[str]  # the cone's name in messages and in stored files
    ndim: ClassVar[int] = 1  # the axes of one problem's block: 1 for a vector, 2 for a matrix
    is_symmetric: ClassVar[bool] = True  # self-dual and homogeneous, as some methods require
    length: int  # the entries of a vector block that make up one cone

    @abstractmethod
    def marked(self, constant: Any) -> Any:
        """Returns a block's constant as a caller would pass it, to ask for this cone."""

    @property
    def parameters(self) -> tuple[Any, ...]:
        """The fields after `length`."""
        return (*vars(self).values(),)[1:]

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(self.name) + self.length

    def dual(self) -> ConeType:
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


SEMIDEFINITE, NONNEGATIVE, EXPONENTIAL = SemidefiniteCone(1), NonnegativeCone(1), ExponentialCone(3)
# The cones that .npz files and pickles name. An unnamed block is semidefinite or nonnegative.
NAMED_CONES: dict[str, type[ConeType]] = {
    cone.name: cone for cone in (SecondOrderCone, ExponentialCone)
}


def stored_cone(is_vector: bool, name: str | None, *fields: Any) -> ConeType:
    """Returns the cone that a file or a pickle describes. The first field is the length."""
    return NAMED_CONES[name](*fields) if name else NONNEGATIVE if is_vector else SEMIDEFINITE


def second_order_cone(length: int) -> ConeType:
    """Returns the second-order cone of this length. Length 1 is solved as an inequality."""
    return SecondOrderCone(length) if length > 1 else NONNEGATIVE


def unknown_cone(cone: ConeType, user: str) -> ValueError:
    """Returns the error to raise when `user`, which has a case for each cone, lacks this one."""
    return ValueError(f"the cone {cone.name!r} is unknown to {user}")


@dataclass(frozen=True, eq=False)
class Diagonal:
    """Marks ``A0[j]`` or ``C[j]`` as a diagonal block, which means m linear inequalities.

    A vector block is diagonal by default. You need the marker only if the batch size, the number
    of variables and m are all equal, because the shapes then match those of one matrix block.

    Parameters
    ----------
    values : array_like of shape ([B,] m)
        The block's constant term. An entry ``inf`` means that there is no bound.

    Examples
    --------
    Two problems, each with two variables and the two bounds x + values >= 0:

    >>> bounds = gpusdp.Diagonal([[1, 2], [3, 4]])
    >>> problem = gpusdp.LMIProblem([1, 1], bounds, np.stack([np.eye(2), np.eye(2)]))
    >>> gpusdp.solve(problem).x.round(5).tolist()
    [[-1.0, -2.0], [-3.0, -4.0]]
    """

    values: Numbers

    def _cone(self, label: str, rows: int) -> ConeType:
        return NONNEGATIVE


@dataclass(frozen=True, eq=False)
class SecondOrder:
    """Marks ``A0[j]`` or ``C[j]`` as a vector block in the cone ``s[0] >= norm(s[1:])``.

    The cone constrains S in an `LMIProblem`, and X in a `StandardProblem`.

    Parameters
    ----------
    values : array_like of shape ([B,] m)
        The block's constant term.
    length : int, optional
        The length of each cone, which must divide m. The block then holds m / `length` cones, one
        after another. By default it is a single cone.

    Examples
    --------
    Minimise 3 x + 4 y on the unit disc, where the block is (1, x, y):

    >>> problem = gpusdp.LMIProblem([3, 4], gpusdp.SecondOrder([1, 0, 0]), np.eye(3)[1:])
    >>> gpusdp.solve(problem).x.round(3).tolist()
    [-0.6, -0.8]
    """

    values: Numbers
    length: int | None = None

    def _cone(self, label: str, rows: int) -> ConeType:
        length = rows if self.length is None else plain_scalar(self.length)
        check_count(f"the length of {label}", length, 1)
        return second_order_cone(length)


@dataclass(frozen=True, eq=False)
class Exponential:
    """Marks ``A0[j]`` or ``C[j]`` as a vector block of exponential cones.

    Each triple (x, y, z) of the block lies in the closure of the set ``y exp(x / y) <= z, y > 0``.
    The cones constrain S in an `LMIProblem`, and X in a `StandardProblem`. Only `PathFollowing`,
    and `Homogeneous` with its default algorithm and no `rho`, support them.

    Parameters
    ----------
    values : array_like of shape ([B,] 3 k)
        The block's constant term, as k triples one after another.

    Examples
    --------
    Maximise t subject to exp(t) <= 2, where the block is (t, 1, 2):

    >>> problem = gpusdp.LMIProblem([-1], gpusdp.Exponential([0, 1, 2]), np.array([[1, 0, 0]]))
    >>> gpusdp.solve(problem).x.round(4).tolist()
    [0.6931]
    """

    values: Numbers

    def _cone(self, label: str, rows: int) -> ConeType:
        return EXPONENTIAL


Marker = Diagonal | SecondOrder | Exponential
