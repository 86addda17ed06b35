"""Finds the interior point that the papers assume, or a proof that there is none.

With D the natural slack, it minimises t subject to A0 + A(x) + t D >= 0 by the adaptive rules, and
hands over as soon as t <= 0. If the least t is positive, the dual points tend to a Farkas
certificate.
"""

from dataclasses import dataclass, replace

from gpusdp._backend.trees import Array
from gpusdp._cones.product import Curvature
from gpusdp._cones.stacks import Stacks
from gpusdp._methods import measures
from gpusdp._methods.base import Assessment, Goal, Point, Proposal, Stage, Stop
from gpusdp._methods.start import retreat
from gpusdp._model.constraints import Constraints
from gpusdp._model.model import Model
from gpusdp._problem.answer import Start
from gpusdp._problem.status import Status

from . import adaptive
from .centring import NewtonStep, Variant, position_at
from .cuts import PATIENCE_DIVISOR, CutState, cut_record, dual_point, exact_step_limit, stepped

# The first t is FIRST_FACTOR * violation + FIRST_MARGIN, which is well inside the relaxed region.
FIRST_FACTOR, FIRST_MARGIN = 2.0, 0.1
NO_INTERIOR = 1e-10  # the tolerance, in natural units, of a proof that there is no interior
LIMIT_REFINEMENTS = 2


class _Relaxed(Constraints):
    """The map (x, t) -> A(x) + t D."""

    def __init__(self, model: Model) -> None:
        self.model, self.backend = model, model.backend
        self.sizes = model.natural_slack()

    def apply(self, x: Array) -> Stacks:
        return self.model.apply(x[:, :-1]) + self.sizes * x[:, -1:]

    def adjoint(self, element: Stacks) -> Array:
        model = self.model
        return model.backend.join([model.adjoint(element), model.dot(self.sizes, element)])

    def schur(self, curvature: Curvature) -> Array:
        join, border = self.model.backend.join, self.adjoint(curvature.response(self.sizes))
        upper = join([self.model.constraints.schur(curvature), border[:, :-1, None]], axis=2)
        return join([upper, border[:, None, :]], axis=1)


def _relaxed(model: Model) -> Model:
    join, constant = model.backend.join, model.backend.constant
    cost = join([constant(0, model.c.shape[1]), constant(1)])
    return replace(
        model, c=cost, constraints=_Relaxed(model), pinned=join([model.pinned, constant(0)])
    )


def _relaxation(state: CutState) -> Array:
    return state.position.x[:, -1:]


@dataclass(frozen=True)
class PhaseOne(Stage):
    variant: Variant
    margin: float  # how far inside the origin must be to serve as the start, in natural units

    keeps_last = True
    usually_iterates = False

    def start(self, model: Model, start: Start) -> CutState:
        backend, cones = model.backend, model.cones
        origin, least = backend.constant(0, model.c.shape[1]), FIRST_MARGIN
        x, margin = (origin, self.margin) if start.x is None else (start.x, 0.0)
        if start.is_warm:  # a warm start that is not useful is ignored
            share, _, is_useful = retreat(model, start)
            usual = origin, backend.constant(self.margin), backend.constant(least)
            x, margin, least = backend.select(is_useful, (x, backend.constant(0), share), usual)
        slack = model.A0 + model.apply(x)
        inside = cones.is_interior(slack - model.natural_slack() * margin)
        t = backend.when(
            ~inside,
            lambda: FIRST_FACTOR * cones.violation(model.equilibrated(slack)) + least,
            backend.constant(0),
        )
        relaxed = _relaxed(model)
        position = position_at(relaxed, backend.join([x, t]))
        return adaptive.first_state(relaxed, position, t / model.degree)

    def step(self, model: Model, state: CutState) -> CutState:
        # The papers' other line searches are not made for a barrier that has no minimum.
        variant = self.variant._replace(line_search="exact-eigen")
        state, newton = adaptive.prepare(_relaxed(model), variant, state)
        length, t, dt = newton.cautious_length(), _relaxation(state), newton.direction[:, -1:]
        # Once t can pass 0, go no further than -t, which is well inside.
        length = model.xp.where(length * dt < -2 * t, -2 * t / dt, length)
        duals = _limit_dual(model, newton), dual_point(newton, state.Z)
        limit_error, plain_error = (_certificate_error(model, Z).equilibrated for Z in duals)
        state = state._replace(Z=model.backend.select(limit_error < plain_error, *duals))
        return stepped(state, newton, length, adaptive.CENTRED)

    def point(self, model: Model, state: CutState) -> Point:
        position, constant = state.position, model.backend.constant
        return Point(position.x[:, :-1], position.S, state.Z, constant(1), constant(0))

    def judge(self, model: Model, state: CutState, goal: Goal) -> Assessment:
        backend, xp, constant = model.backend, model.xp, model.backend.constant
        t, error = _relaxation(state), _certificate_error(model, state.Z)
        proposal = Proposal(constant(Status.STALLED), 1 + xp.abs(t), constant(1), constant(0))
        if goal.ray_aim is not None:
            proposal = measures.or_certificate(
                model, proposal, Status.INFEASIBLE, error, goal.ray_aim
            )
        # Z >= 0 with D.Z = 1, A*(Z) = 0 and A0.Z = 0 shows that no S is positive definite.
        defect = model.norm(model.adjoint(state.Z) * model.scales.variable)
        is_flat = model.largest([t, defect, -error.gain]) < NO_INTERIOR
        stop = backend.indicator((state.left_region > 0) | (proposal.done > 0)) * float(Stop.DONE)
        stop = xp.where(is_flat & (proposal.rank > 0), float(Stop.NO_INTERIOR), stop)
        stop = xp.where(t <= 0, float(Stop.HANDED_OVER), stop)
        gap = xp.maximum(model.dot(state.position.S, state.Z), measures.LEAST_MU)
        return Assessment(proposal, stop, (t, gap, error.equilibrated))

    def iteration_limit(self, degree: int) -> int:
        return exact_step_limit(degree)

    def patience(self, degree: int) -> int:
        return self.iteration_limit(degree) // PATIENCE_DIVISOR

    def record(self, model: Model, state: CutState) -> dict[str, Array]:
        return cut_record(state.cut, _relaxation(state))


def _certificate_error(model: Model, Z: Stacks) -> measures.RayError:
    return measures.infeasibility_error(model, Z, model.adjoint(Z), -model.dot(model.A0, Z))


def _limit_dual(model: Model, newton: NewtonStep) -> Stacks:
    """Estimates the limit of the dual points as the gap closes, and shifts it into the cones.

    The trace bound affects it only to second order. So it proves infeasibility long before the
    plain dual point, which would need a Hessian that is too ill-conditioned to solve with.
    """
    relaxed, backend = newton.model, model.backend

    def response(right_side: Array) -> Stacks:
        return newton.barrier.response(relaxed.apply(newton.solve(right_side)))

    dual = response(relaxed.c)
    for _ in range(LIMIT_REFINEMENTS):
        dual = dual - response(backend.join([model.adjoint(dual), backend.constant(0)]))
    dual = dual * (1 / model.dual_trace(dual))
    lift = model.dual_violation(dual) + measures.EXACT
    return dual + model.natural_dual(lift)
