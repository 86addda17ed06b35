"""The Newton system of the primal-dual methods: Potra and Sheng's (7.1), in LMI form.

With H the response of the cones' scaling, residuals r_p and r_d, and a fraction eta to remove:

    dS = A(dx) + dtau A0 + eta r_p
    A*(dZ) - dtau c = eta r_d
    dkappa + c.dx + A0.dZ = -eta (kappa + c.x + A0.Z)
    dZ + H(dS) = target S^-1 - Z - second order term
    kappa dtau + tau dkappa = target - tau kappa - second order term

A method that is not homogeneous has dtau = 0, and neither the third equation nor the last. The
Schur matrix is solved for u = dx - shift dtau; `NewtonSystem._border` explains the shift.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from gpusdp._backend.interface import LEAST_NEGATIVITY
from gpusdp._backend.trees import Array
from gpusdp._cones.base import Pair
from gpusdp._cones.product import Linearisation
from gpusdp._cones.stacks import Stacks
from gpusdp._methods.base import Point
from gpusdp._methods.schur import cholesky_solver, general_solver
from gpusdp._model.model import Model

from .iterate import Iterate

# The Schur factor is inaccurate in a few directions, more in a large system. Each takes one step.
REFINEMENTS, VARIABLES_PER_REFINEMENT = 10, 100
# Refinement stops when the direction's error is this fraction of the dual residual it aims at.
REFINED_SHARE = 0.05
LEAST_REDUCTION = 0.01  # a step is assumed to leave this fraction of a residual, or more
ROUNDINGS = 10  # the rounding errors that a computed residual is assumed to hold
# Once kappa / tau exceeds this in natural units, tau is assumed to be tending to 0.
VANISHING = 2.0


class _Refinement(NamedTuple):
    """The state of the conjugate gradients that refine a direction."""

    current: tuple[Any, ...]  # (u, dS, dZ)
    best: tuple[Any, ...]
    error: Array  # the norm of the defect of `best`
    defect: Array  # the residual of `current` in the dual equation
    search: Array  # the last search direction
    image: Array  # the Schur operator applied to `search`, divided by its curvature


class _Border(NamedTuple):
    """Tau's column B of the system. Its elements are stored times tau, which saves a pass each."""

    shift: Array
    column: Stacks
    response: Stacks  # H(column)
    coupling: Array  # A*(response)
    square: Array  # column . response
    with_full: Array  # column . (Z + H(r_p))
    with_dual: Array  # column . Z, plus what the shift leaves of tau c.x


