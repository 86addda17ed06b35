"""Solves the parts that have a `Cover` on their cliques, and completes their dual blocks.

This step is used only with sparse Newton systems, which run on the CPU, so its arrays are NumPy's.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._problem.answer import Answer, Record, Start
from gpusdp._reductions.base import Reduction
from gpusdp._reductions.blocks.splitting import Piece, SplitForm

from .clique_matrices import completion, overlap_shares
from .cliques import NO_ROW, UNITS, CliqueStack, Cover


def _on_cliques(matrices: np.ndarray, stack: CliqueStack) -> np.ndarray:
    """Extracts the stack's cliques from a part's (B, k, m, m), with 0 in the padding."""
    rows = stack.part.rows
    piece, row = np.divmod(np.where(rows == NO_ROW, rows[:, :1], rows), matrices.shape[-1])
    found = matrices[:, piece[:, :, None], row[:, :, None], row[:, None, :]]
    return np.asarray(found * ((rows != NO_ROW)[:, :, None] & (rows != NO_ROW)[:, None, :]))


def _by_clique(cover: Cover, stacks: list[np.ndarray]) -> list[np.ndarray]:
    """Returns a view of each clique without its padding, (B, order, order)."""
    found = {}
    for stack, matrices in zip(cover.stacks, stacks, strict=True):
        for place, k in enumerate(stack.members.tolist()):
            order = len(cover.cliques[k].rows)
            found[k] = matrices[:, place, :order, :order]
    return [found[k] for k in range(len(found))]


class _CliquePiece(NamedTuple):
    """A stack of cliques, with the methods of `Piece` that a sparse group calls."""

    stack: CliqueStack
    constants: np.ndarray  # the undecomposed part's constant
    values: np.ndarray  # that part's nonzeros, followed by UNITS

    def constant(self, backend: Backend) -> Array:
        fillers = (self.stack.part.rows == NO_ROW)[:, :, None] * np.eye(self.stack.part.order)
        return _on_cliques(self.constants, self.stack) * self.stack.is_owned + fillers

    def nonzero_coefficients(self, backend: Backend) -> Array:
        assert self.stack.part.nonzeros is not None
        return self.values[:, self.stack.part.nonzeros.source]


class Chordal(Reduction):
    def __init__(self, form: SplitForm, covers: dict[int, Cover], backend: Backend) -> None:
        """`covers` is keyed by the index of the part that the cover's stacks replace."""
        self.original, self.covers, self.backend = form, covers, backend
        self.n, pieces = form.c.shape[-1], list[Any]()
        for k, piece in enumerate(form.pieces):
            pieces += self._pieces(piece, covers[k]) if k in covers else [piece]
        costs = backend.constant(0, sum(len(cover.overlaps.unit) for cover in covers.values()))
        c = backend.join([backend.load(form.c, 1), costs])
        self.reduced = form._replace(c=c, pieces=pieces)

    def _pieces(self, piece: Piece, cover: Cover) -> Iterator[_CliquePiece]:
        backend, units = self.backend, UNITS if piece.is_complex else UNITS.real
        values = backend.join([piece.nonzero_coefficients(backend), units[None]])
        return (_CliquePiece(stack, piece.constant(backend), values) for stack in cover.stacks)

    def carry(self, start: Start) -> Start:
        if start.dual is None:
            return start
        variables, duals = [start.x], list[Array]()
        for k, dual in enumerate(start.dual):
            if (cover := self.covers.get(k)) is None:
                duals.append(dual)
                continue
            duals += [_on_cliques(dual, stack) for stack in cover.stacks]
            slack = self._slack(self.original.pieces[k], start.x)
            owned = [_on_cliques(slack, stack) * stack.is_owned for stack in cover.stacks]
            variables.append(overlap_shares(cover, _by_clique(cover, owned)))
        return start._replace(x=self.backend.join(variables), dual=tuple(duals))

    def _slack(self, piece: Piece, x: np.ndarray) -> np.ndarray:
        assert piece.part.nonzeros is not None
        backend, (variable, which, row, column, _) = self.backend, piece.part.nonzeros
        constant = piece.constant(backend)
        terms = piece.nonzero_coefficients(backend) * x[:, variable] / (1 + (row == column))
        places = np.ravel_multi_index((which, row, column), constant.shape[1:])
        summing = sp.csr_array(
            (np.ones(len(places)), (np.arange(len(places)), places)),
            (len(places), constant[0].size),
        )
        half = (terms @ summing).reshape(-1, *constant.shape[1:])
        return np.asarray(constant + half + half.mT.conj())

    def restore(self, answer: Answer) -> Answer:
        stacks, duals = iter(answer.Z), []
        for k in range(len(self.original.pieces)):
            if (cover := self.covers.get(k)) is None:
                duals.append(next(stacks))
            else:
                own = [next(stacks) for _ in cover.stacks]
                duals.append(completion(cover, _by_clique(cover, own)))
        return answer._replace(x=answer.x[:, : self.n], Z=duals)

    def restore_record(self, record: Record, members: Any) -> Record:
        return record | {"x": record["x"][:, : self.n]}
