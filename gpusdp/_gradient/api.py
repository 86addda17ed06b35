"""`gpusdp.gradient`: its arguments, and its answer in the caller's names and shapes."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import (
    convert_like,
    device_context,
    kind_of,
    namespace_of,
    to_host,
    transposed,
)
from gpusdp._backend.trees import Array
from gpusdp._methods.adjoint import Probes
from gpusdp._options.checked import Options
from gpusdp._problem.answer import Cotangent, Start
from gpusdp._problem.form import Form
from gpusdp._problem.given import field_names, shaped, shaped_blocks, solution_of
from gpusdp._problem.problems import Problem
from gpusdp._problem.result import Result
from gpusdp._problem.settings import check_choice
from gpusdp._reductions.standard_form import as_lmi

from .batch import Request
from .infinite import differentiate_with_infinite_bounds

OPTIONS = ("backend", "kernels", "device", "threads", "chunk_size")
POLICIES = ("zero", "keep", "raise")
_FLAGGED = "no optimal solution that is unique and differentiable"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Gradient:
    """Named and shaped as the problem's arrays. What it lacks, or was not asked for, is None.

    Attributes:
        flagged: Whether the problem has no gradient; for a batch, a NumPy array of these.
    """

    flagged: Any
    c: Any = None
    A0: Any = None
    A: Any = None
    E: Any = None
    f: Any = None
    b: Any = None
    C: Any = None
    F: Any = None
    g: Any = None

    def __repr__(self) -> str:
        names = [name for name, value in vars(self).items() if value is not None][1:]
        return f"<Gradient for {', '.join(names)}; {np.sum(self.flagged)} flagged>"


def gradient(
    problem: Problem, result: Result, *, wrt: Any = None, flagged: str = "zero", **given: Any
) -> Gradient:
    """The gradient of a weighted sum of the result's arrays, with respect to the problem's.

    Args:
        result: A solution of the problem, with its matrices.
        wrt: The names of the arrays whose gradient is wanted, such as ("c", "A0"). By default, all.
        flagged: For a problem that has no gradient. "zero" gives 0, with one warning. "keep" gives
            the derivative of the central path near its solution, if it is optimal. Or "raise".
        given: The weights, named and shaped as the result's fields: x, S, Z, y; or X, y, S, u; and
            objective, dual_objective. One without the batch axis is shared, and a block may be
            None. Also the options backend, kernels, device, threads and chunk_size of `solve`.

    Raises:
        ValueError, TypeError: For a bad argument; or for a flagged problem, if that is asked for.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be an LMIProblem or a StandardProblem, not {type(problem).__name__}"
        )
    form, known = problem._concrete(), problem._form.names[:5]
    chosen: Iterable[str] = known if wrt is None else [wrt] if isinstance(wrt, str) else [*wrt]
    for name in chosen:
        check_choice("each name in wrt", name, known)
    names = [getattr(form.names, key.role) for key in form.array_keys()]
    arrays, flags = gradients(problem, result, given, [name in chosen for name in names], flagged)
    named: dict[str, Any] = {name: [] for name in known[1:3] if name in chosen}
    for name, array in zip(names, arrays, strict=True):
        named[name] = array if name not in known[1:3] or array is None else [*named[name], array]
    return Gradient(flagged=bool(flags[0]) if form.batch is None else flags, **named)


