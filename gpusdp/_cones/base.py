"""What a cone provides. One object stands for a stack of k like cones in each problem of a batch.

An *element* has shape (B, k, m, m). Its *rows*, (B, k, m), are the numbers that a diagonal change
of units acts on. A *factor* proves that an element is interior, and has NaN where it is not.
The names are those for matrices; vector.py says how the other cones fit them.
"""

from typing import Any, NamedTuple

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array

from .stacks import scaled


class Metric(NamedTuple):
    """P and Q of a Schur matrix Re tr(A_i P A_j Q), with their lower triangular factors."""

    p: Array
    q: Array
    left: Array  # P = left' left
    right: Array | None  # Q = right right'; None if Q is P


class Pair(NamedTuple):
    """An interior slack and dual element, with their factors."""

    S: Any
    Z: Any
    slack_factor: Any
    dual_factor: Any


class Geometry:
    """The barrier -log det at an interior element S."""

    inverse: Array  # S^-1, which is minus the gradient

    def whitened(self, change: Array) -> Array:
        """`change` in the coordinates where S is the identity."""
        raise NotImplementedError

    def curvature(self, change: Array) -> Array:
        """The Hessian applied to `change`: S^-1 change S^-1."""
        raise NotImplementedError

    def schur_share(self, operator: Any, weights: Array | None, derivatives: str) -> Array:
        """The Hessian over the variables, with a weight for each cone."""
        raise NotImplementedError


class Scaling:
    """The equation Z S = target I, linearised at a pair and solved for the dual change:

        dZ = target S^-1 - Z - second_order(dS', dZ') - response(dS),

    where (dS', dZ') is Mehrotra's predictor. Always, response(S) = Z.
    """

    cone: "Cone"
    slack_inverse: Array

    def response(self, change: Array) -> Array:
        raise NotImplementedError

    def transposed_response(self, change: Array) -> Array:
        return self.response(change)

    def second_order(self, slack_change: Array, dual_change: Array) -> Array:
        raise NotImplementedError

    def schur_share(self, operator: Any) -> Array:
        """The matrix of A_i . response(A_j)."""
        raise NotImplementedError

    def inverse_steps(self, slack_change: Array, dual_change: Array) -> tuple[Array, Array]:
        """1 / (the longest step inside the cone) for S and for Z. Below 0.9 it is only a bound."""
        raise NotImplementedError

    def inverse_step(self, slack_change: Array, dual_change: Array, least: Array) -> Array:
        """The largest of `inverse_steps` and `least`."""
        maximum = self.cone.xp.maximum
        return maximum(maximum(*self.inverse_steps(slack_change, dual_change)), least)

    def inverse_reach(self, slack_change: Array, dual_change: Array) -> Array:
        """Roughly the larger of `inverse_steps`, for a predictor: dZ = -Z - response(dS)."""
        return self.cone.xp.maximum(*self.inverse_steps(slack_change, dual_change))

    def deviation(self, slack_change: Array, dual_change: Array, mu: Array) -> list[list[Array]]:
        """T such that sum_ab T[a][b] t^(a+b) is the squared distance, after a step t, of the
        spectrum of Z S from (1 - t) mu."""
        raise NotImplementedError


