"""A solve and its gradient as functions of bare host arrays, for a framework that traces.

Mapping over a function puts *leading* axes before those of all its arguments, of length 1 where an
argument is not mapped. Together with the problem's own batch axis they make one batch.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import to_host
from gpusdp._problem.problems import Problem
from gpusdp._problem.result import Result
from gpusdp._problem.status import WORDS, numbers_of

from .shell import Shell


class MappedShell(Shell):
    """What it saves for `backward` is in 32-bit words, since the framework may have no doubles."""

    def __init__(
        self, problem: Any, options: dict[str, Any], is_model: bool, places: list[int]
    ) -> None:
        """The arguments are the arrays at these places of the problem."""
        super().__init__(problem, options, is_model)
        self.problem, self.places = problem, places
        self.own_axis = () if self.form.batch is None else (self.form.batch,)
        self.arrays, self.ndims = zip(*self.form.arrays(), strict=True)

    def output_types(self, make: Callable[..., Any], real: Any) -> Any:
        """For each array that `forward` gives: make(shape, dtype)."""
        form, complex_type = self.form, np.result_type(real, np.complex64)

        def typed(dtype: Any, *shape: int) -> Any:
            return make((*self.own_axis, *shape), dtype)

        shapes = [(form.n,), (), (), *([] if form.f is None else [form.f.shape[-1:]])]
        blocks: list[Any] = [
            (complex_type if b.is_complex else real, *b.shape) for b in form.blocks
        ]
        flat = [typed(real, *shape) for shape in shapes] + [typed(*block) for block in blocks] * 2
        doubles = [form.n, *(b.order**b.ndim * (1 + b.is_complex) for b in form.blocks)]
        saved = [typed(np.int32), *(typed(np.uint32, 2 * count) for count in doubles)]
        return flat, (typed(np.int32), typed(np.int32), typed(real, 6)), saved

    def _one_batch(self, array: np.ndarray, leading: tuple[int, ...], ndim: int) -> np.ndarray:
        """Of an array that has the leading axes, and then perhaps the problem's own."""
        shape = array.shape[array.ndim - ndim :]
        if array.ndim < len(leading) + len(self.own_axis) + ndim:
            array = np.expand_dims(array, len(leading))
        batch = (*leading, *self.own_axis)
        whole = np.broadcast_to(array, (*batch, *shape))
        return whole.reshape(math.prod(batch), *shape) if batch else whole

    def _posed(
        self, given: Sequence[np.ndarray], leading: tuple[int, ...], apart: Collection[int]
    ) -> Problem:
        """An array that all members share stays shared, unless its place is among those `apart`."""
        arguments, arrays = dict(zip(self.places, given, strict=True)), []
        for place, (array, ndim) in enumerate(zip(self.arrays, self.ndims, strict=True)):
            if not sp.issparse(array):
                array = (
                    arguments[place]
                    if place in arguments
                    else to_host(array)[(None,) * len(leading)]
                )
                is_mapped = array.shape[: len(leading)] != (1,) * len(leading) or (
                    leading and place in apart
                )
                if is_mapped or array.ndim > len(leading) + ndim:
                    array = self._one_batch(array, leading, ndim)
                else:
                    array = array[(0,) * len(leading)]
            arrays.append(array)
        return self.problem._with_arrays(arrays)

    def _leading(self, given: Sequence[np.ndarray], *others: Any) -> tuple[int, ...]:
        count = given[0].ndim - self.arrays[self.places[0]].ndim if given else 0
        return np.broadcast_shapes(
            *(a.shape[:count] for a in (*given, *others) if a is not None), ()
        )

    def forward(self, given: Sequence[np.ndarray]) -> Any:
        leading = self._leading(given)
        result = self.solve(
            self._posed(given, leading, self.places[:1] if math.prod(leading) == 1 else ())
        )

        def unflattened(array: np.ndarray) -> np.ndarray:
            return array.reshape((*leading, *self.own_axis, *array.shape[np.ndim(result.status) :]))

        def words(array: np.ndarray) -> np.ndarray:
            flat = array.reshape(
                *np.shape(result.status), math.prod(array.shape[np.ndim(result.status) :])
            )
            return unflattened(np.ascontiguousarray(flat).view(np.uint32))

        status = unflattened(numbers_of(result.status))
        others = status, unflattened(np.asarray(result.iterations)), unflattened(result.errors)
        saved = [status, *map(words, (getattr(result, self.vector), *getattr(result, self.dual)))]
        return [unflattened(np.asarray(array)) for array in self.flat(result)], others, saved

    def backward(
        self, inputs: list[int], given: Sequence[np.ndarray], saved: Any, weights: Any
    ) -> list[np.ndarray]:
        """For these arguments. Each mapped member gets its own gradient of a shared array."""
        leading, places = self._leading(given, *saved, *weights), [self.places[k] for k in inputs]
        problem, axes = self._posed(given, leading, places), len(leading) + len(self.own_axis)

        def batched(array: np.ndarray) -> np.ndarray:
            return self._one_batch(array, leading, array.ndim - axes)

        status, vector, *blocks = (np.array(batched(array), order="C") for array in saved)
        dual = [
            words.view(complex if b.is_complex else float).reshape(*status.shape, *b.shape)
            for words, b in zip(blocks, self.form.blocks, strict=True)
        ]
        fields: dict[str, Any] = {self.vector: vector.view(float), self.dual: dual}
        result = Result(status=WORDS[status], **fields)
        weights = [None if weight is None else batched(weight) for weight in weights]
        found = self.gradients(problem, result, weights, places)
        return [
            self._as_argument(a, place, leading) for a, place in zip(found, places, strict=True)
        ]

    def _as_argument(
        self, gradient: np.ndarray, place: int, leading: tuple[int, ...]
    ) -> np.ndarray:
        if not leading:
            return gradient
        gradient = gradient.reshape(*leading, *self.own_axis, *gradient.shape[1:])
        is_shared = self.own_axis and self.arrays[place].ndim == self.ndims[place]
        return gradient.sum(axis=len(leading)) if is_shared else gradient
