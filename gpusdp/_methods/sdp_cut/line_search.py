"""The step lengths of WAC-NEWTON (Machacek and Jibrin 3.1; Cooper 3.1 and 3.2).

Along a Newton direction the barrier is, up to a constant,

    g(a) = -sum_j w_j log det(S_j + a dS_j) - sum_l w_l log(1 + a rate_l),

where l runs over the linear constraints, such as the cut.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from gpusdp._backend.trees import Array
from gpusdp._cones.product import Barrier
from gpusdp._cones.stacks import Stacks, add_up, each
from gpusdp._model.model import Model

Derivatives = Callable[[Array], tuple[Array, Array]]

LONGEST = 1e12  # the step length along a line that never leaves the region
NEWTON_ROUNDS, BISECTIONS, BACKTRACKS = 60, 60, 50  # enough halvings to come down from LONGEST
EXACTNESS = 1e-4  # the limit on |g'| / sqrt(g''), relative to the decrement
BISECTION_EXACTNESS = 1e-5  # the bracket's relative width
ROUNDING = 1e-12
SUFFICIENT_DECREASE, BACKTRACK_FACTOR = 0.1, 0.5  # gamma and beta of Algorithm 3
QUADRATIC_DECREMENT = 0.25  # below it, Newton's method converges with full steps
TESTABLE_DECREMENT = 0.01  # below it, the decrease is lost in the rounding of g


@dataclass(frozen=True)
class Line:
    """The barrier g along one Newton direction."""

    model: Model
    barrier: Barrier
    change: Stacks  # dS
    whitened: Stacks  # L^-1 dS L^-T
    linear: tuple[tuple[Array, Array], ...]  # (weight, rate)
    decrement: Array

    def boundary(self, negativity: Array | None) -> Array:
        """Returns the step length to the edge of the region (Cooper, Theorem 3.1).

        `negativity` is that of the whitened change. If it is None, only linear constraints count.
        """
        rates = [self.model.backend.constant(1 / LONGEST), *(-rate for _, rate in self.linear)]
        return 1 / self.model.largest(rates if negativity is None else [*rates, negativity])

    def with_linear(self, length: Array, slope: Array, curvature: Array) -> tuple[Array, Array]:
        """Adds the linear constraints' terms to g' and g''."""
        for weight, rate in self.linear:
            ratio = rate / (1 + length * rate)
            slope, curvature = slope - weight * ratio, curvature + weight * ratio * ratio
        return slope, curvature

    def slack_at(self, length: Array) -> Stacks:
        return self.barrier.slack + self.change * length

    def matrix_derivatives(self, length: Array) -> tuple[Array, Array]:
        """Returns g' and g'' by (3.10) and (3.11), or NaN outside the region."""
        model, slack = self.model, self.slack_at(length)
        ratio = Barrier(model.cones, slack, model.cones.factor(slack)).whitened(self.change)
        weighted = self.barrier.weighted(ratio)
        slope = -model.total(model.cones.rows(weighted))
        return self.with_linear(length, slope, model.dot(weighted, ratio))


class Step(NamedTuple):
    length: Array
    boundary: Array | None = None  # if the search found it on the way


def _minimise(line: Line, derivatives: Derivatives, boundary: Array) -> Array:
    """Solves g' = 0 by Newton's method inside a bracket. `boundary` may be an overestimate."""
    backend, xp = line.model.backend, line.model.xp
    enough = EXACTNESS * xp.minimum(line.decrement, 1.0) + ROUNDING

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        length, low, high, _ = carry
        slope, curvature = derivatives(length)
        low, high = xp.where(slope < 0, length, low), xp.where(slope < 0, high, length)
        newton = length - slope / curvature
        done = (xp.abs(slope) <= enough * xp.sqrt(curvature)) | (high - low <= ROUNDING * high)
        following = xp.where((newton > low) & (newton < high), newton, (low + high) * 0.5)
        return xp.where(done, length, following), low, high, backend.indicator(done)

    zero = backend.constant(0)
    start = xp.minimum(boundary * 0.5, 1.0), zero, boundary, zero
    return backend.while_loop(lambda carry: carry[3] == 0, improve, start, NEWTON_ROUNDS)[0]


def _constant(line: Line) -> Step:
    return Step(line.model.backend.constant(1))


def _damped(line: Line) -> Step:
    damping = 1 / (1 + line.decrement)
    return Step(line.model.xp.where(line.decrement <= QUADRATIC_DECREMENT, 1.0, damping))


def _backtracking(line: Line) -> Step:
    model, backend, cones = line.model, line.model.backend, line.model.cones

    def value(length: Array) -> Array:
        logarithms = line.barrier.weighted(cones.half_log_rows(cones.factor(line.slack_at(length))))
        linear = (weight * model.xp.log(1 + length * rate) for weight, rate in line.linear)
        return -add_up([2 * model.total(logarithms), *linear])

    start, slope = value(backend.constant(0)), -line.decrement * line.decrement
    testable = line.decrement > TESTABLE_DECREMENT  # otherwise a full step is known to be safe
    length = backend.while_loop(
        lambda length: testable & ~(value(length) <= start + SUFFICIENT_DECREASE * length * slope),
        lambda length: length * BACKTRACK_FACTOR,
        backend.constant(1),
        BACKTRACKS,
    )
    return Step(length)


def _exact_matrix(line: Line) -> Step:
    return Step(_minimise(line, line.matrix_derivatives, line.boundary(None)))


def _exact_eigen(line: Line) -> Step:
    """Minimises g by (3.12) and (3.13), with one eigenvalue computation for the whole search."""
    model, backend = line.model, line.model.backend
    spectra = model.cones.eigenvalues(line.whitened)
    values = backend.join(each(backend.flat, spectra))
    weighted = backend.join(each(backend.flat, line.barrier.weighted(spectra)))

    def derivatives(length: Array) -> tuple[Array, Array]:
        reciprocals = 1 / (1 + length * values)
        terms = weighted * reciprocals
        curvature = model.dot(terms, values * reciprocals)
        return line.with_linear(length, -backend.total(terms), curvature)

    boundary = line.boundary(backend.largest(-values))
    return Step(_minimise(line, derivatives, boundary), boundary)


def _bisection(line: Line) -> Step:
    """Bisects on the sign of g'. Near the centre it changes to the exact search, as Cooper does."""
    backend, xp = line.model.backend, line.model.xp
    far = line.decrement >= QUADRATIC_DECREMENT

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) * 0.5
        falling = line.matrix_derivatives(middle)[0] < 0
        return xp.where(falling, middle, bracket[0]), xp.where(falling, bracket[1], middle)

    boundary = line.boundary(line.model.cones.negativity(line.whitened))
    low, _ = backend.while_loop(
        lambda b: far & (b[1] - b[0] > BISECTION_EXACTNESS * b[1]),
        halve,
        (backend.constant(0), boundary),
        BISECTIONS,
    )
    return Step(backend.when(~far, lambda: _exact_matrix(line).length, low), boundary)


LINE_SEARCHES = {
    "constant": _constant,
    "backtracking": _backtracking,
    "exact-matrix": _exact_matrix,
    "exact-eigen": _exact_eigen,
    "bisection": _bisection,
    "damped": _damped,
}
