"""The homogeneous self-dual method of Potra and Sheng (1998): its start, and when it is done."""

import math
from dataclasses import dataclass
from typing import Literal

from gpusdp._backend.trees import Array
from gpusdp._cones.directions import DIRECTIONS
from gpusdp._cones.stacks import Stacks
from gpusdp._methods import measures
from gpusdp._methods.base import Assessment, Goal, Method, Point, Stage, Stop, Traits
from gpusdp._methods.start import resumed_point, warm_point, warm_ray
from gpusdp._model.model import Model
from gpusdp._problem.answer import Start, StartKind
from gpusdp._problem.settings import (
    check_choice,
    check_positive,
    make_scalars_plain,
    optional_float,
)
from gpusdp._problem.status import Status

from .algorithms import ALGORITHMS, SHORT_STEP
from .centring import centred
from .iterate import Iterate, iterate_at
from .newton import NewtonSystem
from .path_following import DirectionName, PathFollowing

# A ray's defect counts as at least this many times tau, which stays up if there is a far solution.
TAU_FACTOR = 100.0
VANISHED = 1e-6  # tau over kappa, in equilibrated units
RHO_MARGIN = 1.001  # for rounding
NEIGHBOURHOOD = 0.2  # of the path, and inside the narrowest that an algorithm needs
LEAST_PATIENCE = 9
SHORT_STEP_FOLDS = 46  # of mu by a factor e, which bring it down to 1e-20


@dataclass(frozen=True, kw_only=True)
class Homogeneous(Method):
    """The homogeneous self-dual method. It needs no starting point, and certifies infeasibility.

    Args:
        algorithm: "mehrotra", "predictor-corrector", "short-step" or "long-step".
        direction: "hkm", "dual-hkm", "nt" or "aho".
        rho: Stop with status "no_small_solution" once it is clear that no solution has
            trace(S) + trace(Z) <= rho.
    """

    algorithm: Literal["mehrotra", "predictor-corrector", "short-step", "long-step"] = "mehrotra"
    direction: DirectionName = "hkm"
    rho: float | None = None

    def __post_init__(self) -> None:
        make_scalars_plain(self)
        check_choice("algorithm", self.algorithm, ALGORITHMS)
        check_choice("direction", self.direction, DIRECTIONS)
        check_positive("rho", self.rho)

    def _stages(self) -> tuple[Stage, ...]:
        return (HomogeneousStage(self.algorithm, self.direction, optional_float(self.rho)),)

    def _fallback(self) -> Method:
        """Residuals here fall only as fast as mu. Separate full steps can remove them outright."""
        return PathFollowing(direction=self.direction) if self._traits.is_default else self

    @property
    def _traits(self) -> Traits:
        # The other settings repeat the paper. Their neighbourhoods, and rho's bound, hold only for
        # symmetric cones.
        is_default = self.algorithm == "mehrotra" and self.rho is None
        expands = DIRECTIONS[self.direction].expands_constraints
        return Traits(
            takes_nonsymmetric_cones=is_default,
            takes_sparse_systems=not expands,
            needs_blocks_as_posed=not is_default,
            expands_constraints=expands,
            is_default=is_default,
        )


