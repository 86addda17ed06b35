"""The positions of the entries of sparse constraint matrices, in the order the kernels want.

A *piece* is the part of one constraint matrix in one block. It is stored as V, where A = V + V',
so a diagonal entry is halved and any other may lie in either triangle. Each is put where it
shares a column with the most others. The columns v of V give the *terms* v e' + e v' of A, so a
matrix with one full row and column has one term: the Schur build exploits that low rank.

Entries are sorted by block, then by piece, cheapest first, then by term.
"""

import hashlib
from functools import cached_property

import numpy as np

# What a dense product costs in a sparse kernel's multiply-adds: per call, per entry, per m^3.
_CALL_COST, _ENTRY_COST, _PRODUCT_COST = 1e5, 12.0, 0.15


def _run_starts(*keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys starts."""
    changed = np.zeros(len(keys[0]), bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changed)


def _occurrences(keys: np.ndarray) -> np.ndarray:
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[inverse]


class Pattern:
    """Entries of n matrices over `blocks` blocks of one order; one of each symmetric pair.

    With a `pair_cost`, the variables whose Schur rows are cheaper by dense products are *heavy*.
    `source[e]` is the place of entry e in the given arrays, and `flipped[e]` says that it moved to
    the other triangle.
    """

    def __init__(
        self,
        sizes: tuple[int, int, int],
        entries: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
        pair_cost: float | None = None,
    ) -> None:
        self.n, self.blocks, self.order = sizes
        variable, block, row, column = (np.asarray(each, np.int64) for each in entries)
        piece = block * self.n + variable
        degrees = _occurrences(np.concatenate([row, column]) + np.tile(piece, 2) * self.order)
        flipped = degrees[: len(row)] > degrees[len(row) :]
        row, column = np.where(flipped, column, row), np.where(flipped, row, column)

        term_keys, term_of = np.unique(piece * self.order + column, return_inverse=True)
        terms = _occurrences(term_keys // self.order)[term_of]
        is_heavy = np.zeros(self.n, bool)
        if pair_cost is not None:
            is_heavy = self._choose_heavy(variable, block, piece, terms, pair_cost)
        self.heavy = np.flatnonzero(is_heavy)

        self.source = np.lexsort((row, column, variable, terms, is_heavy[variable], block))
        self.variable, self.block, self.row, self.column, self.flipped = (
            each[self.source] for each in (variable, block, row, column, flipped)
        )
        self.light = ~is_heavy[self.variable]
        self.term_start = _run_starts(self.block, self.variable, self.column)
        most_terms = int(terms[~is_heavy[variable]].max(initial=1))
        self.schur_work = self.order * (self.order + 4 * most_terms)  # numbers the kernel needs
        self.table = self._table()
        self._digest = hashlib.blake2b(self.table.tobytes(), digest_size=16).digest()

    def _choose_heavy(
        self,
        variable: np.ndarray,
        block: np.ndarray,
        piece: np.ndarray,
        terms: np.ndarray,
        pair_cost: float,
    ) -> np.ndarray:
        """Compares the sparse and the dense formula for each variable's row of the Schur matrix."""
        order, piece_size = self.order, _occurrences(piece)
        partners = np.minimum(4 * np.bincount(block)[block], 2 * order * order)
        per_entry = 2 * order + pair_cost * terms * partners / piece_size
        sparse = np.bincount(variable, per_entry, self.n)
        products = self.blocks * order**2 * (_ENTRY_COST + _PRODUCT_COST * order)
        return sparse > _CALL_COST + products + pair_cost * len(variable)

    def _table(self) -> np.ndarray:
        """What struct Pattern in sparse.h reads."""
        first_entry = _run_starts(self.block, self.variable)
        block_start = np.searchsorted(self.block[first_entry], np.arange(self.blocks + 1))
        light_pieces = np.bincount(self.block[first_entry], self.light[first_entry], self.blocks)
        counts = len(first_entry), len(self.term_start), len(self.row)
        sections = (
            (self.n, self.blocks, self.order, *counts),
            block_start,
            block_start[:-1] + light_pieces.astype(int),
            self.variable[first_entry],
            np.searchsorted(self.term_start, first_entry),
            counts[1:2],
            self.term_start,
            counts[2:],
            self.row,
            self.column,
        )
        return np.concatenate(sections).astype(np.int32)

    @cached_property
    def position(self) -> np.ndarray:
        """Each entry's place in a flattened stack of blocks."""
        return (self.block * self.order + self.row) * self.order + self.column

    @cached_property
    def has_private_entries(self) -> bool:
        """Whether each variable has a position to itself, which makes the matrices independent."""
        low, high = np.minimum(self.row, self.column), np.maximum(self.row, self.column)
        alone = _occurrences((self.block * self.order + low) * self.order + high) == 1
        return len(np.unique(self.variable[alone])) == self.n

    @cached_property
    def collapsed(self) -> "Pattern":
        """The same entries, all in blocks of order 1."""
        zeros = np.zeros_like(self.row)
        return Pattern((self.n, self.blocks, 1), (self.variable, self.block, zeros, zeros))

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest
