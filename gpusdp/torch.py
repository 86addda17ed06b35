"""A differentiable solve for PyTorch. This module needs the `torch` extra."""

from dataclasses import replace
from functools import reduce
from typing import Any, Unpack

import torch

from ._gradient.api import DifferentiableOptions
from ._gradient.shell import Shell
from ._problem.problems import Problem
from ._problem.result import FrameworkResult, Result
from ._run.collect import with_numbers

__all__ = ["solve"]


class _FirstDerivative(torch.autograd.Function):
    """Links a gradient to everything it depends on, so that differentiating it raises an error.

    PyTorch's `once_differentiable` links it only to the weights, so a Hessian would silently be 0.
    """

    @staticmethod
    def forward(context: Any, gradient: Any, *sources: Any) -> Any:
        return gradient.clone()  # PyTorch forbids changing a returned input in place

    @staticmethod
    def backward(context: Any, weight: Any) -> Any:
        raise RuntimeError(
            "gpusdp has first derivatives only, so a gradient that passes through a solve cannot "
            "be differentiated again; detach it if it is meant as a constant"
        )


class _Solution(torch.autograd.Function):
    """Presents a computed solution to autograd as a function of the problem's tensors."""

    @staticmethod
    def forward(
        context: Any, solved: tuple[Shell, Problem, Result, list[int]], *tensors: Any
    ) -> Any:
        shell, _, result, _ = context.solved = solved
        outputs = tuple(array.detach() for array in shell.flat(result))
        context.save_for_backward(*tensors, *outputs)
        context.set_materialize_grads(False)
        return outputs

    @staticmethod
    def backward(context: Any, *weights: Any) -> Any:
        shell, problem, result, places = context.solved
        tensors = context.saved_tensors  # this raises if one has since been changed in place
        wanted = [k for k, is_needed in enumerate(context.needs_input_grad[1:]) if is_needed]
        found: list[Any] = [None] * len(places)
        if any(weight is not None for weight in weights):
            arrays = shell.gradients(problem, result, weights, [places[k] for k in wanted])
            for k, array in zip(wanted, arrays, strict=True):
                found[k] = torch.as_tensor(array).to(tensors[k])
                if torch.is_grad_enabled():  # true under create_graph=True
                    found[k] = _FirstDerivative.apply(found[k], *tensors[: len(places)], *weights)
        return None, *found


def solve(problem: Problem, **options: Unpack[DifferentiableOptions]) -> FrameworkResult:
    """Solves a problem built from PyTorch tensors, and records the solve for autograd.

    Only first derivatives in reverse mode are supported, and the transforms of `torch.func` are
    not. Tensors on a GPU are meant to be solved there through CuPy, which has not run on hardware.

    Parameters
    ----------
    problem : LMIProblem or StandardProblem
        One problem or a batch. Any of its arrays may be tensors that require a gradient.
    **options
        The options of `gpusdp.solve`, and `flagged` of `gpusdp.gradient`. Here `center` is True by
        default.

    Returns
    -------
    Result
        A result whose solution and objectives are differentiable tensors. The solver computes in
        float64, but they have the floating-point type of the problem's tensors.

    Examples
    --------
    The least eigenvalue of C has the gradient ``v v'``, where v is its eigenvector:

    >>> import torch
    >>> C = torch.tensor([[2.0, 1.0], [1.0, 2.0]], requires_grad=True)
    >>> result = gpusdp.torch.solve(gpusdp.StandardProblem(C, np.eye(2)[None], [1]))
    >>> result.objective.backward()
    >>> C.grad.round(decimals=3).tolist()
    [[0.5, -0.5], [-0.5, 0.5]]
    """
    return _solve(problem, dict(options), is_model=False)


def _solve(problem: Problem, options: dict[str, Any], is_model: bool) -> Any:
    shell = Shell(problem, options, is_model)
    tensors = {k: a for k, a in problem._originals.items() if isinstance(a, torch.Tensor)}
    result = with_numbers(torch.as_tensor, shell.solve(problem))
    outputs = _Solution.apply((shell, problem, result, [*tensors]), *tensors.values())
    types = [a.real.dtype for a in tensors.values() if a.is_floating_point() or a.is_complex()]
    real = reduce(torch.promote_types, types or [torch.float64])
    typed = [
        a.to(torch.promote_types(real, torch.complex64) if a.is_complex() else real)
        for a in outputs
    ]
    return replace(result, errors=result.errors.to(real), **shell.returned(typed))
