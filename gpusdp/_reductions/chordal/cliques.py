"""Covers a large sparse block by the cliques of a chordal graph that holds all its nonzeros.

The cliques form a tree. Each has rows of its *own*, and an *overlap* that it shares with its
parent. A matrix on that graph is semidefinite if and only if it is a sum of semidefinite matrices
on the cliques (Agler, Helton, McCullough and Rodman, 1988). So each entry goes to the clique that
owns its earlier row, and each entry of an overlap gets a new variable, which moves a share of that
entry from parent to child.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpusdp._backend.sparse.elimination import (
    edges_of,
    merged,
    minimum_degree,
    parents_of,
    supernodes,
)
from gpusdp._problem.coefficients import nonzero_anywhere
from gpusdp._problem.form import Block
from gpusdp._reductions.blocks.sparsity import Nonzeros, Part

MOST_DENSITY = 0.2  # of a block's aggregate pattern; above it, cliques are nearly the whole block
MOST_WORK = 0.04  # of a block's Cholesky factor, over its order cubed; a dense one takes 1/6
# Each stack lengthens the program. So a clique joins a stack of larger ones if it has at least this
# share of their order, and is padded with rows that say 1 >= 0.
LEAST_FILLED = 0.75
NO_ROW = -1


class Clique(NamedTuple):
    rows: np.ndarray  # numbered across all the part's blocks; the clique's own rows come first
    own: int  # the number of its own rows
    parent: int  # -1 for a root. Every clique comes before its parent


def find_cliques(
    block: Block, part: Part, gain: Callable[[int, int, int, int], float]
) -> list[Clique] | None:
    """Returns a part's cliques, or None if it should stay whole. `gain` is passed to `merged`."""
    if part.nonzeros is None:
        return None
    size, (_, piece, row, column, _) = part.rows.size, part.nonzeros
    links = nonzero_anywhere(block.constant, 2)
    links[part.rows[piece, row], part.rows[piece, column]] = True
    if np.count_nonzero(links) > MOST_DENSITY * block.order**2:
        return None
    place = np.full(block.order, NO_ROW)
    place[part.rows.ravel()] = np.arange(size)
    first, second = place[np.array(np.divmod(np.flatnonzero(links), block.order))]
    edges = edges_of(first[first != NO_ROW], second[first != NO_ROW], size)
    order = np.concatenate(minimum_degree(edges, np.zeros(size, bool)))
    nodes = merged(supernodes(edges, order, MOST_WORK * size * part.order**2) or [], gain)
    if len(nodes) <= len(part.rows):
        return None
    pairs = zip(nodes, parents_of(nodes), strict=True)
    return [Clique(order[own + below], len(own), parent) for (own, below), parent in pairs]


class CliqueStack(NamedTuple):
    """Cliques that are padded to the same order, and stacked as one part.

    The part's rows are numbered as in `Clique`, with NO_ROW as padding. The `source` of its
    nonzeros indexes the undecomposed part's nonzeros, followed by UNITS.
    """

    part: Part
    members: np.ndarray  # which cliques
    is_owned: np.ndarray  # (cliques, order, order): the entries that are not an ancestor's


# An overlap variable's coefficient is 1 or i in the child, and the negative of that in the parent.
UNITS = np.array([1, -1, 1j, -1j])


class Overlaps(NamedTuple):
    """The new variables: each one's clique, its entry in that clique, and its index in UNITS."""

    clique: np.ndarray
    row: np.ndarray
    column: np.ndarray
    unit: np.ndarray


class Cover:
    """A part's cliques, as the parts of a new problem. The new variables start at index `first`."""

    def __init__(self, block: Block, part: Part, cliques: list[Clique], first: int) -> None:
        self.part, self.cliques, self.first = part, cliques, first
        self._orders = np.array([len(clique.rows) for clique in cliques])
        self._owns = np.array([clique.own for clique in cliques])
        self._starts = np.cumsum(self._orders) - self._orders
        self._rows = np.concatenate([clique.rows for clique in cliques])
        self.overlaps = self._overlaps(block.is_complex)
        entries, orders = self._entries(), self._stack_orders()
        self.stacks = [
            self._stack(orders == order, order, entries) for order in sorted(set(orders.tolist()))
        ]

    def _overlaps(self, is_complex: bool) -> Overlaps:
        sizes, found = self._orders - self._owns, []
        for size in np.unique(sizes).tolist():
            members = np.flatnonzero(sizes == size)
            for unit in (0, 2)[: 1 + is_complex]:  # the diagonal has no imaginary part
                row, column = np.tril_indices(size, -bool(unit))
                clique = np.repeat(members, len(row))
                ends = (np.tile(end, len(members)) + self._owns[clique] for end in (row, column))
                found.append((clique, *ends, np.full(len(clique), unit)))
        return Overlaps(*map(np.concatenate, zip(*found, strict=True)))

    def _entries(self) -> Nonzeros:
        """Returns all the nonzeros, with the clique as `piece`. They may lie in either triangle."""
        assert self.part.nonzeros is not None
        (variable, piece, *ends, _), size = self.part.nonzeros, self.part.rows.size
        clique = np.repeat(np.arange(len(self.cliques)), self._orders)
        place = np.arange(len(clique)) - self._starts[clique]
        by_key = np.argsort(keys := clique * size + self._rows)

        def places(cliques: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return np.asarray(
                place[by_key[np.searchsorted(keys, cliques * size + rows, sorter=by_key)]]
            )

        owner, is_own = np.empty(size, np.int64), place < self._owns[clique]
        owner[self._rows[is_own]] = clique[is_own]
        row, column = (piece * self.part.order + end for end in ends)
        home, count = np.minimum(owner[row], owner[column]), len(variable)
        child, *in_child, unit = self.overlaps
        parent = np.array([clique.parent for clique in self.cliques])[child]
        in_parent = (places(parent, self._rows[self._starts[child] + end]) for end in in_child)
        new = self.first + np.arange(len(child))
        kinds = (
            (variable, home, places(home, row), places(home, column), np.arange(count)),
            (new, child, *in_child, count + unit),
            (new, parent, *in_parent, count + unit + 1),
        )
        return Nonzeros(*map(np.concatenate, zip(*kinds, strict=True)))

    def _stack_orders(self) -> np.ndarray:
        """Returns the order to which each clique is padded."""
        tops: list[int] = []
        for order in np.unique(self._orders)[::-1].tolist():
            if not tops or order < LEAST_FILLED * tops[0]:
                tops.insert(0, order)
        return np.asarray(np.array(tops)[np.searchsorted(tops, self._orders)])

    def _stack(self, is_member: np.ndarray, order: int, entries: Nonzeros) -> CliqueStack:
        members, along = np.flatnonzero(is_member), np.arange(order)
        is_row = along < self._orders[members, None]
        rows = np.where(is_row, self._rows[(self._starts[members, None] + along) * is_row], NO_ROW)
        is_own = along < self._owns[members, None]
        is_owned = (is_own[:, :, None] & is_row[:, None, :]) | (
            is_row[:, :, None] & is_own[:, None, :]
        )
        own = Nonzeros(*(array[is_member[entries.piece]] for array in entries))
        own = own._replace(piece=np.searchsorted(members, own.piece))
        return CliqueStack(Part(self.part.block, rows, own), members, is_owned)
