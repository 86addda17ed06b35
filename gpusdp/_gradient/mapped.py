"""A solve and its gradient as functions of plain host arrays, for use as JAX callbacks.

`vmap` adds *leading* axes in front of every argument, of length 1 where the argument is not mapped.
These axes and the problem's own batch axis are flattened into one batch.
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
    """A shell that accepts leading axes.

    It saves the solution for `backward` as 32-bit words, since JAX may have float64 disabled.
    """

    def __init__(
        self, problem: Any, options: dict[str, Any], is_model: bool, places: list[int]
    ) -> None:
        """`places` gives the index in `Form.arrays` of each array that `forward` takes."""
        super().__init__(problem, options, is_model)
        self.problem, self.places = problem, places
        self.own_axis = () if self.form.batch is None else (self.form.batch,)
        self.arrays, self.ndims = zip(*self.form.arrays(), strict=True)

    def output_types(self, make: Callable[..., Any], real: Any) -> Any:
        """Describes each array that `forward` returns, as `make(shape, dtype)`."""
        form, complex_type = self.form, np.result_type(real, np.complex64)

        def typed(dtype: Any, *shape: int) -> Any:
            return make((*self.own_axis, *shape), dtype)

        shapes = [(form.n,), (), (), *([] if form.f is None else [form.f.shape[-1:]])]
        blocks = [typed(complex_type if b.is_complex else real, *b.shape) for b in form.blocks]
        flat = [typed(real, *shape) for shape in shapes] + blocks * 2
        doubles = [form.n, *(b.order**b.ndim * (1 + b.is_complex) for b in form.blocks)]
        saved = [typed(np.int32), *(typed(np.uint32, 2 * count) for count in doubles)]
        return flat, (typed(np.int32), typed(np.int32), typed(real, 6)), saved

    def _one_batch(self, array: np.ndarray, leading: tuple[int, ...], ndim: int) -> np.ndarray:
        """Broadcasts the leading axes and the problem's batch axis, and flattens them into one."""
        shape = array.shape[array.ndim - ndim :]
        if array.ndim < len(leading) + len(self.own_axis) + ndim:
            array = np.expand_dims(array, len(leading))
        batch = (*leading, *self.own_axis)
        whole = np.broadcast_to(array, (*batch, *shape))
        return whole.reshape(math.prod(batch), *shape) if batch else whole

    def _flat_problem(
        self, given: Sequence[np.ndarray], leading: tuple[int, ...], unshared: Collection[int]
    ) -> Problem:
        """Builds the flattened batch from the arguments.

        An array that all members share stays shared, unless its index is in `unshared`.
        """
        arguments, arrays, axes = dict(zip(self.places, given, strict=True)), [], len(leading)
        for place, (array, ndim) in enumerate(zip(self.arrays, self.ndims, strict=True)):
            if not sp.issparse(array):
                array = arguments[place] if place in arguments else to_host(array)[(None,) * axes]
                is_mapped = array.shape[:axes] != (1,) * axes or (leading and place in unshared)
                if is_mapped or array.ndim > axes + ndim:
                    array = self._one_batch(array, leading, ndim)
                else:
                    array = array[(0,) * axes]
            arrays.append(array)
        return self.problem._with_arrays(arrays)

    def _leading(self, given: Sequence[np.ndarray], *others: Any) -> tuple[int, ...]:
        """Returns the shape of the leading axes, broadcast over all these arrays."""
        count = given[0].ndim - self.arrays[self.places[0]].ndim if given else 0
        return np.broadcast_shapes(*(a.shape[:count] for a in (*given, *others) if a is not None))

    def forward(self, given: Sequence[np.ndarray]) -> Any:
        """Returns the differentiable outputs, the other outputs, and what `backward` needs."""
        leading = self._leading(given)
        # Leading axes of length 1 must still give the problem a batch axis.
        unshared = self.places[:1] if math.prod(leading) == 1 else ()
        result = self.solve(self._flat_problem(given, leading, unshared))
        batch = np.shape(result.status)

        def unflattened(array: np.ndarray) -> np.ndarray:
            return array.reshape((*leading, *self.own_axis, *array.shape[len(batch) :]))

        def words(array: np.ndarray) -> np.ndarray:
            flat = array.reshape(*batch, math.prod(array.shape[len(batch) :]))
            return unflattened(np.ascontiguousarray(flat).view(np.uint32))

        status = unflattened(numbers_of(result.status))
        others = status, unflattened(np.asarray(result.iterations)), unflattened(result.errors)
        saved = [status, *map(words, (getattr(result, self.vector), *getattr(result, self.dual)))]
        return [unflattened(np.asarray(array)) for array in self.flat(result)], others, saved

    def backward(
        self, inputs: list[int], given: Sequence[np.ndarray], saved: Any, weights: Any
    ) -> list[np.ndarray]:
        """Returns the gradients for the arguments whose positions are in `inputs`.

        Each mapped member gets its own gradient, even for an argument that is not mapped.
        """
        leading, places = self._leading(given, *saved, *weights), [self.places[k] for k in inputs]
        problem = self._flat_problem(given, leading, places)
        axes = len(leading) + len(self.own_axis)

        def batched(array: np.ndarray) -> np.ndarray:
            return self._one_batch(array, leading, array.ndim - axes)

        status, vector, *blocks = (np.array(batched(array), order="C") for array in saved)
        dual: list[np.ndarray] = [
            words.view(b.dtype).reshape(*status.shape, *b.shape)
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
        """Restores a gradient's leading axes, and sums over a batch axis that its array lacks."""
        if not leading:
            return gradient
        gradient = gradient.reshape(*leading, *self.own_axis, *gradient.shape[1:])
        is_shared = self.own_axis and self.arrays[place].ndim == self.ndims[place]
        return gradient.sum(axis=len(leading)) if is_shared else gradient
