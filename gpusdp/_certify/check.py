"""`gpusdp.check`, which runs the solver's final check on any answer, in plain NumPy code."""

from operator import itemgetter
from typing import Any

import numpy as np

from gpusdp._backend.arrays import to_host
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.trees import map_arrays
from gpusdp._problem.answer import Answer
from gpusdp._problem.form import Form
from gpusdp._problem.given import field_names
from gpusdp._problem.infinite import finite_parts, infinite_rows
from gpusdp._problem.placement import on_host
from gpusdp._problem.problems import Problem
from gpusdp._problem.result import BoolOrArray, Result
from gpusdp._problem.settings import check_positive, plain_scalar
from gpusdp._problem.status import CLAIMS, REDUCED_CLAIMS, Status, ordinary
from gpusdp._problem.validation import as_numbers

from .reduced import reduced_claims_hold
from .verdict import Certifier

CHUNK_NUMBERS = 1 << 21  # the entries of data and blocks that are checked at once, to bound memory


def check(problem: Problem, result: Result, tol: float = 1e-8) -> BoolOrArray | Any:
    """Verifies that a result's point or certificate proves its status.

    This is the solver's final check, in plain NumPy code. It reads only `status` and the
    solution's arrays: `x`, `Z` and `y`, or `X`, `y` and `u`. The result may therefore come from
    another solver. A reduced status also needs `steps`, which are verified in exact arithmetic.

    Parameters
    ----------
    problem : LMIProblem or StandardProblem
        The problem or the batch.
    result : Result
        The answer to verify. A certificate need not be normalised.
    tol : float, default 1e-8
        The largest DIMACS error that an optimal point may have. A larger `tol` does not loosen the
        tests of a certificate.

    Returns
    -------
    bool, or for a batch a NumPy array of bool
        Whether each claim holds. A status that makes no claim gives False. For "unbounded", only
        the ray is verified, since the result holds no feasible point.

    Raises
    ------
    ValueError, TypeError
        If the result lacks an array that its status needs, or its shapes do not fit the problem.

    Examples
    --------
    >>> problem = gpusdp.StandardProblem(np.array([[2, 1], [1, 2]]), np.eye(2)[None], [1])
    >>> gpusdp.check(problem, gpusdp.solve(problem))
    True

    An answer from elsewhere, first with the right dual value and then with a wrong one:

    >>> X = np.array([[0.5, -0.5], [-0.5, 0.5]])
    >>> gpusdp.check(problem, gpusdp.Result(status="optimal", X=[X], y=[1]))
    True
    >>> gpusdp.check(problem, gpusdp.Result(status="optimal", X=[X], y=[0.9]))
    False
    """
    holds, _ = judge(problem, result, tol)
    return holds if problem.batch_size is not None else bool(holds[0])


