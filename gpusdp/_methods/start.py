"""Moves a given pair (x, Z) into the cones, so that a method can start from it.

Every pair is moved by `shifted`, which adds a multiple of the natural slack to S and of the natural
dual to Z. Its three uses differ only in how far they go:

- A warm start is the solution of another problem. The worse it fits this one, the further it moves.
  If it fits badly the method's usual start is taken, so a useless warm start changes nothing.
- A resumed start is the last point of an earlier attempt. It moves just off the boundary.
- A solution that is to be centred moves no further than it takes to factor S and Z.

A certificate is not a pair, since it has only one side, so `warm_ray` treats it separately.
"""

from typing import NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks, each
from gpusdp._model.model import Model
from gpusdp._problem.answer import Start

from .base import Point

# A warm start moves by this many times its largest error. With less the first steps are short, and
# with more they are wasted.
RETREAT = 2.0
LEAST_SHARE = 1e-7  # closer to the boundary than this, rounding error decides the first step
USELESS_SHARE = 0.3  # a warm start that would have to move further is dropped
PATH_SHARE = 0.1  # SDP-CUT joins the central path at this share of the moved start's mu
LARGEST_SIZE = 1e8  # of S times Z in natural units; against a larger pair any error looks small
# A resumed start moves by this share of its own size, or by this many times its violation.
RESUMED_SHARE, VIOLATION_MARGIN = 1e-6, 10.0
# A solution outside the cones is first shifted by this many times mu, and then by ever more.
FIRST_SHIFT, SHIFT_GROWTH, SHIFTS = 2.0, 4.0, 14
TOO_EXACT = 0.01  # a pair whose own mu is below this share of the target is too singular to use


def _given(model: Model, start: Start) -> Point:
    """Returns the start as it is, with tau = 1 and kappa = 0. It may be outside the cones."""
    slack, dual = model.A0 + model.apply(start.x), each(model.backend.hermitian, start.dual)
    return Point(start.x, slack, dual, model.backend.constant(1), model.backend.constant(0))


def shifted(model: Model, point: Point, of_slack: Array, of_dual: Array) -> Point:
    """Moves S and Z into the cones by these distances, in units of their rows' natural sizes."""
    return point._replace(
        S=point.S + model.natural_slack() * of_slack, Z=point.Z + model.natural_dual() * of_dual
    )


class Retreat(NamedTuple):
    """How far a warm start must be `shifted`, and whether it is still worth using then."""

    of_slack: Array
    of_dual: Array
    is_useful: Array


def retreat(model: Model, start: Start) -> Retreat:
    """Measures a warm start's errors against its own size, or the natural size if that is more."""
    xp, scales, (_, slack, dual, _, _) = model.xp, model.scales, _given(model, start)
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
    """Returns the shifted warm start with the usual tau and kappa, or else the usual point."""
    of_slack, of_dual, is_useful = retreat(model, start)
    warm = shifted(model, _given(model, start), of_slack, of_dual)
    return _if_inside(model, is_useful, warm._replace(tau=usual.tau, kappa=usual.kappa), usual)


def warm_ray(model: Model, start: Start, usual: Point) -> Point:
    """Starts the homogeneous model from a certificate, which there is a point with tau = 0.

    The point moves part of the way to the usual start. A certificate's unused side is NaN.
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


def resumed_point(model: Model, start: Start) -> Point:
    """An earlier attempt's last point is too close to the boundary to continue from as it is."""
    point, xp = _given(model, start), model.xp
    slack_size = 1 + xp.abs(model.slack_trace(point.S)) / model.degree
    dual_size = model.scales.mu + xp.abs(model.dual_trace(point.Z)) / model.degree
    violation = model.cones.violation(model.equilibrated(point.S)) / slack_size
    share = xp.maximum(VIOLATION_MARGIN * violation, RESUMED_SHARE)
    return shifted(model, point, share * slack_size, share * dual_size)


def factored_solution(model: Model, start: Start, mu: Array) -> tuple[Point, Stacks, Stacks]:
    """Returns a solution and the factors of S and Z, shifted only if they have none as they are.

    Trying to factor them costs far less than measuring their violation.
    """
    xp, cones, given = model.xp, model.cones, _given(model, start)

    def try_shift(shift: Array) -> tuple[tuple[Stacks, ...], Array]:
        _, S, Z, _, _ = shifted(model, given, shift / model.scales.mu, shift)
        factors = cones.factor(S), cones.dual_factor(Z)
        return (S, Z, *factors), ~(cones.is_factored(factors[0]) & cones.is_factored(factors[1]))

    own_mu = xp.abs(model.dot(given.S, given.Z)) / model.degree
    unit, first = xp.maximum(own_mu, mu), xp.where(own_mu > TOO_EXACT * mu, 0.0, mu)
    S, Z, slack_factor, dual_factor = model.backend.retry(
        try_shift, lambda shift: xp.maximum(shift * SHIFT_GROWTH, unit * FIRST_SHIFT), first, SHIFTS
    )
    return given._replace(S=S, Z=Z), slack_factor, dual_factor
