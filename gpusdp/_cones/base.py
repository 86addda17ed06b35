"""The interface that every cone implements. Start here to add a cone.

One `Cone` object serves a stack of k like cones in each of the B problems of a batch. The names are
those for matrices of order m; vector.py says how cones of vectors fit them.

- An *element* is a slack, a dual variable or a change in either. Its shape is (B, k, m, m).
- *Rows* are numbers of shape (B, k, m), one for each row that a change of units can rescale.
- A *factor* proves that an element is interior, and holds NaN where it is not.

A new cone subclasses `Cone` or `VectorCone`, has a `ConeType`, and is listed in table.py.

- Every cone implements the abstract methods: `factor`, `violation`, `row_reciprocals` and
  `scaling`, and in its `Scaling`, `response`, `second_order`, `schur_share` and `inverse_steps`.
- A symmetric cone also implements `complementarity`, `eigenvalues`, `geometry` and
  `Scaling.deviation`. Only SDP-CUT, analytic centres and the papers' algorithms call these, and
  they refuse a nonsymmetric cone.
- A nonsymmetric cone instead overrides `dual_factor`, `dual_violation` and `off_centre`, whose
  defaults assume symmetry, and sets `has_eigenvalues` to False. Its dual needs a class too.
  Its `response` maps S to Z, and also the dual barrier's negative gradient at Z to the primal
  barrier's at S. Its `second_order` uses the barrier's third derivative (Dahl and Andersen).
- A `VectorCone` inherits `row_reciprocals`. It sets `axis`, `rank` and the `rank_one_signs` of its
  `VectorMetric`, and overrides `row_sizes`, and also `half_log_rows` if it is symmetric.
- Every other method has a usable default. Override it if its docstring would not hold.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from gpusdp._backend.interface import Backend
from gpusdp._backend.trees import Array

from .stacks import scaled


class Metric(NamedTuple):
    """The matrices P and Q of a Schur matrix Re tr(A_i P A_j Q), and their triangular factors."""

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


class Geometry(ABC):
    """The derivatives of the barrier -log det at an interior S. Only symmetric cones have one."""

    inverse: Array  # S^-1, which is minus the gradient

    @abstractmethod
    def whitened(self, change: Array) -> Array:
        """Returns `change` in the coordinates where S is the identity."""

    @abstractmethod
    def curvature(self, change: Array) -> Array:
        """Applies the Hessian to `change`, which gives S^-1 change S^-1."""

    @abstractmethod
    def schur_share(self, operator: Any, weights: Array | None, derivatives: str) -> Array:
        """Returns the Hessian with respect to x. `weights` multiply each cone's barrier."""


class Scaling(ABC):
    """The equation Z S = target I, linearised at a pair and solved for the dual change.

        dZ = target S^-1 - Z - second_order(dS', dZ') - response(dS)

    Here (dS', dZ') is Mehrotra's predictor. Every scaling satisfies response(S) = Z.
    """

    cone: Cone
    slack_inverse: Array  # S^-1, which is minus the barrier's gradient

    @abstractmethod
    def response(self, change: Array) -> Array:
        """Applies the linear map from a change in S to minus the change in Z."""

    def transposed_response(self, change: Array) -> Array:
        """Applies the adjoint of `response`. The default is for a self-adjoint one."""
        return self.response(change)

    @abstractmethod
    def second_order(self, slack_change: Array, dual_change: Array) -> Array:
        """Returns Mehrotra's correction for this predictor."""

    @abstractmethod
    def schur_share(self, operator: Any) -> Array:
        """Returns this stack's term of the Schur matrix: A_i . response(A_j)."""

    @abstractmethod
    def inverse_steps(self, slack_change: Array, dual_change: Array) -> tuple[Array, Array]:
        """Returns 1 / (the longest step inside the cone), for S and for Z.

        A value up to LEAST_NEGATIVITY may be only an upper bound, since a full step is then safe.
        """

    def inverse_step(self, slack_change: Array, dual_change: Array, least: Array) -> Array:
        """Returns the largest of the two `inverse_steps` and `least`."""
        maximum = self.cone.xp.maximum
        return maximum(maximum(*self.inverse_steps(slack_change, dual_change)), least)

    def inverse_reach(self, slack_change: Array, dual_change: Array) -> Array:
        """Estimates the larger of `inverse_steps` for a predictor, where dZ = -Z - response(dS)."""
        return self.cone.xp.maximum(*self.inverse_steps(slack_change, dual_change))

    def deviation(self, slack_change: Array, dual_change: Array, mu: Array) -> list[list[Array]]:
        """Returns the distance from the central path along a step. Only symmetric cones have it.

        The result is a 3 by 3 table T. After a step of length t, sum_ab T[a][b] t^(a+b) is the
        squared distance of the spectrum of Z S from (1 - t) mu.
        """
        raise NotImplementedError


