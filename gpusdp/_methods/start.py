"""A start from the solution of another problem.

It is that solution moved into the cones, and the worse it fits this problem, the further. One that
fits badly is dropped for the usual start, so a useless one changes nothing.
"""

from typing import NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import each
from gpusdp._model.model import Model
from gpusdp._problem.answer import Start

from .base import Point

# The move, over the largest error. Less leaves the first steps short, and more wastes them.
RETREAT = 2.0
LEAST_SHARE = 1e-7  # from nearer the boundary than this, rounding decides the first step
USELESS_SHARE = 0.3
PATH_SHARE = 0.1  # of the moved start's mu: where SDP-CUT joins the central path
LARGEST_SIZE = 1e8  # of S times Z, in natural units; beside more, any error would look small


class Retreat(NamedTuple):
    """How far to move S and Z into the cones, in units of the rows' sizes."""

    of_slack: Array
    of_dual: Array
    is_useful: Array


def retreat(model: Model, start: Start) -> Retreat:
    """The guide's errors count against its own size, where that is more than the natural one."""
    xp, scales, slack = model.xp, model.scales, model.A0 + model.apply(start.x)
    dual = each(model.backend.hermitian, start.dual)
    slack_size = xp.maximum(model.slack_trace(slack) / model.degree, 1.0)
    dual_size = xp.maximum(model.dual_trace(dual) / model.degree, scales.mu)
    residual = model.norm((model.c - model.adjoint(dual)) * scales.variable) / scales.cost
    errors = (
        model.cones.violation(model.equilibrated(slack)) / slack_size,
        model.dual_violation(dual) / dual_size,
        residual * (scales.mu / dual_size),
        xp.abs(model.dot(slack, dual)) / (model.degree * slack_size * dual_size),
    )
    share = xp.maximum(RETREAT * model.largest(errors), LEAST_SHARE)
    is_useful = (share < USELESS_SHARE) & (slack_size * dual_size < LARGEST_SIZE * scales.mu)
    return Retreat(share * slack_size, share * dual_size, is_useful)


def _if_inside(model: Model, is_useful: Array, warm: Point, usual: Point) -> Point:
    is_inside = model.cones.is_interior(warm.S) & model.cones.is_factored(
        model.cones.dual_factor(warm.Z)
    )
    return model.backend.select(is_inside & is_useful, warm, usual)


def warm_point(model: Model, start: Start, usual: Point) -> Point:
    """With the usual tau and kappa."""
    of_slack, of_dual, is_useful = retreat(model, start)
    warm = usual._replace(
        x=start.x,
        S=model.A0 + model.apply(start.x) + model.natural_slack() * of_slack,
        Z=each(model.backend.hermitian, start.dual) + model.natural_dual() * of_dual,
    )
    return _if_inside(model, is_useful, warm, usual)


def warm_ray(model: Model, start: Start, usual: Point) -> Point:
    """For the homogeneous model, in which a certificate is a point with tau = 0.

    It goes a share of the way to the usual start. The guide's other side is NaN.
    """
    backend, xp, cones, scales = model.backend, model.xp, model.cones, model.scales
    x = start.x * (model.degree / model.slack_trace(model.apply(start.x)))
    dual = each(backend.hermitian, start.dual)
    dual = dual * (model.degree * scales.mu / model.dual_trace(dual))
    has_x, has_dual = (xp.isfinite(model.dot(side, side)) for side in (x, dual))
    x, dual = backend.select(has_x, x, usual.x), backend.select(has_dual, dual, usual.Z * 0.0)
    slack, gain = model.apply(x), -model.dot(model.c, x) - model.dot(model.A0, dual)
    errors = (
        cones.violation(model.equilibrated(slack)),
        model.norm(model.adjoint(dual) * scales.variable) / scales.cost,
    )
    share = xp.maximum(RETREAT * model.largest(errors), LEAST_SHARE)
    ray = Point(x, slack, dual, backend.constant(0), gain)
    warm = Point(*(a * (1 - share) + b * share for a, b in zip(ray, usual, strict=True)))
    return _if_inside(model, (gain > 0) & (share < USELESS_SHARE), warm, usual)


# A run's last point is too close to the boundary to go on from. It is moved inside by this share
# of its own size, or by so many times its violation if that is more.
RESUMED_SHARE, VIOLATION_MARGIN = 1e-6, 10.0


def point_near(model: Model, start: Start) -> tuple[Point, Array]:
    """With tau = 1 and kappa = 0, and its mu."""
    cones, scales, xp, constant = model.cones, model.scales, model.xp, model.backend.constant
    slack, dual = model.A0 + model.apply(start.x), start.dual
    slack_size = 1 + xp.abs(model.slack_trace(slack)) / model.degree
    dual_size = scales.mu + xp.abs(model.dual_trace(dual)) / model.degree
    violation = cones.violation(model.equilibrated(slack)) / slack_size
    share = xp.maximum(VIOLATION_MARGIN * violation, RESUMED_SHARE)
    slack = slack + model.natural_slack() * (share * slack_size)
    dual = dual + model.natural_dual() * (share * dual_size)
    point = Point(start.x, slack, dual, constant(1), constant(0))
    return point, model.dot(slack, dual) / model.degree
