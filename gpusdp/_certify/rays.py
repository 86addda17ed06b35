"""Whether a ray is a certificate, by tests that no change of units can alter.

A small defect proves nothing by itself, since scaling a row or a variable makes any defect small.
So a ray's defects must be small in two ways:

- Normwise: relative to its *gain* (its objective), in natural units. Then no solution is anywhere
  near the natural size.
- Termwise: each relative to the terms whose sum it is. Then the ray is exact for data that differs
  from the caller's only in each number's later digits, and does not just point to a far solution.

A method's ray has entries that are converging to 0, and a sum made only of those fails the termwise
test. So the ray is *trimmed*: its entries below a growing cutoff are set to 0.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array
from gpusdp._cones.stacks import Stacks, each
from gpusdp._model.model import Data, Model
from gpusdp._model.scales import FAR, near_entries

SIGNIFICANCE = 1e-13  # a gain below this share of its terms may be only rounding error
# The first cutoff, as a share of the largest entry; its growth at each try; and the most tries.
FIRST_CUTOFF, CUTOFF_GROWTH, CUTOFFS = 1e-14, 30.0, 9
# A row of size d^2 that is known to e has the relative error e / d^2, and setting it to 0 disturbs
# its neighbours by d. For the worst d both are the cube root of e, which sets this tolerance.
TERMWISE_TOLERANCE = 1e-3
KEPT_GAIN = 0.5  # the share of its gain that a ray must keep when it is trimmed


class _Trial(NamedTuple):
    """A ray's gain, and its errors in the two tests."""

    gain: Array
    normwise: Array  # infinite without a significant gain
    termwise: Array


class _Side(ABC):
    """The tests for one kind of ray."""

    def __init__(self, model: Model, tol: float) -> None:
        self.model, self.tol, self.xp = model, tol, model.xp
        self.moduli = model.constraints.moduli()

    @abstractmethod
    def trial(self, ray: Any) -> _Trial: ...

    @abstractmethod
    def trimmed(self, ray: Any, cutoff: Array) -> Any: ...

    def is_exact(self, trial: _Trial) -> Array:
        """Whether both errors are within the tolerance itself."""
        return self.xp.maximum(trial.normwise, trial.termwise) <= self.tol

    def _roots(self, element: Stacks) -> Stacks:
        """Returns the bound that the cone puts on each entry: sqrt(M_ii M_jj) in a matrix."""
        cones, xp = self.model.cones, self.xp
        return cones.row_products(each(xp.sqrt, cones.row_sizes(element)))

    def _over_gain(self, defect: Array, gain: Array, size: Array) -> Array:
        return self.xp.where(gain > SIGNIFICANCE * size, defect / gain, math.inf)


class _MatrixSide(_Side):
    """A ray of matrices: M is in the dual cones, A*(M) = 0, and the gain is -constant.M."""

    def _row_weights(self) -> Stacks:
        """Returns the rows' weights for trimming, which are small for loose bounds.

        A loose bound's multiplier can be a large part of the gain, and still be of no use.
        """
        model, sizes = self.model, self.model.scales.variable
        terms = model.constraints.squared().apply(sizes * sizes)
        is_near = near_entries(model, each(model.backend.squared, model.A0), terms)
        return model.scales.slack * each(lambda own: own + 1 / FAR, model.cones.row_sizes(is_near))

    def trial(self, ray: Stacks) -> _Trial:
        model, backend, sizes = self.model, self.model.backend, self.model.scales.variable
        bounds, gain = self._roots(ray), -model.dot(model.A0, ray)
        terms, defects = self.moduli.adjoint(bounds), self.xp.abs(model.adjoint(ray))
        size = model.dot(each(backend.modulus, model.A0), bounds) + backend.largest(terms * sizes)
        # Adding this share of its diagonal brings M into the cone, and adds as much to each defect.
        violation = model.cones.relative_violation(ray, bounds, is_dual=True)
        return _Trial(
            gain,
            self._over_gain(backend.largest(defects * sizes) + size * violation, gain, size),
            backend.largest(backend.over(defects, terms)) + violation,
        )

    def trimmed(self, ray: Stacks, cutoff: Array) -> Stacks:
        model = self.model
        sizes = model.cones.row_sizes(ray) * self._row_weights()
        least = cutoff * model.largest_entry(sizes)
        kept = each(lambda size: model.backend.indicator(size > least[..., None]), sizes)
        return model.cones.trimmed(ray, kept)


