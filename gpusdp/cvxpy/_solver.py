"""The class that CVXPY takes as a custom solver."""

import time
from typing import Any, ClassVar, Unpack

import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.constraints import SOC, ExpCone, SvecPSD
from cvxpy.error import ParameterError, SolverError
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.reductions.solvers.solver import expand_cones
from cvxpy.utilities.psd_utils import TriangleKind

from gpusdp._options.keywords import SolveOptions
from gpusdp._problem.result import Result
from gpusdp._problem.status import ADVICE

from ._loop import solve_program
from ._pickles import forget_stale_metrics, without_triangle_scaling
from ._rounding import remember_equalities
from ._translation import ConicSolution

_STATUSES = {
    "optimal": settings.OPTIMAL,
    "infeasible": settings.INFEASIBLE,
    "optimal_reduced": settings.OPTIMAL,
    "infeasible_reduced": settings.INFEASIBLE,
    "unbounded": settings.UNBOUNDED,
    "inaccurate": settings.OPTIMAL_INACCURATE,
    "iteration_limit": settings.USER_LIMIT,
    "time_limit": settings.USER_LIMIT,
}
_TABLE = "gpusdp_parameters"  # the key of the parameters' values in CVXPY's problem data
# The key of the program to solve. CVXPY reuses the one under its own key for later values.
_PROGRAM = "gpusdp_program"


def _table_of(program: Any) -> np.ndarray | None:
    """Returns the parameters' current values as a table of `Values`, or None if one has none."""
    table = np.ones((program.total_param_size + 1, 1))
    for parameter in program.parameters:
        if (value := parameter.value) is None:
            return None
        first = program.param_id_to_col[parameter.id]
        table[first : first + parameter.size, 0] = np.ravel(value, order="F")
    return table


def _with_tensors(program: Any) -> Any:
    """Returns the program, evaluated into constant tensors if it has none.

    It has none if the caller has chosen `canon_backend="DIFFENGINE"`.
    """
    if isinstance(program, ParamConeProg):
        return program
    c, offset, G, h = program.apply_parameters()
    cost = sp.csc_array(np.append(c, offset)[:, None])
    data = sp.hstack([G, sp.coo_array(h[:, None])]).reshape((-1, 1), order="F").tocsc()
    layout = program.variables, program.var_id_to_col, program.constraints
    return ParamConeProg(cost, program.x, data, *layout, [], {}, formatted=True)


def _explanation(result: Result) -> str:
    return (
        f"GPUSDP ended with status {result.status!r} after {result.iterations} iterations, at a "
        f"largest error of {np.abs(result.errors).max():.1e}: {ADVICE[result.status]}. "
        "A method goes to GPUSDP(method=...), and verbose=True shows the iterations."
    )


def split_duals(z: np.ndarray, inverse_data: Any) -> dict[int, Any]:
    constraints = inverse_data[ConicSolver.EQ_CONSTR] + inverse_data[ConicSolver.NEQ_CONSTR]
    return utilities.get_dual_values(z, utilities.extract_dual_value, constraints)


