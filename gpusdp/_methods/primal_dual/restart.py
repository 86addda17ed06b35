"""A start near a point that an earlier run has reached."""

from gpusdp._backend.trees import Array
from gpusdp._methods.base import Point
from gpusdp._model.model import Model
from gpusdp._problem.answer import Guide

# A run's last point is too close to the boundary to go on from. It is moved inside by this share
# of its own size, or by so many times its violation if that is more.
RETREAT, VIOLATION_MARGIN = 1e-6, 10.0


def point_near(model: Model, guide: Guide) -> tuple[Point, Array]:
    """With tau = 1 and kappa = 0, and its mu."""
    cones, scales, xp, constant = model.cones, model.scales, model.xp, model.backend.constant
    slack, dual = model.A0 + model.apply(guide.start), guide.dual
    slack_size = 1 + xp.abs(model.slack_trace(slack)) / model.degree
    dual_size = scales.mu + xp.abs(model.dual_trace(dual)) / model.degree
    violation = cones.violation(model.equilibrated(slack)) / slack_size
    share = xp.maximum(VIOLATION_MARGIN * violation, RETREAT)
    slack = slack + model.natural_slack() * (share * slack_size)
    dual = dual + model.natural_dual() * (share * dual_size)
    point = Point(guide.start, slack, dual, constant(1), constant(0))
    return point, model.dot(slack, dual) / model.degree
