"""Arrays that record what is done to them, and the part of the array API that they support.

A traced array stands for one problem's share of a batch, so its first axis has length 1.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .tape import Tape

Shape = tuple[int, ...]
Layout = tuple[Shape, Shape, bool]  # shape, steps, and whether it is complex
_SCALAR = (1, 1)
_NUMBER: Layout = ((), (), False)


@lru_cache(4096)
def packed_steps(shape: Shape, width: int) -> Shape:
    """The steps of a contiguous array. An axis of length 1 has step 0, so it broadcasts."""
    return tuple(width * math.prod(shape[i + 1 :]) * (n > 1) for i, n in enumerate(shape))


@lru_cache(4096)
def merged_loops(shapes: tuple[Shape, ...], steps: tuple[Shape, ...]) -> tuple[Shape, list[Shape]]:
    """The broadcast shape, and the fewest loops that cover it: (count, step of each operand)."""
    rank = max(map(len, shapes))
    shape = tuple(
        map(max, zip(*[(1,) * (rank - len(each)) + each for each in shapes], strict=True))
    )
    padded = [(0,) * (len(shape) - len(each)) + each for each in steps]
    loops: list[Shape] = []
    for count, *along in zip(shape, *padded, strict=True):
        if count == 1:
            continue
        if loops and loops[-1][1:] == tuple(step * count for step in along):
            count *= loops.pop()[0]
        loops.append((count, *along))
    return shape, loops


class Traced:
    """A strided view of a buffer. A complex number takes two cells; truth values are 0 and 1."""

    __array_ufunc__ = None
    __hash__ = None  # type: ignore[assignment]
    factors: tuple[Any, Any] | None = None  # if it is a product, which an addition can absorb
    argument: int | None = None  # if it is a whole input, which can be loaded in other layouts

    def __init__(
        self,
        tape: Tape,
        start: int,
        shape: Shape,
        is_complex: bool = False,
        steps: Shape | None = None,
        sign: int = 1,
    ) -> None:
        self.tape = tape
        self.start = start
        self.shape = shape
        self.is_complex = is_complex
        self.steps = packed_steps(shape, 1 + is_complex) if steps is None else steps
        self.sign = sign  # -1 if it is the conjugate of what the buffer holds

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def cells(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def dtype(self) -> type:
        return np.complex128 if self.is_complex else np.float64

    @property
    def is_packed(self) -> bool:
        return self.sign > 0 and self.steps == packed_steps(self.shape, 1 + self.is_complex)

    def view(self, shape: Shape, steps: Shape | None, offset: int = 0) -> "Traced":
        return Traced(self.tape, self.start + offset, shape, self.is_complex, steps, self.sign)

    def like(self, buffer: int, shape: Shape | None = None) -> "Traced":
        return Traced(self.tape, buffer, shape or self.shape, self.is_complex)

    def as_reals(self) -> "Traced":
        """With a last axis for the real and imaginary parts; of length 1 if it is real."""
        width = 1 + self.is_complex
        reals = Traced(self.tape, self.start, (*self.shape, width), False, (*self.steps, width - 1))
        if self.sign > 0:
            return reals
        return reals * Traced(self.tape, self.tape.constant(np.array([1.0, -1.0])), (2,))

    def contiguous(self) -> "Traced":
        return self if self.is_packed else elementwise("COPY", self)

    def gathered(self) -> "Traced":
        """A contiguous copy of a real view that is too irregular for nested loops."""
        offsets = np.tensordot(self.steps, np.indices(self.shape), 1)
        table = self.tape.table(offsets)
        return self.like(self.tape.compute("GATHER", self.cells, self.cells, self.start, table))

    @property
    def mT(self) -> "Traced":
        shape, steps = self.shape, self.steps
        return self.view((*shape[:-2], shape[-1], shape[-2]), (*steps[:-2], steps[-1], steps[-2]))

    def __getitem__(self, key: tuple[Any, ...]) -> "Traced":
        if key[0] is ... and key[1:] == (None,) * (len(key) - 1):  # the usual case, made quick
            return self.view(self.shape + (1,) * (len(key) - 1), self.steps + (0,) * (len(key) - 1))
        axes, offset = zip(self.shape, self.steps, strict=True), 0
        kept: list[tuple[int, int]] = []
        for item in key:
            if item is None:
                kept.append((1, 0))
            elif item is ...:
                named = sum(each is not None for each in key) - 1
                kept += [next(axes) for _ in range(self.ndim - named)]
            else:
                length, step = next(axes)
                chosen = range(length)[item]
                offset += step * (chosen if isinstance(chosen, int) else chosen.start)
                if isinstance(chosen, range):
                    kept.append((len(chosen), step * chosen.step * (len(chosen) > 1)))
        kept += axes
        return self.view(tuple(n for n, _ in kept), tuple(step for _, step in kept), offset)

    def __bool__(self) -> bool:
        raise TypeError("a traced value cannot steer Python code; use select, when or while_loop")

    def __add__(self, other: Any) -> "Traced":
        for product, rest in ((other, self), (self, other)):
            if factors := getattr(product, "factors", None):
                return elementwise("MULTIPLY_ADD", *factors, rest)
        return elementwise("ADD", self, other)

    def __sub__(self, other: Any) -> "Traced":
        if getattr(other, "factors", None):
            return elementwise("MULTIPLY_DEDUCT", *other.factors, self)
        return elementwise("SUBTRACT", self, other)

    def __mul__(self, other: Any) -> "Traced":
        product = elementwise("MULTIPLY", self, other)
        product.factors = (self, other)
        return product

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> "Traced":
        return elementwise("SUBTRACT", other, self)

    def __truediv__(self, other: Any) -> "Traced":
        return elementwise("DIVIDE", self, other)

    def __rtruediv__(self, other: Any) -> "Traced":
        return elementwise("DIVIDE", other, self)

    def __neg__(self) -> "Traced":
        return self * -1.0

    def __lt__(self, other: Any) -> "Traced":
        return elementwise("LESS", self, other)

    def __gt__(self, other: Any) -> "Traced":
        return elementwise("LESS", other, self)

    def __le__(self, other: Any) -> "Traced":
        return elementwise("LESS_EQUAL", self, other)

    def __ge__(self, other: Any) -> "Traced":
        return elementwise("LESS_EQUAL", other, self)

    def __eq__(self, other: Any) -> "Traced":  # type: ignore[override]
        return elementwise("EQUAL", self, other)

    def __and__(self, other: Any) -> "Traced":
        return elementwise("MULTIPLY", self, other)

    def __or__(self, other: Any) -> "Traced":
        return elementwise("MAXIMUM", self, other)

    def __invert__(self) -> "Traced":
        return 1.0 - self


@lru_cache(4096)
def _elementwise_plan(layouts: tuple[Layout, ...]) -> tuple[Shape, bool, int, Shape | None, Shape]:
    """The result's shape, kind and size; the inner loop (None if too deep); the outer loops."""
    is_complex = any(layout[2] for layout in layouts)
    shapes, steps = (tuple(layout[i] for layout in layouts) for i in (0, 1))
    if is_complex:
        shapes = tuple((*shape, 1 + both) for shape, _, both in layouts)
        steps = tuple((*along, int(both)) for _, along, both in layouts)
    shape, loops = merged_loops(shapes, steps)
    outer, middle, inner = [(1, 0, 0, 0)] * (3 - len(loops)) + loops[-3:]
    nesting = (
        tuple(n for pair in zip(outer, middle, strict=True) for n in pair) if len(loops) > 1 else ()
    )
    return (
        shape[: len(shape) - is_complex],
        is_complex,
        math.prod(shape),
        inner if len(loops) <= 3 else None,
        nesting,
    )