def judge(problem: Problem, result: Result, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns whether each claim holds, and the six DIMACS errors. Both have a batch axis."""
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        raise TypeError(
            "check takes an LMIProblem or a StandardProblem, and a Result; not "
            f"{type(problem).__name__} and {type(result).__name__}"
        )
    check_positive("tol", plain_scalar(tol), optional=False)
    form = problem._concrete()
    answer, steps = _answer(form, result), _steps(form, result)
    if not (rows := infinite_rows(form)):
        return _judge_finite(form, answer, steps, float(tol))
    holds, errors = np.zeros(form.size, bool), np.zeros((form.size, 6))
    for members, part, _ in finite_parts(form, rows):
        own = map_arrays(itemgetter(members), answer)
        holds[members], errors[members] = _judge_finite(part, own, steps[members], float(tol))
    # A nonzero dual at an infinite bound makes the dual objective infinite. A ray in x has no dual.
    has_dual = answer.status != (Status.INFEASIBLE if form.standard else Status.UNBOUNDED)
    for j, mask in rows.items():
        holds &= ~(has_dual & (mask & (answer.Z[j] != 0)).any(axis=1))
    return holds, errors


def _judge_finite(
    form: Form, answer: Answer, steps: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Runs `judge`, chunk by chunk, on a form that has no infinite bounds."""
    backend = PortableBackend(np, "numpy", "cpu")
    numbers = form.batched_numbers + form.block_entries + form.n + 1
    width = max(1, CHUNK_NUMBERS // numbers)
    holds, errors = np.zeros(form.size, bool), np.zeros((form.size, 6))
    with np.errstate(all="ignore"):
        certifier = Certifier(form, backend, tol)
        for first in range(0, form.size, width):
            some = slice(first, first + width)
            part = _in_double(form, map_arrays(lambda array, some=some: array[some], answer))
            verdict = certifier.verdict(form.members(some), part, matrices=False)
            holds[some] = (verdict.status == part.status) & (part.status <= Status.UNBOUNDED)
            errors[some] = verdict.report.errors
            if ((texts := steps[some]) != "").any():
                claims = reduced_claims_hold(on_host(form.members(some)), part, texts, tol)
                holds[some] |= claims
    return holds, errors


def _statuses(form: Form, result: Result) -> np.ndarray:
    """Returns each problem's ordinary claim as a `Status`, or STALLED if it makes none."""
    words = np.asarray(result.status)
    if words.shape != (() if form.batch is None else (form.batch,)):
        given = "one problem" if words.ndim == 0 else f"a batch of {len(words)}"
        wanted = "one problem" if form.batch is None else f"a batch of {form.batch}"
        raise ValueError(f"the result is for {given}, but the problem is {wanted}")
    words, status = words.astype(str).reshape(-1), np.full(form.size, Status.STALLED)
    for word in CLAIMS:
        status[words == word] = Status[ordinary(word).upper()]
    return status


def _steps(form: Form, result: Result) -> np.ndarray:
    """Returns the text of each reduced claim's steps, and "" for any other status."""
    is_reduced = np.isin(result.status, REDUCED_CLAIMS).reshape(-1)
    if not is_reduced.any():
        return np.full(form.size, "", object)
    if result.steps is None or np.shape(result.steps) != np.shape(result.status):
        raise ValueError("the result has no steps for each problem, which a reduced status needs")
    return np.where(is_reduced, np.asarray(result.steps, object).reshape(-1), "")


def _answer(form: Form, result: Result) -> Answer:
    """Returns the result's arrays on the host, with a batch axis. An omitted array becomes 0."""
    status = _statuses(form, result)
    vector, matrices, multipliers = field_names(form)
    sides = [Status.UNBOUNDED, Status.INFEASIBLE][:: -1 if form.standard else 1]
    needs_vector, needs_matrices = (np.isin(status, [Status.OPTIMAL, s]).any() for s in sides)

    def array(
        name: str, value: Any, shape: tuple[int, ...], needed: bool, real: bool = True
    ) -> Any:
        if value is None and needed and 0 not in shape:
            hint = "; solve with matrices=True" if name.startswith(matrices) else ""
            raise ValueError(f"the result has no {name}, which its status needs{hint}")
        if value is None:
            return np.broadcast_to(0.0, (form.size, *shape))
        found = as_numbers(f"the result's {name}", value, real)
        found = found.toarray() if hasattr(found, "toarray") else to_host(found)
        wanted = shape if form.batch is None else (form.batch, *shape)
        if found.shape != wanted:
            raise ValueError(f"the result's {name} has shape {found.shape}, but must have {wanted}")
        return found.reshape(form.size, *shape)

    blocks = getattr(result, matrices)
    if not isinstance(blocks, list | tuple):  # as in a problem, a lone array is one block
        blocks = [blocks] * (len(form.blocks) if blocks is None else 1)
    if len(blocks) != len(form.blocks):
        raise ValueError(
            f"the result's {matrices} has {len(blocks)} blocks, "
            f"but the problem has {len(form.blocks)}"
        )
    equalities = 0 if form.f is None else form.f.shape[-1]
    return Answer(
        status,
        None,
        array(vector, getattr(result, vector), (form.n,), bool(needs_vector)),
        tuple(
            array(f"{matrices}[{j}]", given, b.shape, bool(needs_matrices), b.is_vector)
            for j, (given, b) in enumerate(zip(blocks, form.blocks, strict=True))
        ),
        array(multipliers, getattr(result, multipliers), (equalities,), bool(needs_matrices)),
    )


def _in_double(form: Form, answer: Answer) -> Answer:
    """Converts an answer to double precision, and keeps only what affects products with the data.

    That is the Hermitian part of each matrix, and only its real part if the block is real.
    """
    blocks = []
    for block, given in zip(form.blocks, answer.Z, strict=True):
        given = given.astype(complex) if block.is_complex else given.real.astype(float)
        blocks.append(given if block.is_vector else (given + given.mT.conj()) / 2)
    return answer._replace(x=answer.x.astype(float), Z=tuple(blocks), y=answer.y.astype(float))
