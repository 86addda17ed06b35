"""Gives a problem a variable and a block if it has none, and drops an E without rows.

This spares all later code from arrays of size 0.
"""

from typing import Any

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._problem.answer import Answer, Cotangent, Record, Start
from gpusdp._problem.cone_types import NONNEGATIVE
from gpusdp._problem.form import Block, Form

from .base import Reduction


def padded(form: Form) -> Form:
    """Returns the padded form. A new variable appears nowhere, and a new block says 1 >= 0."""
    if form.f is not None and form.f.shape[-1] == 0:
        form = form._replace(E=None, f=None)
    if form.n == 0:
        blocks = tuple(b.with_coefficients(np.zeros((1, *b.shape))) for b in form.blocks)
        E = None if form.f is None else np.zeros((form.f.shape[-1], 1))
        form = form._replace(c=np.zeros(1), blocks=blocks, E=E)
    if not form.blocks:
        form = form._replace(blocks=(Block.of(np.ones(1), np.zeros((form.n, 1)), NONNEGATIVE),))
    return form


class Padding(Reduction):
    def __init__(self, form: Form, backend: Backend) -> None:
        self.original, self.reduced, self.backend = form, padded(form), backend

    def carry(self, start: Start) -> Start:
        constant = self.backend.constant
        if self.original.n == 0 and start.x is not None:
            start = start._replace(x=constant(0))
        if not self.original.blocks:
            weights = None if start.weights is None else constant(1)
            start = start._replace(
                weights=weights, dual=None if start.dual is None else (constant(0),)
            )
        return start

    def carry_cotangent(self, weights: Cotangent) -> Cotangent:
        weights = super().carry_cotangent(weights)
        return weights if self.reduced.E is not None else weights._replace(y=None)

    def restore(self, answer: Answer) -> Answer:
        form = self.original
        y = answer.x[:, :0] if form.E is not None and answer.y is None else answer.y
        return answer._replace(x=answer.x[:, : form.n], Z=answer.Z[: len(form.blocks)], y=y)

    def restore_record(self, record: Record, members: Any) -> Record:
        return record | {"x": record["x"][:, : self.original.n]}