@dataclass(frozen=True)
class HomogeneousStage(Stage):
    algorithm: str
    direction: str
    rho: float | None

    def start(self, model: Model, start: Start) -> Iterate:
        cones, scales, one = model.cones, model.scales, model.backend.constant(1)
        if self.rho is not None:  # rho is in the caller's units, so start from the caller's I
            return iterate_at(
                model, Point(model.c * 0, cones.identity(), cones.identity(), one, one)
            )
        if start.kind is StartKind.RESUMED:
            point = resumed_point(model, start)
            mu = model.dot(point.S, point.Z) / model.degree
            return iterate_at(model, point._replace(kappa=mu))
        slack, dual = model.natural_slack(), model.natural_dual(scales.mu)
        usual = Point(model.c * 0, slack, dual, one, scales.mu)
        return iterate_at(model, usual) if start.dual is None else self._warm(model, start, usual)

    def _warm(self, model: Model, start: Start, usual: Point) -> Iterate:
        point = warm_point(model, start, usual)
        mu = model.dot(point.S, point.Z) / model.degree
        point = point._replace(kappa=mu)
        if self.algorithm == "mehrotra":
            is_ray = ~model.xp.isfinite(
                model.dot(start.x, start.x) + model.dot(start.dual, start.dual)
            )
            return iterate_at(
                model, model.backend.when(is_ray, lambda: warm_ray(model, start, usual), point)
            )
        # The other algorithms keep to a neighbourhood of the path, and must start in it.
        found = centred(model, iterate_at(model, point), mu, 0.0, NEIGHBOURHOOD)
        return model.backend.select(
            found.distance <= NEIGHBOURHOOD, found.iterate(model), iterate_at(model, usual)
        )

    def step(self, model: Model, state: Iterate) -> Iterate:
        def linearise(iterate: Iterate) -> NewtonSystem:
            return NewtonSystem(model, self.direction, iterate, homogeneous=True)

        return ALGORITHMS[self.algorithm](linearise(state), linearise)

    def point(self, model: Model, state: Iterate) -> Point:
        return state.point

    def judge(self, model: Model, state: Iterate, goal: Goal) -> Assessment:
        """There is a solution if tau stays up, and a ray in what is left if it vanishes."""
        point, residuals = state.point, state.residuals
        solution = measures.as_solution(model, point, residuals, goal)
        stop = self._no_small_solution(model, state)
        plain = measures.assessment_of(model, solution, residuals, {}, goal, stop)

        def with_rays() -> Assessment:
            image = model.c * point.tau - residuals.dual
            floor = point.tau * TAU_FACTOR * model.scales.cost
            growth = measures.growth_error(model, point, residuals)
            growth = growth._replace(floor=floor * model.relative_norm(model.A0) / growth.gain)
            farkas = measures.infeasibility_error(model, point.Z, image, residuals.gain)
            rays = {
                Status.UNBOUNDED: _unless_inside(model, point, growth),
                Status.INFEASIBLE: farkas._replace(floor=floor / farkas.gain),
            }
            return measures.assessment_of(model, solution, residuals, rays, goal, stop)

        if goal.ray_aim is None:
            return plain
        no_rays = plain._replace(
            errors=plain.errors + (model.backend.constant(measures.NO_PROOF),) * 2
        )
        return model.backend.when(point.kappa > point.tau * model.scales.mu, with_rays, no_rays)

    def _no_small_solution(self, model: Model, state: Iterate) -> Array:
        """Corollary 4.7, with omega = tau kappa / mu as it really is."""
        if self.rho is None:
            return model.backend.constant(Stop.NOT_YET)
        point = state.point
        mu = (state.residuals.complementarity + point.tau * point.kappa) / (model.degree + 1)
        too_small = point.kappa > mu * (self.rho + 1) * RHO_MARGIN
        return model.backend.indicator(too_small) * float(Stop.NO_SMALL_SOLUTION)

    def iteration_limit(self, degree: int) -> int:
        if self.algorithm == "short-step":
            return math.ceil(SHORT_STEP_FOLDS * math.sqrt(degree + 1) / SHORT_STEP)
        return 100 if self.algorithm == "mehrotra" else 200 + math.ceil(20 * math.sqrt(degree))

    def patience(self, degree: int) -> int:
        """Longer for the algorithms whose single steps gain little."""
        return max(LEAST_PATIENCE, self.iteration_limit(degree) // 15)

    def record(self, model: Model, state: Iterate) -> dict[str, Array]:
        return {"tau": state.point.tau, "kappa": state.point.kappa}


class FarSearch(Homogeneous):
    """Returns its last point and not its best. On the way to a far solution, that shows how far."""

    def _stages(self) -> tuple[Stage, ...]:
        return (FarSearchStage(self.algorithm, self.direction, None),)


class FarSearchStage(HomogeneousStage):
    keeps_last = True


def _unless_inside(model: Model, point: Point, error: measures.RayError) -> measures.RayError:
    """A ray well inside the cones has no defect, however far rounding has taken S from it."""
    backend, zero = model.backend, model.backend.constant(0)
    vanished = point.tau * model.scales.mu < VANISHED * point.kappa
    exact = error._replace(posed=zero, equilibrated=zero, floor=zero)
    return backend.when(
        vanished & (error.equilibrated < measures.NO_PROOF),
        lambda: backend.select(_is_well_inside(model, model.apply(point.x)), exact, error),
        error,
    )


def _is_well_inside(model: Model, slack: Stacks) -> Array:
    margin = measures.EXACT * model.relative_norm(slack)
    return model.cones.is_interior(slack - model.natural_slack() * margin)
