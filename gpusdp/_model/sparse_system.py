"""The sparsity pattern of a Newton system, which is analysed once for a batch.

Most blocks add to the Schur matrix M, in which each block links all of its own variables. A linear
row with very many variables would make M dense. So would a long cone of vectors, whose curvature
has terms of rank one. Each such term w v v' gets its own node in a *border*, as does each equality:

    [ M             sqrt(w) v     E' ]
    [ sqrt(w) v'    -sign         0  ]        where `sign` is -1 for a term that is subtracted.
    [ E             0             0  ]

This elimination order keeps every pivot away from 0, so no pivoting is needed:

1. the variables by minimum degree, with each equality after the last of its variables;
2. the terms that are added;
3. the variables that are linked to very many others, or that do not appear in M;
4. the terms that are subtracted, and the remaining equalities.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from gpusdp._backend.sparse.elimination import edges_of, minimum_degree, outliers, supernodes
from gpusdp._backend.sparse.panels import Panels

# A row can count as long once it has more than max(LEAST_LONG, LONG_PER_ROOT sqrt(n)) variables.
LEAST_LONG, LONG_PER_ROOT = 20, 2.0
# A block with more than max(HUGE_SHARE n, LEAST_HUGE) variables is not worth ordering.
HUGE_SHARE, LEAST_HUGE = 1 / 3, 200
ADDED, SUBTRACTED, EQUALITY = 1, -1, 0


class Family(NamedTuple):
    """Terms of the system that are of one kind, with one term for each of some blocks."""

    cliques: Any  # a sparse matrix (blocks, n) that marks the variables of each block
    kind: int | None  # ADDED, SUBTRACTED or EQUALITY for terms of rank one; None for matrices


def unmatched_rows(cliques: Any) -> np.ndarray:
    """Flags the rows that a maximum matching of rows to columns leaves unmatched."""
    return np.asarray(maximum_bipartite_matching(cliques, "column") < 0)


def long_rows(cliques: Any) -> np.ndarray:
    is_long, n = np.zeros(cliques.shape[0], bool), cliques.shape[1]
    is_long[outliers(np.diff(cliques.indptr), max(LEAST_LONG, LONG_PER_ROOT * math.sqrt(n)))] = True
    return is_long


class SparseSystem:
    """The bordered system. Its nodes are the variables, and then the border's terms by family."""

    def __init__(self, stacks: Sequence[Sequence[Family]]) -> None:
        """Takes the families of each stack of cones. Only the last family may hold equalities."""
        self.counts, families = [*map(len, stacks)], [own for stack in stacks for own in stack]
        self.families, self.n = families, families[0].cliques.shape[1]
        self.is_inside = [  # for each block of each family: whether it adds to M
            np.ones(own.shape[0], bool) if kind is None else ~long_rows(own)
            for own, kind in families
        ]
        self.bordered = [  # the blocks that have a node. A short equality adds to M as well
            np.flatnonzero(~is_inside | (kind == EQUALITY))
            for is_inside, (_, kind) in zip(self.is_inside, families, strict=True)
        ]
        counts = [len(blocks) for blocks in self.bordered]
        self.first_nodes = self.n + np.cumsum([0, *counts])
        self.kinds = np.repeat([kind or 0 for _, kind in families], counts)  # one per border node
        self.size = int(self.first_nodes[-1])
        self.has_long_rows = not all(is_inside.all() for is_inside in self.is_inside)
        self.inside, self.border = (
            sp.vstack([own[rows] for (own, _), rows in zip(families, chosen, strict=True)], "csr")
            for chosen in (self.is_inside, self.bordered)
        )

    def analyse(self, max_work: float, is_late: np.ndarray | None = None) -> bool:
        """Sets `panels`, or returns False if a factorisation exceeds `max_work` multiply-adds."""
        sizes = np.diff(self.inside.indptr).astype(float)
        if sizes.max(initial=0) ** 3 / 6 > max_work:
            return False
        is_unordered = np.bincount(self.inside.indices, minlength=self.n) == 0
        is_unordered[self.inside[sizes > max(HUGE_SHARE * self.n, LEAST_HUGE)].indices] = True
        early, late = minimum_degree(
            self.inside, is_unordered if is_late is None else is_unordered | is_late
        )
        order = self._order(early, late)
        nodes = supernodes(self._cliques(), order, max_work)
        if nodes is not None:
            signs = np.concatenate([np.ones(self.n), np.where(self.kinds == SUBTRACTED, 1, -1)])
            self.panels = Panels(nodes, order, signs)
        return nodes is not None

    def _order(self, early: np.ndarray, late: np.ndarray) -> np.ndarray:
        count, turn = len(early), np.zeros(self.size)
        turn[early], turn[late] = np.arange(count), count + 1
        turn[self.n :] = np.where(self.kinds == ADDED, count, count + 2 + (self.kinds == EQUALITY))
        if self.families[-1].kind == EQUALITY and count:
            # An equality takes its pivot from one of its variables, and no two can share one.
            rows = np.flatnonzero(self.is_inside[-1])
            by_turn = self.families[-1].cliques[rows][:, early].sorted_indices()
            has_pivot = ~unmatched_rows(by_turn)
            last = by_turn.indices[by_turn.indptr[1:][has_pivot] - 1]
            turn[self.first_nodes[-2] + rows[has_pivot]] = last + 0.5
        # Break ties in the border by each node's first variable, to keep a panel's rows close.
        first, (node, variable) = np.full(self.size, self.size), self.border.nonzero()
        place = np.argsort(np.append(early, late))
        first[: self.n] = place
        np.minimum.at(first, self.n + node, place[variable])
        return np.lexsort([first, turn])

    def _cliques(self) -> Any:
        """Returns the cliques over all nodes. Each entry of the border is a clique of two."""
        node, variable = self.border.nonzero()
        inside = self.inside.copy()
        inside.resize(inside.shape[0], self.size)
        return sp.vstack([inside, edges_of(variable, self.n + node, self.size)], "csr")

    # Equal systems share their programs. The patterns, which say the rest, are keys of their own.

    def __hash__(self) -> int:
        return hash(self.panels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SparseSystem) and self.panels == other.panels