class _VectorSide(_Side):
    """A ray of the vector: A(v) is in the cones, and the gain is -c.v."""

    def trial(self, ray: Array) -> _Trial:
        model, backend, xp, cost = self.model, self.model.backend, self.xp, self.model.scales.cost
        slack, terms = model.apply(ray), self.moduli.apply(xp.abs(ray))
        gain, size = -model.dot(model.c, ray), model.dot(xp.abs(model.c), xp.abs(ray))
        size = size + cost * model.largest_entry(model.equilibrated(terms))

        def uncancelled(entries: Array, terms: Array, bounds: Array) -> Array:
            """Zeroes each entry that has cancelled to within tol, if its terms dwarf its bound."""
            cancelled = (terms > 2 * bounds) & (backend.modulus(entries) <= terms * self.tol)
            return entries * backend.indicator(~cancelled)

        bounds = self._roots(terms)
        entries = each(uncancelled, slack, terms, bounds)
        return _Trial(
            gain,
            self._over_gain(model.cones.violation(model.equilibrated(slack)) * cost, gain, size),
            model.cones.relative_violation(entries, bounds, is_dual=False),
        )

    def trimmed(self, ray: Array, cutoff: Array) -> Array:
        sizes = self.xp.abs(ray) / self.model.scales.variable
        return self.xp.where(sizes > cutoff * self.model.backend.largest(sizes), ray, 0.0)


def _side(backend: Backend, data: Data, ray: Any, tol: float) -> _Side:
    return (_MatrixSide if isinstance(ray, Stacks) else _VectorSide)(data.bind(backend), tol)


def is_exact_ray(backend: Backend, data: Data, ray: Any, tol: float) -> Array:
    """Whether a ray passes both tests untrimmed, as most do. It is a vector, or `Stacks`."""
    side = _side(backend, data, ray, tol)
    return backend.indicator(side.is_exact(side.trial(ray)))


class _Search(NamedTuple):
    cutoff: Array
    ray: Any  # the trimmed ray if that is exact, and otherwise the original
    is_exact: Array
    passes_termwise: Array


def certified_ray(backend: Backend, data: Data, ray: Any, tol: float) -> tuple[Any, Array]:
    """Returns the ray, trimmed if that makes it exact, and whether it is a certificate."""
    side, indicator = _side(backend, data, ray, tol), backend.indicator
    whole = side.trial(ray)

    def trim(last: _Search) -> _Search:
        trimmed = side.trimmed(ray, last.cutoff)
        trial = side.trial(trimmed)
        is_exact = side.is_exact(trial)
        passes = (trial.termwise <= TERMWISE_TOLERANCE) & (trial.gain >= KEPT_GAIN * whole.gain)
        return _Search(
            last.cutoff * CUTOFF_GROWTH,
            backend.select(is_exact, trimmed * (1 / trial.gain), ray),
            indicator(is_exact),
            indicator(passes | (last.passes_termwise > 0)),
        )

    passes = indicator(whole.termwise <= TERMWISE_TOLERANCE)
    first = _Search(backend.constant(FIRST_CUTOFF), ray, backend.constant(0), passes)
    found = backend.while_loop(lambda last: last.is_exact == 0, trim, first, CUTOFFS)
    holds = (found.is_exact > 0) | ((whole.normwise <= tol) & (found.passes_termwise > 0))
    return found.ray, indicator(holds)
