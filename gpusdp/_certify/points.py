"""The tests, besides the DIMACS errors, that an `optimal` or `inaccurate` point must pass."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._model.model import Data
from gpusdp._model.noise import without_noise
from gpusdp._model.scale_rules import ScaleRule, equilibrate
from gpusdp._problem.status import NEAR_DRIFT, optimal_drift

from .own_sizes import ROUNDING, Clean, Limits, has_both_sides, own_size_error
from .statement import Candidate

ALLOWANCE = 10.0  # own-size errors may be this many times tol, as the methods' own tests allow
EXCUSED_ROUNDING = 2e-15  # the share of a row's terms that rounding a point to double can add
SUSPECT_DRIFT = 0.1  # a suspect point's drift limit, as a share of the usual one


class Source(Enum):
    """Where a point comes from, which decides how its drift is judged."""

    # The caller, a face, or double-double: drift is not tested. A correct solution completed from a
    # face drifts, and double-double has already tested the drift more exactly, before rounding.
    GIVEN = auto()
    # A method in the usual units. It tested the drift before rounding, so rounding is excused.
    METHOD = auto()
    # A remedy whose own tests may be too lax. The limit is tighter, and rounding is not excused.
    SUSPECT = auto()


class Criteria(NamedTuple):
    largest_error: float
    limits: Limits
    is_drift_final: bool  # True if a point that drifts gets no second try in other units


def optimal_criteria(tol: float, source: Source) -> Criteria:
    """Returns the criteria for `optimal`. Floors are at most 1, as in the DIMACS errors."""
    return Criteria(
        ALLOWANCE * tol, _limits(1.0, optimal_drift(tol), source), source is Source.SUSPECT
    )


def inaccurate_criteria(tol: float, source: Source) -> Criteria:
    """Returns the criteria for `inaccurate`, which do not depend on the caller's units."""
    return Criteria(math.sqrt(tol), _limits(math.inf, NEAR_DRIFT, source), False)


def _limits(highest_floor: float, drift: float, source: Source) -> Limits:
    if source is Source.SUSPECT:
        return Limits(highest_floor, drift * SUSPECT_DRIFT, ROUNDING)
    return Limits(highest_floor, drift if source is Source.METHOD else math.inf, -EXCUSED_ROUNDING)


def point_errors(
    backend: Backend, data: Data, candidate: Candidate, size: int, criteria: Criteria
) -> np.ndarray:
    """Returns the largest own-size error of each of `size` points.

    The usual scaling may mistake an active bound for a loose one, so a point that fails is measured
    again under `ScaleRule.OTHER`. That is skipped without an objective, when no bound need be
    active.
    """

    def errors_in(
        scaling: ScaleRule, size: int, data: Data, clean: Data, point: Candidate
    ) -> np.ndarray:
        units = equilibrate(backend, clean if scaling is ScaleRule.USUAL else data, size, scaling)
        data = data._replace(scales=units.data.scales)
        found = own_size_error(backend, data, Clean(clean.c, clean.A0), point, criteria.limits)
        return backend.read(found, size).copy()

    given = data, without_noise(backend, data)[0], candidate
    errors = errors_in(ScaleRule.USUAL, size, *given)
    fails = ~(errors <= criteria.largest_error) & ~(criteria.is_drift_final & np.isinf(errors))
    if fails.any():
        may_bind = backend.read(has_both_sides(data.bind(backend)), size) > 0
        if len(members := np.flatnonzero(fails & may_bind)):
            other = errors_in(ScaleRule.OTHER, len(members), *backend.take(given, members))
            errors[members] = np.fmin(errors[members], other)
    return errors
