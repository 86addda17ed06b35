"""Decides the status of each answer, and puts what is returned into the caller's shapes."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array, Tree
from gpusdp._cones.stacks import Stacks
from gpusdp._model.model import Data
from gpusdp._model.noise import without_noise
from gpusdp._model.scale_rules import ScaleRule, equilibrate
from gpusdp._problem.answer import Answer
from gpusdp._problem.cone_types import SecondOrderCone
from gpusdp._problem.form import Form
from gpusdp._problem.status import RAY_TOLERANCE, Status

from .centres import centre_error
from .errors import Measurement, Rays, measure
from .interior import is_interior
from .points import ALLOWANCE, Source, inaccurate_criteria, optimal_criteria, point_errors
from .rays import certified_ray, is_exact_ray
from .statement import Candidate, Reader

CENTRE_ERROR = 1e-4  # only catches a wrong point; the Newton decrement decides convergence


class Report(NamedTuple):
    """The arrays of a result. For a certificate, the unused side is NaN."""

    objective: Array
    dual_objective: Array
    errors: Array
    repair_cost: Array  # the primal violation times the largest cost, relative to the objective
    vector: Array
    slacks: tuple[Array, ...] | None
    matrices: tuple[Array, ...] | None
    multipliers: Array | None


class Verdict(NamedTuple):
    """The outcome of the final check for a chunk."""

    status: np.ndarray
    worst: np.ndarray  # each problem's largest error
    report: Report


def _converted(reader: Reader, side: Any) -> Any:
    """Converts a vector or matrices from the caller's coordinates to the reader's, or back."""
    return Stacks(reader.in_own_coordinates(side)) if isinstance(side, Stacks) else side


class Certifier:
    """Runs the final check for the chunks of one batch, on one backend."""

    def __init__(self, form: Form, backend: Backend, tol: float) -> None:
        self.backend, self.tol, self.reader = backend, tol, Reader(form, backend)
        # The statuses proven by a ray of the vector, and by a ray of the matrices.
        sides = Status.UNBOUNDED, Status.INFEASIBLE
        self.ray_statuses = sides[::-1] if form.standard else sides

    def verdict(
        self, chunk: Form, answer: Answer, matrices: bool = True, source: Source = Source.GIVEN
    ) -> Verdict:
        """Checks an answer, and lowers any status that the data does not support."""
        status = answer.status.copy()
        data, candidate = self.reader.statement(chunk), self.reader.candidate(answer)
        for side, mask in enumerate([status == claim for claim in self.ray_statuses]):
            if mask.any():
                ray, holds = self._certified(chunk, data, candidate[side], mask)
                candidate = candidate._replace(**{candidate._fields[side]: ray})
                status[mask & ~holds] = Status.REFUTED
        rays = self._rays(answer.status)
        measured = self._measure(answer, data, candidate, rays)
        worst, bound = (
            self.backend.read(a, len(status)).copy()
            for a in (measured.worst, measured.own_size_bound)
        )
        status[(status == Status.OPTIMAL) & (worst > self.tol)] = Status.INACCURATE
        verdict = Verdict(status, worst, self._report(chunk, candidate, measured, rays, matrices))
        self._test_own_sizes(chunk, (data, candidate), verdict, bound, source)
        return verdict

    def is_interior(self, chunk: Form, answer: Answer) -> np.ndarray:
        """Whether the side that the caller posed is strictly feasible, by more than its errors."""
        data = self._with_scales(self.reader.statement(chunk), chunk.size)
        candidate = self.reader.candidate(answer)
        found = self.backend.call(is_interior, data, candidate, chunk.standard)
        return self.backend.read(found, chunk.size) > 0

    def report(self, chunk: Form, answer: Answer, matrices: bool) -> Report:
        """Measures an answer without checking its status."""
        candidate, rays = self.reader.candidate(answer), self._rays(answer.status)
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

    def _test_own_sizes(
        self,
        chunk: Form,
        given: tuple[Data, Candidate],
        verdict: Verdict,
        bound: np.ndarray,
        source: Source,
    ) -> None:
        """Lowers the status of each point that fails the own-size test, in place.

        A point whose quick `bound` passes is not tested further, unless its source is suspect.
        """
        status, worst, _ = verdict
        if source is not Source.SUSPECT and (bound <= ALLOWANCE * self.tol).all():
            return
        for claim, lower, criteria in (
            (Status.OPTIMAL, Status.INACCURATE, optimal_criteria(self.tol, source)),
            (Status.INACCURATE, Status.STALLED, inaccurate_criteria(self.tol, source)),
        ):
            is_in_doubt = (source is Source.SUSPECT) | ~(bound <= criteria.largest_error)
            if len(members := np.flatnonzero((status == claim) & is_in_doubt)):
                reader, data = self._rotated(chunk, given[0])
                point = given[1]._replace(matrices=_converted(reader, given[1].matrices))
                part = self._members((data, point), members, len(status))
                errors = point_errors(self.backend, *part, len(members), criteria)
                status[members[~(errors <= criteria.largest_error)]] = lower
                worst[members] = np.maximum(worst[members], np.fmin(errors, 1.0) / ALLOWANCE)

    def _members(self, tree: Tree, members: np.ndarray, size: int) -> Tree:
        return self.backend.take(tree, members) if len(members) < size else tree

    def _rotated(self, chunk: Form, data: Data) -> tuple[Reader, Data]:
        """Returns a reader and data with rotated second-order cones, whose entries have units."""
        if not any(type(block.cone) is SecondOrderCone for block in chunk.blocks):
            return self.reader, data
        reader = Reader(chunk, self.backend, rotates=True)
        return reader, reader.statement(chunk)

    def _with_scales(self, data: Data, size: int, scaling: ScaleRule = ScaleRule.USUAL) -> Data:
        return data._replace(scales=equilibrate(self.backend, data, size, scaling).data.scales)

    def _certified(
        self, chunk: Form, data: Data, ray: Any, claimed: np.ndarray
    ) -> tuple[Any, np.ndarray]:
        """Returns the rays, trimmed where necessary, and whether each is a certificate."""
        backend, tol, size = self.backend, min(self.tol, RAY_TOLERANCE), len(claimed)
        members, holds = np.flatnonzero(claimed), claimed.copy()
        reader, data = self._rotated(chunk, data)
        data, given = self._members((data, _converted(reader, ray)), members, size)
        data = self._with_scales(data, len(members))
        is_left = backend.read(backend.call(is_exact_ray, data, given, tol), len(members)) == 0
        for is_last_try in (False, True):
            if not is_left.any():
                break
            data, given = self._members((data, given), np.flatnonzero(is_left), len(members))
            members = members[is_left]
            if is_last_try:  # a sum may be pure noise, or a loose bound may have set the units
                data, _ = without_noise(backend, data._replace(scales=None))
                data = self._with_scales(data, len(members), ScaleRule.TIGHTEST)
            trimmed, is_certificate = backend.call(certified_ray, data, given, tol)
            is_left = backend.read(is_certificate, len(members)) == 0
            holds[members] = ~is_left
            # Not `overwritten`: the ray may be the caller's own array.
            ray = backend.gather([(np.arange(size), ray), (members, _converted(reader, trimmed))])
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
            measured.repair_costs[chunk.standard],
            reader.vector_of(candidate),
            reader.blocks_of(slack) if matrices else None,
            reader.blocks_of(candidate.matrices) if matrices else None,
            multipliers,
        )

    def centre_verdict(self, chunk: Form, answer: Answer, weights: Array) -> Verdict:
        """Checks analytic centres. Z must match `weights`, (B, blocks), divided by their least."""
        backend, xp, proposed = self.backend, self.backend.xp, answer.status
        is_centre = (proposed == Status.OPTIMAL) | (proposed == Status.INACCURATE)
        unclaimed = answer._replace(status=np.where(is_centre, Status.STALLED, proposed))
        verdict, members = self.verdict(chunk, unclaimed, matrices=False), np.flatnonzero(is_centre)
        if len(members):
            if chunk.blocks:
                weights = weights / xp.min(weights, axis=1, keepdims=True)
            candidate = self.reader.candidate(answer)
            given = self.reader.statement(chunk), candidate, self.reader.per_cone(weights)
            data, *rest = self._members(given, members, len(proposed))
            errors = backend.call(centre_error, self._with_scales(data, len(members)), *rest)
            holds = backend.read(errors, len(members)) <= max(CENTRE_ERROR, self.tol)
            verdict.status[members[holds]] = proposed[members[holds]]
        return verdict


class CachingCertifier(Certifier):
    """A certifier for one chunk, which measures an answer once if it is given twice in a row."""

    _last: tuple[Answer, Measurement] | None = None

    def _measure(
        self, answer: Answer, data: Data, candidate: Candidate, rays: Rays | None
    ) -> Measurement:
        if rays is not None:  # a verdict may have trimmed them
            return super()._measure(answer, data, candidate, rays)
        if self._last is None or self._last[0] is not answer:
            self._last = answer, super()._measure(answer, data, candidate, rays)
        return self._last[1]
