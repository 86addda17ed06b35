"""A bound on each row's error over its own size, without equilibration or further eigenvalues.

Its floors take 1 for the size of each variable and dual row, lowered by the least constant and the
largest coefficient. So they may be above or below those of own_sizes.py, which is asked only about
the points that fail here. Nearly every solution of a problem in ordinary units passes.
"""

import math
from typing import NamedTuple

from .._cones.stacks import Stacks, each
from .._cones.zero import Zero
from .._engine.trees import Array
from .._model.model import Model
from .._model.scales import least_positive
from .own_sizes import CANCELLATION, LENIENCE, has_both_sides


class Point(NamedTuple):
    """A candidate, with sums that the DIMACS errors have needed too."""

    x: Array
    Z: Stacks
    slack: Stacks
    residual: Array  # c - A*(Z)
    objectives: Array  # the sum of their sizes
    gap: Array  # the larger of their difference and S.Z


class QuickBound(NamedTuple):
    """The errors are at most `of_equations`, and each side's violation over its least size."""

    of_equations: Array  # and of the gap; infinite for a point whose terms may cancel
    least_sizes: tuple[Array, Array]  # of the slack and of the dual


def quick_bound(model: Model, point: Point) -> QuickBound:
    backend, xp, cones = model.backend, model.xp, model.cones
    moduli, costs = model.constraints.moduli(), xp.abs(model.c)
    constants, coefficient = each(backend.modulus, model.A0), xp.maximum(moduli.largest(), 1.0)
    x_floor, Z_floor = (
        xp.minimum(LENIENCE * least_positive(model, own), 1.0) / coefficient
        for own in (constants, Stacks([costs]))
    )
    x = xp.abs(point.x) + x_floor
    entries = constants + moduli.apply(x)
    duals = each(lambda rows: rows + Z_floor[..., None], cones.row_sizes(point.Z))
    terms, least_duals = (
        cones.least_sizes(point.slack, entries),
        cones.least_sizes(point.Z, point.Z),
    )
    least_duals = each(lambda rows: rows + Z_floor[..., None], least_duals)
    bounds = cones.entry_bounds(least_duals)
    prices = costs + moduli.adjoint(bounds)

    def reach(sizes: Array, constant: Array) -> Array:
        return backend.largest(sizes / xp.maximum(constant, 1.0))

    largest_dual, largest_terms = (model.largest(map(backend.largest, a)) for a in (duals, entries))
    reaches = [
        *map(reach, cones.row_sizes(entries), cones.row_sizes(constants)),
        reach(prices, costs),
        reach(largest_dual, backend.largest(costs)),
    ]
    gap = point.gap * has_both_sides(model)
    errors = [
        backend.largest(backend.over(xp.abs(point.residual), prices)),
        backend.over(gap, model.dot(costs, x) + model.dot(constants, bounds)),
        xp.where(model.largest(reaches) <= CANCELLATION, 0.0, backend.constant(math.inf)),
    ]
    if isinstance(cones.members[-1], Zero):
        errors.append(backend.largest(backend.over(xp.abs(point.slack[-1][..., 0]), terms[-1])))
        terms, least_duals = Stacks(terms[:-1]), Stacks(least_duals[:-1])

    def least_size(rows: Stacks, partner: Array) -> Array:
        """A violation, times the other side's largest entry, must not move the objective."""
        affordable = backend.over(1 + point.objectives, partner)
        return -model.largest([-affordable, *(backend.largest(-own) for own in rows)])

    sizes = least_size(terms, largest_dual), least_size(least_duals, largest_terms)
    return QuickBound(model.largest(errors), sizes)
