"""Facial reduction: poses problems on a face of the cone, and lifts their answers back."""

from functools import reduce
from typing import Any

import numpy as np

from gpusdp._backend.arrays import namespace_of, to_host
from gpusdp._backend.placement import backend_for
from gpusdp._faces.proof.constraint_face import ConstraintFace
from gpusdp._faces.proof.face import Face
from gpusdp._faces.proof.fixed_face import FixedFace
from gpusdp._faces.proof.restriction import Restriction
from gpusdp._problem.answer import Answer, Start
from gpusdp._problem.form import Form
from gpusdp._problem.placement import backend_of

from .base import Reduction


class FacialReduction(Reduction):
    """Restricts a batch to a face that all its problems share. The batch is `on_one_device`."""

    def __init__(self, form: Form, face: Face) -> None:
        self.restriction, self.face = Restriction(form, face), face
        self.reduced = self.restriction.reduced

    def carry(self, start: Start) -> Start:
        if start.dual is None:
            return start
        form = self.restriction.original
        backend, pairs = backend_of(form), zip(start.dual, form.blocks, strict=True)
        blocks = tuple(backend.asarray(dual, block.is_complex) for dual, block in pairs)
        on_face = self.restriction.projected(
            Answer(np.zeros(0), None, None, blocks, backend.constant(0))
        )
        return start._replace(dual=on_face.Z)

    def restore(self, answer: Answer) -> Answer:
        """Lifts the answer. On a face of S, Z is semidefinite only on that face; and vice versa."""
        return self.restriction.lifted(answer)

    def completed(self, restored: Answer, growth: float) -> Answer:
        """Moves the side dual to the face's towards its cone, by adding each step's matrix.

        This changes neither the objective nor the residuals. Each round's weight must dominate
        those of all later rounds, and the first is `growth` times the size of the data.
        """
        face, form = self.face, self.restriction.original
        size, count = 1 + self._largest_datum(), len(face.rounds)
        weights = [size * growth ** (k / count) for k in range(count, 0, -1)]
        steps = [(step, w) for each, w in zip(face.rounds, weights, strict=True) for step in each]
        upload = backend_for(restored.x).upload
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
        """Returns the size of the data by which the completed side's violation is divided.

        There is one number for each problem, or one for all if they share that data.
        """
        form = self.restriction.original
        arrays = (
            [(form.c, 1)] if self.face.is_of_slack else [(b.constant, b.ndim) for b in form.blocks]
        )
        sizes = []
        for array, ndim in arrays:
            xp = namespace_of(array)
            sizes.append(to_host(xp.max(xp.abs(array), axis=tuple(range(-ndim, 0)))))
        return np.atleast_1d(reduce(np.maximum, sizes))
