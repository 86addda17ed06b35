"""The positions of the entries of sparse constraint matrices, in the order the kernels want.

A *piece* is the part of one constraint matrix in one block. It is stored as V, where A = V + V',
so a diagonal entry is halved and any other may lie in either triangle. Each is put where it
shares a column with the most others. The columns v of V give the *terms* v e' + e v' of A, so a
matrix with one full row and column has one term: the Schur build exploits that low rank.

Entries are sorted by block, then by piece, cheapest first, then by term.
"""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np


def _run_starts(keys: np.ndarray) -> np.ndarray:
    """Returns the index at which each run of equal keys starts."""
    return np.flatnonzero(np.diff(keys, prepend=-1))


def occurrences(keys: np.ndarray) -> np.ndarray:
    """Returns how often each key occurs, as an array of the same length."""
    if keys.max() < 16 * len(keys) + 100_000:
        return np.bincount(keys)[keys]
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[inverse]


class Pattern:
    """The sparsity pattern of n matrices over `blocks` blocks of one order.

    It holds one entry of each symmetric pair. `source[e]` is the index of entry e in the given
    arrays, and `flipped[e]` says that it moved to the other triangle.
    """

    def __init__(
        self, sizes: tuple[int, int, int], entries: Sequence[np.ndarray], ranks: Any = None
    ) -> None:
        """Sorts `entries`, which are the arrays of variables, blocks, rows and columns.

        If `ranks` gives a rank for each variable, a block's pieces are sorted by it, not by cost.
        """
        self.n, self.blocks, self.order = sizes
        variable, block, row, column = (np.asarray(each, np.int64) for each in entries)
        piece = block * self.n + variable
        flipped = np.zeros(len(row), bool)
        if self.order > 1:
            degrees = occurrences(np.concatenate([row, column]) + np.tile(piece, 2) * self.order)
            flipped = degrees[: len(row)] > degrees[len(row) :]
            row, column = np.where(flipped, column, row), np.where(flipped, row, column)

        term = piece * self.order + column
        self.source = by_term = np.argsort(term, kind="stable")
        terms = np.ones(1, int)  # the number of terms in each entry's piece
        if self.order > 1:
            starts = _run_starts(term[by_term])
            terms = np.repeat(
                occurrences(piece[by_term[starts]]), np.diff(starts, append=len(term))
            )
            rank = terms if ranks is None else ranks[variable[by_term]]
            self.source = by_term[
                np.argsort(block[by_term] * (rank.max() + 1) + rank, kind="stable")
            ]
        self.variable, self.block, self.row, self.column, self.flipped = (
            each[self.source] for each in (variable, block, row, column, flipped)
        )
        self.term_start, self.piece_start = (_run_starts(key[self.source]) for key in (term, piece))
        # The numbers that the Schur kernel needs as scratch: a matrix, and four columns for each
        # term. A piece with an eighth as many terms as rows may take a second matrix instead.
        columns = 4 * int(terms.max())
        columns = max(columns, self.order) if 2 * columns >= self.order else columns
        self.schur_work = self.order * (self.order + columns)
        self.table = self._table()
        self._digest = hashlib.blake2b(self.table.tobytes(), digest_size=16).digest()
        self._runs: dict[int, tuple[Pattern, Pattern]] = {}

    def _table(self) -> np.ndarray:
        """Returns the table that struct Pattern in pattern.h reads."""
        counts = len(self.piece_start), len(self.term_start), len(self.row)
        sections = (
            (self.n, self.blocks, self.order, *counts),
            np.searchsorted(self.block[self.piece_start], np.arange(self.blocks + 1)),
            self.variable[self.piece_start],
            np.searchsorted(self.term_start, self.piece_start),
            counts[1:2],
            self.piece_start,
            counts[2:],
            self.term_start,
            counts[2:],
            self.row,
            self.column,
            self.variable,
        )
        return np.concatenate(sections).astype(np.int32)

    @cached_property
    def position(self) -> np.ndarray:
        """Each entry's place in a flattened stack of blocks."""
        return (self.block * self.order + self.row) * self.order + self.column

    @property
    def multiplicity(self) -> np.ndarray:
        """The ratio of each entry of A to the stored one: 2 on the diagonal, and 1 elsewhere."""
        return 1.0 + (self.row == self.column)

    @cached_property
    def has_private_entries(self) -> bool:
        """Whether each variable has a position to itself, which makes the matrices independent."""
        low, high = np.minimum(self.row, self.column), np.maximum(self.row, self.column)
        alone = occurrences((self.block * self.order + low) * self.order + high) == 1
        return bool(np.bincount(self.variable[alone], minlength=self.n).all())

    def runs(self, length: int) -> tuple[Pattern, Pattern]:
        """Returns two patterns for sums over runs of `length` blocks of order 1.

        A *place* is a variable in one run. The first pattern has this one's entries, in the same
        order, with places as its variables. The second has an entry for each place, in the places'
        order, and a block for each run.
        """
        if length not in self._runs:
            keys = self.block // length * self.n + self.variable
            places, place = np.unique(keys, return_inverse=True)
            run, variable = np.divmod(places, self.n)
            self._runs[length] = (
                Pattern((len(places), self.blocks, 1), (place, self.block, self.row, self.column)),
                Pattern((self.n, self.blocks // length, 1), (variable, run, 0 * run, 0 * run)),
            )
        return self._runs[length]

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest
