"""gpusdp as a differentiable function of JAX arrays, also under jit, grad and vmap."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from ._backend.arrays import is_traced
from ._gradient.mapped import MappedShell
from ._problem.problems import Problem
from ._problem.result import Result
from ._problem.status import WORDS, numbers_of

__all__ = ["solve"]


class _TracedStatus:
    """Stands for the statuses while JAX traces. It can be compared with a word."""

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, numbers: Any) -> None:
        self.numbers = numbers

    def __eq__(self, word: object) -> Any:
        return jnp.isin(self.numbers, np.flatnonzero(word == WORDS))

    def __ne__(self, word: object) -> Any:
        return ~(self == word)


def _status(numbers: Any) -> Any:
    is_known = isinstance(numbers, jax.Array | np.ndarray) and not is_traced(numbers)
    if not is_known or numbers.dtype.kind != "i":
        return _TracedStatus(numbers)
    return WORDS[np.asarray(numbers)] if numbers.ndim else str(WORDS[int(numbers)])


def _flattened(result: Result) -> tuple[Any, Any]:
    """So that a transformed function may return a result. The steps stay behind."""
    status = result.status
    numbers = status.numbers if isinstance(status, _TracedStatus) else numbers_of(status)
    return (vars(result) | {"status": numbers, "backend": None, "steps": None},), result.backend


def _unflattened(backend: str, children: Any) -> Result:
    return Result(**children[0] | {"status": _status(children[0]["status"]), "backend": backend})


jax.tree_util.register_pytree_node(Result, _flattened, _unflattened)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Wanted:
    inputs: tuple[int, ...]


def _on_host(function: Callable[..., Any], types: Any, *arguments: Any) -> Any:
    """Called directly where that is possible, so that its errors stay what they are."""

    def typed(*arguments: Any) -> Any:
        found = function(*jax.tree.map(np.asarray, arguments))
        return jax.tree.map(lambda array, type: np.asarray(array, type.dtype), found, types)

    leaves = jax.tree.leaves(arguments)
    if any(map(is_traced, leaves)):
        return jax.pure_callback(typed, types, *arguments, vmap_method="expand_dims")
    devices = [
        device for leaf in leaves if isinstance(leaf, jax.Array) for device in leaf.devices()
    ]
    return jax.device_put(typed(*arguments), devices[0] if devices else None)


@custom_vmap
def _all_members(flags: Any) -> Any:
    return jnp.all(flags)


@_all_members.def_vmap
def _all_mapped_members(size: int, is_mapped: Any, flags: Any) -> tuple[Any, bool]:
    return _all_members(flags), False


def _if_all(flag: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """One choice for all members of a `vmap`, under which `lax.cond` alone would run both sides."""
    return jax.lax.cond(_all_members(flag), then, otherwise)


def _differentiable(shell: MappedShell, real: Any) -> Callable[..., Any]:
    """From the problem's arrays to (differentiable outputs, other outputs, what backward needs)."""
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


def solve(problem: Problem, **options: Any) -> Result:
    """As `gpusdp.solve`, but the problem's arrays may be traced, and the result's are JAX's.

    They have the floating-point type of the problem's. `center` is True by default, and the option
    `flagged` is that of `gpusdp.gradient`. While JAX traces, `status` can only be compared with a
    word. There is no `history`, and there are no `steps`.
    """
    return _solve(problem, options, is_model=False)


def _solve(problem: Problem, options: dict[str, Any], is_model: bool) -> Result:
    given = getattr(problem, "_originals", {})
    arrays = {place: array for place, array in given.items() if isinstance(array, jax.Array)}
    shell = MappedShell(problem, options, is_model, [*arrays])
    if options.get("history"):
        raise ValueError("gpusdp.jax.solve keeps no history, since JAX must know its length")
    if any(map(is_traced, jax.tree.leaves(options.get("start")))):
        raise ValueError("start must have its numbers, and cannot be traced")
    inexact = [a.dtype for a in arrays.values() if jnp.issubdtype(a.dtype, jnp.inexact)]
    real = jnp.finfo(jnp.result_type(*inexact, float)).dtype
    flat, (status, iterations, errors), _ = _differentiable(shell, real)(*arrays.values())
    result = Result(status=_status(status), iterations=iterations, backend="a call from JAX")
    return replace(result, errors=jax.lax.stop_gradient(errors), **shell.returned(flat))
