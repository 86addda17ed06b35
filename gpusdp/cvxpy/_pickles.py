"""Upgrades the private state in pickles that the first two releases wrote.

Those pickles name `Compiled`, `Formula`, `Product`, `Cone`, `_Split`, `_AsLMI` and `_AsStandard` by
module, so these classes must stay where they are. New pickles name only public classes.
"""

import copy
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.constraints import SvecPSD
from cvxpy.utilities.canonical import Canonical

from gpusdp._problem.cone_types import stored_cone

from ._cones import Cone, dual_weights
from ._translation import Translation


def forget_stale_metrics(model: Any) -> None:
    """Drops the summaries that CVXPY 1.9 cached in a pickled model's expressions.

    They lack an entry that later versions read, so the model would not compile again.
    """
    waiting, seen = [model], set()
    while waiting:
        if isinstance(node := waiting.pop(), list | tuple):
            waiting += node
        elif isinstance(node, Canonical) and id(node) not in seen:
            seen.add(id(node))
            waiting += vars(node).values()  # not only `args`: a variable's bounds are expressions
            cache = vars(node).get("_aggregate_metrics__cache__", {})
            if any("all_support_diffengine" not in metrics for metrics in cache.values()):
                cache.clear()


def without_triangle_scaling(program: Any) -> tuple[Any, Any]:
    """Returns the program with unscaled rows, and the factors that its rows were scaled by.

    The first release had CVXPY scale off-diagonal entries by sqrt(2). A pickled model keeps that
    compiled program in its cache, and CVXPY hands it to the solver again.
    """
    # Each constraint is M @ vec(X). M averages X[i, j] and X[j, i], so unscaled it holds 1 and 1/2.
    matrices = (constraint.args[0].args[0].value for constraint in program.constr_map[SvecPSD])
    if not any(np.isclose(matrix.data, 0.5**0.5).any() for matrix in matrices):
        return program, 1.0
    factors = dual_weights(program.cone_dims) ** -0.5
    program, A = copy.copy(program), sp.coo_array(program.A)
    program.A = sp.csc_array((A.data / factors[A.row % len(factors)], A.coords), A.shape)
    return program, factors


def upgraded_batch(state: dict[str, Any]) -> dict[str, Any]:
    """Returns the state of a release's `BatchResult`, as `BatchResult.__getstate__` gives it."""
    compiled, factors = state["_compiled"], 1.0
    if isinstance(compiled, tuple):  # the first release kept what `get_problem_data` returns
        data, chain, inverse_data = compiled
        program, factors = without_triangle_scaling(data[settings.PARAM_PROB])
        compiled = SimpleNamespace(
            problem=state["_problem"], program=program, chain=chain, inverse_data=inverse_data
        )
    # The releases kept no ray, so an unbounded member has a NaN start and is solved cold.
    start = state["_x"], state["_z"] / factors, np.isfinite(state["objective"])
    return state | {"_compiled": vars(compiled), "_start": start}


def upgraded_translation(stored: Any) -> Translation:
    """Returns a working copy of the translation in a `Layer` of the second release.

    That layer holds no conic program to translate again. Its translation adds no parameters to the
    table and never depends on the size of a bound.
    """
    upgraded = copy.copy(stored)
    upgraded.cones = [
        Cone(c.rows, c.shape, stored_cone(len(c.shape) == 1, c.name, c.length))
        for c in stored.cones
    ]
    upgraded._extended = upgraded._own_table = lambda table: table
    if hasattr(stored, "split"):  # the standard form
        upgraded.split = stored.split._replace(own=upgraded.cones[: len(stored.split.own)])
        upgraded.moving_rows = ()
    return upgraded
