"""What a point must meet, beside its DIMACS errors, to be called optimal or near a solution."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gpusdp._backend.interface import Backend
from gpusdp._model.guesses import ScaleRule, find_units
from gpusdp._model.model import Data
from gpusdp._model.noise import without_noise
from gpusdp._problem.status import NEAR_DRIFT, optimal_drift

from .own_sizes import ROUNDING, Clean, Demands, has_both_sides, own_size_error
from .statement import Candidate

ALLOWANCE = 10.0  # an optimal point's own-size errors over tol; the methods' tests leave as much
EXCUSED_ROUNDING = 2e-15  # of a row's terms: what rounding a point to double can add
SUSPECT_DRIFT = 0.1  # of the usual limit


class Source(Enum):
    """Where a point comes from, which decides how its drift is judged."""

    # The caller, a face, or double-double. A solution that is completed from a face drifts, and is
    # right. Double-double has judged the drift more exactly than the rounded point can show it.
    GIVEN = auto()
    # A method in the usual units. It has judged the drift too, before the point was rounded.
    METHOD = auto()
    # A remedy whose own tests may have let much pass. Rounding is no excuse for it.
    SUSPECT = auto()


class Criteria(NamedTuple):
    largest_error: float
    demands: Demands
    is_drift_final: bool  # True if other units may not excuse it


def for_optimal(tol: float, source: Source) -> Criteria:
    """Like the DIMACS errors, it never takes a floor above the caller's 1."""
    return Criteria(
        ALLOWANCE * tol, _demands(1.0, optimal_drift(tol), source), source is Source.SUSPECT
    )


def for_nearness(tol: float, source: Source) -> Criteria:
    """It does not depend on the caller's units."""
    return Criteria(math.sqrt(tol), _demands(math.inf, NEAR_DRIFT, source), False)


def _demands(highest_floor: float, drift: float, source: Source) -> Demands:
    if source is Source.SUSPECT:
        return Demands(highest_floor, drift * SUSPECT_DRIFT, ROUNDING)
    return Demands(highest_floor, drift if source is Source.METHOD else math.inf, -EXCUSED_ROUNDING)


def point_errors(
    backend: Backend, data: Data, candidate: Candidate, size: int, criteria: Criteria
) -> np.ndarray:
    """The largest own-size error of each of `size` points.

    The usual units may have taken a bound that binds for a loose one, so a point that fails in them
    is measured in the other guess's too. But without an objective, no bound has a reason to bind.
    """

    def errors_in(
        guess: ScaleRule, size: int, data: Data, clean: Data, point: Candidate
    ) -> np.ndarray:
        data = data._replace(
            scales=find_units(
                backend, clean if guess is ScaleRule.USUAL else data, size, guess
            ).data.scales
        )
        found = own_size_error(backend, data, Clean(clean.c, clean.A0), point, criteria.demands)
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