def elementwise(name: str, *operands: Any, into: Traced | None = None) -> Traced:
    """Records one broadcast operation.

    A real operand acts on both parts of a complex one, which is right for scaling and selecting.
    The methods need no other mix, and no product of two complex arrays.
    """
    tape = (operands[0] if type(operands[0]) is Traced else operands[1]).tape
    starts, layouts = [], []
    for each in operands:  # most operations are on one real number per problem
        if type(each) is not Traced:
            starts.append(tape.constant(float(each)))
        elif each.shape == _SCALAR and not each.is_complex and into is None:
            starts.append(each.start)
        else:
            break
    else:
        a, b, c = (starts * 3)[:3]
        return Traced(tape, tape.compute(name, 1, 1, a, 0, b, 0, c, 0), _SCALAR, False, (0, 0))
    starts.clear()
    for each in operands:
        if type(each) is not Traced:
            starts.append(tape.constant(float(each)))
            layouts.append(_NUMBER)
            continue
        if each.sign < 0:
            each = Traced(tape, each.as_reals().start, each.shape, True)
        starts.append(each.start)
        layouts.append((each.shape, each.steps, each.is_complex))
    # An instruction always has three inputs. The spare ones repeat the longest.
    spare = int(len(operands) == 2 and layouts[0] is _NUMBER)
    while len(starts) < 3:
        starts.append(starts[spare])
        layouts.append(layouts[spare])
    shape, is_complex, cells, inner, nesting = _elementwise_plan(tuple(layouts))
    if is_complex and name.startswith("MULTIPLY") and layouts[0][2] and layouts[1][2]:
        raise TypeError("traced arrays do not multiply complex numbers elementwise")
    if inner is None:
        views = (
            Traced(tape, s, form[0], form[2], form[1])
            for s, form in zip(starts, layouts, strict=True)
        )
        whole = (*shape, 1 + is_complex)
        starts = [Namespace.broadcast_to(view.as_reals(), whole).gathered().start for view in views]
        inner, nesting = (cells, 1, 1, 1), ()
    words = inner[0], starts[0], inner[1], starts[1], inner[2], starts[2], inner[3], *nesting
    if into is not None:
        tape.record(name, into.start, *words)
        return into
    return Traced(tape, tape.compute(name, cells, *words), shape, is_complex)


