"""The Newton system of SDP-CUT's barrier, and the dual point that it yields.

The unknowns are v = (x, t), with S = A0 + A(x) + t D and D the rows' sizes. The barrier is

    -w log(cut slack) - sum_j w_j log det S_j - w_b log(bound slack).

While no interior point is known, the objective is t. After that it is c.x, and t is held at 0. The
bound caps trace(D^-1 S), so that a centre exists even where the region has no end.
"""

from typing import NamedTuple

from ..._cones.stacks import Blocks, each
from ..._engine.trees import Array
from ..._model.scales import congruent
from .hessian import DERIVATIVES, Barrier, hessian_solver
from .line_search import Line

DUAL_MARGIN = 0.98  # a dual point is used if it is this far inside the cone, in the local norm


class Linear(NamedTuple):
    """The barrier term -weight log(slack), where a step dv takes normal.dv off the slack."""

    weight: Array
    slack: Array
    normal: Array


class CutNewton:
    def __init__(
        self,
        barrier: Barrier,
        linear: tuple[Linear, Linear],
        searching: Array,
        derivatives: str,
        repair: str,
    ) -> None:
        self.barrier, self.model, self.linear = barrier, barrier.model, linear
        model, backend = self.model, self.model.backend
        self.relaxation = model.identity() * model.units.slack
        gradient, hessian = DERIVATIVES[derivatives](barrier)
        border = backend.when(
            searching,
            lambda: self.adjoint(barrier.curvature(self.relaxation)),
            backend.constant(0, gradient.shape[1] + 1),
        )
        hessian = backend.join([hessian, border[:, :-1, None]], axis=2)
        hessian = backend.join([hessian, border[:, None, :]], axis=1)
        gradient = backend.join(
            [gradient, -model.dot(barrier.weighted(barrier.inverse), self.relaxation)]
        )
        for weight, slack, normal in linear:
            pull = normal * (weight / slack)
            gradient, hessian = (
                gradient + pull,
                hessian + pull[:, :, None] * (normal / slack)[:, None, :],
            )
        pinned = backend.join([model.units.dropped, backend.indicator(~searching)])
        self.solve = hessian_solver(model, hessian, pinned, repair)
        self.direction = -self.solve(gradient)
        self.decrement = model.xp.sqrt(model.xp.abs(model.dot(gradient, self.direction)))
        change = self.apply(self.direction)
        self.line = Line(
            barrier,
            change,
            each(backend.congruence, barrier.inverse_factor, change),
            tuple(
                (term.weight, -model.dot(term.normal, self.direction) / term.slack)
                for term in linear
            ),
            self.decrement,
        )

    def apply(self, v: Array) -> Blocks:
        return self.model.apply(v[:, :-1]) + self.relaxation * v[:, -1:]

    def adjoint(self, blocks: Blocks) -> Array:
        return self.model.backend.join(
            [self.model.adjoint(blocks), self.model.dot(self.relaxation, blocks)]
        )

    def _multipliers(self, direction: Array) -> list[Array]:
        """Of the cut and the bound, to first order after a step."""
        return [w / s * (1 + self.model.dot(normal, direction) / s) for w, s, normal in self.linear]

    def has_dual(self) -> Array:
        """Whether `dual` is positive definite."""
        model = self.model
        margin = each(
            model.backend.cholesky, model.identity() * DUAL_MARGIN - self.line.scaled_change
        )
        return model.is_factored(margin) & (self.line.linear[0][1] < DUAL_MARGIN)

    def dual(self) -> Blocks:
        """Z = (S^-1 - S^-1 dS S^-1) / multiplier of the cut.

        At a centre this is (cut slack / w) S^-1. The Newton equations say that A*(Z) is the
        objective, but for the bound's share, which vanishes with the gap unless the bound is
        active. So a point on the bound can never pass for an optimum. One round of refinement
        restores the digits that the Hessian's condition costs.
        """
        barrier, direction = self.barrier, self.direction
        dual = barrier.weighted(barrier.inverse) - barrier.curvature(self.line.change)
        defect = self.adjoint(dual)
        for multiplier, term in zip(self._multipliers(direction), self.linear, strict=True):
            defect = defect - term.normal * multiplier
        correction = self.solve(defect)
        dual = dual - barrier.curvature(self.apply(correction))
        return dual * (1 / self._multipliers(direction + correction)[0])

    def limit_dual(self) -> Blocks:
        """An estimate of where the dual points end as the gap closes, lifted into the cone.

        The bound's share in it is of second order. So it proves infeasibility long before `dual`,
        which would need a Hessian that is too ill-conditioned to solve with.
        """
        model, barrier = self.model, self.barrier
        dual = barrier.curvature(self.apply(self.solve(self.linear[0].normal)))
        for _ in range(2):
            defect = model.backend.join([model.adjoint(dual), model.backend.constant(0)])
            dual = dual - barrier.curvature(self.apply(self.solve(defect)))
        dual = dual * (1 / model.dot(self.relaxation, dual))
        lift = model.negativity(congruent(dual, each(model.xp.sqrt, model.units.slack))) + 1e-15
        return dual + model.identity() * (model.units.reciprocal * lift)