class GPUSDP(ConicSolver):
    """The CVXPY solver, for `problem.solve(solver=GPUSDP())`.

    Models may be real or complex, with equality, linear, second-order, exponential and semidefinite
    constraints. After a solve, `problem.solver_stats.extra_stats` is gpusdp's `Result` for the
    translated problem. CVXPY calls this class's methods; you do not need to.

    `problem.solve` raises CVXPY's `SolverError` for a power cone or an integer variable, and for a
    status that CVXPY has no name for.

    Parameters
    ----------
    **options
        The options of `gpusdp.solve`, except `start`. They may also go to `problem.solve`, where
        they take precedence. Only `method` must be given here, because CVXPY has its own argument
        of that name.

    See Also
    --------
    solve_batch : Solves one model for many parameter values, far faster than a loop.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from gpusdp.cvxpy import GPUSDP
    >>> X = cp.Variable((2, 2), PSD=True)
    >>> cost = cp.trace(np.array([[2, 1], [1, 2]]) @ X)
    >>> problem = cp.Problem(cp.Minimize(cost), [cp.trace(X) == 1])
    >>> round(float(problem.solve(solver=GPUSDP(tol=1e-7))), 4)
    1.0
    >>> X.value.round(3).tolist()
    [[0.5, -0.5], [-0.5, 0.5]]
    """

    SUPPORTED_CONSTRAINTS: ClassVar = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD, ExpCone]
    EXP_CONE_ORDER: ClassVar = [0, 1, 2]
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = False  # scaling would round the data, and facial reduction needs it exact
    REQUIRES_PARAM_TENSORS = True  # the translation reads how the data depends on the parameters
    _is_from_old_pickle = True  # `__init__` overrides this, and the releases' pickles do not

    def __init__(self, **options: Unpack[SolveOptions]) -> None:
        super().__init__()
        self._options: dict[str, Any] = {**options}
        self._is_from_old_pickle = False

    # CVXPY keeps a compiled model for as long as the solver compares equal.
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GPUSDP) or other._options.keys() != self._options.keys():
            return False
        pairs = ((value, other._options[name]) for name, value in self._options.items())
        return all(a is b or (type(a) is type(b) in (int, float, str) and a == b) for a, b in pairs)

    def __hash__(self) -> int:
        return hash(GPUSDP)

    def can_solve(self, problem_form: Any) -> bool:
        """Accepts a model, or raises a `SolverError` that names the unsupported cone."""
        if super().can_solve(problem_form):
            model = problem_form._problem  # a solver sees the model only here
            forget_stale_metrics(model)
            remember_equalities(model)
            return True
        supported = frozenset(self.SUPPORTED_CONSTRAINTS)
        cones = problem_form.cones()
        names = (c.__name__ for c in cones if expand_cones({c}, supported)[0] - supported)
        raise SolverError(
            f"GPUSDP cannot solve a problem with the cone {' or '.join(sorted(names))}. "
            "It has linear, second-order, semidefinite and exponential cones. Powers, norms and "
            "geometric means need no power cone if they are given approx=True."
        )

    def name(self) -> str:
        """Returns the name under which CVXPY reports this solver."""
        return "GPUSDP"

    def import_solver(self) -> None:
        """Does nothing, because gpusdp is already imported."""

    def cite(self, data: Any) -> str:
        """Returns a BibTeX entry for gpusdp."""
        return "@misc{gpusdp, title = {gpusdp: a solver for batches of semidefinite programs}}"

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Returns the conic program, unevaluated, together with its parameters' current values."""
        program, data, inverse_data = self._prepare_data_and_inv_data(problem)
        program = _with_tensors(program)
        return data | {_PROGRAM: program, _TABLE: _table_of(program)}, inverse_data

    def solve_via_data(
        self,
        data: Any,
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: Any = None,
    ) -> tuple[ConicSolution, float]:
        """Solves the data from `apply`, and returns the solution and the seconds it took."""
        started, program = time.perf_counter(), data.get(_PROGRAM, data[settings.PARAM_PROB])
        table = _table_of(program) if data[_TABLE] is None else data[_TABLE]
        if table is None:
            names = ", ".join(p.name() for p in program.parameters if p.value is None)
            raise ParameterError(f"these parameters have no value: {names}")
        options = {"verbose": bool(verbose), **self._options, **solver_opts, "matrices": True}
        options.pop("use_quad_obj", None)  # an option of CVXPY's own
        cache = {} if solver_cache is None else solver_cache
        has_own_start = getattr(options.get("method"), "start", None) is not None
        earlier = cache.get(self.name()) if warm_start and not has_own_start else None
        factors = 1.0
        if self._is_from_old_pickle:
            program, factors = without_triangle_scaling(program)
        found = solve_program(program, table, options, earlier)
        found.z *= factors
        cache[self.name()] = found.result
        return found, time.perf_counter() - started

    def invert(self, solution: tuple[ConicSolution, float], inverse_data: Any) -> Solution:
        """Converts the answer of `solve_via_data` to CVXPY's status, values and duals."""
        found, seconds = solution
        if found.result.status not in _STATUSES:
            raise SolverError(_explanation(found.result))
        status = _STATUSES[found.result.status]
        statistics = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(found.result.iterations),
            settings.EXTRA_STATS: found.result,
        }
        duals = split_duals(found.z, inverse_data)  # NaN if the model is unbounded
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, statistics, duals)
        return Solution(
            status, float(found.objective), {inverse_data[self.VAR_ID]: found.x}, duals, statistics
        )


# `cvxpy.perspective` compiles its function for the solver in use, which it looks up by name.
SOLVER_MAP_CONIC.setdefault(GPUSDP().name(), GPUSDP())
