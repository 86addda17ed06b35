"""Solves one compiled model repeatedly, and reuses the work that its parameters cannot change.

Each solve is posed as a batch of one, in which the arrays that depend on a parameter have the batch
axis. The solves are then like the chunks of one batch, and share a translation, structure and plan.
"""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpusdp._options.checked import checked_options
from gpusdp._problem.cache import BatchCache
from gpusdp._problem.given import solution_of
from gpusdp._problem.problems import Problem
from gpusdp._problem.result import Result
from gpusdp._reductions.arrows import Arrows, find_arrows
from gpusdp._reductions.padding import padded

from ._affine import Values
from ._translation import AIM, ConicSolution, translate

# Varying coefficients are stored dense. Above this many, translating for each solve is cheaper.
DENSE_NUMBERS = 200_000


class _Loop:
    """The translation and the cached work that the solves of one program share."""

    def __init__(self, program: Any, table: np.ndarray) -> None:
        values = Values(table, np.arange(len(table)) < len(table) - 1, is_sample=True)
        self.translation = translate(program, values)
        self.first: Problem | None = None  # the first problem with the current zeros and arrows
        self.zeros, self.arrows, self.cache = b"", list[Arrows](), BatchCache()

    def solve(
        self, table: np.ndarray, given: dict[str, Any], start: Result | None
    ) -> ConicSolution:
        problem = self._problem(self.translation.arrays(table))
        is_batch, start = problem.batch_size is not None, _if_fitting(start, problem)
        if given.get("verbose"):  # only a single problem prints a line per iteration
            result = self.translation.solve(
                problem[0] if is_batch else problem, table, checked_options(given, AIM), start
            )
        else:
            result = self.translation.solve(
                problem, table, checked_options(given, AIM, self.cache), start
            )
            result = result[0] if is_batch else result
        found = self.translation.solution(result, table)
        return replace(found, x=found.x.ravel(), objective=found.objective.ravel()[0])

    def _problem(self, arrays: list[Any]) -> Problem:
        """Returns the problem, and resets the cache if its zeros or arrow blocks have changed."""
        if self.first is not None and self.first.batch_size is None:
            return self.first
        if self.first is not None:
            form = self.first._form
            known = [
                (new, True) if old.ndim > ndim else (old, False)
                for new, (old, ndim) in zip(arrays, form.arrays(), strict=True)
            ]
            zeros = _zeros([array for array, is_new in known if is_new])
            if zeros == self.zeros:  # no need to validate: the translation's matrices are Hermitian
                form = form.with_arrays([array for array, _ in known], 1)
                if not self.arrows or find_arrows(padded(form)) == self.arrows:
                    return self.first._from_form(form)
        self.first, self.cache = self.translation.problem(arrays), BatchCache()
        self.arrows = find_arrows(padded(self.first._form))
        self.zeros = _zeros([a for a, ndim in self.first._form.arrays() if a.ndim > ndim]) or b""
        return self.first


def _if_fitting(start: Result | None, problem: Problem) -> Result | None:
    """Returns `start`, or None if it does not fit, as when it comes from another translation."""
    if start is None:
        return None
    try:
        solution_of(problem._form, start, "start")
    except ValueError:
        return None
    return start


def _zeros(arrays: list[np.ndarray]) -> bytes | None:
    """Returns the arrays' pattern of zeros, or None if a number is not finite."""
    numbers = np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])
    return (numbers == 0).tobytes() if np.isfinite(numbers).all() else None


def _has_large_varying_coefficients(program: Any) -> bool:
    dims, n, tensor = program.cone_dims, program.x.size, program.A
    entries = dims.zero + dims.nonneg + sum(dims.soc) + 3 * dims.exp + sum(m * m for m in dims.psd)
    if entries * n <= DENSE_NUMBERS:
        return False
    places, parameters = tensor.nonzero()
    of_coefficients = places < tensor.shape[0] // (n + 1) * n
    return bool((parameters[of_coefficients] < program.total_param_size).any())


_loops: WeakKeyDictionary[Any, _Loop | None] = WeakKeyDictionary()


def solve_program(
    program: Any, table: np.ndarray, given: dict[str, Any], start: Result | None
) -> ConicSolution:
    """Solves the program for a table of shape (length, 1). Ignores a start that does not fit."""
    if np.isfinite(table).all():  # an infinite bound changes the translation
        if program not in _loops:
            is_large = _has_large_varying_coefficients(program)
            _loops[program] = None if is_large else _Loop(program, table)
        if (loop := _loops[program]) is not None and loop.translation.fits(table):
            return loop.solve(table, given, start)
    values = Values(table, np.zeros(len(table), bool))
    options, translation = checked_options(given, AIM), translate(program, values)
    problem = translation.problem(translation.arrays(table))
    result = translation.solve(problem, table, options, _if_fitting(start, problem))
    return translation.solution(result, table)
