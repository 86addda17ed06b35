"""Equilibration: the natural size of each block, of each variable and of the objective.

Newton directions do not depend on such scales. Only the starting point and the norms do, so the
scales are applied there, and the data, which a batch may share, is never rescaled or copied.
"""

from typing import NamedTuple

from .._backends.trees import Array
from .._blocks.blocks import Blocks, add_up, each
from .._blocks.model import Model

ROUNDS = 2
SHARE = 2.0


class Units(NamedTuple):
    slack: Blocks  # per block: the size of an eigenvalue of S
    dual: Blocks  # per block: the size of an eigenvalue of Z
    variable: Array  # per variable: the change in it that changes S by about its size
    cost: Array  # the norm of c in those units
    mu: Array  # slack times dual, the same in every block
    c_size: Array  # 1 + the largest entry of c, as DIMACS has it
    a0_size: Array  # 1 + the largest entry of A0
    a0_norms: tuple[Array, Array]  # as `relative_norm` gives them
    dropped: Array  # per variable: 1 if it depends on the others and stays 0


def dimacs_sizes(model: Model) -> tuple[Array, Array]:
    backend, xp = model.backend, model.xp

    def largest_entry(stack: Array) -> Array:
        if not backend.is_complex(stack):
            return backend.largest(xp.abs(stack))
        entries = backend.flat(stack)[..., None, None]
        return xp.sqrt(backend.largest(backend.block_dot(entries, entries)))

    return 1 + largest_entry(model.data.c), 1 + model.largest(map(largest_entry, model.data.A0))


def equilibrate(model: Model) -> Units:
    """Balances the norms of the A_i in the blocks by Sinkhorn's iteration, with A0 as one more."""
    backend, xp, data = model.backend, model.xp, model.data
    tables = [operator.norms() for operator in model.operators]
    n = data.c.shape[1]

    def by_block(weights: Array) -> Blocks:
        return Blocks(table.apply(weights)[:, :, 0, 0] for table in tables)

    def positive(value: Array, otherwise: Array | float = 1.0) -> Array:
        return xp.where(value > 0, value, otherwise)

    constant = each(backend.block_dot, data.A0, data.A0)
    if data.origin is not None:  # what cancels in A0 + A(origin) still sets the size
        constant = constant + by_block(data.origin * data.origin)
    orders = [stack.shape[-1] for stack in data.A0]
    weights = backend.constant(1, n)  # the squared size of each variable
    for _ in range(ROUNDS + 1):
        energy = (constant + by_block(weights)) * (SHARE / (n + 1))
        inverse = each(lambda e, order: order / positive(e, order), energy, orders)
        column = add_up(t.adjoint(w[..., None, None]) for t, w in zip(tables, inverse, strict=True))
        column = positive(column, positive(backend.largest(column)))
        weights = positive(model.total(constant * inverse), model.order) / column

    slack = each(lambda w: 1 / xp.sqrt(w), inverse)
    cost = positive(model.norm(data.c / xp.sqrt(column)))
    mu = cost * (1 / n) ** 0.5
    if data.basis is not None:
        squares = backend.multiply(column[:, None, :], data.basis * data.basis)[:, 0, :]
        column = positive(squares)
    dual = each(xp.sqrt, inverse) * mu
    none = backend.constant(0, column.shape[1])
    return Units(
        slack,
        dual,
        1 / xp.sqrt(column),
        cost,
        mu,
        *dimacs_sizes(model),
        relative_norm(model, model.A0, slack),
        none,
    )


def relative_norm(model: Model, blocks: Blocks, sizes: Blocks | None = None) -> tuple[Array, Array]:
    """The norm of something shaped like S: as it is, and in units of each block's size."""
    squares = each(model.backend.block_dot, blocks, blocks)
    relative = each(
        lambda square, size: square / (size * size), squares, sizes or model.units.slack
    )
    return model.xp.sqrt(model.total(squares)), model.xp.sqrt(model.total(relative))
