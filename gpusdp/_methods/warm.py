"""A start from the solution of another problem.

It lies between that solution and the usual start (Skajaa, Andersen and Ye, 2013), and the worse the
solution fits this problem, the nearer to the usual start. So a useless one changes nothing.
"""

from .._cones.stacks import each
from .._engine.trees import Array
from .._model.model import Model
from .._problem.answer import Guide
from .base import Point

# The usual start's share, over the misfit. Less leaves the first steps short, and more wastes them.
RETREAT = 2.0
LEAST_SHARE = 1e-7  # from nearer the boundary than this, rounding decides the first step
USELESS_SHARE = 0.3


def misfit(model: Model, guide: Guide) -> Array:
    """The largest error of the guide as a solution, in equilibrated units."""
    scales, slack = model.scales, model.A0 + model.apply(guide.start)
    residual = (model.c - model.adjoint(guide.dual)) * scales.variable
    errors = (
        model.cones.violation(model.equilibrated(slack)),
        model.dual_violation(guide.dual) / scales.mu,
        model.norm(residual) / scales.cost,
        model.xp.abs(model.dot(slack, guide.dual)) / (model.degree * scales.mu),
    )
    return model.largest(errors)


def warm_point(model: Model, guide: Guide, usual: Point) -> Point:
    """With the usual tau and kappa."""
    backend, cones = model.backend, model.cones
    guide = guide._replace(dual=each(backend.hermitian, guide.dual))
    share = model.xp.maximum(RETREAT * misfit(model, guide), LEAST_SHARE)
    kept, scales = 1 - share, model.scales
    warm = usual._replace(
        x=guide.start * kept,
        S=(model.A0 + model.apply(guide.start)) * kept + cones.diagonal(scales.slack) * share,
        Z=guide.dual * kept + cones.diagonal(scales.reciprocal) * (share * scales.mu),
    )
    is_inside = cones.is_interior(warm.S) & cones.is_factored(cones.dual_factor(warm.Z))
    return backend.select(is_inside & (share < USELESS_SHARE), warm, usual)
