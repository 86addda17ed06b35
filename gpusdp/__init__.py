"""gpusdp solves semidefinite programs, one or millions at a time, and proves each answer.

Pose a problem or a batch as an `LMIProblem` or a `StandardProblem`, and pass it to `solve`.

Examples
--------
>>> problem = gpusdp.LMIProblem([1], np.array([[0, 1], [1, 0]]), np.eye(2)[None])
>>> gpusdp.solve(problem).status
'optimal'
"""

import importlib as _importlib
import typing as _typing

from . import _pickles, generators
from ._certify.check import check
from ._diagnostics.compare import compare
from ._formats import read, write
from ._gradient.api import gradient
from ._methods.primal_dual.homogeneous import Homogeneous
from ._methods.primal_dual.path_following import PathFollowing
from ._methods.sdp_cut.method import Cut
from ._problem.cone_types import Diagonal, Exponential, SecondOrder
from ._problem.problems import LMIProblem, StandardProblem
from ._problem.result import Result
from ._run.api import analytic_center, solve, solve_stream

__version__ = "0.1.0"
__all__ = [
    "Cut",
    "Diagonal",
    "Exponential",
    "Homogeneous",
    "LMIProblem",
    "PathFollowing",
    "Result",
    "SecondOrder",
    "StandardProblem",
    "analytic_center",
    "check",
    "compare",
    "generators",
    "gradient",
    "read",
    "solve",
    "solve_stream",
    "write",
]

_pickles.install()

# Type checkers must not see `__getattr__`, or they would accept any misspelt name.
if _typing.TYPE_CHECKING:
    from . import cvxpy as cvxpy
    from . import jax as jax
    from . import torch as torch
else:

    def __getattr__(name: str) -> object:
        """Imports a framework's interface on first use, since that loads the framework too."""
        if name in ("cvxpy", "jax", "torch"):
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
