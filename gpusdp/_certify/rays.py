"""Whether a ray is a certificate, by tests that no change of units can alter.

A small defect proves nothing by itself, since scaling a row or a variable makes any defect small.
So each defect must be small in two ways:

- beside the terms whose sum it is. Then the ray is exact for data that differs from the caller's
  only in the late digits of each number.
- beside the ray's gain, in equilibrated units. Then no solution is anywhere near the natural size,
  which the first test cannot show where large terms cancel.

A method's ray is a limit, and has entries that are on their way to 0. Where those are all that a sum
has, it fails the first test. So the smallest entries are set to 0, more of them in turn, until it
passes. Whatever passes is a certificate, however it was arrived at.
"""

import math
from typing import Any, NamedTuple

from .._cones.stacks import Stacks, each
from .._engine.portable.backend import Backend
from .._engine.trees import Array
from .._model.model import Data, Model

SIGNIFICANCE = 1e-13  # a gain must stand out from the rounding in the terms
# Entries below this share of the largest are the first to be set to 0; then these, ever larger.
FIRST_CUTOFF, CUTOFF_GROWTH, CUTOFFS = 1e-14, 30.0, 9


class Trial(NamedTuple):
    ray: Any
    gain: Array
    holds: Array


class _Side:
    def __init__(self, model: Model, tol: float) -> None:
        self.model, self.tol, self.xp = model, tol, model.xp
        self.moduli = model.constraints.squared().mapped(model.xp.sqrt)

    def trial(self, ray: Any) -> Trial:
        raise NotImplementedError

    def trimmed(self, ray: Any, cutoff: Array) -> Any:
        raise NotImplementedError

    def _roots(self, element: Stacks) -> Stacks:
        """For each entry, the bound that the diagonal sets it in a semidefinite matrix."""
        cones, xp = self.model.cones, self.xp
        return cones.row_products(each(lambda d: xp.sqrt(xp.abs(d)), cones.rows(element)))

    def _over(self, element: Stacks, bounds: Stacks) -> Stacks:
        """Entry by entry. Where the bound is 0, anything but 0 is far beyond it."""
        return each(lambda a, b: a / self.model.backend.positive(b, 1e-150), element, bounds)


class _MatrixSide(_Side):
    """M is in the dual cones, A*(M) = 0, and the gain is -constant.M."""

    def trial(self, ray: Stacks) -> Trial:
        model, backend, sizes = self.model, self.model.backend, self.model.scales.variable
        bounds, gain = self._roots(ray), -model.dot(model.A0, ray)
        terms = self.moduli.adjoint(bounds)
        gain_terms = model.dot(each(backend.modulus, model.A0), bounds)
        # Adding this share of its diagonal to M would bring it inside, and change each sum.
        violation = model.cones.dual_violation(self._over(ray, bounds))
        defects = self.xp.abs(model.adjoint(ray)) + terms * violation
        holds = (
            (backend.largest(defects - terms * self.tol) <= 0)
            & (backend.largest(defects * sizes) + gain_terms * violation <= self.tol * gain)
            & (gain > SIGNIFICANCE * (gain_terms + backend.largest(terms * sizes)))
        )
        return Trial(ray, gain, backend.indicator(holds))

    def trimmed(self, ray: Stacks, cutoff: Array) -> Stacks:
        model = self.model
        sizes = each(self.xp.abs, model.cones.rows(ray)) * model.scales.slack
        least = cutoff * model.largest_entry(sizes)
        kept = each(lambda size: model.backend.indicator(size > least[..., None]), sizes)
        return model.cones.rescaled(ray, kept)


class _VectorSide(_Side):
    """A(v) is in the cones, and the gain is -c.v."""

    def trial(self, ray: Array) -> Trial:
        model, backend, xp, cost = self.model, self.model.backend, self.xp, self.model.scales.cost
        slack, terms = model.apply(ray), self.moduli.apply(xp.abs(ray))
        bounds, gain = self._roots(terms), -model.dot(model.c, ray)

        def without_cancelled(entries: Array, terms: Array, bounds: Array) -> Array:
            """Where the diagonal leaves no room for an entry's rounding, its own terms do."""
            cancelled = (terms > 2 * bounds) & (backend.modulus(entries) <= terms * self.tol)
            return entries * backend.indicator(~cancelled)

        beside_terms = self._over(each(without_cancelled, slack, terms, bounds), bounds)
        size = model.dot(xp.abs(model.c), xp.abs(ray))
        size = size + cost * model.largest_entry(model.equilibrated(terms))
        holds = (
            (model.cones.violation(beside_terms) <= self.tol)
            & (model.cones.violation(model.equilibrated(slack)) * cost <= self.tol * gain)
            & (gain > SIGNIFICANCE * size)
        )
        return Trial(ray, gain, backend.indicator(holds))

    def trimmed(self, ray: Array, cutoff: Array) -> Array:
        sizes = self.xp.abs(ray) / self.model.scales.variable
        return self.xp.where(sizes > cutoff * self.model.backend.largest(sizes), ray, 0.0)


def _side(backend: Backend, data: Data, ray: Any, tol: float) -> _Side:
    return (_MatrixSide if isinstance(ray, Stacks) else _VectorSide)(data.bind(backend), tol)


def ray_holds(backend: Backend, data: Data, ray: Any, tol: float) -> Array:
    """For the ray as it is: a vector, or Stacks of matrices. `data` must have its scales."""
    return _side(backend, data, ray, tol).trial(ray).holds


def trimmed_ray(backend: Backend, data: Data, ray: Any, tol: float) -> tuple[Any, Array]:
    """The first trimmed ray that holds, with a gain of 1, and whether there is one."""
    side = _side(backend, data, ray, tol)

    def attempt(last: tuple[Trial, Array]) -> tuple[Trial, Array]:
        return side.trial(side.trimmed(ray, last[1])), last[1] * CUTOFF_GROWTH

    first = (
        Trial(ray, backend.constant(math.nan), backend.constant(0)),
        backend.constant(FIRST_CUTOFF),
    )
    found, _ = backend.while_loop(lambda last: last[0].holds == 0, attempt, first, CUTOFFS)
    return backend.select(found.holds > 0, found.ray * (1 / found.gain), ray), found.holds
