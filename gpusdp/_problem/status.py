"""How a solve can end."""

from enum import IntEnum

import numpy as np


class Outcome(IntEnum):
    """What a method found about the LMI form. It travels in float arrays."""

    RUNNING = 0
    OPTIMAL = 1
    DUAL_RAY = 2  # Z proves that the LMI is infeasible
    PRIMAL_RAY = 3  # x improves the objective without end
    INACCURATE = 4
    STALLED = 5
    ITERATION_LIMIT = 6
    TIME_LIMIT = 7
    NO_SMALL_SOLUTION = 8
    NO_INTERIOR = 9
    NO_CENTRE = 10


CLAIMS = ("optimal", "infeasible", "unbounded")
_OTHERS = tuple(
    "unbounded" if outcome == Outcome.NO_CENTRE else outcome.name.lower()
    for outcome in Outcome
    if outcome > Outcome.PRIMAL_RAY
)
_LMI_NAMES = np.array(["stalled", "optimal", "infeasible", "unbounded", *_OTHERS])
_STANDARD_NAMES = np.array(["stalled", "optimal", "unbounded", "infeasible", *_OTHERS])


def status_names(outcomes: np.ndarray, standard_form: bool) -> np.ndarray:
    """The standard form is the LMI form's dual, so the two rays change places."""
    return (_STANDARD_NAMES if standard_form else _LMI_NAMES)[outcomes.astype(int)]
