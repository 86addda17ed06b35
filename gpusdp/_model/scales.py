"""Equilibration: the natural size of each row, of each variable and of the objective.

Newton directions do not depend on such scales. Only the starting point and the norms do, so the
scales are applied there, and the data, which a batch may share, is never rescaled or copied.

Balancing needs a first guess at the sizes of the variables, which scale_rules.py chooses.
"""

import math

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks, each

from .model import Data, Model, Scales
from .noise import NOISE

ROUNDS = 2  # more rounds would tend to a balance that ignores the small entries
# A guess is trusted if balancing moves no variable's size by more than TRUSTED_FACTOR, leaves no
# nonzero row of A0 or A below TRUSTED_ROW times the largest, and no cost below TRUSTED_COST times
# the largest. Small costs often occur by chance, and matter only if nothing else sizes the
# variable.
TRUSTED_FACTOR, TRUSTED_ROW, TRUSTED_COST = 100.0, 1e-3, 1e-4
# A wider spread of row sizes may come from one huge coefficient, whose variable is far below 1.
TRUSTED_SPREAD = 1e6
# Units are ordinary if the sizes of rows, variables and objective are all within this factor of 1.
ORDINARY_FACTOR = 1e4
# A row is far if its constant is this many times what the variables add to it. Nearer rows distort
# the scales too little to harm the methods.
FAR = 1e5


def row_shares(model: Model, squares: Stacks, reciprocal: Stacks) -> Stacks:
    """Returns the fraction of each row's squared size that these squared entries make up."""
    return model.cones.row_sums(model.cones.rescaled(squares, reciprocal))


def least_positive(model: Model, arrays: Stacks) -> Array:
    """Returns each problem's least positive entry, or infinity if there is none."""
    backend = model.backend
    return -model.largest(backend.largest(-backend.positive(a, math.inf)) for a in arrays)


def near_entries(model: Model, constant: Stacks, terms: Stacks) -> Stacks:
    """Returns an element with 0 for each entry of a far row, and 1 elsewhere."""
    cones, indicator = model.cones, model.backend.indicator
    shares = row_shares(model, terms, cones.row_reciprocals(constant + terms))
    is_far = each(lambda share: indicator((share > 0) & (share < FAR**-2)), shares)
    return each(lambda count: indicator(count == 0), cones.row_additions(is_far))


def balance(
    model: Model, guess: Array | None, cancelled: Array | None = None
) -> tuple[Scales, Array]:
    """Balances the rows against the variables, treating A0 as one more variable's matrix.

    Args:
        guess: The squared size of each variable; far rows are ignored, so they cannot raise it.
            None means a guess of 1, with every row counted.
        cancelled: A point whose terms count as part of A0, though A0 + A(point) may be small.

    Returns:
        The scales, and the squared size of each variable.
    """
    backend, xp, cones, n = model.backend, model.xp, model.cones, model.c.shape[1]
    squares, constant = model.constraints.squared(), each(backend.squared, model.A0)
    if cancelled is not None:
        constant = constant + squares.apply(cancelled * cancelled)
    sizes = backend.constant(1, n) if guess is None else guess
    terms = squares.apply(sizes)
    counts = 1.0 if guess is None else near_entries(model, constant, terms)
    for turn in range(ROUNDS):
        reciprocal = cones.row_reciprocals(constant + (squares.apply(sizes) if turn else terms))
        reciprocal = reciprocal * ((n + 1) / 2) ** 0.5  # a slack is about A0 plus one A_i
        products = cones.row_products(reciprocal) * counts
        column = squares.adjoint(products)
        # A variable that appears in no row is sized from its guess and the other variables.
        guessed = 1.0 if guess is None else guess
        unused = backend.positive(backend.largest(column * guessed)) / guessed
        column = backend.positive(column, unused)
        sizes = backend.positive(model.dot(constant, products), float(model.degree)) / column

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


def judged_scales(backend: Backend, data: Data, guess: Array | None) -> tuple[Scales, Array]:
    """Returns the scales that a guess leads to, and 1 for each problem where it is trusted."""
    model, xp = data.bind(backend), backend.xp
    scales, sizes = balance(model, guess)
    ratios = sizes if guess is None else sizes / guess
    moved = xp.sqrt(backend.largest(xp.maximum(ratios, 1 / ratios)))
    magnitudes = [*scales.slack, *scales.reciprocal, scales.cost, 1 / scales.cost, moved]
    is_ordinary = model.largest_entry(magnitudes) <= ORDINARY_FACTOR
    noise = backend.indicator(is_ordinary) * NOISE**2

    def without_noise(array: Array) -> Array:
        squares = backend.squared(array)
        return xp.where(squares > noise[(..., *[None] * (array.ndim - 2))], squares, 0.0)

    # A row as small as rounding noise may be noise, so its size is not trusted.
    is_trusted = (moved <= TRUSTED_FACTOR) & (model.largest_entry(scales.reciprocal) * NOISE < 1)
    if guess is None:
        spread = model.largest_entry(scales.slack) * model.largest_entry(scales.reciprocal)
        is_trusted = is_trusted & (spread <= TRUSTED_SPREAD)
    terms = model.constraints.squared().apply(sizes)
    for squares, share in (
        (row_shares(model, each(without_noise, model.A0), scales.reciprocal), TRUSTED_ROW),
        (row_shares(model, terms, scales.reciprocal), TRUSTED_ROW),
        (Stacks([without_noise(model.c) * scales.variable * scales.variable]), TRUSTED_COST),
    ):
        largest = model.largest(map(backend.largest, squares))
        is_trusted = is_trusted & (least_positive(model, squares) >= share**2 * largest)
    return scales, backend.indicator(is_trusted)
