"""Solves a batch in which some bounds may be infinite, by posing finite problems in its place."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpusdp._backend.arrays import convert_like, device_context, filled, to_host
from gpusdp._backend.trees import Array
from gpusdp._options.checked import Options
from gpusdp._problem.answer import Start
from gpusdp._problem.form import Form
from gpusdp._problem.given import field_names
from gpusdp._problem.infinite import FinitePart, finite_parts, infinite_rows
from gpusdp._problem.result import Result
from gpusdp._problem.status import ordinary

from .collect import is_host_data, merged
from .on_face import solve_batch


def solve_with_infinite_bounds(
    form: Form, start: Start, options: Options, advance: Callable[[int], None]
) -> Result:
    """Calls `solve_batch` on each finite part of the batch, and joins the results."""
    if not (rows := infinite_rows(form)):
        return solve_batch(form, start, options, advance)
    solved = []
    for part in finite_parts(form, rows):
        own = start if len(part.members) == form.size else start.members(part.members)
        part_options = options.for_part(source_size=max(options.source_size, form.size))
        solved.append(
            (part.members, _restored(solve_batch(part.form, own, part_options, advance), part))
        )
    return solved[0][1] if len(solved) == 1 else merged(solved, is_host_data(form))


def _restored(result: Result, part: FinitePart) -> Result:
    """Gives the infinite rows a slack of inf and a dual of 0. A side that is NaN stays NaN."""
    if result.S is None or not part.rows:
        return result
    _, dual_name, multipliers_name = field_names(part.form)
    slacks, duals = [*result.S], [*getattr(result, dual_name)]
    removed = np.zeros(part.form.size)
    for j, mask in part.rows.items():
        slack, dual = to_host(slacks[j]), to_host(duals[j])
        removed += np.where(mask, dual * to_host(part.form.blocks[j].constant), 0.0).sum(axis=1)
        slacks[j] = filled(slacks[j], mask & ~np.isnan(slack), np.inf)
        duals[j] = filled(duals[j], mask & ~np.isnan(dual), 0.0)
    multipliers = getattr(result, multipliers_name)
    is_ray = ordinary(result.status) == ("unbounded" if part.form.standard else "infeasible")
    if is_ray.any():  # renormalise a dual ray, since the rows 1 >= 0 counted in its objective
        factors = 1 / (1 + np.where(is_ray, removed, 0.0))
        duals = [_scaled(dual, factors) for dual in duals]
        multipliers = None if multipliers is None else _scaled(multipliers, factors)
    return replace(result, S=slacks, **{dual_name: duals, multipliers_name: multipliers})


def _scaled(array: Array, factors: np.ndarray) -> Array:
    """Multiplies each member by its own factor."""
    with device_context(array):
        return array * convert_like(factors.reshape(-1, *[1] * (array.ndim - 1)), array)
