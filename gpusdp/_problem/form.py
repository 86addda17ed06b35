"""The internal representation of a problem: the caller's arrays, validated but not transformed."""

import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from gpusdp._backend.arrays import (
    gpu_number,
    is_numpy_or_scipy,
    is_on_gpu,
    kind_of,
    pick_members,
    to_host,
)
from gpusdp._backend.trees import Array

from .coefficients import Coefficients
from .cone_types import ConeType, stored_cone


class ArrayNames(NamedTuple):
    """The public name of each array of a problem and of its result."""

    c: str
    constant: str
    coefficients: str
    E: str
    f: str
    vector: str
    matrices: str
    multipliers: str

    @staticmethod
    def of(standard: bool) -> ArrayNames:
        return _STANDARD_NAMES if standard else _LMI_NAMES


_LMI_NAMES = ArrayNames("c", "A0", "A", "E", "f", "x", "Z", "y")
_STANDARD_NAMES = ArrayNames("b", "C", "A", "F", "g", "y", "X", "u")


class ArrayKey(NamedTuple):
    """Identifies one of a form's arrays."""

    role: Literal["c", "constant", "coefficients", "E", "f"]
    block: int | None = None  # the block's number, for a constant or for coefficients


class Block(NamedTuple):
    """One conic constraint: constant + sum_i x[i] coefficients[i] lies in the cone."""

    constant: Array  # ([B,] m, m), or ([B,] m) for a vector
    coefficients: Coefficients
    cone: ConeType
    exact: bool = True  # False if the matrices are Hermitian only to rounding

    @staticmethod
    def of(constant: Array, coefficients: Array, cone: ConeType, exact: bool = True) -> Block:
        """Returns the block for a bare array of coefficients, dense or sparse."""
        return Block(constant, Coefficients.of(coefficients, cone.ndim + 1), cone, exact)

    @staticmethod
    def from_stored(
        constant: Array,
        coefficients: Array,
        is_vector: bool,
        exact: bool = True,
        cone: str | None = None,
        *cone_fields: Any,
    ) -> Block:
        """Builds a block from the fields of a pickle. The first release stored only four."""
        return Block.of(constant, coefficients, stored_cone(is_vector, cone, *cone_fields), exact)

    def stored(self) -> tuple[Any, ...]:
        """Returns the arguments of `from_stored`."""
        arrays, cone = (self.constant, self.coefficients.array), self.cone
        name = cone.name if cone.couples_entries else None
        return *arrays, self.is_vector, self.exact, name, cone.length, *cone.parameters

    def with_coefficients(self, array: Array) -> Block:
        return Block.of(self.constant, array, self.cone, self.exact)

    def members(self, chosen: int | slice | np.ndarray) -> Block:
        constant = self.constant
        constant = pick_members(constant, chosen) if constant.ndim > self.ndim else constant
        return Block(constant, self.coefficients.members(chosen), self.cone, self.exact)

    def marked(self) -> Any:
        """Returns the constant with its cone's marker, as a caller would pass it."""
        return self.cone.marked(self.constant)

    @property
    def order(self) -> int:
        return int(self.constant.shape[-1])

    @property
    def ndim(self) -> int:
        """The number of axes of one problem's constant."""
        return self.cone.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one problem's constant."""
        return (self.order,) * self.cone.ndim

    @property
    def is_vector(self) -> bool:
        return self.cone.ndim == 1

    @property
    def is_complex(self) -> bool:
        return kind_of(self.constant) == "c" or kind_of(self.coefficients.array) == "c"

    @property
    def dtype(self) -> type:
        """The type of the block's numbers in double precision."""
        return complex if self.is_complex else float

    @property
    def is_shared(self) -> bool:
        """Whether every problem of the batch has the same coefficients."""
        return self.coefficients.is_shared


class Form(NamedTuple):
    """The arrays of an `LMIProblem`, or of a `StandardProblem` if `standard` is set."""

    c: Array  # or b
    blocks: tuple[Block, ...]  # A0 and A, or C and A
    E: Array | None  # or F
    f: Array | None  # or g
    batch: int | None
    standard: bool
    like: Array = None  # an array of the caller's library, if that is not NumPy
    # A file may have a constant term, or ask for a maximum. The reported objective is
    # offset + minimum, or offset - minimum if `maximize` is set.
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
        """The device number of the first array that is on a GPU, or None if there is none."""
        if self.like is None:
            return None
        return next((gpu_number(a) for a, _ in self.arrays() if is_on_gpu(a)), None)

    @property
    def names(self) -> ArrayNames:
        return ArrayNames.of(self.standard)

    @property
    def batched_numbers(self) -> int:
        """How many numbers one problem has in the arrays that the batch does not share."""
        return sum(math.prod(a.shape[1:]) for a, ndim in self.arrays() if a.ndim > ndim)

    @property
    def block_entries(self) -> int:
        """How many numbers one problem's slack has."""
        return sum(block.order**block.ndim for block in self.blocks)

    def array_keys(self) -> list[ArrayKey]:
        """Returns a key for each array, in the order of `arrays`."""
        roles: Any = "constant", "coefficients"
        of_blocks = [ArrayKey(role, j) for j in range(len(self.blocks)) for role in roles]
        return [ArrayKey("c"), *of_blocks, *[ArrayKey("E"), ArrayKey("f")] * (self.E is not None)]

    def arrays(self) -> Iterator[tuple[Array, int]]:
        """Yields each array, with the number of axes that it has for one problem."""
        yield self.c, 1
        for block in self.blocks:
            yield block.constant, block.ndim
            yield block.coefficients.array, block.coefficients.ndim
        if self.E is not None:
            yield self.E, 2
            yield self.f, 1

    def with_arrays(self, arrays: list[Array], batch: int | None) -> Form:
        """Returns this form with other arrays, which are given in the order of `arrays`."""
        rest = iter(arrays[1:])
        blocks = tuple(Block.of(next(rest), next(rest), b.cone, b.exact) for b in self.blocks)
        E, f = next(rest, None), next(rest, None)
        return self._replace(c=arrays[0], blocks=blocks, E=E, f=f, batch=batch)

    def moved_to_host(self) -> Form:
        arrays = [
            array if is_numpy_or_scipy(array) else to_host(array) for array, _ in self.arrays()
        ]
        return self.with_arrays(arrays, self.batch)._replace(like=None)

    def members(self, chosen: int | slice | np.ndarray) -> Form:
        """Returns one problem or a smaller batch. Only an array of indices makes a copy."""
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
        c, E, f = (
            array if array is None or array.ndim == ndim else pick_members(array, index)
            for array, ndim in ((self.c, 1), (self.E, 2), (self.f, 1))
        )
        blocks = tuple(block.members(index) for block in self.blocks)
        return self._replace(c=c, blocks=blocks, E=E, f=f, batch=batch)