class NewtonSystem:
    """The Newton system at one iterate, factored once and then solved for any target."""

    def __init__(
        self,
        model: Model,
        direction: str,
        iterate: Iterate,
        homogeneous: bool,
        allowance: Array = None,
    ) -> None:
        """A direction that leaves a dual residual below the `allowance` is not refined."""
        self.model, self.homogeneous, self.allowance = model, homogeneous, allowance
        self.point, self.residuals = point, residuals = iterate.point, iterate.residuals
        pair = Pair(point.S, point.Z, iterate.slack_factor, iterate.dual_factor)
        self.scaling = Linearisation(model.cones, direction, pair)
        solver = cholesky_solver if self.scaling.is_symmetric else general_solver
        matrix = model.constraints.schur_matrix(self.scaling, model.scales.mu)
        self.solve_schur = solver(model, matrix, model.pinned)
        self.full_response = self._full_response()
        self.full_image = model.adjoint(self.full_response)
        complementarity = residuals.complementarity + point.tau * point.kappa
        self.mu = complementarity / (model.degree + homogeneous)
        if homogeneous:
            self._eliminate_tau(self._border())

    def _full_response(self) -> Stacks:
        """Returns H(S + r_p), skipping r_p if it is only rounding error.

        That happens after a full step, which the homogeneous method never takes.
        """
        model, point, residuals = self.model, self.point, self.residuals

        def with_residual() -> Stacks:
            return point.Z + self.scaling.response(residuals.primal)

        if self.homogeneous:
            return with_residual()
        rounding = ROUNDINGS * model.backend.precision.rounding * model.relative_size(point.x)
        return model.backend.when(residuals.relative_primal > rounding, with_residual, point.Z)

    def _border(self) -> _Border:
        """Returns tau's column, in the form that avoids cancellation.

        Near a solution A0 is almost a combination of the A_i, and eliminating tau would cancel
        every digit. So write dx = u + shift dtau with shift = x / tau, which turns tau's column
        into B = (S + r_p) / tau. When tau tends to 0 the shift itself would cancel, so it is then
        0.
        """
        model, point, full = self.model, self.point, self.full_response

        def unshifted() -> _Border:
            column = model.A0 * point.tau
            response = self.scaling.response(column)
            sums = model.dot(column, response), model.dot(column, full)
            with_dual = (self.residuals.cost - self.residuals.gain) * point.tau
            return _Border(point.x * 0, column, response, model.adjoint(response), *sums, with_dual)

        column = point.S + self.residuals.primal
        square = model.dot(column, full)
        with_dual = self.residuals.complementarity + model.dot(self.residuals.primal, point.Z)
        shift = point.x * (1 / point.tau)
        shifted = _Border(shift, column, full, self.full_image, square, square, with_dual)
        vanishing = point.kappa > point.tau * model.scales.mu * VANISHING
        return model.backend.when(vanishing, unshifted, shifted)

    def _eliminate_tau(self, border: _Border) -> None:
        model, self.border, self.per_tau = self.model, border, 1 / self.point.tau
        transposed = border.coupling
        if not self.scaling.is_symmetric:
            transposed = model.adjoint(self.scaling.transposed_response(border.column))
        self.row = transposed * self.per_tau - model.c
        self.tau_effect = self.solve_schur(border.coupling * self.per_tau + model.c)
        own = (border.square * self.per_tau + self.point.kappa) * self.per_tau
        self.tau_pivot = own - model.dot(self.row, self.tau_effect)

    def hold_tau(self, held: Array) -> None:
        """Drops the third equation for the flagged problems, so that they solve with dtau = 0."""
        self.tau_pivot = self.model.xp.where(held, math.inf, self.tau_pivot)

    def predictor(self) -> Point:
        """Solves for target 0 and eta 1, without refinement, reusing the sums already computed."""
        point, primal = self.point, self.residuals.primal
        u, tau, kappa = self._unknowns(
            -self.full_image, lambda: -self.border.with_full, 1.0, -point.tau * point.kappa
        )
        return self._unshifted(self._completed(Point(u, primal, -self.full_response, tau, kappa)))

    def solve(
        self, target: Any, eta: Any, predictor: Point | None = None, weight: Any = 1.0
    ) -> Point:
        """Returns the direction to Z S = target I that removes the fraction eta of the residuals.

        A `predictor` adds Mehrotra's second-order term, multiplied by `weight`.
        """
        model, point, scaling = self.model, self.point, self.scaling
        # The right sides of the last two equations when u and dtau are 0.
        dual = scaling.slack_inverse * target - point.Z * (1 - eta) - self.full_response * eta
        product = target - point.tau * point.kappa
        if predictor is not None:
            dual = dual - scaling.second_order(predictor.S, predictor.Z) * weight
            product = product - predictor.tau * predictor.kappa * weight
        u, tau, kappa = self._unknowns(
            model.adjoint(dual), lambda: model.dot(self.border.column, dual), eta, product
        )
        change = self._completed(Point(u, self.residuals.primal * eta, dual, tau, kappa))
        return self._unshifted(self._refined(change, eta, target))

    def _unknowns(
        self, image: Array, with_column: Callable[[], Array], eta: Any, product: Array
    ) -> tuple[Array, Array, Array]:
        """Returns u, dtau and dkappa.

        For the dZ that goes with u = dtau = 0, `image` is A*(dZ) and `with_column` returns column .
        dZ. `product` is the right side of the last equation.
        """
        model, kappa = self.model, self.point.kappa
        u = self.solve_schur(image - self.residuals.dual * eta)
        if not self.homogeneous:
            return u, model.backend.constant(0), model.backend.constant(0)
        gap = (product + with_column() + self.border.with_dual * eta) * self.per_tau + kappa * eta
        tau = (gap - model.dot(self.row, u)) / self.tau_pivot
        return u - self.tau_effect * tau, tau, (product - tau * kappa) * self.per_tau

    def _completed(self, change: Point) -> Point:
        """Adds the terms in u and dtau to dS and dZ. H acts only on A(u), which is often sparse."""
        moved, slack, dual = self.model.apply(change.x), change.S, change.Z
        response = self.scaling.response(moved)
        if self.homogeneous:
            slack = slack + self.border.column * (change.tau * self.per_tau)
            dual = dual - self.border.response * (change.tau * self.per_tau)
        return change._replace(S=slack + moved, Z=dual - response)

    def _unshifted(self, change: Point) -> Point:
        """Replaces u by dx."""
        if not self.homogeneous:
            return change
        return change._replace(x=change.x + self.border.shift * change.tau)

    def _refined(self, change: Point, eta: Any, target: Any) -> Point:
        """Refines the direction by conjugate gradients, with the Schur factor as preconditioner.

        Late in a run that factor is inaccurate in a few directions, and plain refinement stagnates.
        """
        model, backend = self.model, self.model.backend
        weights = model.scales.variable * (1 - model.pinned)
        defect = model.adjoint(change.Z) - model.c * change.tau - self.residuals.dual * eta

        def improve(last: _Refinement) -> _Refinement:
            guess = self.solve_schur(last.defect)
            search = guess - last.search * model.dot(guess, last.image)
            slack = model.apply(search)
            response = self.scaling.response(slack)
            image = model.adjoint(response)
            curvature = model.dot(search, image)
            length = model.dot(search, last.defect) / curvature
            current = (
                last.current[0] + search * length,
                last.current[1] + slack * length,
                last.current[2] - response * length,
            )
            defect = last.defect - image * length
            error = model.norm(defect * weights)
            best = backend.select(error < last.error, (current, error), (last.best, last.error))
            return _Refinement(current, *best, defect, search, image / curvature)

        reduction = model.xp.maximum(target / self.mu, LEAST_REDUCTION)
        aim = model.norm(self.residuals.dual * weights) * reduction
        rounding = ROUNDINGS * backend.precision.rounding
        enough = REFINED_SHARE * aim + rounding * model.scales.cost * self.point.tau
        enough = enough if self.allowance is None else enough + self.allowance
        error = model.norm(defect * weights)

        def iterate(start: tuple[Any, ...]) -> tuple[Any, ...]:
            first = _Refinement(start, start, error, defect, defect * 0, defect * 0)
            limit = REFINEMENTS + defect.shape[1] // VARIABLES_PER_REFINEMENT
            return backend.while_loop(lambda last: last.error > enough, improve, first, limit).best

        refined = backend.while_loop(lambda _: error > enough, iterate, change[:3], 1)
        return Point(*refined, change.tau, change.kappa)

    def inverse_steps(self, change: Point) -> tuple[Array, Array]:
        """Returns 1 / (the step to the boundary), for S and for Z."""
        return self.scaling.inverse_steps(change.S, change.Z)

    def inverse_step(self, change: Point) -> Array:
        """Returns 1 / (the step to the boundary) for S, Z, tau and kappa together."""
        least = self._with_scalars(change, LEAST_NEGATIVITY)
        return self.scaling.inverse_step(change.S, change.Z, least)

    def inverse_reach(self, predictor: Point) -> Array:
        """Estimates a predictor's `inverse_step` cheaply."""
        return self._with_scalars(predictor, self.scaling.inverse_reach(predictor.S, predictor.Z))

    def _with_scalars(self, change: Point, of_cones: Any) -> Array:
        scalars = -change.tau * self.per_tau, -change.kappa / self.point.kappa
        return self.model.largest([*scalars, of_cones])
