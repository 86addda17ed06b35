"""Loose bounds and penalties: large numbers that say nothing about the size of a solution.

A row's *distance* is its constant divided by what the variables add to it at their guessed sizes.
The *level* is the distance at which the solution is expected. A row is loose if it is far beyond
the level and x = 0 satisfies it. A penalty is a cost far above the others, which pushes its
variable towards a bound of 0.
"""

import math
from typing import NamedTuple

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks, each

from .model import Data, Model
from .scales import FAR, least_positive, near_entries, row_shares

NEAR = 1e3  # distances up to this agree with the guess
# The number of distances to try, smallest first, for a level beyond which x = 0 meets every row.
LEVELS = 4
RELAXATION = 1e12  # moves even the nearest far row beyond the reach of double precision
VIOLATED = 1e-6  # relative to the row's size; less may be rounding in the eigenvalues


class Outliers(NamedTuple):
    """A problem's constants and costs without their outliers."""

    A0: Stacks  # with 0 for the loose rows
    c: Array  # with 0 for the penalties
    are_present: Array  # 1 for a problem that has any outlier


def _loose_rows(model: Model, guess: Array, is_tightest: bool) -> Stacks:
    """Returns an element with 1 in the entries whose row and column are loose, and 0 elsewhere."""
    backend, xp, cones = model.backend, model.xp, model.cones
    constant, terms = each(backend.squared, model.A0), model.constraints.squared().apply(guess)
    reciprocal = cones.row_reciprocals(constant + terms)
    squared_distances = each(
        lambda own, added: xp.where(added > 0, backend.over(own, added), 0.0),
        row_shares(model, constant, reciprocal),
        row_shares(model, terms, reciprocal),
    )
    origin = cones.rescaled(model.A0, each(xp.sqrt, reciprocal))

    def only(wanted: Stacks) -> Stacks:
        return each(lambda flag, own: xp.where(flag, own, 0.0), wanted, squared_distances)

    def beyond(level: Array) -> Stacks:
        return only(each(lambda own: own > level[..., None] * FAR**2, squared_distances))

    def entries(rows: Stacks) -> Stacks:
        counts = cones.row_additions(each(lambda own: backend.indicator(own > 0), rows))
        return each(lambda count: backend.indicator(count == 2), counts)

    level = least_positive(model, squared_distances)
    if not is_tightest:
        near = only(each(lambda own: own < NEAR**2, squared_distances))
        level = xp.maximum(level, model.largest_entry(near))
    level = backend.while_loop(
        lambda level: cones.violation(origin * entries(beyond(level))) > VIOLATED,
        lambda level: least_positive(model, beyond(level)),
        level,
        LEVELS,
    )
    return entries(beyond(level))


def _penalties(model: Model, guess: Array, is_tightest: bool) -> Array:
    """Returns 1 for each variable whose cost is a penalty, and 0 for the others."""
    backend, xp, cones = model.backend, model.xp, model.cones
    costs = xp.abs(model.c) * xp.sqrt(guess)
    level = least_positive(model, Stacks([costs]))
    is_costly = backend.indicator(costs > FAR * (level if is_tightest else xp.maximum(level, 1.0)))
    others = each(backend.squared, model.A0) + model.constraints.squared().apply(1 - is_costly)
    own_rows = each(lambda rows: backend.indicator(rows == 0), cones.rows(others))
    return is_costly * backend.indicator(model.adjoint(cones.identity() * own_rows) * model.c > 0)


def find_outliers(backend: Backend, data: Data, guess: Array, is_tightest: bool) -> Outliers:
    """Finds the outliers at the level nearest the guess, or if `is_tightest` at the lowest."""
    model = data.bind(backend)
    is_loose = _loose_rows(model, guess, is_tightest)
    is_penalty = _penalties(model, guess, is_tightest)
    return Outliers(
        model.A0 * each(lambda flag: 1 - flag, is_loose),
        model.c * (1 - is_penalty),
        model.largest_entry([*is_loose, is_penalty]),
    )


def relaxed_constants(backend: Backend, data: Data, guess: Array) -> Stacks:
    """Returns A0 with its far rows loosened further.

    A method must follow a ray to about 1e10 times the natural size. If it meets a bound on the way,
    it turns to another ray along that bound, and may have too few digits left to finish.
    """
    model = data.bind(backend)
    cones, constant = model.cones, each(backend.squared, model.A0)
    is_near = near_entries(model, constant, model.constraints.squared().apply(guess))
    is_far = each(lambda flags: 1 - flags, cones.row_sizes(is_near))
    return model.A0 + cones.identity() * (cones.row_sizes(model.A0) * is_far) * RELAXATION


def with_small_penalties(backend: Backend, guess: Array, c: Array, other_costs: Array) -> Array:
    """Lowers the guess until no penalty adds more to the objective than the largest other cost."""
    most = backend.positive(backend.largest(other_costs * other_costs * guess), math.inf)
    return backend.xp.where(c == other_costs, guess, backend.xp.minimum(guess, most / (c * c)))