class Cone(ABC):
    """A stack of `count` like cones. The module's docstring says which methods to implement."""

    violation_per_norm = 1.0  # the most that a change of norm 1 can add to the `violation`
    has_eigenvalues = True  # False for a nonsymmetric cone
    rank_one_signs: tuple[int, ...] = ()  # the signs of the terms of `VectorMetric.definite`

    def __init__(self, backend: Backend, like: Array) -> None:
        """`like` is any element, and gives the stack's shape and number type."""
        self.backend, self.xp, self.like = backend, backend.xp, like
        self.count, self.order = like.shape[1], like.shape[-1]

    @property
    def degree(self) -> int:
        """The barrier parameter of the whole stack."""
        return int(self.count * self.order)

    def identity(self) -> Array:
        """Returns the element e for which S = Z = e is central. All problems share it."""
        ones = self.backend.constant(1, self.count)
        return self.backend.identity(self.like) * ones[..., None, None]

    # Units

    def rows(self, element: Array) -> Array:
        """Returns each row's term of the trace, which for a matrix is its diagonal entry."""
        return self.backend.diagonal(element)

    def row_sizes(self, element: Array) -> Array:
        """Returns the magnitude of each row, from which `entry_bounds` bounds the entries."""
        return self.xp.abs(self.rows(element))

    def least_sizes(self, element: Array, terms: Array) -> Array:
        """Returns a lower bound on the sizes that the final check gives the element's rows.

        `terms` holds the `row_sizes` of the terms that add up to the element, summed.
        """
        return terms

    def entry_bounds(self, sizes: Array) -> Array:
        """Returns how large each entry of an element of the cone can be, given its `row_sizes`."""
        return self.row_products(self.xp.sqrt(sizes))

    def row_sums(self, element: Array) -> Array:
        """Sums the entries of each row, or of each set of rows that must share a unit."""
        return self.xp.sum(element, axis=-1)

    def row_products(self, rows: Array) -> Array:
        """Returns the element whose entry (i, j) is rows[i] * rows[j]."""
        return rows[..., :, None] * rows[..., None, :]

    def row_additions(self, rows: Array) -> Array:
        """Returns the element whose entry (i, j) is rows[i] + rows[j], for `row_sums`' shape."""
        return rows[..., :, None] + rows[..., None, :]

    def rescaled_square(self, element: Array, rows: Array) -> Array:
        """Returns the squared norm of element * row_products(rows)."""
        return self.backend.rescaled_square(element, rows)

    def sheared(self, element: Array, factors: Array, is_dual: bool) -> Array:
        """Applies the shear, if any, that keeps the cone when its rows are scaled by `factors`."""
        return element

    def trimmed(self, element: Array, kept: Array) -> Array:
        """Zeroes the rows where `kept` is 0 rather than 1. An element of the cone stays in it."""
        return element * self.row_products(kept)

    @abstractmethod
    def row_reciprocals(self, energy: Array) -> Array:
        """Returns 1 / (the size of each row). `energy` holds the squared size of each entry."""

    def diagonal_share(self, operator: Any, reciprocals: Array) -> Array:
        """Returns the barrier's Hessian with respect to x, at S = Diag(1 / reciprocals)."""
        inverse, root = (
            self.identity() * r[..., None] for r in (reciprocals, self.xp.sqrt(reciprocals))
        )
        return operator.schur(Metric(inverse, inverse, root, None))

    # Membership

    @abstractmethod
    def factor(self, element: Array) -> Array:
        """Returns the element's factor: (B, k, ., .), with a last entry of NaN unless interior."""

    def dual_factor(self, element: Array) -> Array:
        """Returns the factor of an element of the dual cone."""
        return self.factor(element)

    def is_factored(self, factor: Array) -> Array:
        """Flags the problems in which every cone of the stack has a factor."""
        return self.xp.isfinite(self.backend.total(self.backend.real(factor[:, :, -1, -1])))

    def half_log_rows(self, factor: Array) -> Array:
        """Returns rows that add up to half of log det. Only SDP-CUT's backtracking uses them."""
        return self.xp.log(self.rows(factor))

    def complementarity(self, slack: Array, slack_factor: Array, dual: Array) -> Array:
        """Returns an element with the eigenvalues of Z S. Only symmetric cones have it."""
        raise NotImplementedError

    def off_centre(self, slack: Array, slack_factor: Array, dual: Array, mu: Array) -> Array:
        """Returns the squared distance of Z from mu S^-1, in the dual local norm at S."""
        difference = self.complementarity(slack, slack_factor, dual) - scaled(self.identity(), mu)
        return self.backend.dot(difference, difference)

    def eigenvalues(self, element: Array) -> Array:
        """Returns the eigenvalues, shaped like rows. Only symmetric cones have them."""
        raise NotImplementedError

    @abstractmethod
    def violation(self, element: Array) -> Array:
        """Returns how far each problem's element is outside the cone, or 0 if it is inside."""

    def dual_violation(self, element: Array) -> Array:
        return self.violation(element)

    def negativity(self, element: Array) -> Array:
        """Returns the least t >= 0 for which element + t identity is in the cone."""
        return self.violation(element)

    def sized_violation(self, element: Array, sizes: Array, is_dual: bool) -> Array:
        """Returns the violation after dividing each row by its size, which must be positive."""
        return self.relative_violation(element, self.entry_bounds(sizes), is_dual)

    def relative_violation(self, element: Array, bounds: Array, is_dual: bool) -> Array:
        """Estimates the fraction of its bound by which each entry must move to reach the cone."""
        violation = self.dual_violation if is_dual else self.violation
        return violation(self.backend.over(element, bounds))

    # Newton's method

    def geometry(self, element: Array, factor: Array) -> Geometry:
        """Returns the barrier's derivatives at an interior element, for a symmetric cone only."""
        raise NotImplementedError

    @abstractmethod
    def scaling(self, direction: str, pair: Pair) -> Scaling:
        """Linearises at the pair. `direction` is a key of DIRECTIONS, which a cone may ignore."""
