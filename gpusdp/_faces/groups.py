"""Sorts the problems of a batch by their faces, and searches only once for those that are alike.

A search reads the signs of the data, and the values in a few submatrices. Problems that agree in
both come to the same face.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from .._problem.form import Form
from .face import Face


def _alike(members: np.ndarray, arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Groups in which each array's rows are equal. The first has the first member."""
    arrays = [array.reshape(len(array), -1) for array in arrays if len(array) > 1]
    if all((array == array[0]).all() for array in arrays):
        return [members]
    groups = defaultdict(list)
    for k, member in enumerate(members.tolist()):
        groups[tuple(array[k].tobytes() for array in arrays)].append(member)
    return [*map(np.array, groups.values())]


def _signs(form: Form, kind: type[Face]) -> list[np.ndarray]:
    """Where the arrays that differ by problem are 0, and the signs on their matrices' diagonals."""
    vectors = [(form.f if kind.is_of_slack else form.c, 1), (form.E, 2)]
    signs = [array != 0 for array, ndim in vectors if array is not None and array.ndim > ndim]
    for block in form.blocks:
        stacks = [] if block.is_shared else [block.coefficients]
        if kind.is_of_slack and block.constant.ndim > block.ndim:
            stacks.append(block.constant)
        for array in stacks:
            diagonal = array if block.diagonal else np.linalg.diagonal(array)
            signs += [array.real != 0, array.imag != 0, diagonal.real > 0]
    return signs


def by_face(
    form: Form, members: np.ndarray, kind: type[Face], narrow: Callable[[Any], bool]
) -> list[tuple[np.ndarray, Face]]:
    """In groups, those members for whose face `narrow` gives True. The form is on the host."""
    groups: dict[Hashable, tuple[list[int], Face]] = {}
    pending = _alike(members, _signs(form.members(members), kind))
    while pending:
        some = pending.pop()
        face = kind(form.members(int(some[0])))
        is_found = narrow(face)
        same, *others = _alike(some, face.values_read(form.members(some)) if len(some) > 1 else [])
        pending += others
        if is_found:
            groups.setdefault(face.key(), ([], face))[0].extend(same)
    return [(np.sort(own), face) for own, face in groups.values()]
