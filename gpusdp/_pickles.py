"""Keeps pickles loading when the package's private modules move.

A pickle names each class by its module. New ones name the public classes as `gpusdp.X`, which
never moves. Those of the first release name modules that are gone, and stand-ins answer for them.
"""

import sys
from types import ModuleType
from typing import Any

from ._backend.cupy.probe import BackendUnavailable
from ._diagnostics.compare import Comparison
from ._gradient.api import Gradient
from ._methods.primal_dual.homogeneous import Homogeneous
from ._methods.primal_dual.path_following import PathFollowing
from ._methods.sdp_cut.method import Cut
from ._problem.cone_types import Diagonal, Exponential, SecondOrder
from ._problem.form import Block, Form
from ._problem.problems import LMIProblem, StandardProblem
from ._problem.recipe import Recipe
from ._problem.result import Center, Result


class _FirstBlock:
    """Gives today's `Block`."""

    def __new__(cls, *fields: Any) -> Any:
        return Block.from_stored(*fields)


class _FirstForm:
    """Gives today's `Form`. The first release held a standard-form problem's F' and -g."""

    def __new__(cls, *fields: Any) -> Any:
        form = Form(*fields[: Form._fields.index("like") + 1])
        if form.standard and form.E is not None:
            return form._replace(E=form.E.mT, f=-fields[3])
        return form


_FIRST_RELEASE: dict[str, dict[str, Any]] = {
    "_backends": {},
    "_backends.cuda_probe": {"BackendUnavailable": BackendUnavailable},
    "_compare": {"Comparison": Comparison},
    "_form": {"Block": _FirstBlock, "Diagonal": Diagonal, "Form": _FirstForm},
    "_methods.cut": {"Cut": Cut},
    "_methods.homogeneous": {"Homogeneous": Homogeneous},
    "_methods.path_following": {"PathFollowing": PathFollowing},
    "_problem": {"LMIProblem": LMIProblem, "StandardProblem": StandardProblem},
    "_recipe": {"Recipe": Recipe},
    "_result": {"Result": Result},
    "_solve": {},
    "_solve.api": {"Center": Center},
}


def install() -> None:
    for name, members in _FIRST_RELEASE.items():
        name = f"gpusdp.{name}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(members)
    markers, methods = (Diagonal, Exponential, SecondOrder), (Cut, Homogeneous, PathFollowing)
    for public in (*markers, *methods, LMIProblem, Result, StandardProblem):
        public.__module__ = "gpusdp"
    Recipe.__module__ = "gpusdp.generators"
    for unnamed in (Center, Comparison, Gradient):  # these have no public name
        unnamed.__module__ = __name__
