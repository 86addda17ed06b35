"""Checks reduced claims, which hold for a problem restricted to a face."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gpusdp._backend.arrays import pick_members, to_host
from gpusdp._backend.placement import backend_for
from gpusdp._backend.trees import map_arrays
from gpusdp._faces.proof.face import Face
from gpusdp._faces.proof.groups import by_face
from gpusdp._faces.proof.restriction import Restriction
from gpusdp._faces.proof.steps import Steps
from gpusdp._problem.answer import Answer
from gpusdp._problem.form import Form
from gpusdp._problem.placement import on_one_device
from gpusdp._problem.status import Status

from .verdict import Certifier


class RestrictedProblems(NamedTuple):
    """The expensive objects that depend only on some problems and their face, kept for reuse."""

    restriction: Restriction
    certifier: Certifier  # for the problems as posed

    def serves(self, members: np.ndarray, face: Face) -> bool:
        """Whether replaying the steps has led every problem to this restriction's face."""
        own = self.restriction
        return len(members) == own.original.size and face.key() == own.face.key()


def reduced_claims_hold(
    form: Form,
    answer: Answer,
    texts: np.ndarray,
    tol: float,
    restricted: RestrictedProblems | None = None,
) -> np.ndarray:
    """Replays each problem's steps, and returns whether its claim holds on the resulting face.

    The form must be `on_one_device`, and the answer must have ordinary statuses, not reduced ones.
    """
    holds = np.zeros(form.size, bool)
    for text in set(texts.tolist()) - {""} if form.blocks else ():
        members = np.flatnonzero(texts == text)
        steps = Steps.parse(text)
        for group, face in by_face(form, members, steps.kind, steps.replay):
            if restricted and restricted.serves(group, face):
                return _holds(restricted, answer, steps.later, tol)
            some = form.members(group)
            part = map_arrays(partial(pick_members, chosen=group), answer)
            own = RestrictedProblems(
                Restriction(some, face), Certifier(some, backend_for(part.x), tol)
            )
            holds[group] = _holds(own, part, steps.later, tol)
    return holds


def _holds(restricted: RestrictedProblems, answer: Answer, later: str, tol: float) -> np.ndarray:
    backend, (restriction, certifier) = backend_for(answer.x), restricted
    # The side that lies on the face must also be feasible for the problem as posed.
    errors = to_host(certifier.report(restriction.original, answer, matrices=False).errors)
    errors = errors[:, 2:4] if restriction.face.is_of_slack else errors[:, :2]
    errors = errors[:, :1] if later else errors  # a later face checks the cone violation
    holds = (answer.status == Status.OPTIMAL) & (errors <= tol).all(axis=1)
    if restriction.is_own_side:
        holds |= answer.status == Status.INFEASIBLE
    reduced, projected = restriction.reduced, restriction.projected(answer)
    if later:
        holds &= restriction.is_own_side and restriction.is_exact
        texts = np.full(reduced.size, later, object)
        return np.asarray(
            holds & reduced_claims_hold(on_one_device(reduced), projected, texts, tol)
        )
    certifier = Certifier(reduced, backend, tol)
    holds &= certifier.verdict(reduced, projected, matrices=False).status == answer.status
    # A face of the dual relaxes the caller's problem, but not at a point that is interior. Adding
    # enough of the steps' matrices makes such a point feasible as posed, at the same cost.
    return np.asarray(
        holds & (restriction.is_own_side or certifier.is_interior(reduced, projected))
    )
