"""Types for the annotations of your own code. Do not construct or subclass them."""

from ._diagnostics.compare import Comparison
from ._gradient.api import Gradient
from ._methods.base import Method
from ._options.keywords import BackendName, MethodName, SolveOptions
from ._problem.problems import Problem
from ._problem.result import Center

__all__ = [
    "BackendName",
    "Center",
    "Comparison",
    "Gradient",
    "Method",
    "MethodName",
    "Problem",
    "SolveOptions",
]
