"""Keeps pickles loading when the package's private modules move.

A pickle names each class and function by its module. New pickles name the public ones as
`gpusdp.X`, which never moves. Pickles of the releases also name private modules that are gone, so
this module registers stand-ins under those names.
"""

import sys
from types import ModuleType
from typing import Any, get_args

from ._backend.failure import BackendUnavailable
from ._certify.check import check
from ._diagnostics.compare import Comparison, compare
from ._formats import read, write
from ._gradient.api import Gradient, gradient
from ._methods.primal_dual.homogeneous import Homogeneous
from ._methods.primal_dual.path_following import PathFollowing
from ._methods.sdp_cut.method import Cut
from ._problem.cone_types import Diagonal, Marker
from ._problem.form import Block, Form
from ._problem.problems import LMIProblem, StandardProblem
from ._problem.recipe import Recipe
from ._problem.result import Center, Result
from ._run.api import analytic_center, solve, solve_stream


class _FirstBlock:
    """Makes today's `Block` from the four fields that the first release stored."""

    def __new__(cls, *fields: Any) -> Any:
        return Block.from_stored(*fields)


class _FirstForm:
    """Makes today's `Form`. The first release held a standard-form problem's F' and -g."""

    def __new__(cls, *fields: Any) -> Any:
        form = Form(*fields[: Form._fields.index("like") + 1])
        if form.standard and form.E is not None:
            return form._replace(E=form.E.mT, f=-fields[3])
        return form


_ENTRY_POINTS = analytic_center, solve, solve_stream
# What each release's pickles may name in a module that no longer has it.
_MOVED: dict[str, tuple[Any, ...]] = {
    # The first release
    "_backends.cuda_probe": (BackendUnavailable,),
    "_compare": (Comparison, compare),
    "_form": (Diagonal,),
    "_methods.cut": (Cut,),
    "_methods.homogeneous": (Homogeneous,),
    "_methods.path_following": (PathFollowing,),
    "_problem": (LMIProblem, StandardProblem),
    "_recipe": (Recipe,),
    "_result": (Result,),
    "_solve.api": (Center, *_ENTRY_POINTS),
    # The second release
    "_engine.launchers.cuda_probe": (BackendUnavailable,),
}


def _module(name: str) -> ModuleType:
    """Returns this module, and makes an empty one for it and its parents if they do not exist."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
        sys.modules[name] = ModuleType(name)
    return sys.modules[name]


def install() -> None:
    for name, members in _MOVED.items():
        vars(_module(f"gpusdp.{name}")).update({member.__name__: member for member in members})
    vars(_module("gpusdp._form")).update(Block=_FirstBlock, Form=_FirstForm)
    markers, methods = get_args(Marker), (Cut, Homogeneous, PathFollowing)
    functions = *_ENTRY_POINTS, check, compare, gradient, read, write
    for public in (*markers, *methods, *functions, LMIProblem, Result, StandardProblem):
        public.__module__ = "gpusdp"
    Recipe.__module__ = "gpusdp.generators"
    for unnamed in (Center, Comparison, Gradient):  # they have no public name
        unnamed.__module__ = __name__
