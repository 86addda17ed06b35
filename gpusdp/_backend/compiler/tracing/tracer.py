"""The backend whose operations are instructions for the kernels.

The kernels trust their operands, so every operation checks its kinds and shapes here.
"""

import math
from contextlib import nullcontext
from itertools import groupby
from typing import Any

import numpy as np

from gpusdp._backend.compiler.instructions import NO_ARRAY
from gpusdp._backend.precision import Precision
from gpusdp._backend.trees import Array, Tree, flatten, map_arrays

from .kinds import COMPLEX, REAL, TRUTH, Shape, kind_of
from .layouts import layout_of
from .namespace import Namespace, reduced
from .sparse_factors import TracedSparseFactors
from .stacks import NUMBER, operand
from .traced import Traced, computed, constant, elementwise


class Tracer(TracedSparseFactors):
    """Records each operation of `Backend` instead of doing it."""

    def __init__(self, precision: Precision) -> None:
        super().__init__()
        self.precision = precision

    # Moving data

    def argument(self, slot: int, dtype: Any, shape: Shape) -> Traced:
        """Loads one problem's part, of this shape, of the caller's array in `slot`."""
        kind = kind_of(dtype, (REAL, COMPLEX))
        cells = math.prod(shape) * (1 + (kind == COMPLEX))
        rows = {"out_step": 0, "rows": 1, "count": cells, "source_step": cells, "offsets": NO_ARRAY}
        array = computed(self.tape, "Load", (kind, (1, *shape)), source=slot, **rows)
        array.slot = slot
        return array

    def store(self, tree: Any, first_slot: int) -> None:
        """Writes the tree's arrays to the output slots, from `first_slot` on."""
        arrays: list[Traced] = []
        flatten(tree, arrays)
        if any(type(a) is not Traced or a.kind == TRUTH or a.shape[:1] != (1,) for a in arrays):
            raise TypeError("a program returns only traced numbers that have a batch axis")
        slots = enumerate(arrays, first_slot)
        for mask, run in groupby(slots, lambda each: each[1].needed_where):
            with nullcontext() if mask is None else self.tape.if_any(mask):
                for slot, array in run:
                    source = array.contiguous().start
                    self.tape.record("Store", target=slot, count=array.layout.cells, source=source)

    def upload(self, host: np.ndarray) -> Array:
        kind_of(host.dtype)
        return constant(self.tape, host)

    def constant(self, value: Any, width: int = 1) -> Array:
        start = value.start if type(value) is Traced else self.tape.number(float(value))
        return Traced(self.tape, start, layout_of(REAL, (1, width), (0, 0)))

    def pack_exact(self, tree: Any) -> Any:
        """Adds each array's low part as a further result, since results are rounded to double."""
        if not self.precision.has_low_part:
            return tree
        return tree, map_arrays(lambda array: elementwise("low part", array), tree)

    def unpack_exact(self, kept: Any) -> Any:
        if not self.precision.has_low_part:
            return kept
        return map_arrays(lambda high, low: elementwise("+", high, low), *kept)

    def only_if(self, needed: Array, tree: Tree) -> Tree:
        def guard(array: Traced) -> Traced:
            alias = array.view(array.shape, array.layout.steps)
            alias.needed_where = needed.start
            return alias

        return map_arrays(guard, tree)

    # Small conveniences

    def is_complex(self, array: Array) -> bool:
        return bool(array.is_complex)

    def indicator(self, mask: Array) -> Array:
        if mask.kind != TRUTH:
            raise TypeError(f"an indicator is of truth values, not of {mask.kind} ones")
        return mask.retyped(REAL)

    def identity(self, like: Array) -> Array:
        order = like.shape[-1]
        type = like.kind, (1,) * (like.ndim - 2) + (order, order)
        return computed(
            self.tape, "Identity", type, is_complex=like.is_complex, count=1, order=order
        )

    def real(self, array: Array) -> Array:
        return Namespace.real(array)

    def total(self, array: Array) -> Array:
        return reduced("Sum", array, array.ndim - 1)

    def largest(self, array: Array) -> Array:
        return reduced("Largest", array, array.ndim - 1)

    def squared(self, array: Array) -> Array:
        if not array.is_complex:
            return array * array
        parts = array.as_reals()
        return parts[..., 0] * parts[..., 0] + parts[..., 1] * parts[..., 1]

    def dot(self, a: Array, b: Array) -> Array:
        type = (REAL, a.shape) if a.kind == TRUTH else a.layout.type
        return computed(
            self.tape, "Dot", NUMBER, count=a.layout.cells, a=operand(a, type), b=operand(b, type)
        )
