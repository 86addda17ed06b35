"""`gpusdp.gradient`: checks its arguments, and names and shapes its answer as the caller does."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict, Unpack, get_args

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
from gpusdp._options.checked import checked_options
from gpusdp._options.keywords import BackendChoice, SolveOptions
from gpusdp._problem.answer import Cotangent, Start
from gpusdp._problem.form import Form
from gpusdp._problem.given import field_names, shaped, shaped_blocks, solution_of
from gpusdp._problem.problems import Problem
from gpusdp._problem.result import Blocks, Numbers, Result
from gpusdp._problem.settings import check_choice
from gpusdp._reductions.standard_form import as_lmi

from .batch import Request
from .infinite import differentiate_with_infinite_bounds

Policy = Literal["zero", "keep", "raise"]  # what to do about a problem that has no gradient
ArrayName = Literal["c", "A0", "A", "E", "f", "b", "C", "F", "g"]

OPTIONS = ("backend", "kernels", "device", "threads", "chunk_size")
POLICIES = get_args(Policy)
_FLAGGED = "no optimal solution that is unique and differentiable"


class GradientArguments(TypedDict, total=False):
    """The weights that `gradient` takes, and its `OPTIONS`."""

    x: Array
    y: Array
    u: Array
    S: Sequence[Array | None] | Array
    Z: Sequence[Array | None] | Array
    X: Sequence[Array | None] | Array
    objective: Array
    dual_objective: Array
    backend: BackendChoice
    kernels: bool
    device: object
    threads: int | None
    chunk_size: int | None


class DifferentiableOptions(SolveOptions, total=False):
    """The options of a solve inside PyTorch or JAX."""

    start: Result | None
    flagged: Policy


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Gradient:
    """The result of `gradient`, with one field for each array of the problem.

    Each field has the shape and the array library of the problem's array. An array that the batch
    shares gets the sum over the batch, and a sparse array gets one value for each stored entry. A
    field is None if the problem has no such array, or if `wrt` left it out.

    Attributes
    ----------
    flagged : bool or numpy.ndarray
        True for each problem that has no gradient.
    c, E, f : array or None
        LMI form: the gradients for the cost and for the equalities ``E x = f``.
    b, F, g : array or None
        Standard form: the gradients for the right-hand side, and for the coefficients and the
        costs of the free variables.
    A0, C : list of arrays or None
        The gradient for each block of `A0` (LMI form) or of `C` (standard form).
    A : list of arrays or None
        The gradient for each block's coefficients.

    Examples
    --------
    The gradient of the optimal value with respect to the cost is the solution:

    >>> problem = gpusdp.generators.random_lmi(3, (4,))
    >>> result = gpusdp.solve(problem, center=True)
    >>> found = gpusdp.gradient(problem, result, objective=1, wrt="c")
    >>> found
    <Gradient for c; 0 flagged>
    >>> np.allclose(found.c, result.x, atol=1e-5), found.A0
    (True, None)
    """

    flagged: Numbers
    c: Numbers = None
    A0: Blocks = None
    A: Blocks = None
    E: Numbers = None
    f: Numbers = None
    b: Numbers = None
    C: Blocks = None
    F: Numbers = None
    g: Numbers = None

    def __repr__(self) -> str:
        names = [name for name, value in vars(self).items() if value is not None][1:]
        return f"<Gradient for {', '.join(names)}; {np.sum(self.flagged)} flagged>"


def gradient(
    problem: Problem,
    result: Result,
    *,
    wrt: ArrayName | Iterable[ArrayName] | None = None,
    flagged: Policy = "zero",
    **given: Unpack[GradientArguments],
) -> Gradient:
    """Differentiates a weighted sum of a result's arrays with respect to the problem's data.

    This is a vector-Jacobian product. It centres the solution and solves the adjoint equations
    there, so the solver's iterations are never unrolled.

    A problem is flagged if it has no gradient: its status is not ``"optimal"``, strict
    complementarity fails, or the part of the solution that matters is not unique.

    Parameters
    ----------
    problem : LMIProblem or StandardProblem
        One problem or a batch.
    result : Result
        A solution of `problem`, with its matrices. It may come from another solver.
    wrt : str or iterable of str, optional
        The names of the arrays to differentiate with respect to, such as ``("c", "A0")``. The
        default is all of them.
    flagged : {"zero", "keep", "raise"}
        What to do about a flagged problem. ``"zero"`` gives it a gradient of 0, with one warning
        for the call. ``"keep"`` gives it the derivative of the central path near its solution, if
        it is optimal, and does not warn. ``"raise"`` raises `ValueError`.
    **given
        At least one weight, named and shaped like a field of the result: `x`, `S`, `Z` or `y` in
        LMI form; `X`, `y`, `S` or `u` in standard form; `objective` or `dual_objective` in either.
        A weight without the batch axis applies to every problem, and None in place of a block
        gives that block no weight. The options `backend`, `kernels`, `device`, `threads` and
        `chunk_size` of `solve` are accepted too.

    Returns
    -------
    Gradient
        The gradients, named and shaped like the problem's arrays, and which problems are flagged.

    Raises
    ------
    ValueError
        If an argument has a bad value or shape, or a problem is flagged with ``flagged="raise"``.
    TypeError
        If an argument is unknown or has the wrong type, or no weight is given.

    See Also
    --------
    gpusdp.torch.solve, gpusdp.jax.solve : Solves that a framework can differentiate.

    Examples
    --------
    Here X is ``v v'`` for the eigenvector v of the least eigenvalue of C. To see how ``X[0, 1]``
    depends on C, give that entry a weight of 1:

    >>> problem = gpusdp.StandardProblem(np.diag([1.0, 2.0]), np.eye(2)[None], [1])
    >>> weight = np.array([[0, 1], [0, 0]])
    >>> found = gpusdp.gradient(problem, gpusdp.solve(problem), X=[weight])
    >>> round(float(found.C[0][0, 1]), 4), found.flagged
    (-0.5, False)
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
    given: Mapping[str, Any],
    wanted: list[bool],
    policy: str,
    is_model: bool = False,
) -> tuple[list[Array | None], np.ndarray]:
    """Returns a gradient for each of `Form.arrays` (None unless wanted), and the flags.

    `is_model` marks a problem compiled from CVXPY. Its auxiliary variables need not be unique, and
    its data can only change in ways that the model allows. So only the weighted sum must be unique.
    """
    check_choice("flagged", policy, POLICIES)
    form, options = problem._form, checked_options({k: v for k, v in given.items() if k in OPTIONS})
    weights = _cotangent(
        form, {k: v for k, v in given.items() if k not in OPTIONS and v is not None}
    )
    solution, is_optimal = _solution(form, result)
    # A gradient that has x or Z as a factor is unique only if that factor is.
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
    pairs = zip(arrays, form.arrays(), strict=True)
    return [_as_given(array, given, form.like) for array, (given, _) in pairs], flags


def _solution(form: Form, result: Result) -> tuple[Start, np.ndarray]:
    """Returns the result as a solution of the form's LMI, and which members are optimal."""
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


def _cotangent(form: Form, given: Mapping[str, Any]) -> Cotangent:
    """Checks the caller's weights, and converts them to weights for the form's LMI."""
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
    """Warns or raises about flagged problems, as the policy says."""
    if not flags.any() or policy == "keep":
        return
    count = (
        f"{flags.sum():,} of {len(flags):,} problems have" if len(flags) > 1 else "the problem has"
    )
    if policy == "raise":
        raise ValueError(f"{count} {_FLAGGED}; the first is number {flags.argmax()}")
    warnings.warn(f"{count} {_FLAGGED}, and so a gradient of 0", RuntimeWarning, stacklevel=4)


def _as_given(found: Array | None, array: Array, like: Array) -> Array | None:
    """Converts a gradient to the caller's array library, and makes it real if `array` is real."""
    if found is None:
        return None
    if kind_of(array) != "c" and kind_of(found) == "c":
        with device_context(found):
            found = found.real if sp.issparse(found) else namespace_of(found).real(found)
    return found if like is None or sp.issparse(found) else convert_like(found, like)
