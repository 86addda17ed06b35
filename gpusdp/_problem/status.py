"""How a solve can end."""

import math
from enum import IntEnum
from typing import Any

import numpy as np


class Status(IntEnum):
    """A status as a number, which can travel in a backend's float arrays."""

    DISCARDED = 0  # an answer that must not be returned, and that any other replaces
    OPTIMAL = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    INACCURATE = 4
    STALLED = 5
    ITERATION_LIMIT = 6
    TIME_LIMIT = 7
    NO_SMALL_SOLUTION = 8
    NO_INTERIOR = 9
    NO_CENTRE = 10  # the caller reads "unbounded"
    REFUTED = 11  # a certificate that failed its check; another attempt always replaces it
    OPTIMAL_REDUCED = 12
    INFEASIBLE_REDUCED = 13


# A ray with defect d only shows that no solution is smaller than 1 / d, so a looser tol does not
# loosen what a certificate must meet.
RAY_TOLERANCE = 1e-8
# A problem that is weakly infeasible, or has a duality gap, has false solutions that are as nearly
# feasible as one likes, but only ever larger ones. Their *drift*, the residual times the size of
# the point, stays up where otherwise it vanishes; from 1e-3 to 10 has been seen.
LEAST_DRIFT, NEAR_DRIFT = 1e-4, 0.05  # the second is the limit for any point near a solution
ORDINARY_CLAIMS = ("optimal", "infeasible", "unbounded")
REDUCED_CLAIMS = ("optimal_reduced", "infeasible_reduced")
CLAIMS = ORDINARY_CLAIMS + REDUCED_CLAIMS
_WORDS = {status: status.name.lower() for status in Status}
_WORDS |= {Status.DISCARDED: "", Status.NO_CENTRE: "unbounded", Status.REFUTED: "stalled"}
WORDS = np.array([*_WORDS.values()])  # by number

# Why there is no claim, and what to try.
ADVICE = {
    "stalled": (
        "it made no more progress, far from a solution and without a certificate. The problem may "
        "have no interior, be only weakly infeasible, or not attain its optimum. Try "
        "method=gpusdp.Homogeneous(direction='nt'), a looser tol, bounds on the variables, or "
        "equalities in place of opposite inequalities"
    ),
    "no_small_solution": "no solution has a trace as small as rho. Try a larger rho, or none",
    "no_interior": (
        "no point makes every slack positive definite, and SDP-CUT needs one. "
        "Try the default method"
    ),
}


def optimal_drift(tol: float) -> float:
    """The most that a method's optimal point may have."""
    return min(max(math.sqrt(tol), LEAST_DRIFT), NEAR_DRIFT)


def numbers_of(words: Any) -> np.ndarray:
    """Places in WORDS of a status, or of an array of them."""
    return np.asarray((np.asarray(words)[..., None] == WORDS).argmax(axis=-1), np.int32)


def ordinary(words: Any) -> Any:
    """A status or an array of them, with each reduced claim as the ordinary one."""
    return np.char.replace(words, "_reduced", "")[()] if np.size(words) else words
