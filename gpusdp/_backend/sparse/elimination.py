"""The elimination order of a sparse symmetric matrix, and the fill-in that results.

A pattern is given by its *cliques*: a sparse matrix with a row for each set of columns that are all
linked to each other. So a block that couples k variables takes k entries, and not k squared.

The order is SuperLU's minimum degree, from SciPy. The fill-in is computed here, because SuperLU
shows it only through a numerical factor, which lacks the entries that have underflowed.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

# A hub is a column with more than HUB_LINKS * sqrt(size) links. As in AMD, hubs are set aside,
# because minimum degree is slow on them.
HUB_LINKS = 10.0
OUTLIER_FACTOR = 4  # the k-th largest size is an outlier only if it is at least k times this


def cliques_of(owner: np.ndarray, member: np.ndarray, shape: tuple[int, int]) -> Any:
    """Builds the matrix of cliques from (clique, column) pairs, which may repeat."""
    cliques = sp.csr_array((np.ones(len(owner), bool), (owner, member)), shape)
    cliques.sum_duplicates()
    return cliques


def edges_of(first: np.ndarray, second: np.ndarray, size: int) -> Any:
    """Builds the matrix of cliques of a graph: each edge is a clique of two columns."""
    return cliques_of(
        np.tile(np.arange(len(first)), 2), np.append(first, second), (len(first), size)
    )


def outliers(sizes: np.ndarray, least: float) -> np.ndarray:
    """Returns the indices of the sizes above `least` that are far larger than their rank."""
    large = np.flatnonzero(sizes > least)
    ordered = large[np.argsort(-sizes[large], kind="stable")]
    return np.sort(ordered[sizes[ordered] >= OUTLIER_FACTOR * np.arange(1, len(large) + 1)])


def minimum_degree(cliques: Any, is_late: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the ordered columns, and separately those that go last: `is_late`, and hubs."""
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
    """Columns of the factor with the same rows below them, numbered in elimination order."""

    own: list[int]
    below: list[int]


def supernodes(cliques: Any, order: np.ndarray, max_work: float) -> list[Supernode] | None:
    """Returns the supernodes, children first, or None if they exceed `max_work` multiply-adds."""
    position = np.argsort(order)
    cliques = sp.csr_array((cliques.data, position[cliques.indices], cliques.indptr), cliques.shape)
    members = cliques.sorted_indices().indices.tolist()
    # For each column, the sets of rows that start at it: cliques, and its children's fill-in.
    reaching: list[list[list[int]]] = [[[column]] for column in range(len(order))]
    for first, end in pairwise(cliques.indptr.tolist()):
        if end > first + 1:
            reaching[members[first]].append(members[first:end])
    found: dict[int, Supernode] = {}  # keyed by their last columns
    tallest_child, work = dict[int, int](), 0.0
    for column, sets in enumerate(reaching):
        rows = max(sets, key=len)
        if len(sets) > 2 and len(union := set().union(*sets)) > len(rows):
            rows = sorted(union)
        sets.clear()
        if (work := work + len(rows) ** 2 / 2) > max_work:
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
    """Returns each supernode's parent, which owns its first row below, or -1 for a root."""
    owner = {column: k for k, node in enumerate(nodes) for column in node.own}
    return [owner[node.below[0]] if node.below else -1 for node in nodes]


def merged(nodes: list[Supernode], gain: Callable[[int, int, int, int], float]) -> list[Supernode]:
    """Merges children into their parents, best pair first, wherever `gain` is still positive.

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

    # Break ties in a scattered order, or a chain of supernodes would merge from one end only.
    scattered = np.random.default_rng(0).permutation(np.flatnonzero(np.array(parents) >= 0))
    for child in sorted(scattered.tolist(), key=loss):
        if loss(child) < 0:
            joined_to[child] = parent_of(child)
            owns[joined_to[child]] += owns[child]
    kept = (k for k in range(len(nodes)) if joined_to[k] == k)
    return [Supernode(sorted(owns[k]), nodes[k].below) for k in kept]
