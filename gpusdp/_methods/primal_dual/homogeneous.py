"""The homogeneous self-dual method of Potra and Sheng (1998): its start and stopping tests."""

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

# A ray's defect counts as at least this multiple of tau. If there is a distant solution, tau does
# not vanish, and so the ray cannot pass as a certificate.
TAU_FACTOR = 100.0
VANISHED = 1e-6  # tau has vanished when tau / kappa is below this, in equilibrated units
RHO_MARGIN = 1.001  # a margin for rounding in the test against rho
# A warm start must be this close to the central path, which is inside every algorithm's own limit.
NEIGHBOURHOOD = 0.2
LEAST_PATIENCE = 9  # every algorithm may take this many iterations in a row without progress
SHORT_STEP_FOLDS = 46  # "short-step" may reduce mu by a factor of e this often, down to 1e-20


@dataclass(frozen=True, kw_only=True)
class Homogeneous(Method):
    """The primal-dual interior-point method on Potra and Sheng's homogeneous self-dual model.

    This is the default method of `solve`. It needs no starting point, and it finds a certificate
    if the problem is infeasible or unbounded.

    Parameters
    ----------
    algorithm : {"mehrotra", "predictor-corrector", "short-step", "long-step"}, default "mehrotra"
        The rule for each step. Only "mehrotra", without `rho`, supports exponential cones.
    direction : {"hkm", "dual-hkm", "nt", "aho"}, default "hkm"
        The search direction. "hkm" is the cheapest. "nt" sometimes gains a digit on problems that
        are not strictly feasible. "dual-hkm" and "aho" make every constraint matrix dense.
    rho : float, optional
        A bound on the size of a solution. The run stops with the status "no_small_solution" once it
        shows that no solution has ``trace(S) + trace(Z) <= rho``.

    Raises
    ------
    ValueError
        If a choice is unknown, or `rho` is not a positive, finite number.

    See Also
    --------
    PathFollowing, Cut : The other methods.

    Examples
    --------
    >>> problem = gpusdp.generators.random_lmi(2, (3, 3), seed=4)
    >>> gpusdp.solve(problem, gpusdp.Homogeneous(algorithm="long-step", direction="nt")).status
    'optimal'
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
        """Returns path following, whose separate steps can remove residuals that lag behind mu."""
        return PathFollowing(direction=self.direction) if self._traits.is_default else self

    @property
    def _traits(self) -> Traits:
        # The other settings reproduce the paper. Their neighbourhoods, and rho's bound, hold only
        # for symmetric cones.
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
        """Returns the first iterate of a warm start, which falls back on the `usual` point."""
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
        # The other algorithms stay in a neighbourhood of the central path, and must start in it.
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
        """Assesses the iterate as a solution and, once kappa outweighs tau, as a certificate."""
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
        """Applies the paper's Corollary 4.7, with the actual value of omega = tau kappa / mu."""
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
        """Allows more iterations without progress to the algorithms whose steps gain little."""
        return max(LEAST_PATIENCE, self.iteration_limit(degree) // 15)

    def record(self, model: Model, state: Iterate) -> dict[str, Array]:
        return {"tau": state.point.tau, "kappa": state.point.kappa}


class FarSearch(Homogeneous):
    """A variant that returns its last point, whose size shows how distant a solution is."""

    def _stages(self) -> tuple[Stage, ...]:
        return (FarSearchStage(self.algorithm, self.direction, None),)


class FarSearchStage(HomogeneousStage):
    keeps_last = True


def _unless_inside(model: Model, point: Point, error: measures.RayError) -> measures.RayError:
    """Returns a ray's error, or zero if the ray is well inside the cones.

    Such a ray has no defect, however far rounding has moved the iterate's S from its image.
    """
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
