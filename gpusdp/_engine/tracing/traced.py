"""Arrays that record what is done to them.

A traced array stands for one problem's share of a batch, so its first axis has length 1. Only a
constant, or a number that was given as an argument, has no such axis.
"""

import math
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from .instructions import FUNCTIONS
from .kinds import COMPLEX, DTYPES, REAL, TRUTH, Shape, Type, function_for
from .layouts import broadcast, loop_operands, merged_loops, packed_steps
from .tape import Tape, buffer_of

PER_PROBLEM = (1, 1)
_LEVELS = ("outer", "middle", "inner")


class Traced:
    """A strided view of a buffer. A complex number takes two cells; truth values are 0 and 1."""

    __array_ufunc__ = None
    __hash__ = None  # type: ignore[assignment]
    # What it was made from, where a later operation can do better with that:
    factors: "tuple[Traced, Traced] | None" = None
    choice: "tuple[Traced, Traced, Traced] | None" = None
    needed_where: int | None = None  # a mask, if it is an output that not every problem needs
    slot: int | None = None  # if it is a whole input, which can be loaded in other layouts

    def __init__(
        self,
        tape: Tape,
        start: int,
        shape: Shape,
        kind: str = REAL,
        steps: Shape | None = None,
        sign: int = 1,
    ) -> None:
        self.tape, self.start, self.shape, self.kind = tape, start, shape, kind
        self.is_complex = kind == COMPLEX
        self.steps = packed_steps(shape, 1 + self.is_complex) if steps is None else steps
        self.sign = sign  # -1 if it is the conjugate of what the buffer holds

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def cells(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def type(self) -> Type:
        return self.kind, self.shape

    @property
    def dtype(self) -> np.dtype:
        return DTYPES[self.kind]

    @property
    def is_packed(self) -> bool:
        return self.sign > 0 and self.steps == packed_steps(self.shape, 1 + self.is_complex)

    def view(self, shape: Shape, steps: Shape | None, offset: int = 0) -> "Traced":
        return Traced(self.tape, self.start + offset, shape, self.kind, steps, self.sign)

    def retyped(self, kind: str) -> "Traced":
        """Truth values as numbers, or the real part of complex ones."""
        return Traced(self.tape, self.start, self.shape, kind, self.steps)

    def broadcast_to(self, shape: Shape) -> "Traced":
        if broadcast((self.shape, shape)) != shape:
            raise ValueError(f"the shape {self.shape} does not broadcast to {shape}")
        return self.view(shape, (0,) * (len(shape) - self.ndim) + self.steps)

    def as_reals(self) -> "Traced":
        """With a last axis for the real and imaginary parts; of length 1 if it is real."""
        width = 1 + self.is_complex
        reals = Traced(self.tape, self.start, (*self.shape, width), REAL, (*self.steps, width - 1))
        return reals if self.sign > 0 else reals * constant(self.tape, np.array([1.0, -1.0]))

    def as_complex(self) -> "Traced":
        if self.is_complex:
            return self
        is_real_part = constant(self.tape, np.array([True, False]))
        parts = elementwise("where", is_real_part, self[..., None], 0.0, is_internal=True)
        return Traced(self.tape, parts.start, self.shape, COMPLEX)

    def contiguous(self) -> "Traced":
        return self if self.is_packed else elementwise("copy", self)

    @property
    def mT(self) -> "Traced":
        shape, steps = self.shape, self.steps
        if len(shape) < 3:
            raise ValueError(f"an array of shape {shape} holds no matrices")
        return self.view((*shape[:-2], shape[-1], shape[-2]), (*steps[:-2], steps[-1], steps[-2]))

    def __getitem__(self, key: Any) -> "Traced":
        key = key if type(key) is tuple else (key,)
        if key[0] is ... and all(item is None for item in key[1:]):  # the usual case, made quick
            return self.view(self.shape + (1,) * (len(key) - 1), self.steps + (0,) * (len(key) - 1))
        named = sum(item is not None and item is not ... for item in key)
        if named > self.ndim:
            raise IndexError(f"{named} indices are too many for the shape {self.shape}")
        axes, offset = zip(self.shape, self.steps, strict=True), 0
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
        if first is not ... and first != slice(None) and buffer_of(self.start):
            raise IndexError("the kernels cannot index the batch axis")
        kept += axes
        return self.view(tuple(n for n, _ in kept), tuple(step for _, step in kept), offset)

    def __bool__(self) -> bool:
        raise TypeError("a traced value cannot steer Python code; use select, when or while_loop")

    def __add__(self, other: Any) -> "Traced":
        return _sum(self, other, 1)

    def __sub__(self, other: Any) -> "Traced":
        return _sum(self, other, -1)

    def __rsub__(self, other: Any) -> "Traced":
        return _sum(other, self, -1)

    def __mul__(self, other: Any) -> "Traced":
        factors = self, _traced(self.tape, other)
        term = _as_term(*factors)
        product = _combined([(*term, 1)]) if term else elementwise("*", *factors)
        product.factors = factors
        return product

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> "Traced":
        return elementwise("/", self, other)

    def __rtruediv__(self, other: Any) -> "Traced":
        return elementwise("/", other, self)

    def __neg__(self) -> "Traced":
        return self * -1.0

    def __pow__(self, exponent: float) -> "Traced":
        if exponent not in (0.5, 2):
            raise TypeError(f"the kernels have no power {exponent}")
        return self * self if exponent == 2 else elementwise("sqrt", self)

    def __lt__(self, other: Any) -> "Traced":
        return elementwise("<", self, other)

    def __gt__(self, other: Any) -> "Traced":
        return elementwise("<", other, self)

    def __le__(self, other: Any) -> "Traced":
        return elementwise("<=", self, other)

    def __ge__(self, other: Any) -> "Traced":
        return elementwise("<=", other, self)

    def __eq__(self, other: Any) -> "Traced":  # type: ignore[override]
        return elementwise("==", self, other)

    def __ne__(self, other: Any) -> "Traced":  # type: ignore[override]
        return ~(self == other)

    def __and__(self, other: Any) -> "Traced":
        return elementwise("&", self, other)

    def __or__(self, other: Any) -> "Traced":
        return elementwise("|", self, other)

    def __invert__(self) -> "Traced":
        return elementwise("~", 1.0, self)


def constant(tape: Tape, values: np.ndarray) -> Traced:
    kind = {"c": COMPLEX, "b": TRUTH}.get(values.dtype.kind, REAL)
    numbers = values.astype(complex if kind == COMPLEX else float)
    return Traced(tape, tape.constant(numbers), values.shape, kind)


def _traced(tape: Tape, value: Any) -> Traced:
    if type(value) is Traced:
        return value
    if isinstance(value, bool | complex):
        return constant(tape, np.array(value))
    if type(value) is float or isinstance(value, Real):
        return Traced(tape, tape.constant(float(value)), (), REAL, ())
    raise TypeError(f"a traced array cannot meet a {type(value).__name__}; upload it first")


# Sums of arrays times numbers are one pass over memory. The linker joins such sums further.


def _as_term(a: Traced, b: Traced) -> tuple[Traced, Traced] | None:
    """As (array, weight), if the product is of a contiguous array and one real number."""
    if a.shape == PER_PROBLEM == b.shape:
        return None
    for array, weight in ((a, b), (b, a)):
        is_weight = weight.kind == REAL and weight.cells == 1 and weight.ndim in (0, array.ndim)
        if is_weight and array.kind != TRUTH and array.cells > 1 and array.is_packed:
            return array, weight
    return None


def _combined(terms: list[tuple[Traced, Traced, int]]) -> Traced:
    first = terms[0][0]
    operands = combination([(array.start, weight.start, sign) for array, weight, sign in terms])
    out = first.tape.compute("Combine", first.type, count=first.cells, **operands)
    return Traced(first.tape, out, first.shape, first.kind)


TERM_OPERANDS = tuple((name, f"{name}_weight", f"{name}_sign") for name in "abcd")


def combination(terms: list[tuple[int, int, int]]) -> dict[str, int]:
    """The operands of a Combine for these (array, weight, sign). Spare ones repeat the first."""
    operands = {"terms": len(terms)}
    for names, term in zip(TERM_OPERANDS, terms + terms[:1] * 3, strict=False):
        operands.update(zip(names, term, strict=True))
    return operands


def _sum(a: Any, b: Any, sign: int) -> Traced:
    """a + sign b"""
    tape = (a if type(a) is Traced else b).tape
    a, b = _traced(tape, a), _traced(tape, b)
    if a.shape != PER_PROBLEM and a.type == b.type:
        one = _traced(tape, 1.0)
        first, second = ((x.factors and _as_term(*x.factors)) or _as_term(x, one) for x in (a, b))
        if first and second:  # the product goes last, where it is fused with the addition
            terms = [(*first, 1), (*second, sign)]
            return _combined(terms if second[1] is not one or first[1] is one else terms[::-1])
    if a.kind == b.kind:
        if b.factors:
            return elementwise("* +" if sign > 0 else "* -", *b.factors, a)
        if a.factors and sign > 0:
            return elementwise("* +", *a.factors, b)
    return elementwise("+" if sign > 0 else "-", a, b)


@lru_cache(4096)
def _loops(layouts: tuple[tuple[Shape, Shape], ...]) -> tuple[Shape, dict[str, int] | None]:
    """The result's shape, and the instruction's loops unless they nest too deep."""
    shape, loops = merged_loops(*zip(*layouts, strict=True))
    return shape, loop_operands(loops, _LEVELS, "abc") if len(loops) <= len(_LEVELS) else None


def elementwise(operation: str, *given: Any, is_internal: bool = False) -> Traced:
    """Records one broadcast operation of kinds.py."""
    tape = next(each for each in given if type(each) is Traced).tape
    operands = [each if type(each) is Traced else _traced(tape, each) for each in given]
    function, kind = function_for(operation, tuple([each.kind for each in operands]))
    shapes = {each.shape for each in operands}
    if kind != COMPLEX and shapes <= {PER_PROBLEM, ()}:
        shape, (a, b, c) = max(shapes), (operands * 3)[:3]
        out = tape.scalar(function, (kind, shape), a.start, b.start, c.start)
        return Traced(tape, out, shape, kind, (0,) * len(shape))
    shape = broadcast(tuple(shapes))
    if not is_internal and any(0 < x.ndim < len(shape) and buffer_of(x.start) for x in operands):
        raise ValueError(f"the shapes {sorted(shapes)} would broadcast along the batch axis")
    if kind == COMPLEX:
        # A real factor or mask acts on both parts of a number, and anything else on the first.
        scales = {"MULTIPLY": 2, "DIVIDE": 2, "MULTIPLY_ADD": 2, "MULTIPLY_DEDUCT": 2, "WHERE": 1}
        acting = scales.get(function, 0)
        operands = [
            (x if i < acting else x.as_complex()).as_reals() for i, x in enumerate(operands)
        ]
    return Traced(tape, _over_cells(function, (kind, shape), operands), shape, kind)


def _over_cells(function: str, type: Type, operands: list[Traced]) -> int:
    # An instruction always has three inputs. The spare ones repeat one that is not just a number.
    spare = operands[-1] if operands[-1].ndim else operands[0]
    a, b, c = operands = [*operands, spare, spare][:3]
    tape, (shape, loops) = a.tape, _loops(tuple([(x.shape, x.steps) for x in operands]))
    if math.prod(shape) == 1:
        return tape.scalar(function, type, a.start, b.start, c.start)
    if loops is None:
        return _over_cells(function, type, [_gathered(x.broadcast_to(shape)) for x in operands])
    arrays = {"a": a.start, "b": b.start, "c": c.start}
    return tape.compute("Elementwise", type, function=FUNCTIONS[function], **arrays, **loops)


def _gathered(view: Traced) -> Traced:
    """A contiguous copy of a real view that is too irregular for nested loops."""
    tape, offsets = view.tape, np.tensordot(view.steps, np.indices(view.shape), 1)
    operands = {"count": view.cells, "source": view.start, "offsets": tape.table(offsets)}
    return Traced(tape, tape.compute("Gather", view.type, **operands), view.shape)
