"""`Cut`: the caller's settings, and the stages that they select."""

from dataclasses import dataclass, field
from typing import Literal

from gpusdp._cones.semidefinite import DERIVATIVES
from gpusdp._methods.base import Method, Stage, Traits
from gpusdp._problem.problems import ArrayInput
from gpusdp._problem.settings import (
    check_choice,
    check_positive,
    make_scalars_plain,
    optional_float,
)

from . import published
from .adaptive import Adaptive
from .centring import Variant
from .hessian import REPAIRS
from .line_search import LINE_SEARCHES
from .phase_one import PhaseOne
from .reentry import Reentry

LineSearchName = Literal[
    "constant", "backtracking", "exact-matrix", "exact-eigen", "bisection", "damped"
]

# The origin is the start if it is this far inside the region. Any nearer, and the cuts would jam
# the iterate against the boundary.
ORIGIN_MARGIN = 1e-6


@dataclass(frozen=True, kw_only=True)
class Cut(Method):
    """SDP-CUT, a method of cutting planes and weighted analytic centres.

    At each point, the method adds a cut that bounds the objective. It then moves to the weighted
    analytic centre of the remaining region, by Newton's method. By default it finds its own
    interior point, handles unbounded regions, and stops when a dual point proves optimality. If
    you give `weight` or `epsilon`, it runs as published, and the status is usually "inaccurate" or
    "stalled". It does not support exponential cones.

    Parameters
    ----------
    line_search : str, default "exact-eigen"
        The line search of each Newton step: "exact-eigen", "exact-matrix", "bisection", "damped",
        "backtracking" or "constant".
    derivatives : {"symmetric", "inverse", "solve"}, default "symmetric"
        How the barrier's gradient and Hessian are computed. The last two make every constraint
        matrix dense.
    hessian_repair : {"shift", "replace", "none"}, default "shift"
        How the Hessian is modified if its Cholesky factorisation fails.
    weight : float, optional
        A fixed weight for the cut in the barrier. By default the weight adapts.
    epsilon : float, optional
        A fixed slack for each new cut, which is ``c.x <= c.x_k + epsilon``. By default it adapts.
    stol : float, optional
        The run stops when a cut lowers the objective by less than this. The test is off by default,
        and uses 1e-12 in the published algorithm.
    wtol : float, optional
        A point counts as a centre when its Newton decrement is below this. The default is 0.7, or
        1e-6 in the published algorithm.
    start : array_like of shape ([B,] n), optional
        The starting x, or y for a `StandardProblem`. It need not be an interior point.

    Raises
    ------
    ValueError
        If a choice is unknown, or a number is not positive and finite.

    See Also
    --------
    Homogeneous, PathFollowing : The other methods.
    analytic_center : Finds one weighted analytic centre.

    Examples
    --------
    >>> problem = gpusdp.generators.random_lmi(2, (3, 3), seed=4)
    >>> gpusdp.solve(problem, gpusdp.Cut(line_search="bisection", start=[0, 0])).status
    'optimal'
    """

    line_search: LineSearchName = "exact-eigen"
    derivatives: Literal["symmetric", "inverse", "solve"] = "symmetric"
    hessian_repair: Literal["none", "replace", "shift"] = "shift"
    weight: float | None = None
    epsilon: float | None = None
    stol: float | None = None
    wtol: float | None = None
    # The stages receive this point in a `Start`, so it is no part of the method's identity.
    start: ArrayInput | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        make_scalars_plain(self)
        check_choice("line_search", self.line_search, LINE_SEARCHES)
        check_choice("derivatives", self.derivatives, DERIVATIVES)
        check_choice("hessian_repair", self.hessian_repair, REPAIRS)
        for name in ("weight", "epsilon", "stol", "wtol"):
            check_positive(name, getattr(self, name))

    @property
    def _is_published(self) -> bool:
        return self.weight is not None or self.epsilon is not None

    @property
    def _traits(self) -> Traits:
        return Traits(
            needs_blocks_as_posed=self != Cut(),
            expands_constraints=self.derivatives != "symmetric",
            stalls_by_design=self._is_published or self.stol is not None,
        )

    def _stages(self) -> tuple[Stage, ...]:
        variant = Variant(self.line_search, self.derivatives, self.hessian_repair)
        weight, epsilon, stol, wtol = map(
            optional_float, (self.weight, self.epsilon, self.stol, self.wtol)
        )
        if not self._is_published:
            return PhaseOne(variant, ORIGIN_MARGIN), Adaptive(variant, stol, wtol)
        stol, wtol = stol or published.STOL, wtol or published.WTOL
        return PhaseOne(variant, 0.0), published.Published(variant, stol, wtol, weight, epsilon)

    def _warm_stages(self) -> tuple[Stage, ...]:
        return Reentry(), *self._stages()
