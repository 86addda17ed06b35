"""Newton's method for the point of the central path that has a given mu.

A method's last iterate is far from the path: its error is about the root of mu, and so is the angle
between the eigenvectors of S and Z. On the path both are about mu, and only there does the Newton
system hold the derivative of the solution.
"""

from typing import Any, NamedTuple

from gpusdp._backend.interface import LEAST_NEGATIVITY, Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks
from gpusdp._methods.base import Point
from gpusdp._methods.dependence import with_idle_pinned
from gpusdp._methods.measures import residuals_of
from gpusdp._methods.start import factored_solution
from gpusdp._model.model import Data, Model
from gpusdp._problem.answer import Start

from .iterate import Iterate, take_step
from .newton import NewtonSystem

# Distances from the path are relative to mu, and a derivative's error is about as large.
CENTRED = 5e-6
LAST_STEP = 5e-3  # a step from this near leaves only rounding
FULL_STEP = 0.7  # from this near, a full step is sure to stay inside
MOST_STEPS, MENDING_STEPS = 15, 3  # two to four are usual, and the first mends the residuals
# In units of the objective for each row. A derivative loses 1e-16 over this to rounding, and is off
# by this over the square of the solution's least nonzero eigenvalue.
LEAST_MU = 1e-9
GAP_SHARE = 0.8  # of tol, that the gap of a centred solution may take
DUAL_ALLOWANCE = 0.01  # the dual residual that a step may leave, over mu in the same units


class Centred(NamedTuple):
    factored: tuple[Point, Stacks, Stacks]  # an `Iterate` without its residuals, which cost to keep
    distance: Array
    last_distance: Array
    steps: Array
    is_whole: Array  # 1 once a step has had its full length

    def iterate(self, model: Model) -> Iterate:
        return Iterate(*self.factored, residuals_of(model, self.factored[0]))


def system_near_path(model: Model, iterate: Iterate, mu: Array) -> NewtonSystem:
    allowance = DUAL_ALLOWANCE * mu * (model.scales.cost / model.scales.mu)
    return NewtonSystem(model, "hkm", iterate, homogeneous=False, allowance=allowance)


def centred(model: Model, start: Iterate, mu: Array, eta: float, enough: float) -> Centred:
    """It stops within that distance of the path.

    The first steps aim to remove the share eta of the residuals. What they leave stands as a tiny
    change of the data, after which even a problem without an interior has a path.
    """
    backend = model.backend

    def distance(iterate: Iterate) -> Array:
        square = model.cones.off_centre(iterate.point.S, iterate.slack_factor, iterate.point.Z, mu)
        return model.xp.sqrt(square) / mu

    def goes_on(last: Centred) -> Array:
        return (last.distance > enough) & (last.last_distance > LAST_STEP)

    def step(last: Centred) -> Centred:
        system = system_near_path(model, last.iterate(model), mu)
        least = backend.constant(LEAST_NEGATIVITY)
        is_mending = (last.is_whole == 0) & (last.steps < MENDING_STEPS)
        change = system.solve(mu, backend.indicator(is_mending) * eta)
        inverse_step = backend.when(
            is_mending | ~(last.distance < FULL_STEP),
            lambda: system.scaling.inverse_step(change.S, change.Z, least),
            least,
        )
        iterate = take_step(model, system.point, change, least / inverse_step)
        is_whole = model.xp.maximum(last.is_whole, backend.indicator(inverse_step <= least))
        return Centred(iterate[:3], distance(iterate), last.distance, last.steps + 1, is_whole)

    zero, one = backend.constant(0), backend.constant(1)
    first = Centred(start[:3], distance(start), last_distance=one, steps=zero, is_whole=zero)
    return backend.alternate(lambda _, new: new, goes_on, step, (first, first), MOST_STEPS, True)[0]


def centred_solution(
    model: Model, start: Start, enough: float, tol: Any = None
) -> tuple[Centred, Array]:
    """From a solution's x and Z, with the mu that it aims at. Given `tol`, its gap meets that."""
    xp = model.xp
    objective = xp.abs(model.dot(model.c, start.x) + model.offset)
    least = LEAST_MU * (model.scales.mu + objective / model.degree)
    most = None if tol is None else GAP_SHARE * tol * (1 + 2 * objective) / model.degree
    least = least if most is None else xp.minimum(least, most)
    factored = factored_solution(model, start, least)
    first = Iterate(*factored, residuals_of(model, factored[0]))
    mu = xp.maximum(first.residuals.complementarity / model.degree, least)
    mu = mu if most is None else xp.minimum(mu, most)
    return centred(model, first, mu, 1.0, enough), mu


def centre(backend: Backend, data: Data, start: Start, tol: float) -> tuple[Array, Array, Stacks]:
    """The number of steps, and the centred x and Z."""
    found, _ = centred_solution(with_idle_pinned(backend, data), start, CENTRED, tol)
    return found.steps, found.factored[0].x, found.factored[0].Z
