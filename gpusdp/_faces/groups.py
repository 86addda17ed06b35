"""Sorts the problems of a batch by their faces, and looks only once at data that they share."""

from collections import defaultdict
from collections.abc import Callable, Hashable

import numpy as np

from .._problem.form import Form
from .face import Face


def _deciding_data(form: Form, kind: type[Face]) -> list[np.ndarray]:
    """What a face depends on, of the arrays that differ from problem to problem."""
    arrays = [(block.coefficients, block.ndim + 1) for block in form.blocks]
    arrays += kind.deciding_data(form) + ([] if form.E is None else [(form.E != 0, 2)])
    return [array for array, ndim in arrays if array.ndim > ndim]


def by_face(
    form: Form, members: np.ndarray, kind: type[Face], face_of: Callable[[Form], Face | None]
) -> list[tuple[np.ndarray, Face]]:
    """Those of these members that have a face, in groups. The form is on the host."""
    arrays, alike = _deciding_data(form, kind), defaultdict(list)
    for member in members.tolist():
        alike[tuple(array[member].tobytes() for array in arrays)].append(member)
    groups: dict[Hashable, tuple[list[int], Face]] = {}
    for same in alike.values():
        if (face := face_of(form.members(same[0]))) is not None:
            groups.setdefault(face.key(), ([], face))[0].extend(same)
    return [(np.sort(own), face) for own, face in groups.values()]
