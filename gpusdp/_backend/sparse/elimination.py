"""The order in which a sparse symmetric matrix is eliminated, and the fill that this brings.

A pattern is given by its *cliques*: a sparse matrix with a row for each set of columns that are all
linked to each other. So a block that ties k variables takes k entries, and not k squared.

The order is SuperLU's minimum degree, from SciPy. The fill is found here: SuperLU shows it only by
a numerical factor, which lacks the entries that have underflowed.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

HUB_LINKS = 10.0  # times the root of the size, as in AMD: minimum degree is slow on more
OUTLIER_FACTOR = 4  # outliers are at least so many times as large as they are numerous


def cliques_of(owner: np.ndarray, member: np.ndarray, shape: tuple[int, int]) -> Any:
    """From pairs that may repeat."""
    cliques = sp.csr_array((np.ones(len(owner), bool), (owner, member)), shape)
    cliques.sum_duplicates()
    return cliques


def edges_of(first: np.ndarray, second: np.ndarray, size: int) -> Any:
    """As cliques of two."""
    return cliques_of(
        np.tile(np.arange(len(first)), 2), np.append(first, second), (len(first), size)
    )


def outliers(sizes: np.ndarray, least: float) -> np.ndarray:
    """The places of the few sizes that are both above `least` and far above their own number."""
    large = np.flatnonzero(sizes > least)
    ordered = large[np.argsort(-sizes[large], kind="stable")]
    return np.sort(ordered[sizes[ordered] >= OUTLIER_FACTOR * np.arange(1, len(large) + 1)])


def minimum_degree(cliques: Any, is_late: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns in order, and apart from them those that go last: the given ones, and hubs."""
    early = np.flatnonzero(~is_late)
    some = cliques[:, early] if is_late.any() else cliques
    links = sp.csr_array(some.T @ some)
    if len(hubs := outliers(np.diff(links.indptr), HUB_LINKS * math.sqrt(len(is_late)))):
        others = np.delete(np.arange(len(early)), hubs)
        early, links = early[others], links[others][:, others]
    if len(early) > 1:
        # An incomplete factor that drops every entry costs little beyond its ordering.
        dominant = sp.csc_array(links + sp.eye_array(len(early)) * 1e100)
        factor = spilu(
            dominant,
            1.0,
            1.0,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True, "Equil": False},
        )
        early = early[np.argsort(factor.perm_c)]
    return early, np.delete(np.arange(len(is_late)), early)


class Supernode(NamedTuple):
    """Columns of the factor that have the same rows below them. Both are in the order's numbers."""

    own: list[int]
    below: list[int]


def supernodes(cliques: Any, order: np.ndarray, most_work: float) -> list[Supernode] | None:
    """Each comes before those that it changes. None if they need more multiply-adds than that."""
    position = np.argsort(order)
    cliques = sp.csr_array((cliques.data, position[cliques.indices], cliques.indptr), cliques.shape)
    members = cliques.sorted_indices().indices.tolist()
    # For each column, the sets of rows that start at it: cliques, and what its children leave.
    reaching: list[list[list[int]]] = [[[column]] for column in range(len(order))]
    for first, end in pairwise(cliques.indptr.tolist()):
        if end > first + 1:
            reaching[members[first]].append(members[first:end])
    found: dict[int, Supernode] = {}  # by their last columns
    tallest_child, work = dict[int, int](), 0.0
    for column, sets in enumerate(reaching):
        rows = max(sets, key=len)
        if len(sets) > 2 and len(union := set().union(*sets)) > len(rows):
            rows = sorted(union)
        sets.clear()
        if (work := work + len(rows) ** 2 / 2) > most_work:
            return None
        child, below = tallest_child.pop(column, None), rows[1:]
        joins = child is not None and len(found[child].below) == len(rows)
        own = found.pop(child).own if joins and child is not None else []
        own.append(column)
        found[column] = Supernode(own, below)
        if below:
            reaching[below[0]].append(below)
            if len(below) > len(found[tallest_child.setdefault(below[0], column)].below):
                tallest_child[below[0]] = column
    return [*found.values()]


def parents_of(nodes: list[Supernode]) -> list[int]:
    """The supernode that has each one's first row below; -1 for a root."""
    owner = {column: k for k, node in enumerate(nodes) for column in node.own}
    return [owner[node.below[0]] if node.below else -1 for node in nodes]


def merged(nodes: list[Supernode], gain: Callable[[int, int, int, int], float]) -> list[Supernode]:
    """Joins children to their parents, the best pair first, where that still gains anything.

    `gain` is given the numbers of columns and of rows below, for the child and for the parent.
    """
    parents, joined_to = parents_of(nodes), list(range(len(nodes)))
    owns, gain = [[*node.own] for node in nodes], cache(gain)

    def parent_of(child: int) -> int:
        while joined_to[parents[child]] != parents[child]:
            parents[child] = joined_to[parents[child]]
        return parents[child]

    def loss(child: int) -> float:
        parent = parent_of(child)
        heights = len(nodes[child].below), len(nodes[parent].below)
        return -gain(len(owns[child]), heights[0], len(owns[parent]), heights[1])

    # Equal pairs go in a scattered order, or else a chain would grow from one end only.
    scattered = np.random.default_rng(0).permutation(np.flatnonzero(np.array(parents) >= 0))
    for child in sorted(scattered.tolist(), key=loss):
        if loss(child) < 0:
            joined_to[child] = parent_of(child)
            owns[joined_to[child]] += owns[child]
    kept = (k for k in range(len(nodes)) if joined_to[k] == k)
    return [Supernode(sorted(owns[k]), nodes[k].below) for k in kept]
