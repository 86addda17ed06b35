"""The backend whose operations are instructions for the kernels."""

import math
import operator
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from ..pattern import Pattern
from ..portable.backend import Backend
from ..trees import Array, Tree, flatten, map_arrays, refill
from .linker import link
from .tape import SCRATCH, Program, Tape, buffer_of
from .traced import Namespace, Traced, elementwise, merged_loops

# The dense Schur build takes small blocks together until a scaled constraint has this many numbers.
GRAM_DEPTH = 64


class Packed(NamedTuple):
    """Dense constraints as dense.h stores them."""

    numbers: Traced  # (1, n, k, packed size)
    order: int
    is_complex: bool


class Output:
    """Stands for one of a program's results in a tree."""

    def __init__(self, array: Traced) -> None:
        self.shape, self.dtype = array.shape, array.dtype


def trace(
    function: Callable[..., Any], arguments: tuple[Any, ...], extended: bool
) -> tuple[Program, Any]:
    """The program for function(backend, *arguments), and the tree of its outputs.

    The program's arguments are the arrays of `arguments` followed by those of the outputs.
    """
    tracer, inputs = Tracer(extended), list[Array]()
    flatten(arguments, inputs)
    loaded = (tracer.argument(index, array) for index, array in enumerate(inputs))
    result = function(tracer, *refill(arguments, loaded))
    tracer.store(result, len(inputs))
    return link(tracer.tape), map_arrays(Output, result)


def _packing(order: int, is_complex: bool) -> np.ndarray:
    """Where the numbers of a packed matrix lie in a full one."""
    width, (i, j) = 1 + is_complex, np.tril_indices(order, -1)
    below = width * (i * order + j)[:, None] + np.arange(width)
    return np.concatenate([width * (order + 1) * np.arange(order), below.ravel()])


