"""Looks for a ray on the flat face y = 0 of some exponential cones.

The data may force a ray's z to 0, as when an exponential appears only in the objective. Then y must
be 0 too, but it falls only like 1 / log z, so a method's ray never gets close. On that face the
cone is two linear inequalities, and a problem with those in the cone's place gives an exact ray.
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

VANISHED = 1e-6  # of z over the larger of x and y; rays that fail the check are far below this
# The face's two edges and its normal, keyed by whether the ray is in the dual cone.
_EDGES = {False: [[-1, 0, 0], [0, 0, 1]], True: [[0, 1, 0], [0, 0, 1]]}
_NORMAL = {False: [0, 1, 0], True: [1, 0, 0]}


def _flat_cones(ray: np.ndarray) -> np.ndarray:
    """Returns whether the ray's z has vanished, by problem and by cone of an exponential block."""
    triples = abs(ray.reshape(len(ray), -1, 3))
    return np.asarray(triples[..., 2] <= VANISHED * triples[..., :2].max(axis=-1))


def flat_groups(
    form: Form, rays: Sequence[Array], wanted: np.ndarray
) -> Iterator[tuple[np.ndarray, dict[int, np.ndarray]]]:
    """Groups the wanted members by the cones in which their rays are flat.

    `rays` has an array for each block. Each group comes with a mask of its flat cones, by block.
    """
    members = np.flatnonzero(wanted)
    flat = {
        j: _flat_cones(np.broadcast_to(to_host(ray), (form.size, ray.shape[1]))[members])
        for j, ray in enumerate(rays)
        if form.blocks[j].cone == EXPONENTIAL and len(members)
    }
    if flat:
        patterns, pattern = np.unique(np.hstack([*flat.values()]), axis=0, return_inverse=True)
        for k in np.flatnonzero(patterns.any(axis=1)):
            own = np.flatnonzero(pattern == k)
            yield members[own], {j: flags[own[0]] for j, flags in flat.items()}


def _mapped(block: Block, rows: Any, cone: ConeType) -> Block:
    """Returns the block in `cone` whose entries are `rows` times this block's entries."""

    def product(array: np.ndarray) -> Any:
        return (array.reshape(-1, block.order) @ rows.T).reshape(*array.shape[:-1], rows.shape[0])

    array, is_sparse = block.coefficients.array, block.coefficients.is_sparse
    coefficients = canonical(sp.coo_array(array @ rows.T)) if is_sparse else product(array)
    return Block.of(product(block.constant), coefficients, cone)


class FlatRays(Reduction):
    """Replaces exponential cones by their flat faces, for problems on the host.

    The result is not equivalent: only a ray of the reduced problem says anything about the
    original.
    """

    def __init__(
        self, form: Form, flat: dict[int, np.ndarray], is_of_matrices: bool, backend: Backend
    ) -> None:
        """`flat` maps the index of each exponential block to a mask of its flat cones."""
        self.backend, is_dual = backend, is_of_matrices != form.standard
        # Multipliers of the edges span the face. A slack also needs two inequalities to stay on it.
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