def gradients(
    problem: Problem,
    result: Result,
    given: dict[str, Any],
    wanted: list[bool],
    policy: str,
    is_model: bool = False,
) -> tuple[list[Array | None], np.ndarray]:
    """For each of `Form.arrays` that is wanted, and the flags.

    A model's problem has helper variables that are not unique, and data that changes only in step.
    So there, only what has a weight must be unique.
    """
    check_choice("flagged", policy, POLICIES)
    form, options = problem._form, Options(**{k: v for k, v in given.items() if k in OPTIONS})
    weights = _cotangent(
        form, {k: v for k, v in given.items() if k not in OPTIONS and v is not None}
    )
    solution, is_optimal = _solution(form, result)
    # A gradient that x or Z multiplies is unique only if that is.
    asked = {
        key.role for key, is_wanted in zip(form.array_keys(), wanted, strict=True) if is_wanted
    }
    probes = Probes(
        *(bool(asked - spared) and not is_model for spared in ({"constant", "f"}, {"c"}))
    )
    request = Request(solution, weights, is_optimal, wanted, probes, policy == "keep")
    lmi = as_lmi(problem._with_stored_zeros())
    arrays, flags = differentiate_with_infinite_bounds(lmi, request, options)
    _report(flags, policy)
    if form.standard and form.E is not None:
        E, f = arrays[-2:]
        with device_context(f):
            arrays[-2:] = None if E is None else transposed(E), None if f is None else -f
    return [
        *map(_as_given, arrays, (a for a, _ in form.arrays()), [form.like] * len(arrays))
    ], flags


def _solution(form: Form, result: Result) -> tuple[Start, np.ndarray]:
    """Of the form's LMI, and which members are optimal."""
    solution, words = solution_of(form, result, "result"), np.asarray(result.status)
    if solution.dual is None:
        raise ValueError(f"the result has no {field_names(form)[1]}; solve with matrices=True")
    if words.shape != (() if form.batch is None else (form.batch,)):
        raise ValueError(
            f"the result has {words.size} statuses, but there are {form.size} problems"
        )
    if form.standard:
        solution = solution._replace(x=_times(solution.x, -1.0))
    return solution, words.reshape(-1) == "optimal"


def _times(array: Array, factor: float) -> Array:
    with device_context(array):
        return array * factor


def _cotangent(form: Form, given: dict[str, Any]) -> Cotangent:
    """For the form's LMI."""
    vector, matrices, multipliers = field_names(form)
    known = (vector, "S", matrices, multipliers, "objective", "dual_objective")
    for name in given.keys() - known:
        raise TypeError(
            f"unknown argument {name!r}; the weights are {', '.join(known)}, "
            f"and the options {', '.join(OPTIONS)}"
        )
    if not given:
        raise TypeError(f"give a weight for at least one of {', '.join(known)}")
    if multipliers in given and form.f is None:
        raise ValueError(f"the result has no {multipliers} to give a weight to")

    def numbers(name: str, shape: tuple[int, ...]) -> Array:
        return shaped(form, name, given[name], shape) if name in given else None

    def blocks(name: str) -> tuple[Array, ...] | None:
        found = shaped_blocks(form, name, given[name]) if name in given else ()
        if all(array is None for array in found):
            return None
        zeros = (np.zeros((1, *block.shape)) for block in form.blocks)
        return tuple(zero if a is None else a for a, zero in zip(found, zeros, strict=True))

    x, sense = numbers(vector, (form.n,)), -1.0 if form.standard else 1.0
    values = [numbers(name, ()) for name in ("objective", "dual_objective") if name in given]
    objective = sum(map(to_host, values), np.zeros(1))[:, None] * (
        -sense if form.maximize else sense
    )
    y = numbers(multipliers, (0 if form.f is None else form.f.shape[-1],))
    return Cotangent(
        None if x is None else _times(x, sense), blocks("S"), blocks(matrices), y, objective
    )


def _report(flags: np.ndarray, policy: str) -> None:
    if not flags.any() or policy == "keep":
        return
    count = (
        f"{flags.sum():,} of {len(flags):,} problems have" if len(flags) > 1 else "the problem has"
    )
    if policy == "raise":
        raise ValueError(f"{count} {_FLAGGED}; the first is number {flags.argmax()}")
    warnings.warn(f"{count} {_FLAGGED}, and so a gradient of 0", RuntimeWarning, stacklevel=4)


def _as_given(found: Array | None, array: Array, like: Array) -> Array | None:
    """Real for a real array, and in the caller's library."""
    if found is None:
        return None
    if kind_of(array) != "c" and kind_of(found) == "c":
        with device_context(found):
            found = found.real if sp.issparse(found) else namespace_of(found).real(found)
    return found if like is None or sp.issparse(found) else convert_like(found, like)
