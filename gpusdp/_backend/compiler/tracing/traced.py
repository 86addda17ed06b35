"""Arrays that record what is done to them.

A traced array represents one problem's part of a batch, so its first axis has length 1. Only a
constant, or a number that was given as an argument, has no such axis.
"""

from collections.abc import Callable
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from gpusdp._backend.compiler.instructions import FUNCTIONS, INSTRUCTIONS
from gpusdp._backend.compiler.tape import FIRST_BUFFER, Tape, Words

from .kinds import COMPLEX, DTYPES, REAL, TRUTH, Shape, Type, function_for
from .layouts import PER_PROBLEM, Layout, broadcast, layout_of, merged_loops, padded_loops

# Tracing delays a first solve, so the commonest instructions are encoded by position, not by name.
SCALAR = INSTRUCTIONS["Scalar"].positional_opcode("out", "function", "a", "b", "c")
_ELEMENTWISE = INSTRUCTIONS["Elementwise"].positional_opcode(
    *("out", "function", "a", "b", "c", "outer", "middle", "inner"),
    *(f"{array}_{loop}" for array in "abc" for loop in ("outer", "middle", "inner")),
)
COMBINE = INSTRUCTIONS["Combine"].positional_opcode(
    "out", "count", "terms", *(f"{a}{part}" for a in "abcd" for part in ("", "_weight", "_sign"))
)
MOST_TERMS = 4
_ANY_NUMBER = layout_of(REAL, ())


def _operator(operation: str, is_reflected: bool = False) -> Callable[[Traced, Any], Traced]:
    """Builds a binary operator, with a fast path for the usual case of one real per problem."""
    name, kind = function_for(operation, (REAL, REAL))
    function, layout = FUNCTIONS[name], layout_of(kind, PER_PROBLEM)

    def apply(self: Traced, other: Any) -> Traced:
        tape, a = self.tape, self.start
        if self.layout.is_number and type(other) is float:
            b = tape.number(other)
        elif self.layout.is_number and type(other) is Traced and other.layout.is_scalar:
            b = other.start
        else:
            return elementwise(operation, *((other, self) if is_reflected else (self, other)))
        words = (SCALAR, function, b, a, a) if is_reflected else (SCALAR, function, a, b, b)
        return Traced(tape, tape.compute(words, layout.type, 1), layout)

    return apply


_times, _plus, _minus = _operator("*"), _operator("+"), _operator("-")
maximum = _operator("maximum")


