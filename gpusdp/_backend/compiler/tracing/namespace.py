"""The part of the array API that traced arrays support."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .kinds import COMPLEX, REAL, TRUTH, Shape
from .layouts import layout_of
from .traced import Traced, computed, elementwise, maximum


def reduced(name: str, array: Traced, axes: int) -> Traced:
    """Records a Sum or Largest over the last `axes` axes, which become one of length 1."""
    if array.kind != REAL or not 0 < axes < array.ndim:
        raise TypeError("the kernels reduce only real arrays, and not along the batch axis")
    shape, steps = array.shape, array.layout.steps
    rows, count, result = math.prod(shape[:-axes]), math.prod(shape[-axes:]), (*shape[:-axes], 1)
    if count == 1:
        return array.view(result, (*steps[:-axes], 0))
    if rows == 1 and count in shape:  # along one axis, whatever its step
        step = steps[shape.index(count)]
    else:
        array, step = array.contiguous(), 1
    operands = {"rows": rows, "count": count, "row_step": count, "step": step}
    return computed(array.tape, name, (REAL, result), source=array.start, **operands)


def _reduction(name: str) -> Any:
    def reduce(array: Traced, *, axis: int, keepdims: bool = False) -> Traced:
        if axis not in (-1, array.ndim - 1):
            raise TypeError("the kernels reduce only along the last axis")
        result = reduced(name, array, 1)
        return result if keepdims else result.view(result.shape[:-1], result.layout.steps[:-1])

    return staticmethod(reduce)


def _function(operation: str) -> Any:
    return staticmethod(partial(elementwise, operation))


class Namespace:
    """The `xp` of traced arrays."""

    complex128 = np.complex128
    minimum = _function("minimum")
    abs, sqrt, log = _function("abs"), _function("sqrt"), _function("log")
    sum, max = _reduction("Sum"), _reduction("Largest")
    broadcast_to = staticmethod(Traced.broadcast_to)

    @staticmethod
    def maximum(a: Any, b: Any) -> Traced:
        return maximum(a, b) if type(a) is Traced else maximum(b, a)

    @staticmethod
    def where(mask: Traced, chosen: Any, other: Any) -> Traced:
        if type(chosen) is type(other) is Traced and chosen.layout.cells > 1:
            first, second = chosen.layout, other.layout
            is_whole = first.type == second.type and first.is_packed and second.is_packed
            if is_whole and mask.layout.type == (TRUTH, (1,) * chosen.ndim):
                operands = {"mask": mask.start, "chosen": chosen.start, "other": other.start}
                result = computed(mask.tape, "Choose", first.type, count=first.cells, **operands)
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
        if array.kind == TRUTH:
            raise TypeError("the kernels have no 'conj' of truth arrays")
        if not array.is_complex:
            return array
        layout = layout_of(COMPLEX, array.shape, array.layout.steps, -array.layout.sign)
        return Traced(array.tape, array.start, layout)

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
        shape, steps = (
            tuple(each[axis] for axis in axes) for each in (array.shape, array.layout.steps)
        )
        return array.view(shape, steps)

    @staticmethod
    def concat(arrays: Sequence[Traced], *, axis: int) -> Traced:
        first, tape = arrays[0], arrays[0].tape
        axis = range(first.ndim)[axis]
        others = {(a.kind, a.shape[:axis], a.shape[axis + 1 :], a.ndim) for a in arrays}
        if len(others) > 1 or axis == 0:
            types = " and ".join(f"{a.kind} {a.shape}" for a in arrays)
            raise ValueError(f"the kernels cannot join {types} along axis {axis}")
        cells, rows = sum(a.layout.cells for a in arrays), math.prod(first.shape[:axis])
        buffer, offset = tape.allocate(cells), 0
        for array in arrays:
            source, count = array.contiguous().start, array.layout.cells // rows
            operands = {"out_step": cells // rows, "rows": rows, "count": count, "source": source}
            tape.record("Place", array.layout.type, buffer, out=buffer + offset, **operands)
            offset += count
        length = sum(a.shape[axis] for a in arrays)
        shape = (*first.shape[:axis], length, *first.shape[axis + 1 :])
        return Traced(tape, buffer, layout_of(first.kind, shape))
