"""The vector-Jacobian product of a solution, from its optimality conditions.

On the central path, with H the response of the cones, a change of the data moves the solution by

    dS = dA0 + dA(x) + A(dx),    dZ = -H(dS),    A*(dZ) + dA*(Z) = dc.

Given cotangents gx, gS and gZ (the *weights*), the *adjoint* u solves that system for new data:

    S' = A(u) - gZ,    Z' = -H(S'),    A*(Z') = gx + A*(gS).

The gradient is then u for c, D = gS - Z' for A0, and x_i D - u_i Z for A_i. The objective needs no
solve: its gradient is x for c, and -Z in the place of D.
"""

import math
from functools import partial
from typing import Any, NamedTuple

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array, map_arrays
from gpusdp._cones.base import Pair
from gpusdp._cones.product import Linearisation
from gpusdp._cones.stacks import Stacks, each
from gpusdp._methods.primal_dual.centring import LAST_STEP, centred_solution, system_near_path
from gpusdp._methods.primal_dual.iterate import moved
from gpusdp._methods.primal_dual.newton import NewtonSystem
from gpusdp._model.model import Data, Model
from gpusdp._problem.answer import Cotangent, Start

from .base import Point
from .dependence import generic, with_unused_pinned

# At a kink, an eigenvalue of S and its partner in Z both vanish, and the product of their relative
# changes along the path is 1/4. Elsewhere that product is about the derivative's relative error.
KINK = 0.02
# An adjoint's energy S'.H(S') is constant along the path, or vanishes, if its quantity is unique.
# Otherwise log(energy) changes as fast as log(mu). This fraction of that rate counts as not unique.
GROWTH = 0.5
# The Schur matrix dates from before the last step to the path. The first defect is about that
# step's length over sqrt(mu), and each refinement multiplies it by the length. REFINED (the aim)
# and LARGEST_DEFECT (the limit) are relative to the adjoint's size.
REFINEMENTS, REFINED, LARGEST_DEFECT = 8, 1e-7, 1e-4
LEAST_GAIN = 0.3  # refinement stops if it leaves this fraction of the defect, which is rounding


class Probes(NamedTuple):
    """Whether to test all of x, and all of Z, for uniqueness. Weighted entries always count."""

    x: bool
    Z: bool


class Adjoint(NamedTuple):
    x: Array  # on the central path, as is Z
    Z: Stacks
    u: Array
    D: Stacks
    is_smooth: Array  # 1 if the solution is unique and differentiable
    is_kept: Array  # 0 if the arrays have been zeroed because there is no derivative


class _Solution(NamedTuple):
    u: Array
    S: Stacks
    Z: Stacks
    right_side: Array
    weights: Stacks | None  # the weights of Z, which are gZ in the module's docstring


class _Refinement(NamedTuple):
    u: Array
    Z: Stacks
    defect: Array
    error: Array
    last_error: Array


class _System:
    """The adjoint system, factored near the central path. That is enough to test smoothness."""

    def __init__(self, model: Model, newton: NewtonSystem) -> None:
        self.model, self.newton, self.scaling = model, newton, newton.scaling
        self.tangent = newton.predictor()  # the change along the path that takes mu to 0

    def solve(self, right_side: Array, weights: Stacks | None) -> _Solution:
        model, response, image = self.model, self.scaling.response, -right_side
        if weights is not None:
            image = image + model.adjoint(response(weights))
        u = self.newton.solve_schur(image)
        slack = model.apply(u) if weights is None else model.apply(u) - weights
        return _Solution(u, slack, -response(slack), right_side, weights)

    def refined_at(self, point: Point, rough: _Solution) -> tuple[Array, Stacks, Array]:
        """Returns u and Z' at a nearby point, and whether they satisfy the equations."""
        model, cones, units = self.model, self.model.cones, self.model.scales.variable
        pair = Pair(point.S, point.Z, cones.factor(point.S), cones.dual_factor(point.Z))
        response = Linearisation(cones, "hkm", pair).response
        size = model.norm(rough.right_side * units) + model.xp.sqrt(
            cones.rescaled_square(rough.Z, each(model.xp.sqrt, model.scales.slack))
        )
        if rough.weights is not None:
            size = size + model.relative_norm(rough.weights) * model.scales.mu

        def measured(u: Array, dual: Stacks, last_error: Any) -> _Refinement:
            defect = model.adjoint(dual) - rough.right_side
            return _Refinement(u, dual, defect, model.norm(defect * units), last_error)

        def improved(last: _Refinement) -> _Refinement:
            change = self.newton.solve_schur(last.defect)
            return measured(last.u + change, last.Z - response(model.apply(change)), last.error)

        found = model.backend.while_loop(
            lambda last: (
                (last.error > REFINED * size) & (last.error < LEAST_GAIN * last.last_error)
            ),
            improved,
            measured(rough.u, -response(rough.S), model.backend.constant(math.inf)),
            REFINEMENTS,
        )
        return found.u, found.Z, found.error <= LARGEST_DEFECT * size

    def is_unique(self, found: _Solution) -> Array:
        """Tests whether the quantity whose adjoint is `found` is unique; see GROWTH."""
        model, scales = self.model, self.model.scales
        scaled = found.right_side * scales.variable
        natural = model.dot(scaled, scaled) / scales.mu
        if found.weights is None:  # this also counts what the Schur matrix's shift has absorbed
            energy = -model.dot(found.u, found.right_side)
        else:
            energy = -model.dot(found.S, found.Z)
            square = model.cones.rescaled_square(found.weights, scales.inverse_root)
            natural = natural + square * scales.mu
        growth = 2 * model.dot(self.scaling.second_order(found.S, found.Z), self.tangent.S) - energy
        return (energy <= natural) | (model.xp.abs(growth) < GROWTH * energy)

    def is_strictly_complementary(self) -> Array:
        """Tests for kinks, except in exponential cones, where a term as small as mu mimics one."""
        cones, product = self.model.cones, self.scaling.second_order(self.tangent.S, self.tangent.Z)
        counted = each(
            lambda own, cone: own if cone.has_eigenvalues else own * 0.0, product, cones.members
        )
        return cones.is_factored(cones.dual_factor(self.newton.point.Z * KINK - counted))


