"""The Newton system of the primal-dual methods: Potra and Sheng's (7.1), in LMI form.

With H the response of the cones' scaling, residuals r_p and r_d, and a share eta of them to remove:

    dS = A(dx) + dtau A0 + eta r_p
    A*(dZ) - dtau c = eta r_d
    dkappa + c.dx + A0.dZ = -eta (kappa + c.x + A0.Z)
    dZ + H(dS) = target S^-1 - Z - second order term
    kappa dtau + tau dkappa = target - tau kappa - second order term

A method that is not homogeneous has dtau = 0, and neither the third equation nor the last.
"""

import math
from typing import Any, NamedTuple

from ..._cones.base import Pair
from ..._cones.product import Linearisation
from ..._engine.trees import Array
from ..._model.model import Model
from ..base import Point
from ..schur import cholesky_solver, general_solver
from .iterate import Iterate

REFINEMENTS = 10  # the factor is wrong in only a few directions, and each needs one
# A direction is good enough when its error is this share of the dual residual that it aims at.
REFINED_SHARE = 0.05
LEAST_REDUCTION = 0.01  # no step takes a residual lower than this share, whatever its target
ROUNDINGS = 10  # in a dual residual
VANISHING = (
    2.0  # kappa over tau, in equilibrated units, from which tau is taken to be on its way to 0
)


class _Refinement(NamedTuple):
    current: tuple[Any, ...]  # (u, dS, dZ)
    best: tuple[Any, ...]
    error: Array  # of the best
    defect: Array  # of the current
    search: Array  # the last direction, and its image divided by its curvature
    image: Array


