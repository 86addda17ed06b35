"""The step lengths of WAC-NEWTON (Machacek and Jibrin 3.1; Cooper 3.1 and 3.2).

Along a Newton direction the barrier is, up to a constant,

    g(a) = -sum_j w_j log det(S_j + a dS_j) - sum_l w_l log(1 + a rate_l),

where l runs over the linear constraints: the cut and the bound.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ..._cones.stacks import Blocks, add_up, each
from ..._engine.trees import Array
from .hessian import Barrier

Derivatives = Callable[[Array], tuple[Array, Array]]

LONGEST = 1e12
NEWTON_ROUNDS, BISECTIONS, BACKTRACKS = 60, 60, 50
EXACTNESS = 1e-4  # |g'| / sqrt(g''), relative to the decrement
SUFFICIENT_DECREASE, BACKTRACK_FACTOR = 0.1, 0.5  # gamma and beta of Algorithm 3
QUADRATIC_DECREMENT = 0.25  # below it, Newton's method converges with full steps


@dataclass
class Line:
    barrier: Barrier
    change: Blocks  # dS
    scaled_change: Blocks  # L^-1 dS L^-T
    linear: tuple[tuple[Array, Array], ...]  # (weight, rate)
    decrement: Array
    negativity: Array = None  # of the scaled change, if a search has found it

    def boundary(self, linear_only: bool = False) -> Array:
        """The distance to the edge of the region (Cooper, Theorem 3.1)."""
        model, rates = self.barrier.model, [-rate for _, rate in self.linear]
        if not linear_only:
            known = self.negativity is not None
            rates.append(self.negativity if known else model.negativity(self.scaled_change))
        return 1 / model.largest([*rates, 1 / LONGEST])

    def with_linear(self, length: Array, slope: Array, curvature: Array) -> tuple[Array, Array]:
        for weight, rate in self.linear:
            ratio = rate / (1 + length * rate)
            slope, curvature = slope - weight * ratio, curvature + weight * ratio * ratio
        return slope, curvature

    def factor_at(self, length: Array) -> Blocks:
        return each(self.barrier.model.backend.cholesky, self.barrier.slack + self.change * length)

    def matrix_derivatives(self, length: Array) -> tuple[Array, Array]:
        """(3.10) and (3.11); NaN outside the region."""
        model, backend = self.barrier.model, self.barrier.model.backend
        ratio = each(
            backend.congruence, each(backend.invert_lower, self.factor_at(length)), self.change
        )
        weighted = self.barrier.weighted(ratio)
        slope = -model.total(each(backend.diagonal, weighted))
        return self.with_linear(length, slope, model.dot(weighted, ratio))


def _minimise(line: Line, derivatives: Derivatives, boundary: Array) -> Array:
    """Newton's method on g', kept inside a bracket. The boundary may be an overestimate."""
    backend, xp = line.barrier.model.backend, line.barrier.model.xp
    enough = EXACTNESS * xp.minimum(line.decrement, 1.0) + 1e-12

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        length, low, high, _ = carry
        slope, curvature = derivatives(length)
        low, high = xp.where(slope < 0, length, low), xp.where(slope < 0, high, length)
        newton = length - slope / curvature
        done = (xp.abs(slope) <= enough * xp.sqrt(curvature)) | (high - low <= 1e-12 * high)
        following = xp.where((newton > low) & (newton < high), newton, (low + high) * 0.5)
        return xp.where(done, length, following), low, high, backend.indicator(done)

    zero = backend.constant(0)
    start = xp.minimum(boundary * 0.5, 1.0), zero, boundary, zero
    return backend.while_loop(lambda carry: carry[3] == 0, improve, start, NEWTON_ROUNDS)[0]


def _constant(line: Line) -> Array:
    return line.barrier.model.backend.constant(1)


def _damped(line: Line) -> Array:
    damping = 1 / (1 + line.decrement)
    return line.barrier.model.xp.where(line.decrement <= QUADRATIC_DECREMENT, 1.0, damping)


def _backtracking(line: Line) -> Array:
    model, backend, xp = line.barrier.model, line.barrier.model.backend, line.barrier.model.xp

    def value(length: Array) -> Array:
        logarithms = each(lambda lower: xp.log(backend.diagonal(lower)), line.factor_at(length))
        linear = add_up(weight * xp.log(1 + length * rate) for weight, rate in line.linear)
        return -2 * model.total(line.barrier.weighted(logarithms)) - linear

    start, slope = value(backend.constant(0)), -line.decrement * line.decrement
    # A tiny decrease is lost in the rounding of g, and there the full step is known to do.
    testable = line.decrement > 0.01
    return backend.while_loop(
        lambda length: testable & ~(value(length) <= start + SUFFICIENT_DECREASE * length * slope),
        lambda length: length * BACKTRACK_FACTOR,
        backend.constant(1),
        BACKTRACKS,
    )


def _exact_matrix(line: Line) -> Array:
    return _minimise(line, line.matrix_derivatives, line.boundary(linear_only=True))


def exact_eigen(line: Line) -> Array:
    """(3.12) and (3.13): one spectrum serves the whole search."""
    model, backend = line.barrier.model, line.barrier.model.backend
    spectra = each(backend.eigenvalues, line.scaled_change)
    values = backend.join(each(backend.flat, spectra))
    weighted = backend.join(each(backend.flat, line.barrier.weighted(spectra)))

    def derivatives(length: Array) -> tuple[Array, Array]:
        reciprocals = 1 / (1 + length * values)
        terms = weighted * reciprocals
        return line.with_linear(
            length, -backend.total(terms), model.dot(terms, values * reciprocals)
        )

    line.negativity = backend.largest(-values)
    return _minimise(line, derivatives, line.boundary())


def _bisection(line: Line) -> Array:
    """On the sign of g', up to the boundary. Near the centre Cooper changes to the exact search."""
    backend, xp = line.barrier.model.backend, line.barrier.model.xp
    far = line.decrement >= QUADRATIC_DECREMENT

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) * 0.5
        falling = line.matrix_derivatives(middle)[0] < 0
        return xp.where(falling, middle, bracket[0]), xp.where(falling, bracket[1], middle)

    bracket = backend.constant(0), line.boundary()
    low, _ = backend.while_loop(
        lambda b: far & (b[1] - b[0] > 1e-5 * b[1]), halve, bracket, BISECTIONS
    )
    return backend.when(~far, lambda: _exact_matrix(line), low)


LINE_SEARCHES = {
    "constant": _constant,
    "backtracking": _backtracking,
    "exact-matrix": _exact_matrix,
    "exact-eigen": exact_eigen,
    "bisection": _bisection,
    "damped": _damped,
}
