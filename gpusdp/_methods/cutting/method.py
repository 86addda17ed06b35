"""SDP-CUT (Machacek and Jibrin 2012; Cooper 2012): cut off the worse points, then re-centre.

One iteration is one step of WAC-NEWTON. Each problem of a batch makes its next cut whenever it has
reached its own centre, so none waits for another.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..._cones.stacks import Blocks, each
from ..._engine.trees import Array
from ..._model.model import Model
from ..._model.scales import congruent, relative_trace
from ..._problem.status import Outcome
from ..base import Method, Point, Residuals, check_choice, check_positive
from ..measures import dual_ray_error
from .centring import CutNewton, Linear
from .hessian import DERIVATIVES, REPAIRS, Barrier
from .line_search import LINE_SEARCHES, exact_eigen

# When the weight and epsilon adapt. A weight is per row of the blocks, and a cut divides the gap by
# about as much.
FIRST_WEIGHT, LEAST_WEIGHT, MOST_WEIGHT = 10.0, 0.5, 100.0
FIRST_GAP = 1e6  # times the data's size: a loose first cut costs a few steps, a tight one hundreds
EPSILON_SHARE = 0.05  # of the last cut's slack
CENTRED = 0.7  # the decrement before a last step to the centre
EASY_STEPS, HARD_STEPS = 2, 7
JAM_STEPS, JAM_DECREMENT, RETREAT = 8, 3.0, 5.0
BOUNDARY_FRACTION = 0.95
# As published:
PUBLISHED_WTOL, PUBLISHED_STOL, STEPS_PER_CUT = 1e-6, 1e-12, 100
ROUNDING_DECREMENT = 1e-3  # below it, a decrement that does not halve is rounding
# The bound starts this far out, and grows when a centre has less than this share of it left.
BOUND_FACTOR, BOUND_GROWTH, BOUND_SHARE = 1e5, 100.0, 0.35
NO_INTERIOR = 1e-10  # relative to the blocks' sizes
UNKNOWN = 1e100


class Cutting(NamedTuple):
    """The cut in force, and how the search for its centre is going."""

    count: Array
    weight: Array
    slack: Array
    anchor: Array  # the objective at the point where it was made
    steps: Array
    decrement: Array
    centred: Array


class CutState(NamedTuple):
    point: Point  # Z is the latest dual point that was positive definite
    factor: Blocks
    relaxation: Array  # t: positive while no interior point is known
    bound: Array
    cut: Cutting
    left_region: Array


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

    line_search: str = "exact-eigen"
    derivatives: str = "symmetric"
    hessian_repair: str = "shift"
    weight: float | None = None
    epsilon: float | None = None
    stol: float | None = None
    wtol: float | None = None
    start: Any = field(default=None, compare=False, repr=False)  # it travels with the data

    def __post_init__(self) -> None:
        check_choice("line_search", self.line_search, LINE_SEARCHES)
        check_choice("derivatives", self.derivatives, DERIVATIVES)
        check_choice("hessian_repair", self.hessian_repair, REPAIRS)
        for name in ("weight", "epsilon", "stol", "wtol"):
            check_positive(name, getattr(self, name))

    @property
    def _is_published(self) -> bool:
        return self.weight is not None or self.epsilon is not None

    @property
    def _returns_last(self) -> bool:  # type: ignore[override]
        return self._is_published or self.stol is not None

    def _start(self, model: Model) -> CutState:
        backend, xp, data, units = model.backend, model.xp, model.data, model.units
        zero, one, x = backend.constant(0), backend.constant(1), model.c * 0
        if data.start is not None:
            x = model.reduce(data.start if data.origin is None else data.start - data.origin)
        slack, sizes = model.A0 + model.apply(x), model.identity() * units.slack
        margin = 0.0 if self._is_published or data.start is not None else 1e-6
        inside = model.is_factored(each(backend.cholesky, slack - sizes * margin))
        violation = model.negativity(congruent(slack, units.inverse_root))
        relaxation = xp.where(inside, 0.0, 2 * violation + 0.1)
        slack = slack + sizes * relaxation
        bound = BOUND_FACTOR * (model.order + slack_trace(model, slack))
        point = Point(x, slack, slack * 0, one, zero)
        cut = self._first_cut(model, point, relaxation)
        return CutState(point, each(backend.cholesky, slack), relaxation, bound, cut, zero)

    def _first_cut(self, model: Model, point: Point, relaxation: Array) -> Cutting:
        """A record as if a centre had just been reached, with a gap to match the point's size."""
        constant, weight = model.backend.constant, FIRST_WEIGHT * model.order
        size = (1 + slack_trace(model, point.S) / model.order) * model.units.mu * FIRST_GAP
        mu = model.xp.where(relaxation > 0, relaxation / model.order, size)
        unknown, zero = constant(UNKNOWN), constant(0)
        return Cutting(zero, constant(weight), weight * mu, unknown, zero, unknown, constant(1))

    def _step(self, model: Model, state: CutState, residuals: Residuals) -> CutState:
        backend, xp, point, searching = model.backend, model.xp, state.point, state.relaxation > 0
        trace, at_centre = slack_trace(model, point.S), state.cut.centred > 0
        cut = backend.select(at_centre, self._next_cut(model, state, residuals), state.cut)
        cut, bound = self._make_room(model, cut, state.bound, trace, at_centre, searching)

        newton = CutNewton(
            Barrier(model, point.S, state.factor),
            self._linear_terms(model, cut, bound - trace, searching),
            searching,
            self.derivatives,
            self.hessian_repair,
        )
        dual = self._dual(model, newton, point.Z, searching)
        length = LINE_SEARCHES[self.line_search](newton.line)
        if self.line_search != "exact-eigen":  # the papers' searches are not for finding a start
            length = backend.when(searching, lambda: exact_eigen(replace(newton.line)), length)
        if not self._is_published:
            length = xp.minimum(length, BOUNDARY_FRACTION * newton.line.boundary())
        # Once t can pass 0, go no further than it takes to be well inside.
        dx, dt = newton.direction[:, :-1], newton.direction[:, -1:]
        length = xp.where(length * dt < -2 * state.relaxation, -2 * state.relaxation / dt, length)

        relaxation = state.relaxation + length * dt
        slack = (
            point.S + newton.line.change * length - newton.relaxation * xp.minimum(relaxation, 0.0)
        )
        moved = point._replace(x=point.x + dx * length, S=slack, Z=dual)
        cut = self._after_step(model, cut, newton, length, searching)
        relaxation = xp.maximum(relaxation, 0.0)
        found = searching & (relaxation == 0)
        cut = backend.select(found, self._first_cut(model, moved, relaxation), cut)
        bound = xp.where(found, xp.maximum(bound, 3 * slack_trace(model, slack)), bound)
        new = CutState(
            moved, each(backend.cholesky, slack), relaxation, bound, cut, state.left_region
        )
        inside = model.is_factored(new.factor) & (cut.slack > 0)
        last_good = state._replace(point=point._replace(Z=dual), left_region=backend.constant(1))
        return backend.select(inside, new, last_good)

    def _next_cut(self, model: Model, state: CutState, residuals: Residuals) -> Cutting:
        """c.x_k - c.x + epsilon >= 0. A smaller epsilon and a larger weight both close the gap."""
        xp, constant = model.xp, model.backend.constant
        last, searching = state.cut, state.relaxation > 0
        # Ask more of the next cut if this one's centre came easily, and less if it did not.
        easy, hard = (last.steps > 0) & (last.steps <= EASY_STEPS), last.steps >= HARD_STEPS
        weight = xp.where(easy, last.weight * 1.5, xp.where(hard, last.weight * 0.5, last.weight))
        weight = xp.minimum(
            xp.maximum(weight, LEAST_WEIGHT * model.order), MOST_WEIGHT * model.order
        )
        epsilon = EPSILON_SHARE * last.slack
        if self.weight is not None:
            weight = xp.where(searching, weight, float(self.weight))
        if self.epsilon is not None:
            epsilon = xp.where(searching, epsilon, float(self.epsilon))
        zero = constant(0)
        return Cutting(
            last.count + 1, weight, epsilon, residuals.cost, zero, constant(UNKNOWN), zero
        )

    def _make_room(
        self,
        model: Model,
        cut: Cutting,
        bound: Array,
        trace: Array,
        at_centre: Array,
        searching: Array,
    ) -> tuple[Cutting, Array]:
        """Moves the bound out if it holds the centre back, and the cut back if it pushes too hard.

        A cut that is tight beside the true gap drives the point against a curved boundary, along
        which Newton's method can only crawl.
        """
        xp = model.xp
        jammed = (cut.steps >= JAM_STEPS) & (cut.decrement > JAM_DECREMENT)
        if self._is_published:
            jammed = jammed & searching
        pressed = (at_centre | jammed) & (bound - trace < BOUND_SHARE * bound)
        yields = pressed & searching if self._is_published else pressed
        retreat = xp.where(jammed | yields, RETREAT, model.backend.constant(1))
        weight = xp.where(
            jammed, xp.maximum(cut.weight * 0.5, LEAST_WEIGHT * model.order), cut.weight
        )
        cut = cut._replace(
            slack=cut.slack * retreat, weight=weight, steps=xp.where(jammed, 0.0, cut.steps)
        )
        return cut, xp.where(pressed, bound * BOUND_GROWTH, bound)

    def _linear_terms(
        self, model: Model, cut: Cutting, room: Array, searching: Array
    ) -> tuple[Linear, Linear]:
        backend, xp, flag = model.backend, model.xp, model.backend.indicator(searching)
        objective = backend.join([model.c * (1 - flag), flag])
        inverse_sizes = model.identity() * model.units.reciprocal
        normal = backend.join([model.adjoint(inverse_sizes), backend.constant(model.order)])
        bounded = flag if self._is_published else backend.constant(1)
        bound = Linear(bounded * model.order, xp.where(bounded > 0, room, 1.0), normal * bounded)
        return Linear(cut.weight, cut.slack, objective), bound

    def _dual(self, model: Model, newton: CutNewton, last: Blocks, searching: Array) -> Blocks:
        backend = model.backend
        dual = backend.when(newton.has_dual(), newton.dual, last)

        def best_certificate() -> Blocks:
            limit = newton.limit_dual()
            errors = [
                dual_ray_error(model, z, model.adjoint(z), -model.dot(model.A0, z))
                for z in (limit, dual)
            ]
            return backend.select(errors[0] < errors[1], limit, dual)

        return backend.when(searching, best_certificate, dual)

    def _after_step(
        self, model: Model, cut: Cutting, newton: CutNewton, length: Array, searching: Array
    ) -> Cutting:
        xp, decrement, steps = model.xp, newton.decrement, cut.steps + 1
        wtol = self.wtol or (PUBLISHED_WTOL if self._is_published else CENTRED)
        centred = decrement < xp.where(searching, CENTRED, model.backend.constant(wtol))
        centred = centred | ((decrement < ROUNDING_DECREMENT) & (decrement > 0.5 * cut.decrement))
        if self._is_published:
            centred = centred | (steps >= STEPS_PER_CUT)
        slack = cut.slack * (1 + length * newton.line.linear[0][1])
        return cut._replace(
            slack=slack, steps=steps, decrement=decrement, centred=model.backend.indicator(centred)
        )

    def _doubt(self, model: Model, state: CutState, residuals: Residuals) -> Array:
        """Only an interior point can be optimal here, and that one is beyond doubt."""
        return model.backend.indicator(state.relaxation > 0)

    def _own_outcome(self, model: Model, state: CutState, residuals: Residuals) -> Array:
        xp, cut, searching = model.xp, state.cut, state.relaxation > 0
        stopped = state.left_region > 0
        stol = self.stol or (PUBLISHED_STOL if self._is_published else None)
        if stol is not None:
            stopped = stopped | (
                ~searching & (cut.centred > 0) & (cut.anchor - residuals.cost < stol)
            )
        # Z >= 0 with D.Z = 1, A*(Z) = 0 and A0.Z = 0 shows that no S is positive definite.
        defect = model.norm((model.c - residuals.dual) * model.units.variable)
        flat = searching & (
            model.largest([state.relaxation, defect, -residuals.gain]) < NO_INTERIOR
        )
        outcome = model.backend.indicator(stopped) * float(Outcome.STALLED)
        return xp.where(flat, float(Outcome.NO_INTERIOR), outcome)

    def _iteration_limit(self, order: int) -> int:
        # Along a curved boundary the steps shrink with the root of the order.
        slow = self._is_published or not self.line_search.startswith("exact")
        return 10_000 if slow else 300 + math.ceil(120 * math.sqrt(order))

    def _patience(self, order: int) -> int:
        return self._iteration_limit(order) // 3

    def _record(self, state: CutState) -> dict[str, Array]:
        cut = state.cut
        return {
            "cuts": cut.count,
            "cut_slack": cut.slack,
            "weight": cut.weight,
            "centred": cut.centred,
            "relaxation": state.relaxation,
        }

    def _is_dense_only(self) -> bool:
        return self.derivatives != "symmetric"


def slack_trace(model: Model, slack: Blocks) -> Array:
    """trace(D^-1 S), which the bound caps."""
    return relative_trace(model, slack, model.units.reciprocal)
