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
    NO_CENTRE = 10  # a region with no analytic centre; it is reported as "unbounded"
    REFUTED = 11  # a certificate that failed its check; another attempt always replaces it
    OPTIMAL_REDUCED = 12
    INFEASIBLE_REDUCED = 13


# A ray with defect d only shows that no solution is smaller than 1 / d, so a looser tol does not
# loosen what a certificate must meet.
RAY_TOLERANCE = 1e-8
# A problem that is weakly infeasible, or has a duality gap, has false solutions: points that grow
# without bound as their residual falls. A point's *drift* is its residual times its size. It tends
# to 0 at a true solution, but has been seen to stay between 1e-3 and 10 at false ones. These are
# the tightest limit for an optimal point, and the limit for any point that counts as near one.
LEAST_DRIFT, NEAR_DRIFT = 1e-4, 0.05
ORDINARY_CLAIMS = ("optimal", "infeasible", "unbounded")
REDUCED_CLAIMS = ("optimal_reduced", "infeasible_reduced")
CLAIMS = ORDINARY_CLAIMS + REDUCED_CLAIMS
_WORDS = {status: status.name.lower() for status in Status}
_WORDS |= {Status.DISCARDED: "", Status.NO_CENTRE: "unbounded", Status.REFUTED: "stalled"}
WORDS = np.array([*_WORDS.values()])  # the word for each status, indexed by its number

# The advice for a status that makes no claim: why it arose, and what to try.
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
    """Returns the largest drift that a method's optimal point may have."""
    return min(max(math.sqrt(tol), LEAST_DRIFT), NEAR_DRIFT)


def numbers_of(words: Any) -> np.ndarray:
    """Returns the index in WORDS of a status word, or of each in an array."""
    return np.asarray((np.asarray(words)[..., None] == WORDS).argmax(axis=-1), np.int32)


def ordinary(words: Any) -> Any:
    """Returns a status word, or an array of them, without the ending "_reduced"."""
    return np.char.replace(words, "_reduced", "")[()] if np.size(words) else words
