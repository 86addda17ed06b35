"""A differentiable solve for JAX. This module needs the `jax` extra."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from ._backend.arrays import is_jax_tracer
from ._gradient.api import DifferentiableOptions
from ._gradient.mapped import MappedShell
from ._problem.problems import Problem
from ._problem.result import FrameworkResult, Result
from ._problem.status import WORDS, numbers_of

__all__ = ["solve"]


class _TracedStatus:
    """The statuses while JAX traces. They support only comparison with a string."""

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, numbers: Any) -> None:
        self.numbers = numbers

    def __eq__(self, word: object) -> Any:
        return jnp.isin(self.numbers, np.flatnonzero(word == WORDS))

    def __ne__(self, word: object) -> Any:
        return ~(self == word)


def _status(numbers: Any) -> Any:
    """Converts status numbers to strings, or to a `_TracedStatus` if they are not concrete."""
    is_known = isinstance(numbers, jax.Array | np.ndarray) and not is_jax_tracer(numbers)
    if not is_known or numbers.dtype.kind != "i":
        return _TracedStatus(numbers)
    return WORDS[np.asarray(numbers)] if numbers.ndim else str(WORDS[int(numbers)])


def _flattened(result: Result) -> tuple[Any, Any]:
    """Flattens a result as a pytree, so that a transformed function can return it. Drops steps."""
    status = result.status
    numbers = status.numbers if isinstance(status, _TracedStatus) else numbers_of(status)
    return (vars(result) | {"status": numbers, "backend": None, "steps": None},), result.backend


def _unflattened(backend: str, children: Any) -> Result:
    return Result(**children[0] | {"status": _status(children[0]["status"]), "backend": backend})


jax.tree_util.register_pytree_node(Result, _flattened, _unflattened)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Wanted:
    """The indices of the inputs that need a gradient, as a static value that JAX does not trace."""

    inputs: tuple[int, ...]


def _on_host(function: Callable[..., Any], types: Any, *arguments: Any) -> Any:
    """Runs a NumPy function on the host, through a callback if any argument is traced.

    A direct call is preferred, because JAX turns a callback's errors into its own runtime error.
    """

    def typed(*arguments: Any) -> Any:
        found = function(*jax.tree.map(np.asarray, arguments))
        return jax.tree.map(lambda array, type: np.asarray(array, type.dtype), found, types)

    leaves = jax.tree.leaves(arguments)
    if any(map(is_jax_tracer, leaves)):
        return jax.pure_callback(typed, types, *arguments, vmap_method="expand_dims")
    devices = [
        device for leaf in leaves if isinstance(leaf, jax.Array) for device in leaf.devices()
    ]
    return jax.device_put(typed(*arguments), devices[0] if devices else None)


@custom_vmap
def _all_members(flags: Any) -> Any:
    """Returns whether all flags are true, across the members of any enclosing `vmap` too."""
    return jnp.all(flags)


@_all_members.def_vmap
def _all_mapped_members(size: int, is_mapped: Any, flags: Any) -> tuple[Any, bool]:
    return _all_members(flags), False


def _if_all(flag: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """Takes one branch for all members of a `vmap`, where plain `lax.cond` would run both."""
    return jax.lax.cond(_all_members(flag), then, otherwise)


def _differentiable(shell: MappedShell, real: Any) -> Callable[..., Any]:
    """Returns the solve as a JAX function of the problem's arrays, with a custom reverse mode.

    The function returns (differentiable outputs, other outputs, what the backward pass needs).
    """
    types = shell.output_types(jax.ShapeDtypeStruct, real)

    @jax.custom_vjp
    def solution(*arrays: Any) -> Any:
        return _on_host(shell.forward, types, arrays)

    def forward(*primals: Any) -> Any:
        arrays = tuple(primal.value for primal in primals)
        found = _on_host(shell.forward, types, arrays)
        wanted = _Wanted(tuple(k for k, primal in enumerate(primals) if primal.perturbed))
        return found, (arrays, found[2], wanted)

    def backward(kept: Any, cotangents: Any) -> Any:
        arrays, saved, wanted = kept
        inputs = [k for k in wanted.inputs if jnp.issubdtype(arrays[k].dtype, jnp.inexact)]
        # JAX's cotangents and gradients are the conjugates of ours.
        weights = [None if isinstance(w, SymbolicZero) else jnp.conj(w) for w in cotangents[0]]
        found: dict[int, Any] = {}
        if any(weight is not None for weight in weights):
            shapes = [jax.ShapeDtypeStruct(arrays[k].shape, arrays[k].dtype) for k in inputs]
            computed = _on_host(partial(shell.backward, inputs), shapes, arrays, saved, weights)
            found = dict(zip(inputs, map(jnp.conj, computed), strict=True))
        return tuple(found.get(k) for k in range(len(arrays)))

    solution.defvjp(forward, backward, symbolic_zeros=True)
    return solution


def solve(problem: Problem, **options: Unpack[DifferentiableOptions]) -> FrameworkResult:
    """Solves a problem built from JAX arrays, also under `jit`, `grad` and `vmap`.

    The solve is a host callback, so the arrays pass through host memory. A `vmap` becomes one
    batch. Only first derivatives in reverse mode are supported. For float64 arrays, set the
    configuration option `jax_enable_x64`: the context manager has no effect inside a callback.

    Parameters
    ----------
    problem : LMIProblem or StandardProblem
        One problem or a batch. Its arrays may be traced.
    **options
        The options of `gpusdp.solve` except `history`, and `flagged` of `gpusdp.gradient`. Here
        `center` is True by default, and `start` cannot be traced.

    Returns
    -------
    Result
        A result of JAX arrays, with the floating-point type of the problem's, and without `history`
        or `steps`. While JAX traces, `status` supports only comparison with a string.

    Raises
    ------
    ValueError
        If `history` is requested, or `start` is traced.

    Examples
    --------
    The least eigenvalue of C has the gradient ``v v'``, where v is its eigenvector:

    >>> import jax
    >>> def least_eigenvalue(C):
    ...     return gpusdp.jax.solve(gpusdp.StandardProblem(C, np.eye(2)[None], [1])).objective
    >>> C = jax.numpy.array([[2.0, 1.0], [1.0, 2.0]])
    >>> jax.jit(jax.grad(least_eigenvalue))(C).round(3).tolist()
    [[0.5, -0.5], [-0.5, 0.5]]
    """
    return _solve(problem, dict(options), is_model=False)


def _solve(problem: Problem, options: dict[str, Any], is_model: bool) -> Any:
    given = getattr(problem, "_originals", {})
    arrays = {place: array for place, array in given.items() if isinstance(array, jax.Array)}
    shell = MappedShell(problem, options, is_model, [*arrays])
    if options.get("history"):
        raise ValueError("gpusdp.jax.solve keeps no history, since JAX must know its length")
    if any(map(is_jax_tracer, jax.tree.leaves(options.get("start")))):
        raise ValueError("start must have its numbers, and cannot be traced")
    inexact = [a.dtype for a in arrays.values() if jnp.issubdtype(a.dtype, jnp.inexact)]
    real = jnp.finfo(jnp.result_type(*inexact, float)).dtype
    flat, (status, iterations, errors), _ = _differentiable(shell, real)(*arrays.values())
    result = Result(status=_status(status), iterations=iterations, backend="a call from JAX")
    return replace(result, errors=jax.lax.stop_gradient(errors), **shell.returned(flat))
