"""Removes noise: entries of the data that are rounding errors where zeros belong.

An entry is noise if it is tiny compared with both its row and its column. The columns are the A_i
and A0, and c counts as one more row. So a whole row or variable in tiny units is never noise.
Nothing is noise in a problem whose units are far from ordinary, since any entry may then be tiny.
"""

from typing import NamedTuple

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks, each

from .model import Data, Model

NOISE = 1e-13  # relative to the size of a row or a column: a few hundred rounding errors
# Sizes are capped at this, so that a loose bound does not make real data look like noise.
LARGEST_SIZE = 100.0
# Units are ordinary if each row and each column of A has a size in this range, or is all noise.
LEAST_ORDINARY, MOST_ORDINARY = 1e-4, 1e5
# Scaling a matrix's row by u scales its diagonal entry by u^2. So a diagonal entry below this
# fraction of its row's size indicates tiny units, and not noise.
SQUARED_UNIT = 1e-6


def _tiny_rows(model: Model, energy: Stacks) -> Stacks:
    """Counts, for each entry, how many of its row and column are in tiny units.

    `energy` holds the squared entries. A matrix's row that is all noise does not count. It is
    recognised by its links to ordinary rows, and by a diagonal entry that is not much smaller.
    """
    cones, indicator, sizes = model.cones, model.backend.indicator, model.cones.row_sums(energy)
    ordinary = cones.row_additions(each(lambda size: indicator(size > LEAST_ORDINARY**2), sizes))
    diagonal = cones.row_sums(energy * each(model.backend.squared, cones.identity()))

    def is_tiny(size: Array, links: Array, own: Array) -> Array:
        has_units = (own > 0) & (own < SQUARED_UNIT**2 * size)
        is_noise = (size < NOISE**2) & (links > 0) & ~has_units
        return indicator((size > 0) & (size < LEAST_ORDINARY**2) & ~is_noise)

    return cones.row_additions(each(is_tiny, sizes, cones.row_sums(energy * ordinary), diagonal))


class _Limits(NamedTuple):
    """The thresholds for noise in each column of A, and in each entry given its rows."""

    columns: Array
    entries: Stacks
    is_ordinary: Array
    has_tiny_entries: Array


def _limit(model: Model, sizes: Array, is_ordinary: Array) -> Array:
    """Returns the noise threshold for these sizes. An empty row or column gets the highest."""
    xp, share = model.xp, (is_ordinary * NOISE)[(..., *[None] * (sizes.ndim - 2))]
    limit = xp.where(sizes < LEAST_ORDINARY, 0.0, share * xp.minimum(sizes, LARGEST_SIZE))
    return xp.where(sizes > 0, limit, share * LARGEST_SIZE)


def _limits(backend: Backend, data: Data) -> _Limits:
    model, xp, indicator = data.bind(backend), backend.xp, backend.indicator
    cones, squares = model.cones, model.constraints.squared()
    energy = squares.apply(backend.constant(1, model.c.shape[1]))
    columns = xp.sqrt(squares.adjoint(each(lambda entries: entries * 0.0 + 1, energy)))
    rows = each(xp.sqrt, cones.row_sums(energy))
    is_odd = (
        indicator((size > MOST_ORDINARY) | ((size > NOISE) & (size < LEAST_ORDINARY)))
        for size in (columns, *rows)
    )
    largest = backend.largest(columns)
    is_ordinary = indicator(
        (model.largest_entry(is_odd) == 0) & ((largest > NOISE) | (largest == 0))
    )

    # Rows without coefficients may share the units of a matrix's other rows.
    in_tiny_cones = cones.row_additions(cones.row_sums(_tiny_rows(model, energy)))

    def of_entries(sizes: Array, tiny: Array) -> Array:
        limit = _limit(model, xp.where(sizes > NOISE, sizes * 0.5, 0.0), is_ordinary)
        return xp.where(tiny > 0, 0.0, limit)

    limit = (NOISE * LARGEST_SIZE) ** 2
    return _Limits(
        _limit(model, columns, is_ordinary),
        each(of_entries, cones.row_additions(rows), in_tiny_cones),
        is_ordinary,
        squares.mapped(lambda square: indicator((square > 0) & (square < limit))).largest(),
    )


def _size_of_constants(model: Model) -> Array:
    """Returns the size of A0, ignoring loose bounds, since the rest may all be in tiny units."""
    backend, xp = model.backend, model.xp

    def counted(constants: Array, identity: Array) -> Array:
        sizes = backend.modulus(constants)
        # The sum is twice the size for a positive constant, whose bound x = 0 meets.
        is_met = backend.modulus(constants + identity * sizes) > 1.5 * sizes
        return xp.where(is_met & (sizes > MOST_ORDINARY), 0.0, sizes)

    size = model.largest_entry(each(counted, model.A0, model.cones.identity()))
    return backend.positive(size, model.largest_entry(model.A0))


def _constants_and_costs(
    backend: Backend, data: Data, limits: _Limits
) -> tuple[Stacks, Array, Array]:
    """Returns A0 and c without their noise, and the largest entry that was removed."""
    model, xp = data.bind(backend), backend.xp

    def trimmed(arrays: Stacks, size: Array, crossing: Stacks) -> Stacks:
        own = _limit(model, size, limits.is_ordinary)

        def trim(array: Array, other: Array) -> Array:
            limit = xp.minimum(own[(..., *[None] * (array.ndim - 2))], other)
            return array * backend.indicator(backend.modulus(array) > limit)

        return each(trim, arrays, crossing)

    def in_own_units(limit: Array, tiny: Array, size: Array) -> Array:
        return xp.where((tiny > 0) & (size > 0), 0.0, limit)

    # A matrix's row may have only constants, which then show its units.
    energy, indicator = each(backend.squared, model.A0), backend.indicator
    real = each(lambda sizes: indicator(sizes > NOISE**2), model.cones.row_sums(energy))
    rows = _tiny_rows(model, energy), model.cones.row_additions(real)
    crossing = each(in_own_units, limits.entries, *rows)
    A0 = trimmed(model.A0, _size_of_constants(model), crossing)
    c = trimmed(Stacks([model.c]), model.largest_entry([model.c]), Stacks([limits.columns]))[0]
    return A0, c, model.largest_entry([*(model.A0 - A0), model.c - c])


def without_noise(backend: Backend, data: Data) -> tuple[Data, Array]:
    """Returns the data with its noise zeroed, and 1 for each problem in ordinary units.

    Coefficients that a batch shares stay shared. Data without noise is returned as the same object.
    """
    shapes = Data(data.c[:1, :], data.cones, each(lambda a: a[:1, ...], data.A0), data.constraints)
    limits, constraints = backend.call(_limits, shapes), data.constraints
    if backend.download(limits.has_tiny_entries * limits.is_ordinary).any():
        constraints = constraints.trimmed(backend, limits.columns, limits.entries)
    A0, c, removed = backend.call(_constants_and_costs, data, limits)
    is_changed = constraints is not data.constraints
    if not is_changed and not backend.download(removed).any():
        return data, limits.is_ordinary
    clean = data._replace(c=c, A0=A0, constraints=constraints)
    return clean._replace(independent=False) if is_changed else clean, limits.is_ordinary
