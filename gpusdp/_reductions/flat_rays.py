"""Looks for a ray on the flat face y = 0 of some exponential cones.

If the data forces z to 0, as an exponential that is only in the objective does, a ray must have
y = 0 there too. But y falls only like 1 / log z, so a method's ray never gets near. On that face
the cone is two inequalities, and the ray of the problem with those in its place is exact.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpusdp._backend.arrays import to_host
from gpusdp._backend.interface import Backend
from gpusdp._backend.sparse.coordinates import canonical
from gpusdp._backend.trees import Array
from gpusdp._problem.answer import Answer
from gpusdp._problem.cone_types import EXPONENTIAL, NONNEGATIVE, ConeType
from gpusdp._problem.form import Block, Form

from .base import Reduction

VANISHED = 1e-6  # z beside the other two entries; the rays that fail their check are far below it
# By whether the ray is in the dual cone: the face's two edges, and the normal that holds it flat.
_EDGES = {False: [[-1, 0, 0], [0, 0, 1]], True: [[0, 1, 0], [0, 0, 1]]}
_NORMAL = {False: [0, 1, 0], True: [1, 0, 0]}


def _flat_cones(ray: np.ndarray) -> np.ndarray:
    """For each problem and each cone of an exponential block: whether the ray's z has vanished."""
    triples = abs(ray.reshape(len(ray), -1, 3))
    return np.asarray(triples[..., 2] <= VANISHED * triples[..., :2].max(axis=-1))


def flat_groups(
    form: Form, rays: Sequence[Array], wanted: np.ndarray
) -> Iterator[tuple[np.ndarray, dict[int, np.ndarray]]]:
    """Wanted members whose rays, given by block, are flat in the same cones; and those cones."""
    members = np.flatnonzero(wanted)
    flat = {
        j: _flat_cones(np.broadcast_to(to_host(ray), (form.size, ray.shape[1]))[members])
        for j, ray in enumerate(rays)
        if form.blocks[j].cone == EXPONENTIAL and len(members)
    }
    if flat:
        patterns, pattern = np.unique(np.hstack([*flat.values()]), axis=0, return_inverse=True)
        for k in np.flatnonzero(patterns.any(axis=1)):
            own = np.flatnonzero(pattern.ravel() == k)
            yield members[own], {j: flags[own[0]] for j, flags in flat.items()}


def _mapped(block: Block, rows: Any, cone: ConeType) -> Block:
    def product(array: Any) -> Any:
        if sp.issparse(array):
            return canonical(sp.coo_array(array @ rows.T))
        return (array.reshape(-1, block.order) @ rows.T).reshape(*array.shape[:-1], rows.shape[0])

    return Block.of(product(block.constant), product(block.coefficients.array), cone)


class FlatRays(Reduction):
    """Of problems on the host. Only a ray of the reduced problems says anything about them."""

    def __init__(
        self, form: Form, flat: dict[int, np.ndarray], is_of_matrices: bool, backend: Backend
    ) -> None:
        """`flat` has a flag for each cone of the exponential blocks, by their numbers."""
        self.backend, is_dual = backend, is_of_matrices != form.standard
        # Multipliers span the face by its edges. A slack is held to it by inequalities.
        normal = np.array(_NORMAL[is_dual])
        face = np.vstack([_EDGES[is_dual], *([] if is_of_matrices else [normal, -normal])])
        self.maps, blocks = list[tuple[int, Any]](), list[Block]()
        for j, block in enumerate(form.blocks):
            if j not in flat:
                self.maps.append((j, None))
                blocks.append(block)
                continue
            cones = sp.eye_array(len(flat[j]), format="csr")
            for chosen, each, cone in (
                (~flat[j], np.eye(3), block.cone),
                (flat[j], face, NONNEGATIVE),
            ):
                if chosen.any():
                    self.maps.append((j, sp.kron(cones[chosen], each * 1.0, format="csr")))
                    blocks.append(_mapped(block, self.maps[-1][1], cone))
        self.reduced = form._replace(blocks=tuple(blocks))

    def restore(self, answer: Answer) -> Answer:
        backend, blocks = self.backend, dict[int, Any]()
        for (j, rows), dual in zip(self.maps, answer.Z, strict=True):
            dual = dual if rows is None else backend.upload(backend.download(dual) @ rows)
            blocks[j] = blocks[j] + dual if j in blocks else dual
        return answer._replace(Z=tuple(blocks.values()))
