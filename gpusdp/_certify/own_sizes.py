"""The own-size test: compares each row's and block's violation with the size of its own terms.

The DIMACS errors divide by the largest constant or cost, so one loose bound excuses an error in any
other row. Here a row's size is the sum of its own terms at the point, and a block is scaled by the
sizes of its diagonal. The dual equations are rows too, one for each variable.

Some rows have no terms at a solution, such as x >= 0 at x = 0. So each size includes a floor: the
row's natural size, lowered until it is at most LENIENCE times the terms of any row with a constant.
"""

import math
from functools import reduce
from typing import NamedTuple

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.base import Cone
from gpusdp._cones.second_order import SecondOrder
from gpusdp._cones.semidefinite import Semidefinite
from gpusdp._cones.stacks import Stacks, each, scaled
from gpusdp._cones.zero import Zero
from gpusdp._model.model import Data, Model
from gpusdp._model.scales import least_positive, row_shares

from .large_blocks import LARGE_ORDER, large_violation, matrix_violation
from .statement import Candidate

LENIENCE = 100.0  # a constant that is small by chance must not lower every floor
# Large terms may cancel, as those of x + y do at x = -y = 1e9. So terms count only up to this many
# times the natural size, or the size that the objective's value implies.
CANCELLATION = 1e3
ROUNDING = 2e-16  # the rounding error of a sum, as a share of its terms
# A violation counts as at least this share of the terms, so a very distant point always drifts.
FAR_ROUNDING = 1e-14


class Limits(NamedTuple):
    """The limits that decide how strictly a point is measured."""

    highest_floor: float  # the cap on the floors, in the caller's units
    largest_drift: float  # the limit on violation times size, both in natural units
    drift_rounding: float  # the share of its terms that is added to a violation for the drift


class Clean(NamedTuple):
    """The costs and constants with their noise removed, so that it cannot lower the floors."""

    c: Array
    A0: Stacks


class _Rows(NamedTuple):
    """The sizes of each row of one side. On the dual side, the last stack is of the equations."""

    terms: Stacks
    natural: Stacks  # natural sizes, scaled up if the objective exceeds its own natural size
    partners: Stacks  # the size of what multiplies each row in the Lagrangian


class _Violation(NamedTuple):
    """One side's violation, with each row divided by a given size."""

    of_small: Array  # the largest violation outside the large blocks
    large_blocks: tuple[Array, ...]  # scaled, but not yet measured

    def largest(self, backend: Backend) -> Array:
        of_large = (large_violation(backend, stack) for stack in self.large_blocks)
        return reduce(backend.xp.maximum, of_large, self.of_small)


class _Side(NamedTuple):
    """One side's violation relative to its own sizes, and to its natural sizes."""

    own: _Violation
    natural: _Violation
    reach: Array  # the largest terms, over their natural size


def has_both_sides(model: Model) -> Array:
    """Returns 1 if a problem has both costs and constants, and otherwise 0.

    Without one of them, 0 solves one side, and no feasible point can be suboptimal.
    """
    has_both = (model.largest_entry(model.A0) > 0) & (model.largest_entry([model.c]) > 0)
    return model.backend.indicator(has_both)


def _worsened(model: Model, element: Stacks, rounding: Stacks, is_dual: bool) -> Stacks:
    """Adds the rounding error that could hide a violation. Dual blocks are given, so have none."""
    xp = model.xp

    def worsened(cone: Cone, stack: Array, rows: Array) -> Array:
        if isinstance(cone, Zero):
            return xp.maximum(xp.abs(stack) + rows[..., None], 0.0)
        return stack - scaled(cone.identity(), rows)

    if is_dual:
        return Stacks([*element[:-1], xp.maximum(xp.abs(element[-1]) + rounding[-1], 0.0)])
    return each(worsened, model.cones.members, element, rounding)


def _violation(model: Model, element: Stacks, sizes: Stacks, is_dual: bool) -> _Violation:
    backend, large = model.backend, []
    errors = [backend.largest(element[-1] / sizes[-1]) if is_dual else backend.constant(0)]
    for cone, stack, own in zip(model.cones.members, element, sizes, strict=False):
        if not isinstance(cone, Semidefinite):
            errors.append(cone.sized_violation(stack, own, is_dual))
        elif cone.order < LARGE_ORDER:
            errors.append(matrix_violation(backend, stack * (1 / cone.entry_bounds(own))))
        else:
            large.append(stack * (1 / cone.entry_bounds(own)))
    return _Violation(model.largest(errors), tuple(large))


