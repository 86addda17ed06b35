"""Newton's method for the point of the central path that has a given mu.

A method's last iterate is far from the path: its error is about sqrt(mu), and so is the angle
between the eigenvectors of S and Z. On the path both are about mu, and only there does the Newton
system give the derivative of the solution.
"""

from typing import Any, NamedTuple

from gpusdp._backend.interface import LEAST_NEGATIVITY, Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks
from gpusdp._methods.base import Point
from gpusdp._methods.dependence import with_unused_pinned
from gpusdp._methods.measures import residuals_of
from gpusdp._methods.start import factored_solution
from gpusdp._model.model import Data, Model
from gpusdp._problem.answer import Start

from .iterate import Iterate, take_step
from .newton import NewtonSystem

# Distances from the path are relative to mu, and a derivative's error is about as large.
CENTRED = 5e-6
LAST_STEP = 5e-3  # one step from this distance leaves only rounding error
FULL_STEP = 0.7  # within this distance, a full step is sure to stay inside the cones
# Two to four steps are usual. At most RESIDUAL_STEPS reduce the residuals, and usually only one.
MOST_STEPS, RESIDUAL_STEPS = 15, 3
# The least mu, relative to the objective per row. A derivative has a rounding error of 1e-16 / mu,
# and a bias of mu over the square of the solution's least nonzero eigenvalue.
LEAST_MU = 1e-9
GAP_SHARE = 0.8  # the fraction of tol that a centred solution's gap may use
DUAL_ALLOWANCE = 0.01  # the dual residual that a step may leave, relative to mu, in natural units


class Centred(NamedTuple):
    """The state of the centring iteration."""

    factored: tuple[Point, Stacks, Stacks]  # an `Iterate` without its residuals, to save memory
    distance: Array
    last_distance: Array
    steps: Array
    had_full_step: Array  # 1 once a step has had its full length

    def iterate(self, model: Model) -> Iterate:
        return Iterate(*self.factored, residuals_of(model, self.factored[0]))


def system_near_path(model: Model, iterate: Iterate, mu: Array) -> NewtonSystem:
    allowance = DUAL_ALLOWANCE * mu * (model.scales.cost / model.scales.mu)
    return NewtonSystem(model, "hkm", iterate, homogeneous=False, allowance=allowance)


def centred(model: Model, start: Iterate, mu: Array, eta: float, enough: float) -> Centred:
    """Takes Newton steps until the distance from the central path is at most `enough`.

    The first steps aim to remove the fraction eta of the residuals. What they leave is treated as a
    tiny change of the data, so that even a problem without an interior has a central path.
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
        is_reducing = (last.had_full_step == 0) & (last.steps < RESIDUAL_STEPS)
        change = system.solve(mu, backend.indicator(is_reducing) * eta)
        inverse_step = backend.when(
            is_reducing | ~(last.distance < FULL_STEP),
            lambda: system.scaling.inverse_step(change.S, change.Z, least),
            least,
        )
        iterate = take_step(model, system.point, change, least / inverse_step)
        full = model.xp.maximum(last.had_full_step, backend.indicator(inverse_step <= least))
        return Centred(iterate[:3], distance(iterate), last.distance, last.steps + 1, full)

    zero, one = backend.constant(0), backend.constant(1)
    first = Centred(start[:3], distance(start), last_distance=one, steps=zero, had_full_step=zero)
    return backend.alternate(lambda _, new: new, goes_on, step, (first, first), MOST_STEPS, True)[0]


def centred_solution(
    model: Model, start: Start, enough: float, tol: Any = None
) -> tuple[Centred, Array]:
    """Centres a solution's x and Z, and also returns the target mu. The gap meets any `tol`."""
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
    """Returns the number of steps, and the centred x and Z."""
    found, _ = centred_solution(with_unused_pinned(backend, data), start, CENTRED, tol)
    return found.steps, found.factored[0].x, found.factored[0].Z
