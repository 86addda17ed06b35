"""A batch of problems as the drivers see it: minimise c.x subject to A0 + A(x) in the cones."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.product import Cones
from gpusdp._cones.stacks import Stacks, add_up, each
from gpusdp._cones.table import ConeFactory


class Scales(NamedTuple):
    """The natural sizes of a problem's rows, variables and objective, which scales.py finds."""

    slack: Stacks  # per row: the size of S's diagonal entry
    reciprocal: Stacks  # 1 / slack; the size of Z's diagonal entry is mu times this
    inverse_root: Stacks  # the change of units that takes S to size 1
    variable: Array  # per variable: the change in it that changes S by about its size
    cost: Array  # the norm of c * variable
    mu: Array  # the natural size of S.Z / degree
    c_size: Array  # 1 + the largest entry of the caller's c, as in the DIMACS errors
    a0_size: Array  # 1 + the largest entry of the caller's A0


class Data(NamedTuple):
    """The arrays of a chunk, as a tree that a backend can slice or pass to a program."""

    c: Array
    cones: tuple[ConeFactory, ...]  # one for each stack
    A0: Stacks
    constraints: Any  # a tree whose `bind` returns `Constraints`
    offset: Array = None  # a constant term of the objective
    scales: Any = None  # `Scales`, once they have been found
    independent: bool = False  # whether the A_i are known to be linearly independent

    def bind(self, backend: Backend) -> Model:
        zero = backend.constant(0)
        return Model(
            backend,
            self.c,
            Cones(backend, self.cones, self.A0),
            self.A0,
            self.constraints.bind(backend),
            zero if self.offset is None else self.offset,
            self.scales,
            backend.constant(0, self.c.shape[1]),
        )


@dataclass(frozen=True)
class Model:
    """`Data` bound to a backend, with the operations in which the drivers are written."""

    backend: Backend
    c: Array
    cones: Cones
    A0: Stacks
    constraints: Any
    offset: Array
    scales: Scales
    pinned: Array  # per variable: 1 if Newton's method must leave it where it is

    @property
    def xp(self) -> Any:
        return self.backend.xp

    @property
    def degree(self) -> int:
        """The barrier parameter, which for matrix blocks is their total order."""
        return self.cones.degree

    def apply(self, x: Array) -> Stacks:
        return self.constraints.apply(x)

    def adjoint(self, element: Stacks) -> Array:
        return self.constraints.adjoint(element)

    def dot(self, a: Any, b: Any) -> Array:
        """Returns the inner product of two vectors or of two Stacks."""
        dot = self.backend.dot
        return add_up(each(dot, a, b)) if isinstance(a, Stacks) else dot(a, b)

    def norm(self, a: Any) -> Array:
        return self.xp.sqrt(self.dot(a, a))

    def total(self, stacks: Stacks) -> Array:
        return add_up(each(self.backend.total, stacks))

    def largest(self, numbers: Iterable[Any]) -> Array:
        """Returns the maximum of several numbers, problem by problem."""
        return reduce(self.xp.maximum, numbers)

    def largest_entry(self, arrays: Iterable[Array]) -> Array:
        """Returns each problem's largest modulus of an entry of these arrays."""
        return self.largest(map(self.backend.largest_modulus, arrays))

    def natural_slack(self, factor: Any = 1.0) -> Stacks:
        """Returns the S that is `factor` times the identity in natural units."""
        return self.cones.diagonal(self.scales.slack * factor, is_dual=False)

    def natural_dual(self, factor: Any = 1.0) -> Stacks:
        """Returns `factor` times the inverse of the natural slack."""
        return self.cones.diagonal(self.scales.reciprocal * factor, is_dual=True)

    def equilibrated(self, element: Stacks) -> Stacks:
        """Converts a slack to natural units."""
        rescaled = self.cones.rescaled(element, self.scales.inverse_root)
        return self.cones.sheared(rescaled, self.scales.reciprocal, is_dual=False)

    def relative_norm(self, element: Stacks) -> Array:
        """Returns the norm of a slack after dividing each row by its natural size."""
        return self.xp.sqrt(self.cones.rescaled_square(element, self.scales.inverse_root))

    def relative_size(self, x: Array) -> Array:
        """Returns the norm of x in natural units."""
        return self.norm(x * (1 / self.scales.variable))

    def slack_trace(self, element: Stacks) -> Array:
        """Returns the trace of a slack in natural units."""
        return self._trace(element, self.scales.reciprocal, is_dual=False)

    def dual_violation(self, element: Stacks) -> Array:
        """Returns a dual element's violation, in the units where Z is about `scales.mu`."""
        sizes = each(self.xp.sqrt, self.scales.slack)
        rescaled = self.cones.rescaled(element, sizes)
        return self.cones.dual_violation(self.cones.sheared(rescaled, self.scales.slack, True))

    def dual_trace(self, element: Stacks) -> Array:
        """Returns a dual element's trace, in the units where Z is about `scales.mu`."""
        return self._trace(element, self.scales.slack, is_dual=True)

    def _trace(self, element: Stacks, factors: Stacks, is_dual: bool) -> Array:
        return self.dot(self.cones.rows(self.cones.sheared(element, factors, is_dual)), factors)
