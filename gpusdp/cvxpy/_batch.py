"""One CVXPY model, compiled once and solved for a batch of parameter values."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import cvxpy
import numpy as np
from cvxpy.reductions.solution import Solution
from numpy.typing import ArrayLike, NDArray

from gpusdp._options.checked import checked_options
from gpusdp._options.keywords import SolveOptions
from gpusdp._problem.validation import as_numbers, check_numbers

from ._affine import Values
from ._compiled import Compiled, is_hermitian, numbers_of, require_dpp, require_own, require_values
from ._linear_maps import dense, matrix_of, times
from ._pickles import upgraded_batch
from ._solver import GPUSDP, split_duals
from ._translation import AIM, ConicSolution, translate


class BatchResult:
    """The answers of `solve_batch`. Every array has the batch axis first.

    Attributes
    ----------
    status : ndarray of str, shape (B,)
        Each problem's status, as in `gpusdp.Result`. These are gpusdp's words, not CVXPY's.
    objective : ndarray of float, shape (B,)
        The model's objective. It is infinite for a problem that is infeasible or unbounded.
    iterations : ndarray of int, shape (B,)
        The number of iterations that each problem took.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from gpusdp.cvxpy import solve_batch
    >>> x, lower = cp.Variable(), cp.Parameter()
    >>> bound = x >= lower
    >>> batch = solve_batch(cp.Problem(cp.Minimize(3 * x), [bound, x <= 4]), {lower: [1, 2, 5]})
    >>> batch.status.tolist()
    ['optimal', 'optimal', 'infeasible']
    >>> batch.value(x).round(4).tolist()
    [1.0, 2.0, nan]
    >>> batch.dual(bound)[:2].round(4).tolist()
    [3.0, 3.0]
    """

    status: NDArray[np.str_]
    objective: NDArray[np.float64]
    iterations: NDArray[np.int64]

    def __init__(self, compiled: Compiled, solution: ConicSolution, size: int) -> None:
        def batched(array: Any, ndim: int) -> np.ndarray:
            array = np.asarray(array)
            return array if array.ndim > ndim else np.repeat(array[None], size, axis=0)

        sign = -1.0 if isinstance(compiled.problem.objective, cvxpy.Maximize) else 1.0
        self.status = batched(solution.result.status, 0)
        self.objective = sign * batched(solution.objective, 0)
        self.iterations = batched(solution.result.iterations, 0)
        self._compiled, self._result = compiled, solution.result
        self._x = np.where(np.isfinite(self.objective)[:, None], batched(solution.x, 1), np.nan)
        self._z = batched(solution.z, 1)
        self._start = solution.x, solution.z, np.isfinite(solution.objective)  # x may be a ray

    def value(self, variable: cvxpy.Variable) -> NDArray[Any]:
        """Returns a variable's values, with shape `(B, *variable.shape)`.

        They are NaN for a problem that is infeasible or unbounded. A variable of another model
        raises `ValueError`.
        """
        return times(self._compiled.recovery(variable), self._x).reshape(
            len(self._x), *variable.shape
        )

    def dual(self, constraint: cvxpy.Constraint) -> NDArray[Any] | Any:
        """Returns a constraint's dual values: its `dual_value`, with a batch axis first.

        A constraint with several dual variables, such as `cvxpy.SOC`, gives a list of arrays. For
        an infeasible problem, the values are its certificate. A constraint of another model, or
        one for which CVXPY defines no dual value, raises `ValueError`.
        """
        if not any(constraint is known for known in self._compiled.problem.constraints):
            raise ValueError("this constraint is not one of the problem's")
        chain, inverse_data = self._compiled.chain, self._compiled.inverse_data
        holder = copy.copy(constraint)
        holder.dual_variables = [cvxpy.Variable(v.shape) for v in constraint.dual_variables]
        x = {inverse_data[-1][GPUSDP.VAR_ID]: np.zeros(self._compiled.program.x.size)}

        def recover(part: int, z: np.ndarray) -> Any:
            solution = Solution(cvxpy.OPTIMAL, 0.0, x, split_duals(z, inverse_data[-1]), {})
            for reduction, inverse in zip(
                chain.reductions[-2::-1], inverse_data[-2::-1], strict=True
            ):
                solution = reduction.invert(solution, inverse)
            if constraint.id not in solution.dual_vars:
                raise ValueError("CVXPY gives no dual value for this kind of constraint")
            holder.save_dual_value(solution.dual_vars[constraint.id])
            return holder.dual_variables[part].value

        maps = (
            matrix_of(partial(recover, k), self._z.shape[1])
            for k in range(len(holder.dual_variables))
        )
        parts = [times(matrix, self._z).reshape(len(self._z), *shape) for matrix, shape in maps]
        return parts[0] if len(parts) == 1 else parts

    def __getstate__(self) -> dict[str, Any]:
        """Returns a state that holds no private class."""
        return vars(self) | {"_compiled": vars(self._compiled)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "_start" in state else upgraded_batch(state)
        vars(self).update(state, _compiled=Compiled(**state["_compiled"]))

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{n} {word}"
            for word, n in zip(*np.unique(self.status, return_counts=True), strict=True)
        )
        return f"<BatchResult: batch of {len(self.status)} ({counts})>"


def _checked(parameter: Any, given: Any) -> np.ndarray:
    """Returns a parameter's batch of values, after checking them against its attributes."""
    name, attributes = f"parameter {parameter.name()}", parameter.attributes
    values = np.asarray(as_numbers(name, given, real=parameter.is_real()))
    if values.ndim != parameter.ndim + 1 or values.shape[1:] != parameter.shape:
        wanted = ", ".join(map(str, ("B", *parameter.shape)))
        raise ValueError(
            f"the values of {name} have shape {values.shape}, but must have ({wanted})"
        )
    given = values.astype(np.result_type(values, float), copy=False)
    if parameter.is_real() and np.isinf(values).any():  # `require_numbers` checks infinities
        values = np.where(np.isinf(values), np.sign(values), values)
    check_numbers(values, name, None, True, is_hermitian(parameter))
    values = values.astype(given.dtype, copy=False)
    rounding = -1e-10 * np.abs(values).max(initial=0)
    tests = {
        "nonnegative": (parameter.is_nonneg(), lambda: values.real >= 0),
        "nonpositive": (parameter.is_nonpos(), lambda: values.real <= 0),
        "imaginary": (attributes["imag"], lambda: values.real == 0),
        "diagonal": (attributes["diag"], lambda: values * (1 - np.eye(values.shape[-1])) == 0),
        "positive semidefinite": (
            attributes["PSD"],
            lambda: np.linalg.eigvalsh(values) >= rounding,
        ),
        "negative semidefinite": (
            attributes["NSD"],
            lambda: np.linalg.eigvalsh(-values) >= rounding,
        ),
    }
    for word, (declared, holds) in tests.items():
        for index in np.argwhere(~holds())[:1] if declared else ():
            raise ValueError(f"{name}, batch index {index[0]}: the value must be {word}")
    return given


