"""A CVXPY model as a differentiable function from some parameters to some variables.

The maps into the problem's arrays and out of its result are linear, and run in the caller's own
framework, which differentiates them.
"""

import importlib
import math
import operator
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, Unpack

import array_api_compat
import cvxpy
import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import adopt, is_jax_tracer, namespace_of, to_host
from gpusdp._gradient.api import DifferentiableOptions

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
    """A CVXPY model as a differentiable function from its parameters to its variables.

    The model is compiled once. Call the layer with the parameters' values, as PyTorch or JAX
    arrays, to get the variables' optimal values. For a Hermitian parameter, the layer uses the
    Hermitian part of the value. It does not check that a value has its parameter's declared sign.

    Parameters
    ----------
    model : cvxpy.Problem
        A model that follows CVXPY's DPP rules. It is not changed.
    parameters : sequence of cvxpy.Parameter
        The parameters whose values each call passes, in order. Any other parameter keeps the value
        that it has when the layer is made.
    variables : sequence of cvxpy.Variable
        The variables whose values each call returns, in order.
    **options
        The options of `gpusdp.torch.solve` and `gpusdp.jax.solve`.

    Raises
    ------
    ValueError
        If the model is not DPP, a parameter or a variable is not the model's, `parameters` is empty
        or lists one twice, or an unlisted parameter has no value.

    See Also
    --------
    solve_batch : Solves a model for NumPy arrays, without gradients.

    Examples
    --------
    The nearest semidefinite matrix, and the gradient of its trace:

    >>> import cvxpy as cp
    >>> import torch
    >>> from gpusdp.cvxpy import Layer
    >>> M, X = cp.Parameter((2, 2), symmetric=True), cp.Variable((2, 2), PSD=True)
    >>> nearest = Layer(cp.Problem(cp.Minimize(cp.norm(X - M, "fro"))), [M], [X])
    >>> matrix = torch.tensor([[2.0, 0], [0, -1]], requires_grad=True)
    >>> (projection,) = nearest(matrix)
    >>> round(projection.trace().item(), 3)
    2.0
    >>> projection.trace().backward()
    >>> torch.allclose(matrix.grad, torch.tensor([[1.0, 0], [0, 0]]), atol=1e-4)
    True
    """

    def __init__(
        self,
        model: cvxpy.Problem,
        parameters: Sequence[cvxpy.Parameter],
        variables: Sequence[cvxpy.Variable],
        **options: Unpack[DifferentiableOptions],
    ) -> None:
        self._parameters = [*parameters]
        self._options = {**options, "matrices": True}  # the standard form's variables are in X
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
        # A call's table is `_constant` plus `_lowering` times the values that it passes.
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
        """The translation that allows huge or infinite bounds. Its problems may solve slower."""
        if not self._translation.needs_modest_bounds:
            return self._translation
        return self._translate(may_become_loose=True)

    def __call__(self, *values: Any) -> tuple[Any, ...]:
        """Solves the model for these values of the parameters.

        Parameters
        ----------
        *values : array
            One value for each parameter, shaped like it or with a batch axis first. At least one
            must be a PyTorch or a JAX array, and the two frameworks cannot be mixed.

        Returns
        -------
        tuple of arrays
            Each variable's value, with the batch axis if any value has one. The arrays have the
            values' framework and floating-point type. They are NaN for a problem with no solution.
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
        """Returns CVXPY's x for each member, or NaN. `shell` is `gpusdp.torch` or `gpusdp.jax`."""
        xp = namespace_of(table)

        def solve_by(translation: Translation) -> Any:
            problem = translation.problem(translation.arrays(table))
            result = shell._solve(problem, self._options, True)
            is_solved = reduce(operator.or_, (result.status == word for word in _SOLVED))
            x = translation.variables(result, table)
            x = xp.broadcast_to(x, (table.shape[1], x.shape[-1]))
            return xp.where(xp.reshape(moved_to(is_solved, x), (-1, 1)), x, math.nan)

        is_modest = xp.all(xp.isfinite(table)) & self._translation.has_modest_bounds(table)
        if is_jax_tracer(is_modest) and self._translation.needs_modest_bounds:
            return shell._if_all(
                is_modest,
                lambda: solve_by(self._translation),
                lambda: solve_by(self._with_loose_bounds),
            )
        if is_jax_tracer(is_modest) or is_modest:
            return solve_by(self._translation)
        if self._program is not None and not is_jax_tracer(table):
            require_numbers(self._program, to_host(adopt(table)))
        return solve_by(self._with_loose_bounds)

    def _batch_axis(self, arrays: list[Any]) -> tuple[int, ...]:
        """Checks the values' shapes and types. Returns (B,), or () if none has a batch axis."""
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
            if is_hermitian(parameter):  # symmetrise, so that the gradient is Hermitian too
                array = (array + xp.conj(array.mT)) / 2
            columns += numbers_of(parameter, xp.broadcast_to(array, (size, *parameter.shape)))
        table = times(self._lowering, xp.concat(columns, axis=1))
        return (table + moved_to(self._constant, table)).T