def _reduction(name: str) -> Any:
    def reduce(array: Traced, *, axis: int, keepdims: bool = False) -> Traced:
        assert axis == -1 and not array.is_complex
        rows, count, reduced = math.prod(array.shape[:-1]), array.shape[-1], array[..., 0]
        if count > 1:
            source = array.contiguous().start, count
            reduced = array.like(
                array.tape.compute(name, rows, rows, count, *source, *source), array.shape[:-1]
            )
        return reduced[..., None] if keepdims else reduced

    return staticmethod(reduce)


def _function(name: str) -> Any:
    return staticmethod(lambda *operands: elementwise(name, *operands))


class Namespace:
    """The `xp` of traced arrays."""

    complex128 = np.complex128
    where, maximum, minimum = _function("WHERE"), _function("MAXIMUM"), _function("MINIMUM")
    abs, sqrt, log = _function("ABSOLUTE"), _function("SQUARE_ROOT"), _function("LOGARITHM")
    sum, max = _reduction("SUM"), _reduction("LARGEST")

    @staticmethod
    def isfinite(array: Traced) -> Traced:
        return elementwise("ABSOLUTE", array) < math.inf

    @staticmethod
    def real(array: Traced) -> Traced:
        return Traced(array.tape, array.start, array.shape, False, array.steps)

    @staticmethod
    def conj(array: Traced) -> Traced:
        return Traced(array.tape, array.start, array.shape, True, array.steps, -array.sign)

    @staticmethod
    def reshape(array: Traced, shape: Shape) -> Traced:
        shape = tuple(math.prod(array.shape) // -math.prod(shape) if n < 0 else n for n in shape)
        return array if shape == array.shape else array.contiguous().view(shape, None)

    @staticmethod
    def permute_dims(array: Traced, axes: Shape) -> Traced:
        shape, steps = (tuple(each[axis] for axis in axes) for each in (array.shape, array.steps))
        return array.view(shape, steps)

    @staticmethod
    def broadcast_to(array: Traced, shape: Shape) -> Traced:
        return array.view(shape, (0,) * (len(shape) - array.ndim) + array.steps)

    @staticmethod
    def concat(arrays: Sequence[Traced], *, axis: int) -> Traced:
        first, axis = arrays[0], axis % arrays[0].ndim
        cells, rows = sum(a.cells for a in arrays), math.prod(first.shape[:axis])
        buffer, offset = first.tape.allocate(cells), 0
        for array in arrays:
            source, count = array.contiguous().start, array.cells // rows
            words = buffer + offset, cells // rows, source, rows, count
            first.tape.record("PLACE", *words, writes=buffer)
            offset += count
        length = sum(a.shape[axis] for a in arrays)
        return first.like(buffer, (*first.shape[:axis], length, *first.shape[axis + 1 :]))