class Tracer(Backend):
    """Records each operation of `Backend` instead of doing it."""

    def __init__(self, extended: bool) -> None:
        super().__init__(Namespace, "tracer")
        self.tape, self.is_extended = Tape(), extended
        self._guards: dict[int, tuple[Traced, Traced]] = {}

    def argument(self, index: int, example: Array) -> Traced:
        shape, is_complex = (1, *example.shape[1:]), example.dtype == np.complex128
        cells = math.prod(shape) * (1 + is_complex)
        buffer = self.tape.compute("LOAD", cells, 0, index, 1, cells, 0, -1)
        array = Traced(self.tape, buffer, shape, is_complex)
        array.argument = index
        return array

    def store(self, tree: Any, first_index: int) -> None:
        arrays: list[Traced] = []
        flatten(tree, arrays)
        for index, array in enumerate(arrays, first_index):
            source, guard = array.contiguous().start, self._guards.get(id(array))
            with nullcontext() if guard is None else self.tape.unless_none(guard[1].start):
                self.tape.record("STORE", source, array.cells, index)

    def upload(self, host: np.ndarray) -> Array:
        return Traced(self.tape, self.tape.constant(host), host.shape, host.dtype.kind == "c")

    def constant(self, value: float, width: int = 1) -> Array:
        return Traced(self.tape, self.tape.constant(float(value)), (1, width), steps=(0, 0))

    def identity(self, like: Array) -> Array:
        order = like.shape[-1]
        cells = order * order * (1 + like.is_complex)
        buffer = self.tape.compute("IDENTITY", cells, 1, order, 0, -1, 0, field=like.is_complex)
        return like.like(buffer, (1,) * (like.ndim - 2) + (order, order))

    def for_later(self, tree: Any) -> Any:
        """A program's results are rounded to double, so the rest goes beside them."""
        if not self.is_extended:
            return tree
        return tree, map_arrays(lambda array: elementwise("LOW_PART", array), tree)

    def recalled(self, kept: Any) -> Any:
        return map_arrays(operator.add, *kept) if self.is_extended else kept

    def only_if(self, needed: Array, tree: Tree) -> Tree:
        def guard(array: Traced) -> Traced:
            alias = array.view(array.shape, array.steps)
            self._guards[id(alias)] = (alias, needed)
            return alias

        return map_arrays(guard, tree)

    def while_loop(
        self,
        condition: Callable[[Tree], Array],
        body: Callable[[Tree], Tree],
        carry: Tree,
        limit: int,
    ) -> Tree:
        tape = self.tape
        carry = map_arrays(self._own_copy, carry)
        passes = self._own_copy(self.constant(0)) if limit > 1 else None
        with tape.loop() as top:
            active = condition(carry) & (1.0 if passes is None else passes < limit)
            with tape.unless_none(active.start):
                self._commit(
                    active, (carry, passes), (body(carry), None if passes is None else passes + 1)
                )
                if passes is not None:
                    tape.jumps[tape.record("JUMP", 0)] = top
        return carry

    def _own_copy(self, array: Traced) -> Traced:
        copy = elementwise("COPY", array, into=array.like(self.tape.allocate(array.cells)))
        source = buffer_of(array.start)
        if source and array.is_packed and self.tape.sizes[source] == array.cells:
            self.tape.moves[len(self.tape.writes) - 1] = source, buffer_of(copy.start)
        return copy

    def _commit(self, active: Traced, carry: Any, update: Any) -> None:
        """Overwrites the carry in the active lanes."""
        olds, news = list[Traced](), list[Traced]()
        if flatten(carry, olds) != flatten(update, news):
            raise TypeError("the body of a loop changed the shape of its carry")
        overwritten = {buffer_of(old.start) for old in olds}
        changes = [
            (old, elementwise("COPY", new) if buffer_of(new.start) in overwritten else new)
            for old, new in zip(olds, news, strict=True)
            if new is not old
        ]
        for old, new in changes:
            elementwise("WHERE", active.view((), ()), new, old, into=old)

    def indicator(self, mask: Array) -> Array:
        return mask

    def squared(self, array: Array) -> Array:
        parts = array.as_reals()
        real, imaginary = parts[..., 0], parts[..., -1]
        return real * real + imaginary * imaginary if array.is_complex else array * array

    def dot(self, a: Array, b: Array) -> Array:
        assert a.shape == b.shape
        words = 1, a.cells, a.contiguous().start, 0, b.contiguous().start, 0
        return Traced(self.tape, self.tape.compute("DOT", 1, *words), (1, 1))

    def multiply(self, a: Array, b: Array) -> Array:
        assert a.is_complex == b.is_complex
        stack, loops = merged_loops((a.shape[:-2], b.shape[:-2]), (a.steps[:-2], b.steps[:-2]))
        outer, inner = [(1, 0, 0)] * (2 - len(loops)) + loops
        (rows, depth), columns = a.shape[-2:], b.shape[-1]
        words = [outer[0], inner[0], rows, columns, depth]
        for index, factor in enumerate((a, b), 1):
            words += factor.start, outer[index], inner[index], *factor.steps[-2:], factor.sign
        shape = (*stack, rows, columns)
        cells = math.prod(shape) * (1 + a.is_complex)
        return a.like(self.tape.compute("PRODUCT", cells, *words, field=a.is_complex), shape)

    def _on_each(
        self, name: str, stack: Traced, cells: int, second: Traced | None = None, extra: int = 0
    ) -> int:
        order = stack.shape[-1]
        return self.tape.compute(
            name,
            cells,
            math.prod(stack.shape[:-2]),
            order,
            stack.contiguous().start,
            -1 if second is None else second.contiguous().start,
            SCRATCH,
            extra,
            field=stack.is_complex,
            scratch=(2 * order + 3) * order * (1 + stack.is_complex),
        )

    def _map(self, name: str, stack: Traced, second: Traced | None = None) -> Traced:
        return stack.like(self._on_each(name, stack, stack.cells, second))

    def hermitian(self, matrices: Array) -> Array:
        return self._map("HERMITIAN", matrices)

    def congruence(self, lower: Array, matrices: Array) -> Array:
        return self._map("CONGRUENCE", matrices, Namespace.broadcast_to(lower, matrices.shape))

    def lower_gram(self, lower: Array) -> Array:
        return self._map("LOWER_GRAM", lower)

    def cholesky(self, matrices: Array) -> Array:
        return self._map("CHOLESKY", matrices)

    def invert_lower(self, lower: Array) -> Array:
        return self._map("INVERT_LOWER", lower)

    def factor(self, matrix: Array, extra_diagonal: Array) -> tuple[Array, Array]:
        lower = self._map("CHOLESKY", matrix, extra_diagonal)
        return lower, self.diagonal(lower)

    def solve_factored(self, factor: Array, vector: Array) -> Array:
        n, right_side = vector.cells, vector.contiguous().start
        return vector.like(self.tape.compute("SOLVE_CHOLESKY", n, n, factor.start, right_side))

    def solve(self, matrices: Array, right_sides: Array) -> Array:
        cells, columns = right_sides.cells, right_sides.shape[-1]
        return right_sides.like(self._on_each("SOLVE", matrices, cells, right_sides, columns))

    def eigenvalues(self, matrices: Array) -> Array:
        shape = matrices.shape[:-1]
        return Traced(self.tape, self._on_each("EIGENVALUES", matrices, math.prod(shape)), shape)

    def eigenvectors(self, matrices: Array) -> tuple[Array, Array]:
        shape = matrices.shape[:-1]
        buffer = self._on_each("EIGENVECTORS", matrices, matrices.cells + math.prod(shape))
        return Traced(self.tape, buffer + matrices.cells, shape), matrices.like(buffer)

    def negativity(self, stack: Array) -> Array:
        return Traced(self.tape, self._on_each("NEGATIVITY", stack, 1), (1, 1))

    def relative_negativity(self, lower: Array, stack: Array) -> Array:
        return Traced(self.tape, self._on_each("NEGATIVITY", stack, 1, lower), (1, 1))

    def bind_dense(self, parts: Sequence[Array]) -> Packed:
        """Loads one triangle of each matrix, straight from the caller's arrays."""
        n, order, is_complex = parts[0].shape[1], parts[0].shape[-1], parts[0].is_complex
        packing, blocks = _packing(order, is_complex), sum(part.shape[2] for part in parts)
        row, full = blocks * len(packing), order * order * (1 + is_complex)
        buffer, offset = self.tape.allocate(n * row), 0
        for part in parts:
            table = (full * np.arange(part.shape[2])[:, None] + packing).ravel()
            words = row, part.argument, n, len(table), part.cells // n, self.tape.table(table)
            self.tape.record("LOAD", buffer + offset, *words, writes=buffer)
            offset += len(table)
        numbers = Traced(self.tape, buffer, (1, n, blocks, len(packing)))
        return Packed(numbers, order, is_complex)

    def _unpack(self, dense: Packed, numbers: Traced) -> Traced:
        stack, order = numbers.shape[:-1], dense.order
        cells = math.prod(stack) * order * order * (1 + dense.is_complex)
        words = math.prod(stack), order, numbers.start, -1, 0
        buffer = self.tape.compute("UNPACK", cells, *words, field=dense.is_complex)
        return Traced(self.tape, buffer, (*stack, order, order), dense.is_complex)

    def dense_matrices(self, dense: Packed) -> Array:
        return self._unpack(dense, dense.numbers)

    def dense_squared(self, dense: Packed) -> Packed:
        squares, order = dense.numbers * dense.numbers, dense.order
        if dense.is_complex and order > 1:
            below = squares[..., order::2] + squares[..., order + 1 :: 2]
            squares = Namespace.concat([squares[..., :order], below], axis=-1)
        return Packed(squares, order, False)

    def dense_mapped(self, dense: Packed, function: Callable[[Array], Array]) -> Packed:
        return dense._replace(numbers=function(dense.numbers).contiguous())

    def dense_combine(self, dense: Packed, x: Array) -> Array:
        row = self.multiply(x[:, None, :], self._rows(dense.numbers))
        return self._unpack(dense, Namespace.reshape(row, (1, *dense.numbers.shape[2:])))

    def dense_inner(self, dense: Packed, stack: Array) -> Array:
        rows = self._rows(dense.numbers)
        length = rows.shape[-1]
        column = Traced(self.tape, self._on_each("PACK", stack, length), (1, length, 1))
        return self.multiply(rows, column)[:, :, 0]

    def dense_schur(self, dense: Packed, left: Array, right: Array | None) -> Array:
        _, n, blocks, packed = dense.numbers.shape
        full = left.cells // blocks
        size = packed if right is None else full
        per_pass = min(blocks, max(1, (GRAM_DEPTH if n < 64 else 4 * GRAM_DEPTH) // size))
        words = (
            dense.numbers.start,
            left.contiguous().start,
            -1 if right is None else right.contiguous().start,
            SCRATCH,
            *(n, blocks, dense.order, per_pass),
        )
        scratch = 3 * full + n * (per_pass * size + 1)
        buffer = self.tape.compute(
            "DENSE_SCHUR", n * n, *words, field=dense.is_complex, scratch=scratch
        )
        return Traced(self.tape, buffer, (1, n, n))

    def _sparse(self, name: str, pattern: Pattern, cells: int, *arrays: Traced) -> int:
        is_complex = arrays[0].is_complex
        words = [self.tape.table(pattern.table, pattern), *(a.contiguous().start for a in arrays)]
        scratch = pattern.schur_work * (1 + is_complex) if name == "SPARSE_SCHUR" else 0
        return self.tape.compute(
            name,
            cells,
            *words,
            SCRATCH if scratch else 0,
            scratch,
            field=is_complex,
            scratch=scratch,
        )

    def sparse_combine(self, pattern: Pattern, values: Array, x: Array) -> Array:
        shape = (1, pattern.blocks, pattern.order, pattern.order)
        cells = math.prod(shape) * (1 + values.is_complex)
        return values.like(self._sparse("SPARSE_COMBINE", pattern, cells, values, x), shape)

    def sparse_inner(self, pattern: Pattern, values: Array, stack: Array) -> Array:
        start = self._sparse("SPARSE_INNER", pattern, pattern.n, values, stack)
        return Traced(self.tape, start, (1, pattern.n))

    def sparse_squared(self, pattern: Pattern, values: Array) -> Array:
        start = self._sparse("SPARSE_SQUARED", pattern, values.shape[1], values)
        return Traced(self.tape, start, values.shape)

    def sparse_schur(self, pattern: Pattern, values: Array, p: Array, q: Array) -> Array:
        start = self._sparse("SPARSE_SCHUR", pattern, pattern.n**2, values, p, q)
        return Traced(self.tape, start, (1, pattern.n, pattern.n))
