"""Equilibration: the natural size of each row, of each variable and of the objective.

Newton directions do not depend on such scales. Only the starting point and the norms do, so the
scales are applied there, and the data, which a batch may share, is never rescaled or copied.
"""

from typing import NamedTuple

from .._cones.stacks import Blocks, add_up, each
from .._engine.trees import Array
from .model import Model

ROUNDS, RUIZ_ROUNDS = 2, 3
IMBALANCE = 100.0


class Units(NamedTuple):
    slack: Blocks  # per row of each block: the size of S's diagonal entry
    reciprocal: Blocks  # 1 / slack; the size of Z's diagonal entry is mu times this
    inverse_root: Blocks  # the diagonal congruence that takes S to size 1
    variable: Array  # per variable: the change in it that changes S by about its size
    cost: Array  # the norm of c in those units
    mu: Array
    c_size: Array  # 1 + the largest entry of c, as DIMACS has it
    a0_size: Array  # 1 + the largest entry of A0
    a0_norms: tuple[Array, Array]  # as it is, and relative
    dropped: Array  # per variable: 1 if it depends on the others and stays 0


def dimacs_sizes(model: Model) -> tuple[Array, Array]:
    backend, xp = model.backend, model.xp

    def largest_entry(stack: Array) -> Array:
        if backend.is_complex(stack):
            return xp.sqrt(backend.largest(backend.squared(stack)))
        return backend.largest(xp.abs(stack))

    return 1 + largest_entry(model.data.c), 1 + model.largest(map(largest_entry, model.data.A0))


def _positive(model: Model, value: Array, otherwise: Array | float = 1.0) -> Array:
    return model.xp.where(value > 0, value, otherwise)


def _row_reciprocals(model: Model, energy: Array) -> Array:
    """r such that the rows of r_i r_j energy_ij sum to 1 on average.

    It comes from the diagonal, so that it follows any diagonal congruence exactly. Ruiz's iteration
    mends only rows whose diagonal is far too small: balancing them all would distort arrow blocks.
    """
    backend, xp, order = model.backend, model.xp, energy.shape[-1]

    def row_sums(r: Array) -> Array:
        return backend.multiply(energy, r[..., None])[..., 0]

    diagonal = backend.diagonal(energy)
    r = xp.where(diagonal > 0, 1 / xp.sqrt(diagonal), 0.0)
    if order == 1:
        return _positive(model, r)
    r = _positive(model, r, 1 / _positive(model, row_sums(r)))
    for _ in range(RUIZ_ROUNDS):
        r = r / xp.sqrt(xp.maximum(r * row_sums(r) * (1 / (IMBALANCE * order)), 1.0))
    mean = xp.sum(r * row_sums(r), axis=-1, keepdims=True) * (1 / order)
    return r / xp.sqrt(_positive(model, mean))


def equilibrate(model: Model) -> Units:
    """Balances the rows of the blocks against the variables, with A0 as one more of those."""
    backend, xp, data = model.backend, model.xp, model.data
    squares, n = [operator.squared() for operator in model.operators], data.c.shape[1]

    def combined(weights: Array) -> Blocks:
        return Blocks(operator.apply(weights) for operator in squares)

    constant = each(backend.squared, data.A0)
    if data.origin is not None:  # what cancels in A0 + A(origin) still sets the size
        constant = constant + combined(data.origin * data.origin)
    weights = backend.constant(1, n)  # the squared size of each variable
    for _ in range(ROUNDS):
        reciprocal = Blocks(_row_reciprocals(model, e) for e in constant + combined(weights))
        reciprocal = reciprocal * ((n + 1) / 2) ** 0.5  # a slack is about A0 plus one A_i
        pairs = each(lambda r: r[..., :, None] * r[..., None, :], reciprocal)
        column = add_up(each(lambda operator, w: operator.adjoint(w), squares, pairs))
        column = _positive(model, column, _positive(model, backend.largest(column)))
        weights = _positive(model, model.dot(constant, pairs), model.order) / column

    cost = _positive(model, model.norm(data.c / xp.sqrt(column)))
    if data.basis is not None:
        reduced = backend.multiply(column[:, None, :], data.basis * data.basis)[:, 0, :]
        column = _positive(model, reduced)
    inverse_root = each(xp.sqrt, reciprocal)
    return Units(
        each(lambda r: 1 / r, reciprocal),
        reciprocal,
        inverse_root,
        1 / xp.sqrt(column),
        cost,
        cost * (1 / n) ** 0.5,
        *dimacs_sizes(model),
        (model.norm(model.A0), model.norm(congruent(model.A0, inverse_root))),
        backend.constant(0, column.shape[1]),
    )


def congruent(blocks: Blocks, diagonal: Blocks) -> Blocks:
    """Diag(diagonal) @ blocks @ Diag(diagonal)"""
    return each(lambda stack, d: stack * d[..., :, None] * d[..., None, :], blocks, diagonal)


def relative_norm(model: Model, blocks: Blocks) -> Array:
    """Of something shaped like S, in units of the size of S."""
    return model.norm(congruent(blocks, model.units.inverse_root))


def relative_trace(model: Model, blocks: Blocks, weights: Blocks) -> Array:
    return model.dot(each(model.backend.diagonal, blocks), weights)
