"""The storage layout of a sparse factor L D L', in the form that sparse_factor.h reads.

The matrix's rows and columns are *nodes*, and a node's *position* is its place in the elimination
order. A *panel* is a run of positions whose columns have the same rows, stored as a dense block.
"""

import hashlib
from itertools import chain

import numpy as np

from .elimination import Supernode, merged

WIDEST = 256  # the most columns in a panel, since its upper triangle wastes memory and work
# Costs, in multiply-adds of a matrix product: of visiting a panel, of scattering one entry of its
# update, and of one stored entry over all the solves of an iteration.
PANEL_COST, SCATTER_COST, ENTRY_COST = 2000.0, 20.0, 400.0


def _products(width: int, below: int) -> float:
    """Returns the multiply-adds to factor a panel and form its update."""
    return width * (below * (below + width) / 2 + width * width / 6)


def _cost(width: int, below: int) -> float:
    scatter, solves = SCATTER_COST * below**2 / 2, ENTRY_COST * width * (below + width / 2)
    return PANEL_COST + _products(width, below) + scatter + solves


def _merging_gain(width: int, below: int, parent_width: int, parent_below: int) -> float:
    apart = _cost(width, below) + _cost(parent_width, parent_below)
    return apart - _cost(width + parent_width, parent_below)


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)])


class Panels:
    """The panels of one factor, and their `table` for the kernels."""

    def __init__(self, nodes: list[Supernode], order: np.ndarray, signs: np.ndarray) -> None:
        """Lays out `nodes`, the supernodes for `order`. `signs` has each node's pivot sign."""
        nodes, self.size = merged(nodes, _merging_gain), len(order)
        self.work = sum(_products(len(own), len(below)) for own, below in nodes)
        columns = np.fromiter(chain.from_iterable(own for own, _ in nodes), np.int64, self.size)
        self.node = order[columns]
        self.position = np.argsort(self.node)
        cuts = [(own, below, k) for own, below in nodes for k in range(0, len(own), WIDEST)]
        widths = np.array([min(WIDEST, len(own) - k) for own, _, k in cuts])
        self._heights = heights = np.array([len(own) - k + len(below) for own, below, k in cuts])
        listed = chain.from_iterable(own[k:] + below for own, below, k in cuts)
        rows = np.argsort(columns)[np.fromiter(listed, np.int64, heights.sum())]
        owner = np.repeat(np.arange(len(cuts)), heights)
        self._keys = np.sort(owner * self.size + rows)
        self._panel = np.repeat(np.arange(len(cuts)), widths)  # each position's panel
        self._first, self._row_start = _starts(widths), _starts(heights)
        self._cell = _starts(widths * heights)
        self.cells, self.tallest = int(self._cell[-1]), int(heights.max())
        # The cells of scratch that the factoring kernel needs.
        self.factor_work = 2 * self.size + int(widths.max() * (widths.max() + self.tallest))
        rows = self._keys - owner * self.size
        update_start, updates = self._updates(owner, rows)
        sections = (
            (self.size, len(cuts), self.cells),
            *(self.node, signs[self.node], self._first, self._row_start, self._cell),
            *(update_start, rows, updates),
        )
        self.table = np.concatenate(sections).astype(np.int32)
        self._digest = hashlib.blake2b(self.table.tobytes(), digest_size=16).digest()

    def _updates(self, owner: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns where each panel's updates start, and the updates: (earlier panel, begin, end).

        Rows begin to end of the earlier panel are columns of the updated one.
        """
        target, count = self._panel[rows], len(self._heights)
        begins = np.flatnonzero(np.diff(owner * count + target, prepend=-1))
        ends, source, target = np.append(begins[1:], len(rows)), owner[begins], target[begins]
        runs = np.stack([source, *(np.array([begins, ends]) - self._row_start[source])], axis=1)
        runs, target = runs[source != target], target[source != target]
        by_target = np.argsort(target, kind="stable")
        return _starts(np.bincount(target, minlength=count)), runs[by_target].ravel()

    def places(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Returns the cells that hold the entries (first, second), given as nodes."""
        column, row = np.sort([self.position[first], self.position[second]], axis=0)
        panel = self._panel[column]
        down = np.searchsorted(self._keys, panel * self.size + row) - self._row_start[panel]
        return np.asarray(
            self._cell[panel] + (column - self._first[panel]) * self._heights[panel] + down
        )

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Panels) and self._digest == other._digest
