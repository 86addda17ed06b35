"""Facial reduction: proposes steps until none is left, and lets `Face` verify them.

Each search narrows a face, and says whether the result is worth a reduction.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gpusdp._backend.arrays import namespace_of, to_host
from gpusdp._backend.placement import backend_beside
from gpusdp._faces.proof.constraint_face import ConstraintFace
from gpusdp._faces.proof.entries import backend_of
from gpusdp._faces.proof.face import Face
from gpusdp._faces.proof.fixed_face import FixedFace
from gpusdp._faces.proof.restriction import Restriction
from gpusdp._faces.proof.slack_face import SlackFace
from gpusdp._problem.answer import Answer, Guide
from gpusdp._problem.form import Form

from .base import Reduction


def narrow_by_constraints(face: ConstraintFace) -> bool:
    """This is the sieve of Zhu, Pataki and Tran-Dinh, extended to singular matrices."""
    while not face.mixing:
        steps = [variable for variable in _one_signed(face) if face.holds(variable)]
        before = face.kept.sum()
        # A singular matrix may end the search, so those wait until nothing else is left.
        if not steps or not face.take([*filter(face.is_definite, steps)] or steps):
            break
        if face.kept.sum() == before:
            break
    # Linear inequalities need no interior.
    return bool((~face.kept & ~face.is_linear).any())


def _one_signed(face: ConstraintFace) -> list[int]:
    """The costless variables whose diagonal on the face has one sign, and covers their entries."""
    entries = face.on_face(face.entries)
    is_diagonal = entries.row == entries.column
    places = entries.variable.astype(np.int64) * len(face.kept) + entries.row
    positive, negative, bare = (
        np.bincount(entries.variable[flag], minlength=face.n + 1)[:-1] > 0
        for flag in (
            is_diagonal & (entries.value.real > 0),
            is_diagonal & (entries.value.real < 0),
            ~np.isin(places, places[is_diagonal]),
        )
    )
    return list(np.flatnonzero(face.is_costless & (positive != negative) & ~bare).tolist())


def narrow_by_constants(face: SlackFace) -> bool:
    while not face.mixing:
        varying, constant = face.varying(), face.constant()
        is_fixed = face.kept & ~face.is_linear
        is_fixed[varying.row[varying.row == varying.column]] = False
        zeros = np.setdiff1d(
            np.flatnonzero(is_fixed), constant.row[constant.row == constant.column]
        )
        steps = [*map(face.step_of, zeros[:, None])]
        if not steps:
            steps = [*filter(face.holds, map(face.step_of, _constant_blocks(face, is_fixed)))]
        if not steps or not face.take(steps):
            break
    # Rows that are 0 from end to end do no harm.
    return bool((~face.kept[face.entries.row]).any())


def _constant_blocks(face: SlackFace, is_fixed: np.ndarray) -> Iterator[np.ndarray]:
    rows = np.flatnonzero(is_fixed)
    varies, links = (
        entries._replace(value=np.ones(len(entries.row))).matrix(rows) != 0
        for entries in (face.varying(), face.constant())
    )
    return _known_blocks(rows, links, varies)


def narrow_by_fixed_blocks(face: FixedFace) -> bool:
    steps = [*filter(face.holds, map(face.step_of, fixed_blocks(face)))]
    return bool(steps) and face.take(steps)


def fixed_blocks(face: FixedFace) -> Iterator[np.ndarray]:
    places = face.fixed_places()
    rows = np.sort(places[places[:, 0] == places[:, 1], 0])
    i, j = np.searchsorted(rows, places[np.isin(places, rows).all(axis=1)]).T
    is_fixed = np.zeros((len(rows), len(rows)), bool)
    is_fixed[i, j] = is_fixed[j, i] = True
    return _known_blocks(rows, is_fixed, ~is_fixed)


def _known_blocks(rows: np.ndarray, links: np.ndarray, varies: np.ndarray) -> Iterator[np.ndarray]:
    """Disjoint sets of linked rows with no entry between them that varies, chosen greedily."""
    count, labels = connected_components(sp.csr_array(links & ~varies), directed=False)
    for label in range(count):
        groups: list[list[int]] = []
        for row in np.flatnonzero(labels == label).tolist():
            fitting = next((group for group in groups if not varies[row, group].any()), None)
            if fitting is None:
                groups.append([row])
            else:
                fitting.append(row)
        yield from (rows[group] for group in groups if len(group) > 1)


class FacialReduction(Reduction):
    """Of a batch that is `at_hand`, all of whose problems have this face."""

    def __init__(self, form: Form, face: Face) -> None:
        self.restriction, self.face = Restriction(form, face), face
        self.reduced = self.restriction.reduced

    def carry(self, guide: Guide) -> Guide:
        if guide.dual is None:
            return guide
        form = self.restriction.original
        backend, pairs = backend_of(form), zip(guide.dual, form.blocks, strict=True)
        blocks = tuple(backend.asarray(dual, block.is_complex) for dual, block in pairs)
        on_face = self.restriction.projected(
            Answer(np.zeros(0), None, None, blocks, backend.constant(0))
        )
        return guide._replace(dual=on_face.Z)

    def restore(self, answer: Answer) -> Answer:
        """The side that is dual to the face's is then semidefinite only on the face."""
        return self.restriction.lifted(answer)

    def completed(self, restored: Answer, growth: float) -> Answer:
        """Adds each step's own matrix to that side, which costs nothing and makes it more definite.

        A round must outweigh all later ones. The first gets `growth` times the size of the data.
        """
        face, form = self.face, self.restriction.original
        size, count = 1 + self._largest_datum(), len(face.rounds)
        weights = [size * growth ** (k / count) for k in range(count, 0, -1)]
        steps = [(step, w) for each, w in zip(face.rounds, weights, strict=True) for step in each]
        upload = backend_beside(restored.x).upload
        if isinstance(face, ConstraintFace | FixedFace):
            shift, sense = np.zeros((len(size), form.n)), -1 if form.standard else 1
            for step, weight in steps:
                for variable, change in face.direction(step).items():
                    shift[:, variable] += sense * weight * change
            return restored._replace(x=restored.x + upload(shift))
        blocks: list[Any] = [*restored.Z]
        for (j, *rows), weight in steps:
            basis = face.basis(j)
            basis = np.eye(form.blocks[j].order) if basis is None else basis.toarray()
            null = basis[:, [row for row in rows if not face.kept[face.starts[j] + row]]]
            blocks[j] = blocks[j] + upload(weight[:, None, None]) * upload(null @ null.T.conj())
        return restored._replace(Z=tuple(blocks))

    def _largest_datum(self) -> np.ndarray:
        """For each problem, or for all: what the completed side's violation is measured against."""
        form = self.restriction.original
        arrays = (
            [(form.c, 1)] if self.face.is_of_slack else [(b.constant, b.ndim) for b in form.blocks]
        )
        sizes = []
        for array, ndim in arrays:
            xp = namespace_of(array)
            sizes.append(to_host(xp.max(xp.abs(array), axis=tuple(range(-ndim, 0)))))
        return np.atleast_1d(reduce(np.maximum, sizes))
