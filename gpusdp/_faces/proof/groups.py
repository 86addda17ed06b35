"""Groups the problems of a batch by their faces, with one search for all that are alike.

A search reads only the signs of the data and the values in a few submatrices, so problems that
agree in both have the same face.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from gpusdp._backend.arrays import namespace_of, pick_members, to_host
from gpusdp._backend.threads.halting import require_time
from gpusdp._backend.trees import Array
from gpusdp._problem.form import Form
from gpusdp._problem.placement import backend_of, on_host

from .face import Face


def _alike(members: np.ndarray, arrays: list[Array]) -> list[np.ndarray]:
    """Groups the members whose rows are equal in every array. The first member's group is first."""
    flat = [
        namespace_of(a).reshape(a, (a.shape[0], -1)) for a in arrays if a.shape[0] > 1 and a.size
    ]
    # Only the rows that differ from the first are copied to the host.
    differs = [to_host(namespace_of(a).any(a != a[:1, :], axis=1)) for a in flat]
    others = np.flatnonzero(np.any(differs, axis=0))
    flat = [to_host(pick_members(a, others)) for a, d in zip(flat, differs, strict=True) if d.any()]
    groups = defaultdict(list)
    for k, member in enumerate(members[others].tolist()):
        groups[tuple(array[k].tobytes() for array in flat)].append(member)
    return [np.delete(members, others), *map(np.array, groups.values())]


def _signs(form: Form, kind: type[Face]) -> list[Array]:
    """Returns the zero patterns of the unshared arrays, and the signs on their diagonals."""
    vectors, backend = [(form.f if kind.is_of_slack else form.c, 1), (form.E, 2)], backend_of(form)
    signs = [array != 0 for array, ndim in vectors if array is not None and array.ndim > ndim]
    for block in form.blocks:
        stacks = [] if block.is_shared else [block.coefficients.array]
        if kind.is_of_slack and block.constant.ndim > block.ndim:
            stacks.append(block.constant)
        for array in stacks:
            real = backend.real(array)
            diagonal = array if block.is_vector else backend.diagonal(array)
            signs.append(real != 0)
            if not block.cone.couples_entries:
                signs += [array != real, diagonal > 0]
    return signs


def by_face(
    form: Form, members: np.ndarray, kind: type[Face], narrow: Callable[[Any], bool]
) -> list[tuple[np.ndarray, Face]]:
    """Groups the members by face, leaving out those for which `narrow` returns False.

    The form must be `on_one_device`.
    """
    groups: dict[Hashable, tuple[list[int], Face]] = {}
    pending = _alike(members, _signs(form.members(members), kind))
    while pending:
        require_time()
        some = pending.pop()
        face = kind(on_host(form.members(int(some[0]))))
        is_found = narrow(face)
        same, *others = _alike(some, face.values_read(form.members(some)) if len(some) > 1 else [])
        pending += others
        if is_found:
            groups.setdefault(face.key(), ([], face))[0].extend(same)
    return [(np.sort(own), face) for own, face in groups.values()]
