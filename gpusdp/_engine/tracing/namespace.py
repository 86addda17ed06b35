"""The part of the array API that traced arrays support."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .kinds import COMPLEX, REAL, TRUTH, Shape
from .traced import Traced, elementwise


def _reduction(name: str) -> Any:
    def reduce(array: Traced, *, axis: int, keepdims: bool = False) -> Traced:
        if array.kind != REAL or array.ndim < 2 or axis not in (-1, array.ndim - 1):
            raise TypeError("the kernels reduce only real arrays, and only along the last axis")
        shape, count = array.shape[:-1], array.shape[-1]
        if count == 1:
            return array if keepdims else array[..., 0]
        operands = {"rows": math.prod(shape), "count": count, "source": array.contiguous().start}
        out = array.tape.compute(name, (REAL, shape), **operands)
        return Traced(array.tape, out, (*shape, 1) if keepdims else shape)

    return staticmethod(reduce)


def _function(operation: str) -> Any:
    return staticmethod(lambda *operands: elementwise(operation, *operands))


class Namespace:
    """The `xp` of traced arrays."""

    complex128 = np.complex128
    maximum, minimum = _function("maximum"), _function("minimum")
    abs, sqrt, log = _function("abs"), _function("sqrt"), _function("log")
    sum, max = _reduction("Sum"), _reduction("Largest")
    broadcast_to = staticmethod(Traced.broadcast_to)

    @staticmethod
    def where(mask: Traced, chosen: Any, other: Any) -> Traced:
        are_arrays = type(chosen) is type(other) is Traced and chosen.cells > 1
        is_whole = are_arrays and chosen.type == other.type and chosen.is_packed and other.is_packed
        if is_whole and mask.type == (TRUTH, (1,) * chosen.ndim):
            operands = {"mask": mask.start, "chosen": chosen.start, "other": other.start}
            out = mask.tape.compute("Choose", chosen.type, count=chosen.cells, **operands)
            result = Traced(mask.tape, out, chosen.shape, chosen.kind)
            result.choice = mask, chosen, other
            return result
        return elementwise("where", mask, chosen, other)

    @staticmethod
    def isfinite(array: Traced) -> Traced:
        return elementwise("abs", array) < math.inf

    @staticmethod
    def real(array: Traced) -> Traced:
        return array.retyped(REAL) if array.is_complex else array

    @staticmethod
    def conj(array: Traced) -> Traced:
        if not array.is_complex:
            return array
        return Traced(array.tape, array.start, array.shape, COMPLEX, array.steps, -array.sign)

    @staticmethod
    def reshape(array: Traced, shape: Shape) -> Traced:
        size = math.prod(array.shape)
        new = tuple(size // -math.prod(shape) if n < 0 else n for n in shape)
        if math.prod(new) != size or new[:1] != array.shape[:1]:
            raise ValueError(f"one problem's array of shape {array.shape} cannot become {shape}")
        return array if new == array.shape else array.contiguous().view(new, None)

    @staticmethod
    def permute_dims(array: Traced, axes: Shape) -> Traced:
        if axes[0] != 0 or sorted(axes) != list(range(array.ndim)):
            raise ValueError(f"{axes} is no order of {array.ndim} axes that keeps the batch first")
        shape, steps = (tuple(each[axis] for axis in axes) for each in (array.shape, array.steps))
        return array.view(shape, steps)

    @staticmethod
    def concat(arrays: Sequence[Traced], *, axis: int) -> Traced:
        first, tape = arrays[0], arrays[0].tape
        axis = range(first.ndim)[axis]
        others = {(a.kind, a.shape[:axis], a.shape[axis + 1 :], a.ndim) for a in arrays}
        if len(others) > 1 or axis == 0:
            types = " and ".join(f"{a.kind} {a.shape}" for a in arrays)
            raise ValueError(f"the kernels cannot join {types} along axis {axis}")
        cells, rows = sum(a.cells for a in arrays), math.prod(first.shape[:axis])
        buffer, offset = tape.allocate(cells), 0
        for array in arrays:
            source, count = array.contiguous().start, array.cells // rows
            operands = {"out_step": cells // rows, "rows": rows, "count": count, "source": source}
            tape.record("Place", array.type, buffer, out=buffer + offset, **operands)
            offset += count
        length = sum(a.shape[axis] for a in arrays)
        shape = (*first.shape[:axis], length, *first.shape[axis + 1 :])
        return Traced(tape, buffer, shape, first.kind)
