"""Equilibration: the natural size of each row, of each variable and of the objective.

Newton directions do not depend on such scales. Only the starting point and the norms do, so the
scales are applied there, and the data, which a batch may share, is never rescaled or copied.

Balancing needs a first guess at the sizes of the variables. For most problems 1 will do. Where it
does not, the guess comes from logarithmic.py, and then nothing depends on the caller's units.
"""

import math
from typing import Any

import numpy as np

from .._cones.stacks import Stacks, each
from .._engine.portable.backend import Backend
from .._engine.trees import Array
from .logarithmic import log_squared_sizes
from .model import Data, Model, Scales

ROUNDS = 2  # more would drift towards a balance that ignores the small entries
# The guess of 1 is trusted while no variable's size ends further than this factor from it, and no
# nonzero row of A0 or of A, or entry of c, ends smaller than these shares of the largest. Small
# costs are common by chance, and matter only for a variable whose size nothing else shows.
TRUSTED_FACTOR, TRUSTED_ROW, TRUSTED_COST = 100.0, 1e-3, 1e-4
# Units are ordinary if the sizes of rows, variables and objective are all within this factor of 1.
ORDINARY_FACTOR = 1e4
NOISE = (
    1e-13  # in ordinary units, this much in A0 or c is taken for a rounded 0, and raises no doubt
)
TRUSTED, DOUBTFUL, WILD = 0.0, 1.0, 2.0  # the last two: not trusted, in ordinary units or not


def balance(
    model: Model, guess: Array | None, cancelled: Array | None = None
) -> tuple[Scales, Array]:
    """Balances the rows against the variables, with A0 as one more of those.

    Args:
        guess: The squared size of each variable, or None for 1.
        cancelled: A point whose terms count with A0's, though A0 + A(point) may be small.

    Returns:
        The scales, and the squared size of each variable.
    """
    backend, xp, cones, n = model.backend, model.xp, model.cones, model.c.shape[1]
    squares, constant = model.constraints.squared(), each(backend.squared, model.A0)
    if cancelled is not None:
        constant = constant + squares.apply(cancelled * cancelled)
    sizes = backend.constant(1, n) if guess is None else guess
    for _ in range(ROUNDS):
        reciprocal = cones.row_reciprocals(constant + squares.apply(sizes))
        reciprocal = reciprocal * ((n + 1) / 2) ** 0.5  # a slack is about A0 plus one A_i
        products = cones.row_products(reciprocal)
        column = squares.adjoint(products)
        # A variable that appears nowhere has only the guess, or the others, to go by.
        unused = backend.largest(column * (1.0 if guess is None else guess))
        column = backend.positive(
            column, backend.positive(unused) / (1.0 if guess is None else guess)
        )
        sizes = backend.positive(model.dot(constant, products), model.degree) / column

    variable = 1 / xp.sqrt(column)
    cost = backend.positive(model.norm(model.c * variable))
    scales = Scales(
        slack=each(lambda r: 1 / r, reciprocal),
        reciprocal=reciprocal,
        inverse_root=each(xp.sqrt, reciprocal),
        variable=variable,
        cost=cost,
        mu=cost * (1 / n) ** 0.5,
        c_size=1 + model.largest_entry([model.c]),
        a0_size=1 + model.largest_entry(model.A0),
    )
    return scales, sizes


def _from_ones(backend: Backend, data: Data) -> tuple[Scales, Array]:
    """The scales, and for each problem TRUSTED, DOUBTFUL or WILD."""
    model = data.bind(backend)
    scales, sizes = balance(model, None)
    xp, cones = model.xp, model.cones

    moved = xp.sqrt(backend.largest(xp.maximum(sizes, 1 / sizes)))
    oddness = [*scales.slack, *scales.reciprocal, scales.cost, 1 / scales.cost, moved]
    is_ordinary = model.largest_entry(oddness) <= ORDINARY_FACTOR
    noise = backend.indicator(is_ordinary) * NOISE**2

    def row_shares(squares: Stacks) -> Stacks:
        return cones.row_sums(cones.rescaled(squares, scales.reciprocal))

    def without_noise(array: Array) -> Array:
        squares = backend.squared(array)
        return xp.where(squares > noise[(..., *[None] * (array.ndim - 2))], squares, 0.0)

    trusted = moved <= TRUSTED_FACTOR
    for squares, share in (
        (row_shares(each(without_noise, model.A0)), TRUSTED_ROW),
        (row_shares(model.constraints.squared().apply(sizes)), TRUSTED_ROW),
        ([without_noise(model.c) * scales.variable * scales.variable], TRUSTED_COST),
    ):
        least = -model.largest(backend.largest(-backend.positive(a, math.inf)) for a in squares)
        trusted = trusted & (least >= share**2 * model.largest(map(backend.largest, squares)))
    doubt = xp.where(is_ordinary, DOUBTFUL, backend.constant(WILD))
    return scales, xp.where(trusted, TRUSTED, doubt)


def _from_guess(backend: Backend, data: Data, guess: Array) -> Scales:
    return balance(data.bind(backend), guess)[0]


def find_scales(
    backend: Backend, data: Data, size: int, other_guess: bool = False
) -> tuple[Scales, np.ndarray]:
    """The scales of `size` problems, and for each whether they come from the logarithms.

    With `other_guess`, a problem gets the guess that it would not get otherwise: tiny entries can
    mislead the logarithms, and a long chain of modest ones the guess of 1. But in wild units that
    guess would let a wrong point pass, so it is never used there.
    """
    scales, doubts = backend.call(_from_ones, data)
    by_logarithms = backend.read(doubts, size) != (DOUBTFUL if other_guess else TRUSTED)
    members = np.flatnonzero(by_logarithms)
    if len(members):
        part: Any = backend.take(data, members)
        guess = backend.xp.exp(backend.call(log_squared_sizes, part))
        found = backend.call(_from_guess, part, guess)
        scales = backend.overwritten(scales, size, members, found)
    return scales, by_logarithms
