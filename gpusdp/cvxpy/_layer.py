"""A CVXPY model as a differentiable function from some parameters to some variables.

The maps into the problem's arrays and out of its result are linear, and run in the caller's own
framework, which differentiates them.
"""

import importlib
import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import adopt, is_traced, namespace_of, to_host
from gpusdp._backend.threads.forks import cached_property

from ._affine import Values
from ._compiled import Compiled, is_hermitian, numbers_of, require_dpp, require_own, require_values
from ._infinite import require_numbers
from ._linear_maps import dense, moved_to, times
from ._pickles import upgraded_translation
from ._translation import Translation, translate

_FRAMEWORKS: dict[str, Any] = {
    "torch": array_api_compat.is_torch_array,
    "jax": array_api_compat.is_jax_array,
}
_SOLVED = ("optimal", "optimal_reduced", "inaccurate")


class Layer:
    """Compiles a DPP model once. Calling it with the parameters' values gives the variables'.

    Args:
        model: A cvxpy.Problem. It is not changed.
        parameters: Those that each call gives, in order. Any other keeps the value that it has now.
        variables: Those that each call returns, as a tuple.
        options: As for `gpusdp.torch.solve`.
    """

    def __init__(
        self, model: Any, parameters: Sequence[Any], variables: Sequence[Any], **options: Any
    ) -> None:
        self._parameters, self._options = [*parameters], options
        require_dpp(model)
        require_own(self._parameters, model.parameters(), "parameter")
        require_values(model, self._parameters)
        given = {parameter.id for parameter in self._parameters}
        if not given or len(given) < len(self._parameters):
            raise ValueError("a layer needs one or more parameters, each listed once")
        compiled, fixed = Compiled.of(model), [p for p in model.parameters() if p.id not in given]
        self._recoveries = [(compiled.recovery(v), v.shape) for v in variables]
        lowering = compiled.lowering([*fixed, *self._parameters])
        known = [part for p in fixed for part in numbers_of(p, dense(p.value)[None])]
        numbers = np.concatenate([np.zeros((1, 0)), *known], axis=1)[0]
        # The table of `Values` is this constant, and the lowering of the given numbers.
        self._constant = np.append(lowering[:, : len(numbers)] @ numbers, 1.0)
        varying = lowering[:, len(numbers) :]
        self._lowering = sp.vstack([varying, sp.csr_array((1, varying.shape[1]))], format="csr")
        self._program = compiled.program
        self._translation = self._translate()

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the translations, whose classes are private. Loading translates again."""
        derived = "_translation", "_with_loose_bounds"
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_program" not in state:  # the second release stored its translation instead
            self._program, self._stored_translation = None, state["_translation"]
        self._translation = self._translate()

    def _translate(self, may_become_loose: bool = False) -> Translation:
        if self._program is None:
            return upgraded_translation(self._stored_translation)
        varies = np.diff(self._lowering.indptr) > 0
        values = Values(
            self._constant[:, None], varies, is_sample=True, may_become_loose=may_become_loose
        )
        return translate(self._program, values)

    @cached_property
    def _with_loose_bounds(self) -> Translation:
        """The translation for a huge or infinite bound, which may cost more to solve."""
        if not self._translation.needs_modest_bounds:
            return self._translation
        return self._translate(may_become_loose=True)

    def __call__(self, *values: Any) -> tuple[Any, ...]:
        """Each value is shaped as its parameter, or has a batch axis before that.

        One at least is a PyTorch or a JAX array. The variables are NaN for a problem that has no
        solution, and have the values' floating-point type.
        """
        if len(values) != len(self._parameters):
            raise TypeError(f"the layer takes {len(self._parameters)} values, not {len(values)}")
        names = [name for name, owns in _FRAMEWORKS.items() if any(map(owns, values))]
        if len(names) != 1:
            raise TypeError("a layer takes PyTorch or JAX arrays; solve_batch takes NumPy's alone")
        own = [*filter(_FRAMEWORKS[names[0]], values)]
        xp, shell = namespace_of(own[0]), importlib.import_module(f"gpusdp.{names[0]}")
        arrays = [
            v if _FRAMEWORKS[names[0]](v) else moved_to(np.asarray(v), own[0]) for v in values
        ]
        batch = self._batch_axis(arrays)
        x = self._solve(shell, self._table(xp, arrays, math.prod(batch)))
        inexact = [
            a.dtype for a in own if xp.isdtype(a.dtype, ("real floating", "complex floating"))
        ]
        real = xp.real(xp.zeros(0, dtype=xp.result_type(*inexact or [x.dtype]))).dtype
        return tuple(
            xp.astype(
                xp.reshape(times(matrix, x), (*batch, *shape)),
                xp.result_type(real, xp.complex64) if matrix.dtype.kind == "c" else real,
            )
            for matrix, shape in self._recoveries
        )

    def _solve(self, shell: Any, table: Any) -> Any:
        """CVXPY's x for each member."""
        xp = namespace_of(table)

        def solve_by(translation: Translation) -> Any:
            problem = translation.problem(translation.arrays(table))
            result = shell._solve(problem, self._options, True)
            is_solved = reduce(operator.or_, (result.status == word for word in _SOLVED))
            x = translation.variables(result, table)
            x = xp.broadcast_to(x, (table.shape[1], x.shape[-1]))
            return xp.where(xp.reshape(moved_to(is_solved, x), (-1, 1)), x, math.nan)

        is_modest = xp.all(xp.isfinite(table)) & self._translation.has_modest_bounds(table)
        if is_traced(is_modest) and self._translation.needs_modest_bounds:
            return shell._if_all(
                is_modest,
                lambda: solve_by(self._translation),
                lambda: solve_by(self._with_loose_bounds),
            )
        if is_traced(is_modest) or is_modest:
            return solve_by(self._translation)
        if self._program is not None and not is_traced(table):
            require_numbers(self._program, to_host(adopt(table)))
        return solve_by(self._with_loose_bounds)

    def _batch_axis(self, arrays: list[Any]) -> tuple[int, ...]:
        sizes = {}
        for parameter, array in zip(self._parameters, arrays, strict=True):
            name, shape = f"parameter {parameter.name()}", tuple(array.shape)
            if shape != parameter.shape and shape[1:] != parameter.shape:
                wanted = ", ".join(map(str, parameter.shape))
                raise ValueError(f"{name} has shape {shape}, but must have ([B,] {wanted})")
            if parameter.is_real() and "complex" in str(array.dtype):
                raise TypeError(f"{name} must be real, not complex")
            if shape != parameter.shape:
                sizes[parameter.name()] = shape[0]
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the values must have one batch size, not {sizes}")
        return tuple(set(sizes.values()))

    def _table(self, xp: Any, arrays: list[Any], size: int) -> Any:
        columns = []
        for parameter, array in zip(self._parameters, arrays, strict=True):
            if is_hermitian(parameter):  # so that its gradient is that too
                array = (array + xp.conj(array.mT)) / 2
            columns += numbers_of(parameter, xp.broadcast_to(array, (size, *parameter.shape)))
        table = times(self._lowering, xp.concat(columns, axis=1))
        return (table + moved_to(self._constant, table)).T
