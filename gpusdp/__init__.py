"""gpusdp solves semidefinite programs, one or millions at a time, and proves each answer."""

from ._form import Diagonal
from ._methods.homogeneous import Homogeneous
from ._methods.path_following import PathFollowing
from ._problem import LMIProblem, StandardProblem
from ._result import Result
from ._solve.api import solve, solve_stream
from ._formats import read, write