def _sizes(model: Model, rows: _Rows, level: Array, objective: Array, limits: Limits) -> Stacks:
    """Returns each row's terms plus its floor, which is at most `level` times its natural size."""
    xp = model.xp

    def size(terms: Array, natural: Array, partner: Array) -> Array:
        by_problem = (..., *[None] * (terms.ndim - 2))
        # An error within the floor, times the partner, must not move the objective.
        affordable = model.backend.over(objective[by_problem], partner)
        floor = xp.minimum(natural * level[by_problem], affordable)
        counted = xp.minimum(terms, xp.maximum(natural, 1.0) * CANCELLATION)
        return counted + xp.minimum(floor, limits.highest_floor)

    return each(size, *rows)


def _side(
    model: Model, element: Stacks, rows: _Rows, sizes: Stacks, limits: Limits, is_dual: bool
) -> _Side:
    own, natural = (
        _violation(model, _worsened(model, element, rows.terms * share, is_dual), units, is_dual)
        for share, units in ((ROUNDING, sizes), (limits.drift_rounding, rows.natural))
    )
    reaches = (  # only in a matrix or a second-order cone can one large entry excuse another
        model.backend.largest(model.backend.over(terms, size))
        for cone, terms, size in zip(model.cones.members, rows.terms, rows.natural, strict=False)
        if isinstance(cone, Semidefinite | SecondOrder)
    )
    return _Side(own, natural, model.largest([model.backend.constant(1), *reaches]))


def _errors(
    backend: Backend, data: Data, clean: Clean, candidate: Candidate, limits: Limits
) -> tuple[_Side, _Side, Array]:
    """Returns the errors of the slack, of the dual, and of the gap."""
    model, xp, scales, (x, Z) = data.bind(backend), backend.xp, data.scales, candidate
    cones, moduli, slack = model.cones, model.constraints.moduli(), model.A0 + model.apply(x)
    constants, costs = each(backend.modulus, clean.A0), xp.abs(clean.c)
    entries, duals = constants + moduli.apply(xp.abs(x)), cones.row_sizes(Z)
    terms, prices = cones.row_sizes(entries), costs + moduli.adjoint(cones.entry_bounds(duals))

    values = model.dot(model.c, x), model.dot(model.A0, Z)
    objectives = xp.abs(values[0]) + xp.abs(values[1])
    growth = xp.maximum(xp.minimum(xp.abs(values[0]), xp.abs(values[1])) / scales.mu, 1.0)
    natural_duals = Stacks([*scales.reciprocal, 1 / scales.variable]) * (scales.mu * growth)
    slack_rows = _Rows(terms, scales.slack * growth, duals)
    dual_rows = _Rows(Stacks([*duals, prices]), natural_duals, Stacks([*terms, xp.abs(x)]))

    shares = row_shares(model, entries, scales.inverse_root) * (1 / growth)
    with_constants = (
        each(lambda share, own: xp.where(own > 0, share, 0.0), shares, cones.row_sums(constants)),
        Stacks([xp.where(costs > 0, prices / natural_duals[-1], 0.0)]),
    )
    levels = [xp.minimum(LENIENCE * least_positive(model, own), 1.0) for own in with_constants]
    gap_floor = xp.minimum(scales.mu * growth * xp.minimum(*levels), limits.highest_floor)
    objective = objectives + xp.maximum(gap_floor, xp.minimum(scales.mu * growth, 1.0))
    slack_sizes, dual_sizes = (
        _sizes(model, rows, level, objective, limits)
        for rows, level in zip((slack_rows, dual_rows), levels, strict=True)
    )
    dual = Stacks([*Z, model.c - model.adjoint(Z)])
    gap = xp.maximum(xp.abs(values[0] + values[1]), xp.abs(model.dot(slack, Z)))
    return (
        _side(model, slack, slack_rows, slack_sizes, limits, is_dual=False),
        _side(model, dual, dual_rows, dual_sizes, limits, is_dual=True),
        gap * has_both_sides(model) / (objectives + gap_floor),
    )


def own_size_error(
    backend: Backend, data: Data, clean: Clean, candidate: Candidate, limits: Limits
) -> Array:
    """Returns the largest own-size error, or infinity if the point drifts. `data` needs scales."""
    xp, (*sides, worst) = backend.xp, backend.call(_errors, data, clean, candidate, limits)
    for own, natural, reach in sides:
        error = own.largest(backend)
        drift = error * (1 + reach) * reach  # a bound, which spares a large block's eigenvalues
        if not backend.download(drift <= limits.largest_drift).all():
            drift = natural.largest(backend) * reach
        drift = xp.maximum(drift, xp.where(error > 0, reach * FAR_ROUNDING, 0.0))
        worst = xp.maximum(worst, xp.where(drift <= limits.largest_drift, error, math.inf))
    return worst
