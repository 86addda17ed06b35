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

# The origin serves as a start if it is this far inside. From nearer the boundary, cuts would jam.
ORIGIN_MARGIN = 1e-6


@dataclass(frozen=True, kw_only=True)
class Cut(Method):
    """Cutting planes and weighted analytic centres.

    With the defaults it finds its own interior point, copes with unbounded regions, and stops on a
    proof. Given `weight` or `epsilon`, it runs as published.

    Args:
        line_search: "constant", "backtracking", "exact-matrix", "exact-eigen", "bisection" or
            "damped".
        derivatives: "inverse", "symmetric" or "solve".
        hessian_repair: "none", "replace" or "shift".
        weight: The fixed weight of the cut.
        epsilon: The fixed distance between a point and its cut.
        stol: Stop when a cut lowers the objective by less than this.
        wtol: The Newton decrement at which a centre is reached.
        start: A point, ([B,] n); y for a standard-form problem. It need not be interior.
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
