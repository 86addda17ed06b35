"""The vector-Jacobian product of a solution, from its optimality conditions.

On the central path, with H the response of the cones, a change of the data moves the solution by

    dS = dA0 + dA(x) + A(dx),    dZ = -H(dS),    A*(dZ) + dA*(Z) = dc.

Given weights gx, gS and gZ of the solution, the *adjoint* u solves the same system for other data:

    S' = A(u) - gZ,    Z' = -H(S'),    A*(Z') = gx + A*(gS).

The gradient is then u for c, D = gS - Z' for A0, and x_i D - u_i Z for A_i. The objective needs no
solve: its gradient is x for c, and -Z in the place of D.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._cones.stacks import Stacks, each
from .._engine.portable.backend import Backend
from .._engine.trees import Array, map_arrays
from .._model.model import Data, Model
from .._problem.answer import Cotangent, Guide
from .dependence import with_pins
from .primal_dual.centring import LAST_STEP, centred_solution, system_near_path
from .primal_dual.newton import NewtonSystem

# At a kink, an eigenvalue of S and its partner in Z both vanish, and the product of their relative
# changes along the path is 1/4. Elsewhere it is about the derivative's own relative error.
KINK = 0.02
# The energy of an adjoint is constant along the path, or vanishes, unless it is for a quantity that
# is not unique. Then its logarithm moves as fast as that of mu, and half as fast counts.
GROWTH = 0.5
UNEXPLAINED = 1e-3  # the share of gx that may lie along a dependence of the variables


class Probes(NamedTuple):
    """Whether all of x must be unique, and all of Z. What has a weight must be so in any case."""

    x: bool
    Z: bool


class Adjoint(NamedTuple):
    x: Array  # centred, as is Z
    Z: Stacks
    u: Array
    D: Stacks
    is_smooth: Array  # 1 if the solution is unique and differentiable
    is_kept: Array  # 0 if the arrays are 0 for want of that


class _Solution(NamedTuple):
    u: Array
    S: Stacks
    Z: Stacks
    right_side: Array
    weights: Stacks | None  # gZ


class _System:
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

    def defect(self, found: _Solution) -> Array:
        return self.model.adjoint(found.Z) - found.right_side

    def refined(self, found: _Solution) -> _Solution:
        """H has eigenvalues of 1 / mu, and the first solve loses as many digits."""
        change = self.newton.solve_schur(self.defect(found))
        moved = self.model.apply(change)
        dual = found.Z - self.scaling.response(moved)
        return found._replace(u=found.u + change, S=found.S + moved, Z=dual)

    def is_unique(self, found: _Solution) -> Array:
        """Of the quantity that it is the adjoint of."""
        model, scales = self.model, self.model.scales
        scaled = found.right_side * scales.variable
        energy, natural = (
            -model.dot(found.u, found.right_side),
            model.dot(scaled, scaled) / scales.mu,
        )
        if found.weights is not None:
            energy = energy + model.dot(found.weights, found.Z)
            natural = (
                natural
                + model.cones.rescaled_square(found.weights, scales.inverse_root) * scales.mu
            )
        growth = 2 * model.dot(self.scaling.second_order(found.S, found.Z), self.tangent.S) - energy
        return (energy <= natural) | (model.xp.abs(growth) < GROWTH * energy)

    def is_strictly_complementary(self) -> Array:
        cones, product = self.model.cones, self.scaling.second_order(self.tangent.S, self.tangent.Z)
        return cones.is_factored(cones.dual_factor(self.newton.point.Z * KINK - product))


def _generic(backend: Backend, shape: tuple[int, ...], is_complex: bool) -> Array:
    """Numbers in no special relation to any data."""

    def make() -> Array:
        parts = np.random.default_rng(0).standard_normal((2, 1, *shape))
        return backend.upload(parts[0] + 1j * parts[1] if is_complex else parts[0])

    return backend.cached(("generic", shape, is_complex), make)


def _is_smooth(system: _System, probes: Probes) -> Array:
    model, backend, scales = system.model, system.model.backend, system.model.scales
    is_smooth = system.is_strictly_complementary()
    if probes.x:
        weights = _generic(backend, model.c.shape[1:], False) * (1 - model.pinned) / scales.variable
        is_smooth = is_smooth & system.is_unique(system.solve(weights, None))
    if probes.Z:
        numbers = (_generic(backend, a.shape[1:], backend.is_complex(a)) for a in model.A0)
        sizes = each(model.xp.sqrt, scales.slack)
        weights = model.cones.rescaled(Stacks(map(backend.hermitian, numbers)), sizes)
        is_smooth = is_smooth & system.is_unique(system.solve(model.c * 0.0, weights))
    return is_smooth


def _zeros(backend: Backend, like: Array) -> Array:
    never = backend.constant(0)[(..., *[None] * (like.ndim - 2))] > 0
    return backend.xp.where(never, like, 0.0)


def adjoint(
    backend: Backend, data: Data, guide: Guide, weights: Cotangent, probes: Probes, keeps_all: bool
) -> Adjoint:
    """With `keeps_all`, the path's derivative serves where the solution has none."""
    model, xp = with_pins(data, backend), backend.xp
    found, mu = centred_solution(model, guide)
    system, point = _System(model, system_near_path(model, found.iterate, mu)), found.iterate.point
    is_smooth, u, D = _is_smooth(system, probes), model.c * 0.0, point.Z * -weights.objective
    if weights.x is not None or weights.S is not None or weights.Z is not None:
        of_slack, of_dual = (w and each(backend.hermitian, w) for w in (weights.S, weights.Z))
        right_side = u if weights.x is None else weights.x
        if of_slack is not None:
            right_side, D = right_side + model.adjoint(of_slack), D + of_slack
        own = system.refined(system.solve(right_side, of_dual))
        u, D = own.u, D - own.Z
        if not all(probes):
            is_smooth = is_smooth & system.is_unique(own)
        if not data.independent:
            # A weight on Z has no share along a dependence, but its rounding has.
            missed = model.norm(system.defect(own) * model.pinned * model.scales.variable)
            sizes = model.cones.rescaled_square(own.Z, each(xp.sqrt, model.scales.slack))
            size = model.norm(right_side * model.scales.variable) + xp.sqrt(sizes)
            is_smooth = is_smooth & (missed <= UNEXPLAINED * size)
    is_found = (found.distance < LAST_STEP) & xp.isfinite(model.dot(u, u) + model.dot(D, D))
    is_smooth = is_smooth & is_found
    if weights.is_ambiguous is not None:
        is_smooth = is_smooth & (weights.is_ambiguous == 0)
    is_kept, arrays = is_found if keeps_all else is_smooth, (point.x, point.Z, u, D)
    arrays = backend.when(~is_kept, lambda: map_arrays(partial(_zeros, backend), arrays), arrays)
    return Adjoint(*arrays, backend.indicator(is_smooth), backend.indicator(is_kept))