def _is_smooth(system: _System, probes: Probes) -> Array:
    model, backend, scales = system.model, system.model.backend, system.model.scales
    is_smooth = system.is_strictly_complementary()
    if probes.x:
        weights = generic(backend, [model.c])[0] * (1 - model.pinned) / scales.variable
        is_smooth = is_smooth & system.is_unique(system.solve(weights, None))
    if probes.Z:
        sizes = each(model.xp.sqrt, scales.slack)
        weights = model.cones.rescaled(Stacks(generic(backend, model.A0)), sizes)
        is_smooth = is_smooth & system.is_unique(system.solve(model.c * 0.0, weights))
    return is_smooth


def _zeros(backend: Backend, like: Array) -> Array:
    """Returns zeros shaped like `like`, even where it holds NaN."""
    never = backend.constant(0)[(..., *[None] * (like.ndim - 2))] > 0
    return backend.xp.where(never, like, 0.0)


def adjoint(
    backend: Backend,
    data: Data,
    start: Start,
    weights: Cotangent,
    probes: Probes,
    keeps_flagged: bool,
) -> Adjoint:
    """Centres the solution, and solves for its adjoint.

    A solution with no derivative gets zeros, or with `keeps_flagged` the central path's derivative.
    """
    model, xp = with_unused_pinned(backend, data), backend.xp
    found, mu = centred_solution(model, start, LAST_STEP)
    # One factorisation serves the last step to the path, and the adjoint there.
    system = _System(model, system_near_path(model, found.iterate(model), mu))
    point = moved(found.factored[0], system.newton.solve(mu, 0.0), 1.0)
    is_smooth, u, D = _is_smooth(system, probes), model.c * 0.0, point.Z * -weights.objective
    if weights.x is not None or weights.S is not None or weights.Z is not None:
        of_slack, of_dual = (w and each(backend.hermitian, w) for w in (weights.S, weights.Z))
        right_side = u if weights.x is None else weights.x
        if of_slack is not None:
            right_side, D = right_side + model.adjoint(of_slack), D + of_slack
        rough = system.solve(right_side, of_dual)
        u, dual, is_solved = system.refined_at(point, rough)
        D, is_smooth = D - dual, is_smooth & is_solved
        if not all(probes):
            is_smooth = is_smooth & system.is_unique(rough)
    is_found = (found.distance <= LAST_STEP) & xp.isfinite(model.dot(u, u) + model.dot(D, D))
    is_smooth = is_smooth & is_found
    if weights.is_ambiguous is not None:
        is_smooth = is_smooth & (weights.is_ambiguous == 0)
    is_kept, arrays = is_found if keeps_flagged else is_smooth, (point.x, point.Z, u, D)
    arrays = backend.when(~is_kept, lambda: map_arrays(partial(_zeros, backend), arrays), arrays)
    return Adjoint(*arrays, backend.indicator(is_smooth), backend.indicator(is_kept))