class NewtonSystem:
    """Factored once per iteration, and solved for any target."""

    def __init__(self, model: Model, direction: str, iterate: Iterate, homogeneous: bool) -> None:
        self.model, self.homogeneous = model, homogeneous
        self.point, self.residuals = point, residuals = iterate.point, iterate.residuals
        pair = Pair(point.S, point.Z, iterate.slack_factor, iterate.dual_factor)
        self.scaling = Linearisation(model.cones, direction, pair)
        solver = cholesky_solver if self.scaling.is_symmetric else general_solver
        self.solve_schur = solver(model, model.constraints.schur(self.scaling), model.pinned)
        self.residual_response = self.scaling.response(residuals.primal)
        complementarity = residuals.complementarity + point.tau * point.kappa
        self.mu = complementarity / (model.degree + homogeneous)
        if homogeneous:
            self._border_with_tau()

    def _border_with_tau(self) -> None:
        """Adds tau's row and column to the Schur system.

        Near a solution A0 is almost a combination of the A_i, and eliminating tau would cancel
        every digit. So write dx = u + shift dtau with shift = x / tau, which turns tau's column
        into B = (S + r_p) / tau. When tau is on its way to 0, it is the shift that would cancel.
        """
        model, point, scaling = self.model, self.point, self.scaling
        vanishing = point.kappa > point.tau * model.scales.mu * VANISHING
        reciprocal = 1 / point.tau
        shifted = (
            point.x * reciprocal,
            (point.S + self.residuals.primal) * reciprocal,
            (point.Z + self.residual_response) * reciprocal,
        )
        self.shift, self.column, self.column_response = model.backend.when(
            vanishing, lambda: (point.x * 0, model.A0, scaling.response(model.A0)), shifted
        )
        self.gap_residual = (
            point.kappa
            + model.dot(self.column, point.Z)
            + model.xp.where(vanishing, self.residuals.cost, 0.0)
        )
        coupling = transposed = model.adjoint(self.column_response)
        if not scaling.is_symmetric:
            transposed = model.adjoint(scaling.transposed_response(self.column))
        self.row = transposed - model.c
        self.tau_effect = self.solve_schur(coupling + model.c)
        self.tau_pivot = (
            model.dot(self.column, self.column_response)
            - model.dot(self.row, self.tau_effect)
            + point.kappa * reciprocal
        )

    def hold_tau(self, held: Array) -> None:
        """For these problems, drops the third equation and solves with dtau = 0."""
        self.tau_pivot = self.model.xp.where(held, math.inf, self.tau_pivot)

    def solve(
        self, target: Any, eta: Any, predictor: Point | None = None, refine: bool = True
    ) -> Point:
        """The direction towards Z S = target I that removes the share eta of the residuals."""
        model, point, residuals = self.model, self.point, self.residuals
        if isinstance(target, float) and (target, eta) == (0, 1):  # the border has this sum already
            dual = -(point.Z + self.residual_response)
        else:
            dual = self.scaling.slack_inverse * target - point.Z - self.residual_response * eta
        product = target - point.tau * point.kappa
        if predictor is not None:
            dual = dual - self.scaling.second_order(predictor.S, predictor.Z)
            product = product - predictor.tau * predictor.kappa
        # Start from what the other equations ask for when u and dtau are 0, then correct it.
        zero = model.backend.constant(0)
        kappa = product / point.tau if self.homogeneous else zero
        change = Point(model.c * 0, residuals.primal * eta, dual, zero, kappa)
        change = self._corrected(change, self._defects(change, eta))
        if refine:
            change = self._refined(change, eta, target)
        return change._replace(x=change.x + self.shift * change.tau) if self.homogeneous else change

    def _defects(self, change: Point, eta: Any) -> tuple[Array, Array]:
        """By how much a direction, whose x holds u, misses the second and third equations."""
        model = self.model
        dual = model.adjoint(change.Z) - model.c * change.tau - self.residuals.dual * eta
        if not self.homogeneous:
            return dual, change.tau
        gap = change.kappa + model.dot(model.c, change.x) + model.dot(self.column, change.Z)
        return dual, gap + self.gap_residual * eta

    def _corrected(self, change: Point, defects: tuple[Array, Array]) -> Point:
        """Removes the defects, and keeps the other three equations as they are."""
        model = self.model
        u = self.solve_schur(defects[0])
        if self.homogeneous:
            tau = (defects[1] - model.dot(self.row, u)) / self.tau_pivot
            u = u - self.tau_effect * tau
            change = Point(
                change.x,
                change.S + self.column * tau,
                change.Z - self.column_response * tau,
                change.tau + tau,
                change.kappa - tau * self.point.kappa / self.point.tau,
            )
        slack = model.apply(u)
        dual = change.Z - self.scaling.response(slack)
        return change._replace(x=change.x + u, S=change.S + slack, Z=dual)

    def _refined(self, change: Point, eta: Any, target: Any) -> Point:
        """Conjugate gradients against the operator, with the Schur factor as preconditioner.

        Late in a run that factor is wrong in a few directions, where plain refinement stagnates.
        """
        model, backend = self.model, self.model.backend
        weights, defect = model.scales.variable * (1 - model.pinned), self._defects(change, eta)[0]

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
        enough = (
            REFINED_SHARE * aim + ROUNDINGS * backend.rounding * model.scales.cost * self.point.tau
        )
        error, start = model.norm(defect * weights), change[:3]

        def iterate() -> tuple[Any, ...]:
            first = _Refinement(start, start, error, defect, defect * 0, defect * 0)
            return backend.while_loop(
                lambda last: last.error > enough, improve, first, REFINEMENTS
            ).best

        return Point(*backend.when(error > enough, iterate, start), change.tau, change.kappa)

    def inverse_steps(self, change: Point) -> tuple[Array, Array]:
        """1 / (distance to the boundary), for S and for Z."""
        return self.scaling.inverse_steps(change.S, change.Z)

    def inverse_step(self, change: Point) -> Array:
        """1 / (distance to the boundary) for the whole of a homogeneous point."""
        scalars = -change.tau / self.point.tau, -change.kappa / self.point.kappa
        return self.model.largest([*self.inverse_steps(change), *scalars])
