"""Judges a solution by the model's own objective, and not by that of the translated problem.

The two differ by a constant. If that constant cancels most of the problem's value, as in
1e9 (t - 1) at t = 1, then a gap within tol of the problem's value is too large for the model.

A huge objective has the opposite trouble. At exp(40) the duals are near 1e17, and rounding them
leaves a residual of 10 where the DIMACS errors allow 1e-8. The user posed the model and not the
translated problem, so the check is free to rescale the objective.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpusdp._backend.arrays import to_host
from gpusdp._certify.check import check
from gpusdp._options.checked import Options
from gpusdp._problem.problems import Problem
from gpusdp._problem.result import Result
from gpusdp._run.api import solve_with

HUGE_OBJECTIVE = 1e6  # below this, the rounding error of the duals is less than tol
LARGEST_GAP = 100.0  # the model's allowed relative gap, in tol; spares small constants a re-solve
SHARPEST_AIM = 1e-16  # the smallest relative gap that double precision can reach


def solve_posed(
    problem: Problem, options: Options, start: Result | None, value_of: Callable[[Result], Any]
) -> Result:
    """Solves a translated problem, and solves it again if the gap is too large for the model.

    `value_of` returns the model's own objective at a result of the problem.
    """
    result = _in_units_of_objective(problem, options, solve_with(problem, options, start))
    if (excess := _excess_gap(result, options.tol, value_of)).max(initial=0) <= 1:
        return result
    aim = max(options.aim / (excess.max() * LARGEST_GAP), SHARPEST_AIM / options.tol)
    sharper = solve_with(problem, replace(options, aim=aim), None)
    if np.all(sharper.status == result.status):
        result = replace(sharper, iterations=sharper.iterations + result.iterations)
    return _with_status(result, _excess_gap(result, options.tol, value_of) > 1, "inaccurate")


def _excess_gap(result: Result, tol: float, value_of: Callable[[Result], Any]) -> np.ndarray:
    """Returns each optimal member's gap divided by the gap that the model's objective allows."""
    primal, dual = (to_host(a).reshape(-1) for a in (result.objective, result.dual_objective))
    with np.errstate(invalid="ignore"):
        gap = np.where(result.status == "optimal", abs(primal - dual), 0.0)
    if gap.max(initial=0) <= LARGEST_GAP * tol:
        return np.zeros(len(gap))
    allowed = LARGEST_GAP * tol * (1 + abs(np.ravel(value_of(result))))
    return np.asarray(np.where(gap > 0, gap / allowed, 0.0))


def _with_status(result: Result, chosen: np.ndarray, status: str) -> Result:
    words = np.where(chosen, status, result.status)
    return replace(result, status=str(words[0]) if isinstance(result.status, str) else words)


def _in_units_of_objective(problem: Problem, options: Options, result: Result) -> Result:
    """Marks an inaccurate answer `optimal` if it passes `check` with its objective scaled to 1."""
    if not (is_inaccurate := np.atleast_1d(result.status == "inaccurate")).any():
        return result
    sizes = abs(to_host(result.objective).reshape(-1))
    is_optimal = is_inaccurate & (sizes > HUGE_OBJECTIVE)
    for k in np.flatnonzero(is_optimal).tolist():
        one, answer = (problem, result) if problem.batch_size is None else (problem[k], result[k])
        factor = 2.0 ** -np.frexp(sizes[k])[1]
        is_optimal[k] = check(*_with_costs_times(factor, one, answer), options.tol)
    return _with_status(result, is_optimal, "optimal")


def _with_costs_times(factor: float, problem: Problem, answer: Result) -> tuple[Problem, Result]:
    """Scales the objective by a power of two, which is exact, and labels the answer optimal."""
    form, answer = problem._form, replace(answer, status="optimal", y=answer.y * factor)
    if form.standard:
        blocks = tuple(block._replace(constant=block.constant * factor) for block in form.blocks)
        form = form._replace(blocks=blocks, f=None if form.f is None else form.f * factor)
        return problem._from_form(form), answer
    form = form._replace(c=form.c * factor)
    return problem._from_form(form), replace(answer, Z=[block * factor for block in answer.Z])
