"""A bound on each row's error over its own size, without equilibration or further eigenvalues.

The floors give each variable and dual row the size 1, lowered by the least constant and the largest
coefficient. So they may be above or below the floors of own_sizes.py, whose test runs only on the
points that fail here or are suspect. Nearly every solution of a problem in ordinary units passes.
"""

import math
from functools import reduce
from typing import NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks, each
from gpusdp._cones.zero import Zero
from gpusdp._model.model import Model

from .own_sizes import CANCELLATION, LENIENCE, has_both_sides


class Point(NamedTuple):
    """A candidate, with the quantities already computed for its DIMACS errors."""

    x: Array
    Z: Stacks
    slack: Stacks
    residual: Array  # c - A*(Z)
    objectives: Array  # the sum of the two objectives' absolute values
    gap: Array  # the larger of their difference and S.Z


class QuickBound(NamedTuple):
    """The errors are at most `of_equations`, and each side's violation over its least size."""

    of_equations: Array  # includes the gap; infinite for a point whose terms may cancel
    least_sizes: tuple[Array, Array]  # of the slack and of the dual


def quick_bound(model: Model, point: Point) -> QuickBound:
    backend, xp, cones = model.backend, model.xp, model.cones
    moduli, costs = model.constraints.moduli(), xp.abs(model.c)
    coefficient = xp.maximum(moduli.largest(), 1.0)
    x_floor, Z_floor = (
        xp.minimum(LENIENCE * reduce(xp.minimum, map(backend.least_modulus, own)), 1.0)
        / coefficient
        for own in (model.A0, [costs])
    )
    # Only the rows' sizes are kept, since a copy of a huge block costs more than all the rest.
    x, constants = xp.abs(point.x) + x_floor, cones.row_sizes(model.A0)
    sizes = constants + cones.row_sizes(moduli.apply(x))
    duals = cones.row_sizes(point.Z)
    terms, least_duals = cones.least_sizes(point.slack, sizes), cones.least_sizes(point.Z, duals)
    duals, least_duals = (
        each(lambda rows: rows + Z_floor[..., None], own) for own in (duals, least_duals)
    )
    prices = costs + moduli.adjoint(cones.entry_bounds(least_duals))
    prices = xp.minimum(prices, CANCELLATION * xp.maximum(costs, 1.0))

    def reach(sizes: Array, constant: Array) -> Array:
        return backend.largest(sizes / xp.maximum(constant, 1.0))

    largest_dual, largest_terms = (model.largest(map(backend.largest, a)) for a in (duals, sizes))
    reaches = [*map(reach, sizes, constants, strict=True)]
    reaches.append(reach(largest_dual, backend.largest(costs)))
    gap = point.gap * has_both_sides(model)
    errors = [
        backend.largest(backend.over(xp.abs(point.residual), prices)),
        backend.over(gap, xp.maximum(model.dot(costs, x), point.objectives)),
        xp.where(model.largest(reaches) <= CANCELLATION, 0.0, backend.constant(math.inf)),
    ]
    if isinstance(cones.members[-1], Zero):
        errors.append(backend.largest(backend.over(xp.abs(point.slack[-1][..., 0]), terms[-1])))
        terms, least_duals = Stacks(terms[:-1]), Stacks(least_duals[:-1])

    def least_size(rows: Stacks, partner: Array) -> Array:
        """Caps the least size, so that violation times `partner` cannot move the objective."""
        affordable = backend.over(1 + point.objectives, partner)
        return -model.largest([-affordable, *(backend.largest(-own) for own in rows)])

    least = least_size(terms, largest_dual), least_size(least_duals, largest_terms)
    return QuickBound(model.largest(errors), least)
