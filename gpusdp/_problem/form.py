"""The caller's arrays once they have been checked, still exactly as they were posed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.arrays import is_cupy, pick_members
from gpusdp._backend.trees import Array

from .validation import kind_of

# The cones of a vector block, beside the nonnegative one.
SECOND_ORDER, EXPONENTIAL, DUAL_EXPONENTIAL = "second-order", "exponential", "dual exponential"
_DUALS = {
    None: None,
    SECOND_ORDER: SECOND_ORDER,
    EXPONENTIAL: DUAL_EXPONENTIAL,
    DUAL_EXPONENTIAL: EXPONENTIAL,
}


def unknown_cone(cone: str | None, user: str) -> ValueError:
    """For code that treats each cone in its own way, and must not take one for another."""
    return ValueError(f"the cone {cone!r} is unknown to {user}")


@dataclass(frozen=True, eq=False)
class Diagonal:
    """Marks A0[j] or C[j] as the diagonal of a diagonal block.

    The shapes say so by themselves unless batch size, order and number of variables are all equal.
    """

    values: Any


@dataclass(frozen=True, eq=False)
class SecondOrder:
    """Marks A0[j] or C[j], of shape ([B,] m), as a vector s in the cone s[0] >= norm(s[1:]).

    With a `length` that divides m, each run of so many entries is in a cone of its own.
    """

    values: Any
    length: int | None = None


@dataclass(frozen=True, eq=False)
class Exponential:
    """Marks A0[j] or C[j], of shape ([B,] 3 k), as k triples (x, y, z) with y exp(x / y) <= z."""

    values: Any


Marker = Diagonal | SecondOrder | Exponential


class Block(NamedTuple):
    constant: Array  # ([B,] m, m), or ([B,] m) for a vector
    coefficients: Array  # ([B,] n, m, m), or ([B,] n, m); a sorted coo_array if sparse
    is_vector: bool
    exact: bool = True  # False if the matrices are Hermitian only to rounding
    cone: str | None = None  # of a vector that is not just nonnegative
    length: int = 1  # of each of its cones

    def dual(self) -> "Block":
        """The same arrays, in the dual cones."""
        if self.cone not in _DUALS:
            raise unknown_cone(self.cone, "the table of dual cones")
        return self if _DUALS[self.cone] == self.cone else self._replace(cone=_DUALS[self.cone])

    def marked(self) -> Any:
        """The constant, as a caller would give it."""
        if self.cone == SECOND_ORDER:
            return SecondOrder(self.constant, self.length)
        if self.cone == EXPONENTIAL:
            return Exponential(self.constant)
        if self.cone is not None:
            raise unknown_cone(self.cone, "the problems' constructors")
        return Diagonal(self.constant) if self.is_vector else self.constant

    @property
    def order(self) -> int:
        return int(self.constant.shape[-1])

    @property
    def ndim(self) -> int:
        """Of one problem's constant."""
        return 1 if self.is_vector else 2

    @property
    def is_complex(self) -> bool:
        return kind_of(self.constant) == "c" or kind_of(self.coefficients) == "c"

    @property
    def is_shared(self) -> bool:
        """Whether every problem of the batch has the same coefficients."""
        return bool(self.coefficients.ndim == self.ndim + 1)


class Form(NamedTuple):
    """The arrays of an `LMIProblem`; or, if `standard`, those of a `StandardProblem`."""

    c: Array  # or b
    blocks: tuple[Block, ...]  # A0 and A, or C and A
    E: Array | None  # or F
    f: Array | None  # or g
    batch: int | None
    standard: bool
    like: Array = None  # an array of the caller's library, if that is not NumPy
    # A file may pose another objective. What is reported is offset + the minimum, or offset - it.
    offset: float = 0.0
    maximize: bool = False

    @property
    def n(self) -> int:
        return int(self.c.shape[-1])

    @property
    def size(self) -> int:
        """The number of problems."""
        return 1 if self.batch is None else self.batch

    @property
    def gpu(self) -> int | None:
        """The number of the GPU that holds the first array that is on one."""
        if self.like is None:
            return None
        return next((int(a.device.id) for a, _ in self.arrays() if is_cupy(a)), None)

    def arrays(self) -> Iterator[tuple[Array, int]]:
        """Each array, with the number of axes that it has for one problem."""
        yield self.c, 1
        for block in self.blocks:
            yield block.constant, block.ndim
            yield block.coefficients, block.ndim + 1
        if self.E is not None:
            yield self.E, 2
            yield self.f, 1

    def with_arrays(self, arrays: list[Array], batch: int | None) -> "Form":
        """The same structure over other arrays, in the order of `arrays`."""
        rest = iter(arrays[1:])
        blocks = tuple(Block(next(rest), next(rest), *b[2:]) for b in self.blocks)
        E, f = next(rest, None), next(rest, None)
        return self._replace(c=arrays[0], blocks=blocks, E=E, f=f, batch=batch)

    def members(self, chosen: int | slice | np.ndarray) -> "Form":
        """One problem of the batch, or a smaller batch. Only an array of indices makes a copy."""
        index: Any = chosen
        if isinstance(chosen, slice):
            kept = range(self.size)[chosen] or range(0)
            # The array API leaves a bound past either end undefined.
            index = slice(kept.start, kept.stop if kept.stop >= 0 else None, kept.step)
            batch = len(kept)
        elif np.ndim(chosen):
            batch = len(index)
        else:
            index, batch = range(self.size)[index], None
        arrays = [pick_members(a, index) if a.ndim > ndim else a for a, ndim in self.arrays()]
        return self.with_arrays(arrays, batch)