class Traced:
    """A strided view of a buffer. A complex number takes two cells; truth values are 0 and 1."""

    __array_ufunc__ = None
    __hash__ = None  # type: ignore[assignment]
    # The operands that this array was made from, so that a later operation can fuse with them:
    factors: tuple[Traced, Traced] | None = None
    term: tuple[int, int] | None = None  # the cells of a contiguous array, and of its weight
    choice: tuple[Traced, Traced, Traced] | None = None
    needed_where: int | None = None  # a mask, if it is an output that not every problem needs
    slot: int | None = None  # if it is a whole input, which can be loaded in other layouts

    def __init__(self, tape: Tape, start: int, layout: Layout) -> None:
        self.tape, self.start, self.layout = tape, start, layout
        self.shape, self.kind, self.ndim = layout.shape, layout.kind, len(layout.shape)

    @property
    def is_complex(self) -> bool:
        return self.kind == COMPLEX

    @property
    def dtype(self) -> np.dtype:
        return DTYPES[self.kind]

    def view(self, shape: Shape, steps: Shape | None, offset: int = 0) -> Traced:
        layout = layout_of(self.kind, shape, steps, self.layout.sign)
        return Traced(self.tape, self.start + offset, layout)

    def retyped(self, kind: str) -> Traced:
        """Views the same cells as another kind: truth values as numbers, or complex as real."""
        return Traced(self.tape, self.start, layout_of(kind, self.shape, self.layout.steps))

    def broadcast_to(self, shape: Shape) -> Traced:
        if shape == self.shape:
            return self
        if broadcast((self.shape, shape)) != shape:
            raise ValueError(f"the shape {self.shape} does not broadcast to {shape}")
        return self.view(shape, (0,) * (len(shape) - self.ndim) + self.layout.steps)

    def as_reals(self) -> Traced:
        """Adds a last axis for the real and imaginary parts. It has length 1 for a real array."""
        width = 1 + self.is_complex
        reals = self.retyped(REAL).view((*self.shape, width), (*self.layout.steps, width - 1))
        return reals if self.layout.sign > 0 else reals * constant(self.tape, np.array([1.0, -1.0]))

    def as_complex(self) -> Traced:
        if self.is_complex:
            return self
        is_real_part = constant(self.tape, np.array([True, False]))
        parts = elementwise("where", is_real_part, self[..., None], 0.0, is_internal=True)
        return Traced(self.tape, parts.start, layout_of(COMPLEX, self.shape))

    def contiguous(self) -> Traced:
        return self if self.layout.is_packed else elementwise("copy", self)

    @property
    def mT(self) -> Traced:
        shape, steps = self.shape, self.layout.steps
        if len(shape) < 3:
            raise ValueError(f"an array of shape {shape} holds no matrices")
        return self.view((*shape[:-2], shape[-1], shape[-2]), (*steps[:-2], steps[-1], steps[-2]))

    def __getitem__(self, key: Any) -> Traced:
        key = key if type(key) is tuple else (key,)
        if key[0] is ... and key.count(None) == len(key) - 1:  # a fast path for a[..., None]
            return self.view(
                self.shape + (1,) * (len(key) - 1), self.layout.steps + (0,) * (len(key) - 1)
            )
        named = sum(item is not None and item is not ... for item in key)
        if named > self.ndim:
            raise IndexError(f"{named} indices are too many for the shape {self.shape}")
        axes, offset = zip(self.shape, self.layout.steps, strict=True), 0
        kept: list[tuple[int, int]] = []
        for item in key:
            if item is None:
                kept.append((1, 0))
            elif item is ...:
                kept += [next(axes) for _ in range(self.ndim - named)]
            else:
                length, step = next(axes)
                chosen = range(length)[item]
                if isinstance(chosen, range) and not chosen:
                    raise IndexError("the kernels have no empty arrays")
                offset += step * (chosen if isinstance(chosen, int) else chosen.start)
                if isinstance(chosen, range):
                    kept.append((len(chosen), step * chosen.step * (len(chosen) > 1)))
        first = key[1] if key[0] is ... and named == self.ndim else key[0]
        if first is not ... and first != slice(None) and self.start >= FIRST_BUFFER:
            raise IndexError("the kernels cannot index the batch axis")
        kept += axes
        return self.view(tuple(n for n, _ in kept), tuple(step for _, step in kept), offset)

    def __bool__(self) -> bool:
        raise TypeError("a traced value cannot steer Python code; use select, when or while_loop")

    def __add__(self, other: Any) -> Traced:
        return _sum(self, other, 1)

    def __sub__(self, other: Any) -> Traced:
        return _sum(self, other, -1)

    def __rsub__(self, other: Any) -> Traced:
        return _sum(other, self, -1)

    def __mul__(self, other: Any) -> Traced:
        other = other if type(other) is Traced else _traced(self.tape, other)
        if self.layout.cells != other.layout.cells and (term := _as_term(self, other)):
            array, weight = term
            product = _combined(array, (array.start, weight.start, 1))
            product.term = array.start, weight.start
        else:
            product = _times(self, other)
        product.factors = self, other
        return product

    __radd__, __rmul__ = __add__, __mul__
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", is_reflected=True)
    __lt__, __gt__ = _operator("<"), _operator("<", is_reflected=True)
    __le__, __ge__ = _operator("<="), _operator("<=", is_reflected=True)
    __eq__ = _operator("==")  # type: ignore[assignment]

    def __neg__(self) -> Traced:
        return self * -1.0

    def __pow__(self, exponent: float) -> Traced:
        if exponent not in (0.5, 2):
            raise TypeError(f"the kernels have no power {exponent}")
        return self * self if exponent == 2 else elementwise("sqrt", self)

    def __ne__(self, other: Any) -> Traced:  # type: ignore[override]
        return ~(self == other)

    def __and__(self, other: Any) -> Traced:
        return elementwise("&", self, other)

    def __or__(self, other: Any) -> Traced:
        return elementwise("|", self, other)

    def __invert__(self) -> Traced:
        return elementwise("~", 1.0, self)


def computed(tape: Tape, name: str, type: Type, **operands: int) -> Traced:
    """Records one instruction, given all its operands but `out`. `scratch` is a size."""
    layout, words = layout_of(*type), INSTRUCTIONS[name].encode(operands, without_out=True)
    return Traced(tape, tape.compute(words, type, layout.cells, "scratch" in operands), layout)


def constant(tape: Tape, values: np.ndarray) -> Traced:
    kind = {"c": COMPLEX, "b": TRUTH}.get(values.dtype.kind, REAL)
    numbers = values.astype(complex if kind == COMPLEX else float)
    return Traced(tape, tape.numbers(numbers), layout_of(kind, values.shape))


def _traced(tape: Tape, value: Any) -> Traced:
    if type(value) in (float, int) or (isinstance(value, Real) and type(value) is not bool):
        return Traced(tape, tape.number(float(value)), _ANY_NUMBER)
    if isinstance(value, bool | complex):
        return constant(tape, np.array(value))
    raise TypeError(f"a traced array cannot meet a {type(value).__name__}; upload it first")


# A weighted sum of arrays is one Combine, and so one pass over memory. The linker fuses them.


