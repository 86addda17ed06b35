"""One attempt at a problem, as a value: everything that may change from one try to the next."""

import math
from typing import NamedTuple

from gpusdp._backend.precision import Precision
from gpusdp._methods.base import Method
from gpusdp._model.scale_rules import ScaleRule
from gpusdp._options.checked import Options
from gpusdp._problem.answer import Start
from gpusdp._problem.status import RAY_TOLERANCE


class Attempt(NamedTuple):
    """A remedy usually copies the first attempt, and changes a field or two."""

    method: Method
    start: Start
    precision: Precision
    ray_aim: float | None  # the absolute error that a certificate aims for; None if none is wanted
    units: ScaleRule | Start = ScaleRule.USUAL  # a rule for the units, or a point that shows them
    tol_share: float = 1.0  # iterations go on until the error is below this share of tol
    iteration_cap: float = math.inf  # after so many iterations the best point must do

    @staticmethod
    def first(method: Method, start: Start, options: Options) -> Attempt:
        ray_aim = min(float(options.tol), RAY_TOLERANCE)
        return Attempt(method, start, options.first_precision, ray_aim)