class Cone:
    violation_per_norm = 1.0  # the most that a change of norm 1 can add to the `violation`
    has_eigenvalues = True
    rank_one_signs: tuple[int, ...] = ()  # of the terms of its Hessian; see `VectorMetric`

    def __init__(self, backend: Backend, like: Array) -> None:
        """`like` is any element."""
        self.backend, self.xp, self.like = backend, backend.xp, like
        self.count, self.order = like.shape[1], like.shape[-1]

    @property
    def degree(self) -> int:
        """Of the barrier of the whole stack."""
        return int(self.count * self.order)

    def identity(self) -> Array:
        """Shared by all problems."""
        ones = self.backend.constant(1, self.count)
        return self.backend.identity(self.like) * ones[..., None, None]

    # Units

    def rows(self, element: Array) -> Array:
        return self.backend.diagonal(element)

    def row_sizes(self, element: Array) -> Array:
        """In the cone, no entry is larger than the root of their `row_products`."""
        return self.xp.abs(self.rows(element))

    def least_sizes(self, element: Array, terms: Array) -> Array:
        """At most the final check's sizes of an element's rows, from its terms' `row_sizes`."""
        return terms

    def entry_bounds(self, sizes: Array) -> Array:
        """How large each entry of an element of the cone can be, given its `row_sizes`."""
        return self.row_products(self.xp.sqrt(sizes))

    def row_sums(self, element: Array) -> Array:
        return self.xp.sum(element, axis=-1)

    def row_products(self, rows: Array) -> Array:
        """For each entry, the product of the numbers of the two rows that it joins."""
        return rows[..., :, None] * rows[..., None, :]

    def row_additions(self, rows: Array) -> Array:
        """Like `row_products`, for logarithms that are shaped like `row_sums`."""
        return rows[..., :, None] + rows[..., None, :]

    def rescaled_square(self, element: Array, rows: Array) -> Array:
        """The squared norm of element * row_products(rows)."""
        return self.backend.rescaled_square(element, rows)

    def sheared(self, element: Array, factors: Array, is_dual: bool) -> Array:
        """What a change of units must do, beside multiplying the rows, to keep the cone."""
        return element

    def trimmed(self, element: Array, kept: Array) -> Array:
        """With 0 in the rows whose number is 0 and not 1, which keeps it in the cone."""
        return element * self.row_products(kept)

    def row_reciprocals(self, energy: Array) -> Array:
        """1 / (the size of each row), given the squared size of each entry."""
        raise NotImplementedError

    def diagonal_share(self, operator: Any, reciprocals: Array) -> Array:
        """The barrier's Hessian over the variables, where S is diagonal with these reciprocals."""
        inverse, root = (
            self.identity() * r[..., None] for r in (reciprocals, self.xp.sqrt(reciprocals))
        )
        return operator.schur(Metric(inverse, inverse, root, None))

    # Membership

    def factor(self, element: Array) -> Array:
        raise NotImplementedError

    def dual_factor(self, element: Array) -> Array:
        return self.factor(element)

    def is_factored(self, factor: Array) -> Array:
        return self.xp.isfinite(self.backend.total(self.backend.real(factor[:, :, -1, -1])))

    def half_log_rows(self, factor: Array) -> Array:
        """Numbers that add up to half of log det."""
        return self.xp.log(self.rows(factor))

    def complementarity(self, slack: Array, slack_factor: Array, dual: Array) -> Array:
        """An element with the eigenvalues of Z S."""
        raise NotImplementedError

    def off_centre(self, slack: Array, slack_factor: Array, dual: Array, mu: Array) -> Array:
        """The squared distance of Z from mu S^-1, in the norm that S gives the dual."""
        difference = self.complementarity(slack, slack_factor, dual) - scaled(self.identity(), mu)
        return self.backend.dot(difference, difference)

    def eigenvalues(self, element: Array) -> Array:
        raise NotImplementedError

    def violation(self, element: Array) -> Array:
        """How far the element is outside the cone; 0 inside."""
        raise NotImplementedError

    def dual_violation(self, element: Array) -> Array:
        return self.violation(element)

    def negativity(self, element: Array) -> Array:
        """The least multiple of the identity, from 0 up, that brings the element inside."""
        return self.violation(element)

    def sized_violation(self, element: Array, sizes: Array, is_dual: bool) -> Array:
        """The violation once each row has been divided by its size, which is positive."""
        return self.relative_violation(element, self.entry_bounds(sizes), is_dual)

    def relative_violation(self, element: Array, bounds: Array, is_dual: bool) -> Array:
        """About the share of its bound by which each entry must change for that."""
        violation = self.dual_violation if is_dual else self.violation
        return violation(self.backend.over(element, bounds))

    # Newton's method

    def geometry(self, element: Array, factor: Array) -> Geometry:
        raise NotImplementedError

    def scaling(self, direction: str, pair: Pair) -> Scaling:
        raise NotImplementedError
