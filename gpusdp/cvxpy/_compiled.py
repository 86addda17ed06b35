"""A DPP model, compiled once, with the linear maps into its conic program and out of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy
import numpy as np
import scipy.sparse as sp

from gpusdp._problem.validation import ROUNDING

from ._linear_maps import dense, matrix_of
from ._solver import GPUSDP


def require_dpp(problem: Any) -> None:
    if not problem.is_dcp():
        raise ValueError("the model is not DCP, so CVXPY cannot compile it")
    if not problem.is_dcp(dpp=True):
        raise ValueError(
            "the model is not DPP, so its data is not affine in the parameters and it cannot be "
            "compiled once for the whole batch. Give each product, quotient or other function of "
            "parameters a parameter of its own, and compute its values with NumPy."
        )


def require_own(items: Iterable[Any], known: list[Any], kind: str) -> None:
    for item in items:
        if not any(item is own for own in known):
            raise ValueError(f"{item} is not a {kind} of this problem")


def require_values(problem: Any, given: Iterable[Any]) -> None:
    """Checks that every parameter that is not in `given` has a value."""
    known = {parameter.id for parameter in given}
    for parameter in problem.parameters():
        if parameter.id not in known and parameter.value is None:
            raise ValueError(
                f"parameter {parameter.name()} has neither a value nor a batch of values"
            )


def is_hermitian(parameter: Any) -> bool:
    return any(parameter.attributes[key] for key in ("symmetric", "hermitian", "PSD", "NSD"))


def numbers_of(parameter: Any, values: Any) -> list[Any]:
    """Flattens a batch of values, in any array library, into real and any imaginary parts."""
    flat = values.reshape(values.shape[0], parameter.size)
    return [(flat + 0j).real, (flat + 0j).imag] if parameter.is_complex() else [flat]


def _are_close(first: Any, second: Any) -> bool:
    """Returns whether two tensors agree up to rounding, as two compilations of one model do."""
    if first.shape != second.shape:
        return False
    first, second = (sp.csc_array(tensor, copy=True) for tensor in (first, second))
    for tensor in (first, second):
        tensor.sum_duplicates()
        tensor.data = np.arcsinh(np.nan_to_num(tensor.data))  # large entries compare by ratio
    return bool((abs((first - second).data) <= ROUNDING[8]).all())


@dataclass(eq=False)
class Compiled:
    """A model, its conic program, and CVXPY's reductions between the two."""

    problem: Any
    program: Any
    chain: Any
    inverse_data: Any

    @classmethod
    def of(cls, problem: Any) -> Compiled:
        # Compile a copy, so that the caller's own compiled model stays cached.
        own = cvxpy.Problem(problem.objective, problem.constraints)
        data, chain, inverse_data = own.get_problem_data(GPUSDP(), enforce_dpp=True)
        return cls(problem, data[cvxpy.settings.PARAM_PROB], chain, inverse_data)

    def is_same_model(self, other: Compiled) -> bool:
        """Returns whether the models are the same object, or built from the same constants."""
        mine, theirs = self.program, other.program
        return self.problem is other.problem or (
            repr(mine.cone_dims) == repr(theirs.cone_dims)
            and _are_close(mine.A, theirs.A)
            and _are_close(mine.q, theirs.q)
        )

    def lowering(self, parameters: list[Any]) -> Any:
        """Returns the matrix that maps the parameters' `numbers_of` to the program's parameters."""
        program = self.program
        sizes = [p.size for p in parameters for _ in range(1 + p.is_complex())]

        def lower(numbers: np.ndarray) -> np.ndarray:
            pieces = iter(np.split(numbers, np.cumsum(sizes)))
            values = {
                p.id: np.reshape(
                    next(pieces) + 1j * next(pieces) if p.is_complex() else next(pieces), p.shape
                )
                for p in parameters
            }
            for reduction in self.chain.reductions:
                values = reduction.param_forward(values)
            lowered = np.zeros(program.total_param_size)
            for parameter in program.parameters:
                first = program.param_id_to_col[parameter.id]
                lowered[first : first + parameter.size] = np.ravel(values[parameter.id], order="F")
            return lowered

        return matrix_of(lower, sum(sizes))[0]

    def recovery(self, variable: Any) -> Any:
        """Returns the matrix that maps the program's x to the variable, in row-major order."""
        require_own([variable], self.problem.variables(), "variable")

        def recover(x: np.ndarray) -> np.ndarray:
            values = self.program.split_solution(x)
            for reduction in reversed(self.chain.reductions):
                values = reduction.var_forward(values)
            return dense(values[variable.id]).reshape(variable.shape, order="F")

        return matrix_of(recover, self.program.x.size)[0]
