"""Decides the status of each answer, and puts what is returned into the caller's shapes."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._cones.stacks import Stacks
from .._engine.portable.backend import Backend
from .._engine.trees import Array
from .._model.model import Data
from .._model.scales import find_scales
from .._problem.answer import Answer
from .._problem.form import SECOND_ORDER, Form
from .._problem.status import RAY_TOLERANCE, Status
from .centres import centre_error
from .errors import Measurement, Rays, equilibrated_error, measure
from .rays import certified_ray, is_exact_ray
from .statement import Candidate, Reader

CENTRE_ERROR = 1e-4  # a centre's own test is the Newton decrement; this only catches a wrong point


class Report(NamedTuple):
    """The arrays of a result. The side of a certificate that means nothing is NaN."""

    objective: Array
    dual_objective: Array
    errors: Array
    vector: Array
    slacks: tuple[Array, ...] | None
    matrices: tuple[Array, ...] | None
    multipliers: Array | None


class Verdict(NamedTuple):
    status: np.ndarray
    worst: np.ndarray  # of the errors
    report: Report


class Certifier:
    """For the chunks of one batch, on one backend."""

    def __init__(self, form: Form, backend: Backend, tol: float) -> None:
        self.backend, self.tol, self.reader = backend, tol, Reader(form, backend)
        # The status that a ray of the vector proves, and the one that a ray of the matrices does.
        sides = Status.UNBOUNDED, Status.INFEASIBLE
        self.ray_statuses = sides[::-1] if form.standard else sides

    def verdict(self, chunk: Form, answer: Answer, matrices: bool = True) -> Verdict:
        """A status that the data does not bear out is replaced by one that it does."""
        backend, status = self.backend, answer.status.copy()
        data = self.reader.statement(chunk)
        candidate = self.reader.candidate(answer.x, answer.Z, answer.y)
        for side, mask in enumerate([status == claim for claim in self.ray_statuses]):
            if mask.any():
                ray, holds = self._certified(chunk, data, candidate[side], mask)
                candidate = candidate._replace(**{candidate._fields[side]: ray})
                status[mask & ~holds] = Status.REFUTED
        rays = self._rays(answer.status)
        measured = self._measure(answer, data, candidate, rays)
        worst = backend.read(measured.worst, len(status))
        status = self._of_points(status, worst, data, candidate)
        return Verdict(status, worst, self._report(chunk, candidate, measured, rays, matrices))

    def equilibrated_errors(self, chunk: Form, answer: Answer) -> np.ndarray:
        """The largest of each point's, in units that do not depend on the caller's."""
        given = self.reader.statement(chunk), self.reader.candidate(answer.x, answer.Z, answer.y)
        part = self._with_scales(np.arange(chunk.size), chunk.size, *given)
        return self.backend.read(self.backend.call(equilibrated_error, *part), chunk.size)

    def report(self, chunk: Form, answer: Answer, matrices: bool) -> Report:
        """The answer as it is, measured but not judged."""
        candidate = self.reader.candidate(answer.x, answer.Z, answer.y)
        rays = self._rays(answer.status)
        measured = self._measure(answer, self.reader.statement(chunk), candidate, rays)
        return self._report(chunk, candidate, measured, rays, matrices)

    def _measure(
        self, answer: Answer, data: Data, candidate: Candidate, rays: Rays | None
    ) -> Measurement:
        return measure(self.backend, data, candidate, rays)

    def _rays(self, status: np.ndarray) -> Rays | None:
        masks = [status == claim for claim in self.ray_statuses]
        if not any(mask.any() for mask in masks):
            return None
        return Rays(*(self.backend.upload(mask[:, None] * 1.0) for mask in masks))

    def _of_points(
        self, status: np.ndarray, worst: np.ndarray, data: Data, candidate: Candidate
    ) -> np.ndarray:
        """A point is near a solution if its errors say so, as posed or equilibrated."""
        if (worst <= self.tol).all():
            return status
        near = math.sqrt(self.tol)
        status[(status == Status.OPTIMAL) & (worst > self.tol)] = Status.INACCURATE
        members = np.flatnonzero((status == Status.INACCURATE) & (worst > near))
        for other_guess in (False, True):
            if len(members):
                part = self._with_scales(
                    members, len(status), data, candidate, other_guess=other_guess
                )
                errors = self.backend.read(
                    self.backend.call(equilibrated_error, *part), len(members)
                )
                members = members[~(errors <= near)]
        status[members] = Status.STALLED
        return status

    def _with_scales(
        self, members: np.ndarray, size: int, data: Data, *rest: Any, other_guess: bool = False
    ) -> tuple[Any, ...]:
        """Some members' share of the data, with its scales, and of the other trees."""
        if len(members) < size:
            data, rest = self.backend.take((data, rest), members)
        return data._replace(
            scales=find_scales(self.backend, data, len(members), other_guess)[0]
        ), *rest

    def _certified(
        self, chunk: Form, data: Data, ray: Any, claimed: np.ndarray
    ) -> tuple[Any, np.ndarray]:
        """The rays, trimmed where they need it, and for each whether it is a certificate."""
        backend, tol, size = self.backend, min(self.tol, RAY_TOLERANCE), len(claimed)
        members, holds, reader = np.flatnonzero(claimed), claimed.copy(), self.reader
        if any(block.cone == SECOND_ORDER for block in chunk.blocks):
            reader = Reader(chunk, backend, rotates=True)
            data = reader.statement(chunk)

        def turned(ray: Any) -> Any:
            return Stacks(reader.in_own_coordinates(ray)) if isinstance(ray, Stacks) else ray

        part = self._with_scales(members, size, data, turned(ray))
        failed = np.flatnonzero(
            backend.read(backend.call(is_exact_ray, *part, tol), len(members)) == 0
        )
        if len(failed):
            trimmed, mended = backend.call(certified_ray, *backend.take(part, failed), tol)
            holds[members[failed]] = backend.read(mended, len(failed)) > 0
            # Not `overwritten`: the ray may be the caller's own array.
            ray = backend.gather([(np.arange(size), ray), (members[failed], turned(trimmed))])
        return ray, holds

    def _report(
        self,
        chunk: Form,
        candidate: Candidate,
        measured: Measurement,
        rays: Rays | None,
        matrices: bool,
    ) -> Report:
        backend, xp, reader, slack = self.backend, self.backend.xp, self.reader, measured.slack
        objectives = measured.vector_value * reader.sense, measured.matrix_value * -reader.sense
        if rays is not None:
            unused = [xp.where(ray > 0, math.nan, backend.constant(1)) for ray in rays]
            candidate = Candidate(candidate.vector * unused[1], candidate.matrices * unused[0])
            slack = slack * unused[1] if matrices else slack
            limit = (rays.of_matrices - rays.of_vector) * (reader.sense * math.inf)
            is_ray = rays.of_vector + rays.of_matrices > 0
            objectives = (
                xp.where(is_ray, limit, objectives[0]),
                xp.where(is_ray, limit, objectives[1]),
            )
        multipliers = None if chunk.E is None else reader.multipliers_of(candidate)
        return Report(
            *(objectives[::-1] if chunk.standard else objectives),
            measured.errors,
            reader.vector_of(candidate),
            reader.blocks_of(slack) if matrices else None,
            reader.blocks_of(candidate.matrices) if matrices else None,
            multipliers,
        )

    def centre_verdict(self, chunk: Form, answer: Answer, weights: Array) -> Verdict:
        """For an analytic centre, whose Z is for `weights`, (B, blocks), over the least of them."""
        backend, xp, offered = self.backend, self.backend.xp, answer.status
        is_centre = (offered == Status.OPTIMAL) | (offered == Status.INACCURATE)
        unclaimed = answer._replace(status=np.where(is_centre, Status.STALLED, offered))
        verdict, members = self.verdict(chunk, unclaimed, matrices=False), np.flatnonzero(is_centre)
        if len(members):
            if chunk.blocks:
                weights = weights / xp.min(weights, axis=1, keepdims=True)
            candidate = self.reader.candidate(answer.x, answer.Z, answer.y)
            given = self.reader.statement(chunk), candidate, self.reader.per_cone(weights)
            errors = backend.call(centre_error, *self._with_scales(members, len(offered), *given))
            holds = backend.read(errors, len(members)) <= max(CENTRE_ERROR, self.tol)
            verdict.status[members[holds]] = offered[members[holds]]
        return verdict


class RememberingCertifier(Certifier):
    """For one chunk. Points that are given twice in a row are measured once."""

    _last: tuple[Answer, Measurement] | None = None

    def _measure(
        self, answer: Answer, data: Data, candidate: Candidate, rays: Rays | None
    ) -> Measurement:
        if rays is not None:  # a verdict may have trimmed them
            return super()._measure(answer, data, candidate, rays)
        if self._last is None or self._last[0] is not answer:
            self._last = answer, super()._measure(answer, data, candidate, rays)
        return self._last[1]
