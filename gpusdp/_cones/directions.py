"""The semidefinite cone's scalings: Monteiro and Zhang's family (Potra and Sheng, section 7)."""

from abc import abstractmethod
from typing import Any

from gpusdp._backend.trees import Array

from .base import Cone, Metric, Pair, Scaling
from .stacks import scaled

# Up to this order HKM bounds the predictor's step length cheaply. The bound loosens with the order.
BOUNDED_ORDER = 40


class Direction(Scaling):
    """A search direction. By default its Schur build applies `response` to each dense A_i."""

    expands_constraints = True  # whether its Schur build makes every A_i dense
    is_symmetric = True  # whether its Schur matrix is symmetric

    def __init__(self, cone: Cone, pair: Pair) -> None:
        self.cone, self.backend, self.pair = cone, cone.backend, pair
        self.slack_inverse_factor = self.backend.invert_lower(pair.slack_factor)
        self.dual_inverse_factor = self.backend.invert_lower(pair.dual_factor)
        self.slack_inverse = self.backend.lower_gram(self.slack_inverse_factor)

    def schur_share(self, operator: Any) -> Array:
        matrices = operator.matrices()
        return self.backend.pairings(matrices, self.response(matrices))

    def inverse_steps(self, slack_change: Array, dual_change: Array) -> tuple[Array, Array]:
        return (
            self.backend.relative_negativity(self.slack_inverse_factor, slack_change),
            self.backend.relative_negativity(self.dual_inverse_factor, dual_change),
        )

    def inverse_step(self, slack_change: Array, dual_change: Array, least: Array) -> Array:
        sides = (self.dual_inverse_factor, dual_change), (self.slack_inverse_factor, slack_change)
        return self.backend.larger_negativity(*sides, least)

    def inverse_reach(self, slack_change: Array, dual_change: Array) -> Array:
        return self.inverse_step(slack_change, dual_change, None)

    def deviation(self, slack_change: Array, dual_change: Array, mu: Array) -> list[list[Array]]:
        backend, lower = self.backend, self.pair.slack_factor
        centre = scaled(self.cone.identity(), mu)
        slack = backend.congruence(self.slack_inverse_factor, slack_change)
        dual, dual_change = (
            backend.product(backend.adjoint(lower), z, lower) for z in (self.pair.Z, dual_change)
        )
        # The coefficients of 1, t and t^2 in S(t) Z(t) - (1 - t) mu I, in the frame where S is I.
        terms = (
            dual - centre,
            dual_change + backend.multiply(slack, dual) + centre,
            backend.multiply(slack, dual_change),
        )
        return [[backend.dot(backend.adjoint(a), b) for b in terms] for a in terms]

    def _transform(self, frame: Array, matrices: Array) -> Array:
        """Returns frame @ matrices @ frame'."""
        frame = _aligned(frame, matrices)
        return self.backend.product(frame, matrices, self.backend.adjoint(frame))

    def _into(self, frame: Array, matrices: Array) -> Array:
        return self._transform(self.backend.adjoint(frame), matrices)

    def _weighted_return(self, frame: Array, weights: Array, matrices: Array) -> Array:
        """Weights the entries, transforms back out of the frame, and takes the Hermitian part."""
        weighted = matrices * _aligned(weights, matrices)
        return self.backend.hermitian(self._transform(frame, weighted))


def _aligned(stack: Array, like: Array) -> Array:
    """Gives `stack` an axis for the variables if `like` has one."""
    return stack[:, None, ...] if like.ndim > stack.ndim else stack


class HKM(Direction):
    """The direction that symmetrises with S^(1/2). It needs no eigenvectors."""

    expands_constraints = False

    def response(self, change: Array) -> Array:
        return self.second_order(change, self.pair.Z)

    def second_order(self, slack_change: Array, dual_change: Array) -> Array:
        return self.backend.sandwich(self.slack_inverse, slack_change, dual_change)

    def inverse_reach(self, slack_change: Array, dual_change: Array) -> Array:
        """Estimates both sides' inverse steps from the slack's change alone.

        Near the central path, each eigenvalue e of S^-1 dS pairs with an eigenvalue -1 - e of Z^-1
        dZ. So the larger inverse step is at most 1/2 plus the largest |e + 1/2|.
        """
        if self.cone.order > BOUNDED_ORDER:
            return super().inverse_reach(slack_change, dual_change)
        return self.backend.relative_radius(self.slack_inverse_factor, slack_change, -0.5) + 0.5

    def schur_share(self, operator: Any) -> Array:
        factors = self.slack_inverse_factor, self.pair.dual_factor
        return operator.schur(Metric(self.slack_inverse, self.pair.Z, *factors))


