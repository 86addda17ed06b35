"""Proposes steps of facial reduction until none is left. The `Face` verifies each one.

Each `narrow_by_*` function narrows a face in place, and returns whether it is worth a reduction.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gpusdp._faces.proof.constraint_face import ConstraintFace
from gpusdp._faces.proof.fixed_face import FixedFace
from gpusdp._faces.proof.slack_face import SlackFace


def narrow_by_constraints(face: ConstraintFace) -> bool:
    """Runs the sieve of Zhu, Pataki and Tran-Dinh, extended to singular matrices."""
    while not face.mixing:
        steps = [variable for variable in _one_signed(face) if face.holds(variable)]
        before = face.kept.sum()
        # A singular matrix may change the basis, which ends the search, so definite ones go first.
        steps = [*filter(face.is_definite, steps)] or steps
        if not steps or not face.take(steps) or face.kept.sum() == before:
            break
    # Linear inequalities need no interior.
    return bool((~face.kept & ~face.is_linear).any())


def _one_signed(face: ConstraintFace) -> list[int]:
    """Returns the costless variables whose matrices may be semidefinite on the face.

    Such a matrix has a diagonal of one sign, and no entry in a row whose diagonal is 0.
    """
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
    # A row that is entirely 0 does no harm, and is not worth a reduction.
    return bool((~face.kept[face.entries.row]).any())


def _constant_blocks(face: SlackFace, is_fixed: np.ndarray) -> Iterator[np.ndarray]:
    """Yields sets of rows on which the slack's principal submatrix is constant."""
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
    """Yields sets of rows on which the constraints fix every entry of Z."""
    places = face.fixed_places()
    rows = np.sort(places[places[:, 0] == places[:, 1], 0])
    i, j = np.searchsorted(rows, places[np.isin(places, rows).all(axis=1)]).T
    is_fixed = np.zeros((len(rows), len(rows)), bool)
    is_fixed[i, j] = is_fixed[j, i] = True
    return _known_blocks(rows, is_fixed, ~is_fixed)


def _known_blocks(rows: np.ndarray, links: np.ndarray, varies: np.ndarray) -> Iterator[np.ndarray]:
    """Greedily yields disjoint sets of linked rows with no varying entry between them."""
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
