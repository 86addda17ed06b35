"""The code that the PyTorch and JAX interfaces share."""

from typing import Any

from gpusdp._backend.trees import Array
from gpusdp._problem.form import Form
from gpusdp._problem.given import field_names
from gpusdp._problem.problems import Problem
from gpusdp._problem.result import Result
from gpusdp._problem.settings import check_choice
from gpusdp._run.api import solve

from .api import OPTIONS, POLICIES, gradients


class Shell:
    """Wraps a solve and its gradient, with the result's differentiable arrays in a flat list."""

    def __init__(self, problem: Any, options: dict[str, Any], is_model: bool) -> None:
        if not isinstance(problem, Problem):
            kind = type(problem).__name__
            raise TypeError(f"problem must be an LMIProblem or a StandardProblem, not {kind}")
        self.form: Form = problem._form
        self.options, self.is_model = {"center": True, **options}, is_model
        self.policy = self.options.pop("flagged", "zero")
        check_choice("flagged", self.policy, POLICIES)
        self.has_matrices = self.options.pop("matrices", True)  # the gradient always needs them
        self.vector, self.dual, multipliers = field_names(self.form)
        self.names = [self.vector, "objective", "dual_objective"]
        self.names += [multipliers] * (self.form.f is not None)

    def solve(self, problem: Problem) -> Result:
        return solve(problem, **self.options)

    def flat(self, result: Result) -> list[Array]:
        """Lists the result's differentiable arrays: the fields in `names`, then the blocks."""
        named = [getattr(result, name) for name in self.names]
        return [*named, *result.S, *getattr(result, self.dual)]

    def fields(self, flat: Any) -> dict[str, Any]:
        """Converts a list in the order of `flat` back to `Result` fields."""
        blocks, count = [*flat[len(self.names) :]], len(self.form.blocks)
        named = dict(zip(self.names, flat, strict=False))
        return named | {"S": blocks[:count], self.dual: blocks[count:]}

    def returned(self, flat: Any) -> dict[str, Any]:
        """Returns the `Result` fields, without the matrices if the caller passed matrices=False."""
        return self.fields(flat) | ({} if self.has_matrices else {"S": None, self.dual: None})

    def gradients(
        self, problem: Problem, result: Result, weights: Any, places: list[int]
    ) -> list[Array]:
        """Returns the gradients for these indices of `Form.arrays`. A weight may be None."""
        given = self.fields(weights) | {k: v for k, v in self.options.items() if k in OPTIONS}
        wanted = [place in places for place, _ in enumerate(self.form.arrays())]
        found, _ = gradients(problem, result, given, wanted, self.policy, self.is_model)
        return [found[place] for place in places]
