"""gpusdp solves semidefinite programs, one or millions at a time, and proves each answer."""

from . import generators
from ._compare import compare
from ._form import Diagonal
from ._formats import read, write
from ._methods.cut import Cut
from ._methods.homogeneous import Homogeneous
from ._methods.path_following import PathFollowing
from ._problem import LMIProblem, StandardProblem
from ._result import Result
from ._solve.api import analytic_center, solve, solve_stream

__version__ = "0.1.0"
__all__ = [
    "Cut",
    "Diagonal",
    "Homogeneous",
    "LMIProblem",
    "PathFollowing",
    "Result",
    "StandardProblem",
    "analytic_center",
    "compare",
    "generators",
    "read",
    "solve",
    "solve_stream",
    "write",
]