class _InCommonFrame(Direction):
    """A direction computed in the frame where S and Z are the same diagonal matrix D."""

    def __init__(self, cone: Cone, pair: Pair) -> None:
        super().__init__(cone, pair)
        backend, xp = self.backend, cone.xp
        half = backend.multiply(backend.adjoint(pair.dual_factor), pair.slack_factor)
        squares, vectors = backend.eigenvectors(backend.multiply(backend.adjoint(half), half))
        diagonal = xp.sqrt(squares)
        roots = xp.sqrt(diagonal)[..., None, :]
        # frame' S frame = D = coframe' Z coframe, and coframe' is the inverse of frame.
        self.frame = backend.multiply(backend.adjoint(self.slack_inverse_factor), vectors) * roots
        self.coframe = backend.multiply(pair.slack_factor, vectors) * (1 / roots)

        square = self.symmetriser(diagonal)
        d_row, d_column = diagonal[..., :, None], diagonal[..., None, :]
        q_row, q_column = square[..., :, None], square[..., None, :]
        of_dual = q_row * d_column + q_column * d_row
        # The weights of the entries of dS, and of the predictor's dZ dS, in this frame.
        self.slack_weights = (q_row * d_row + q_column * d_column) / of_dual
        self.product_weights = 2 * q_row / of_dual

    @abstractmethod
    def symmetriser(self, diagonal: Array) -> Array:
        """Returns the square of the symmetrising matrix, which is a power of D."""

    def response(self, change: Array) -> Array:
        return self._weighted_return(self.frame, self.slack_weights, self._into(self.frame, change))

    def second_order(self, slack_change: Array, dual_change: Array) -> Array:
        slack, dual = self._into(self.frame, slack_change), self._into(self.coframe, dual_change)
        product = self.backend.multiply(dual, slack)
        return self._weighted_return(self.frame, self.product_weights, product)


class NesterovTodd(_InCommonFrame):
    """The direction that symmetrises with W^(-1/2), where W S W = Z."""

    expands_constraints = False

    def symmetriser(self, diagonal: Array) -> Array:
        return diagonal * 0 + 1

    def schur_share(self, operator: Any) -> Array:
        backend = self.backend
        scaling, inverse = (
            backend.hermitian(backend.multiply(frame, backend.adjoint(frame)))
            for frame in (self.frame, self.coframe)
        )
        left = backend.invert_lower(backend.cholesky(inverse))
        return operator.schur(Metric(scaling, scaling, left, None))


class DualHKM(_InCommonFrame):
    """The direction that symmetrises with Z^(-1/2): (3.1a), which Potra and Sheng analyse."""

    def symmetriser(self, diagonal: Array) -> Array:
        return 1 / diagonal


class AHO(Direction):
    """The direction that symmetrises with I. It is the only one that depends on the rows' units."""

    is_symmetric = False

    def __init__(self, cone: Cone, pair: Pair) -> None:
        super().__init__(cone, pair)
        values, self.frame = self.backend.eigenvectors(pair.S)
        self.weights = 2 / cone.row_additions(values)

    def _lyapunov(self, right_side: Array) -> Array:
        """Returns the Y for which Y S and `right_side` have the same Hermitian part."""
        return self._weighted_return(self.frame, self.weights, self._into(self.frame, right_side))

    def response(self, change: Array) -> Array:
        return self.second_order(change, _aligned(self.pair.Z, change))

    def second_order(self, slack_change: Array, dual_change: Array) -> Array:
        return self._lyapunov(self.backend.multiply(dual_change, slack_change))

    def transposed_response(self, change: Array) -> Array:
        return self.backend.hermitian(self.backend.multiply(self.pair.Z, self._lyapunov(change)))


DIRECTIONS: dict[str, type[Direction]] = {
    "hkm": HKM,
    "dual-hkm": DualHKM,
    "nt": NesterovTodd,
    "aho": AHO,
}