def _as_term(a: Traced, b: Traced) -> tuple[Traced, Traced] | None:
    """Returns (array, weight) if a * b is a contiguous array times one real number."""
    array, weight = (a, b) if b.layout.cells == 1 else (b, a)
    is_weight = weight.kind == REAL and weight.layout.cells == 1 and weight.ndim in (0, array.ndim)
    return (array, weight) if is_weight and array.kind != TRUTH and array.layout.is_packed else None


def combination(count: int, terms: Words) -> Words:
    """Returns a Combine's operands after `out`. Its (array, weight, sign) terms repeat to pad."""
    return count, len(terms) // 3, *(terms * MOST_TERMS)[: 3 * MOST_TERMS]


def _combined(like: Traced, terms: Words) -> Traced:
    tape, layout = like.tape, like.layout
    words = COMBINE, *combination(layout.cells, terms)
    return Traced(tape, tape.compute(words, layout.type, layout.cells), layout)


def _sum(a: Any, b: Any, sign: int) -> Traced:
    """Records a + sign * b, fused with a product that made either operand if possible."""
    a = a if type(a) is Traced else _traced(b.tape, a)
    b = b if type(b) is Traced else _traced(a.tape, b)
    left, right = a.layout, b.layout
    are_alike = left.cells > 1 and left.type == right.type and left.is_packed and right.is_packed
    if are_alike and a.kind != TRUTH and (a.term or b.term or not (a.factors or b.factors)):
        one = a.tape.number(1.0)
        first, second = (*(a.term or (a.start, one)), 1), (*(b.term or (b.start, one)), sign)
        # A product goes last, where it is fused with the addition.
        return _combined(a, second + first if a.term and not b.term else first + second)
    if a.kind == b.kind and b.factors:
        return elementwise("* +" if sign > 0 else "* -", *b.factors, a)
    if a.kind == b.kind and a.factors and sign > 0:
        return elementwise("* +", *a.factors, b)
    return (_plus if sign > 0 else _minus)(a, b)


@lru_cache(4096)
def _plan(operation: str, *layouts: Layout) -> tuple[int, Layout, Words | None, bool]:
    """Returns the function, the result's layout, the loops, and whether the operands' ranks differ.

    The loops are None if the result is complex or needs more than three.
    """
    name, kind = function_for(operation, tuple([each.kind for each in layouts]))
    # An instruction always has three inputs. The spare ones repeat the last.
    a, b, c = (*layouts, layouts[-1], layouts[-1])[:3]
    shape, loops = merged_loops((a.shape, b.shape, c.shape), (a.steps, b.steps, c.steps))
    words = sum(padded_loops(loops, 3, 3), ()) if len(loops) <= 3 and kind != COMPLEX else None
    ranks = {0, len(shape), len(a.shape), len(b.shape), len(c.shape)}
    return FUNCTIONS[name], layout_of(kind, shape), words, len(ranks) > 2


def elementwise(operation: str, *given: Any, is_internal: bool = False) -> Traced:
    """Records one broadcast operation of kinds.py."""
    tape = (given[0] if type(given[0]) is Traced else given[1]).tape
    operands = [each if type(each) is Traced else _traced(tape, each) for each in given]
    function, layout, loops, mixes_ranks = _plan(operation, *[each.layout for each in operands])
    if mixes_ranks and not is_internal:
        for each in operands:
            if 0 < each.ndim < len(layout.shape) and each.start >= FIRST_BUFFER:
                shapes = " and ".join(str(each.shape) for each in operands)
                raise ValueError(f"the shapes {shapes} would broadcast along the batch axis")
    if loops is None:
        return Traced(tape, _lowered(operation, operands, layout).start, layout)
    a, b, c = operands if len(operands) == 3 else (operands[0], operands[-1], operands[-1])
    words: Words = function, a.start, b.start, c.start
    words = (SCALAR, *words) if layout.cells == 1 else (_ELEMENTWISE, *words, *loops)
    return Traced(tape, tape.compute(words, layout.type, layout.cells), layout)


def _lowered(operation: str, operands: list[Traced], result: Layout) -> Traced:
    """Rewrites an operation that one Elementwise cannot do: too many loops, or complex numbers."""
    if result.kind != COMPLEX:
        gathered = (_gathered(each.broadcast_to(result.shape)) for each in operands)
        return elementwise(operation, *gathered)
    # A real factor or a mask acts on both parts of a number. Other reals act on the real part.
    acting = {"*": 2, "/": 2, "* +": 2, "* -": 2, "where": 1}.get(operation, 0)
    parts = [
        each[..., None] if k < acting and not each.is_complex else each.as_complex().as_reals()
        for k, each in enumerate(operands)
    ]
    return elementwise(operation, *parts, is_internal=True)


def _gathered(view: Traced) -> Traced:
    """Returns a contiguous copy of a view that is too irregular for nested loops."""
    tape, layout = view.tape, view.layout
    offsets = tape.table(np.tensordot(layout.steps, np.indices(view.shape), 1))
    return computed(
        tape, "Gather", layout.type, count=layout.cells, source=view.start, offsets=offsets
    )
