"""Judges a solution with a huge objective in that objective's own units.

At exp(40) the duals are near 1e17, and rounding them leaves a residual of 10 where the DIMACS
errors allow 1e-8. The author of a model did not pose that problem, so the unit of cost is free.
"""

from dataclasses import replace

import numpy as np

from .._certify.check import check
from .._engine.arrays import to_host
from .._problem.problems import Problem
from .._problem.result import Result
from .._run.api import solve_with
from .._run.options import Options

HUGE_OBJECTIVE = 1e6  # the duals of a smaller one are not rounded by as much as tol


def solve_posed(problem: Problem, options: Options, start: Result | None) -> Result:
    """An inaccurate answer becomes `optimal` if it is so once its objective has size 1."""
    result: Result = solve_with(problem, options, start)
    status = np.array(result.status, ndmin=1)
    if not (is_inaccurate := status == "inaccurate").any():
        return result
    sizes = abs(to_host(result.objective).reshape(-1))
    for k in np.flatnonzero(is_inaccurate & (sizes > HUGE_OBJECTIVE)).tolist():
        one, answer = (problem, result) if problem.batch_size is None else (problem[k], result[k])
        if check(*_with_costs_times(2.0 ** -np.frexp(sizes[k])[1], one, answer), options.tol):
            status[k] = "optimal"
    return replace(result, status=str(status[0]) if problem.batch_size is None else status)


def _with_costs_times(factor: float, problem: Problem, answer: Result) -> tuple[Problem, Result]:
    """For a power of two, which rounds nothing. The answer claims to be optimal."""
    form, answer = problem._form, replace(answer, status="optimal", y=answer.y * factor)
    if form.standard:
        blocks = tuple(block._replace(constant=block.constant * factor) for block in form.blocks)
        form = form._replace(blocks=blocks, f=None if form.f is None else form.f * factor)
        return problem._from_form(form), answer
    form = form._replace(c=form.c * factor)
    return problem._from_form(form), replace(answer, Z=[block * factor for block in answer.Z])
