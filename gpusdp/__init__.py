"""gpusdp solves semidefinite programs, one or millions at a time, and proves each answer."""

import importlib as _importlib
from typing import Any as _Any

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


def __getattr__(name: str) -> _Any:
    """The shells load their libraries, so each is imported only when it is first named."""
    if name in ("cvxpy", "jax", "torch"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