def _parameter_table(compiled: Compiled, batches: dict[int, np.ndarray], size: int) -> Values:
    parameters, columns = compiled.problem.parameters(), [np.zeros((size, 0))]
    for parameter in parameters:
        values = batches[parameter.id] if parameter.id in batches else dense(parameter.value)[None]
        columns += (
            np.broadcast_to(a, (size, parameter.size)) for a in numbers_of(parameter, values)
        )
    table = np.ones((compiled.program.total_param_size + 1, size))
    table[:-1] = compiled.lowering(parameters) @ np.concatenate(columns, axis=1).T
    return Values(table, (table != table[:, :1]).any(axis=1))


def _check_start(start: Any, compiled: Compiled, size: int) -> None:
    if not isinstance(start, BatchResult):
        raise TypeError(f"start must be a BatchResult, not {type(start).__name__}")
    if not compiled.is_same_model(start._compiled):
        raise ValueError("start is the result of another model")
    if len(start.status) not in (1, size):
        raise ValueError(
            f"start has batch size {len(start.status)}, but the values have batch size {size}"
        )


def solve_batch(
    problem: cvxpy.Problem,
    values: Mapping[cvxpy.Parameter, ArrayLike],
    *,
    start: BatchResult | None = None,
    **options: Unpack[SolveOptions],
) -> BatchResult:
    """Solves a CVXPY model for a batch of parameter values.

    The model is compiled once. Data that depends on no varying parameter is shared by the batch.

    Parameters
    ----------
    problem : cvxpy.Problem
        A model that follows CVXPY's DPP rules. It is not changed.
    values : mapping from cvxpy.Parameter to array_like
        An array of shape `(B, *parameter.shape)` for each of one or more parameters. The values
        must satisfy the parameter's attributes, such as `nonneg`. A parameter that is not listed
        keeps its current value in every problem.
    start : BatchResult, optional
        An earlier result of the same model, as a warm start. Its batch size must be B or 1.
    **options
        The options of `gpusdp.solve`.

    Returns
    -------
    BatchResult
        Each problem's status, objective, variables and dual values.

    Raises
    ------
    ValueError
        If the model is not DPP, a parameter has no value, the values do not suit their parameter
        or differ in batch size, or `start` is of another model or batch size.
    cvxpy.SolverError
        If the model has a power cone or an integer variable.

    See Also
    --------
    Layer : Differentiates through a model.

    Examples
    --------
    The smallest eigenvalue of each of two matrices:

    >>> import cvxpy as cp
    >>> from gpusdp.cvxpy import solve_batch
    >>> C, X = cp.Parameter((2, 2), symmetric=True), cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1])
    >>> batch = solve_batch(problem, {C: [[[2, 1], [1, 2]], [[3, 0], [0, 5]]]})
    >>> batch.objective.round(4).tolist()
    [1.0, 3.0]
    >>> batch.value(X).shape
    (2, 2, 2)
    """
    require_dpp(problem)
    require_own(values, problem.parameters(), "parameter")
    batches = {parameter.id: _checked(parameter, given) for parameter, given in values.items()}
    sizes = {parameter.name(): len(batches[parameter.id]) for parameter in values}
    if len({len(batch) for batch in batches.values()}) != 1:
        raise ValueError(
            f"values must give one or more parameters the same batch size, not {sizes}"
        )
    require_values(problem, values)
    size = next(iter(sizes.values()))
    if not size:  # solve one dummy problem, to get the shapes of the empty result
        batches = {key: np.zeros((1, *batch.shape[1:])) for key, batch in batches.items()}
    compiled = Compiled.of(problem)
    if start is not None:
        _check_start(start, compiled, size)
    parameters = _parameter_table(compiled, batches, max(1, size))
    checked = checked_options({**options, "matrices": True}, AIM)
    translation, table = translate(compiled.program, parameters), parameters.table
    posed = translation.problem(translation.arrays(table))
    warm = None if start is None or not size else translation.start(start._start, table)
    warm = warm[0] if warm is not None and posed.batch_size is None else warm
    solution = translation.solution(translation.solve(posed, table, checked, warm), table)
    return BatchResult(compiled, solution, size)
