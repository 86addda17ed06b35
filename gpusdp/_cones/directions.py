"""The search directions of Monteiro and Zhang's family (Potra and Sheng, section 7).

Each one turns the linearised, symmetrised equation Z S = target I into

    dZ = target S^-1 - Z - second_order(dS', dZ') - response(dS),

where (dS', dZ') is Mehrotra's predictor. For all of them, response(S) = Z.
"""

from functools import cached_property
from typing import NamedTuple

from .._engine.trees import Array
from .._methods.base import Point
from .._methods.schur import Solver, cholesky_solver, general_solver
from .._model.model import Model
from .stacks import Blocks, each


class Iterate(NamedTuple):
    """The state of a primal-dual method."""

    point: Point
    slack_factor: Blocks  # the Cholesky factors of S and Z
    dual_factor: Blocks


class Direction:
    """Its default Schur build applies `response` to every constraint matrix."""

    dense_only = True

    def __init__(self, model: Model, iterate: Iterate) -> None:
        self.model, self.backend, self.iterate = model, model.backend, iterate
        self.slack_inverse_factor = each(self.backend.invert_lower, iterate.slack_factor)
        self.slack_inverse = each(self.backend.lower_gram, self.slack_inverse_factor)

    def response(self, change: Blocks) -> Blocks:
        raise NotImplementedError

    def second_order(self, slack_change: Blocks, dual_change: Blocks) -> Blocks:
        raise NotImplementedError

    def transposed_response(self, change: Blocks, response: Blocks) -> Blocks:
        return response

    def schur_solver(self) -> Solver:
        return cholesky_solver(self.model, self.schur(), self.model.units.dropped)

    def schur(self) -> Array:
        matrices = self.model.matrices()
        return self.model.pairings(matrices, self.response(matrices))

    def _aligned(self, blocks: Blocks, like: Blocks) -> Blocks:
        """`blocks`, repeated for each variable if `like` has an axis of variables."""
        return each(lambda a, b: a[:, None, ...] if b.ndim > a.ndim else a, blocks, like)

    def _transform(self, frame: Blocks, blocks: Blocks) -> Blocks:
        """frame @ blocks @ frame'"""
        frame = self._aligned(frame, blocks)
        return self.model.product(frame, blocks, each(self.backend.adjoint, frame))

    def _weighted_return(self, frame: Blocks, weights: Blocks, blocks: Blocks) -> Blocks:
        weighted = blocks * self._aligned(weights, blocks)
        return each(self.backend.hermitian, self._transform(frame, weighted))


class HKM(Direction):
    """Symmetrises with S^(1/2). It needs no eigenvectors."""

    dense_only = False

    def response(self, change: Blocks) -> Blocks:
        return self.model.symmetric_product(self.slack_inverse, change, self.iterate.point.Z)

    def second_order(self, slack_change: Blocks, dual_change: Blocks) -> Blocks:
        return self.model.symmetric_product(self.slack_inverse, slack_change, dual_change)

    def schur(self) -> Array:
        factors = self.slack_inverse_factor, self.iterate.dual_factor
        return self.model.schur(self.slack_inverse, self.iterate.point.Z, *factors)


class _InCommonFrame(Direction):
    """Works where S and Z are one diagonal D, and the symmetriser is a power of D."""

    def __init__(self, model: Model, iterate: Iterate) -> None:
        super().__init__(model, iterate)
        adjoint, xp = self.backend.adjoint, model.xp
        half = model.product(each(adjoint, iterate.dual_factor), iterate.slack_factor)
        spectra = each(self.backend.eigenvectors, model.product(each(adjoint, half), half))
        self.diagonal = Blocks(xp.sqrt(values) for values, _ in spectra)
        vectors = Blocks(vectors for _, vectors in spectra)
        roots = each(lambda d: xp.sqrt(d)[..., None, :], self.diagonal)
        # frame' S frame = D = coframe' Z coframe, and coframe' is the inverse of frame.
        self.frame = model.product(each(adjoint, self.slack_inverse_factor), vectors) * roots
        self.coframe = model.product(iterate.slack_factor, vectors) * each(lambda r: 1 / r, roots)

    def symmetriser(self, diagonal: Array) -> Array:
        """The square of the diagonal matrix that symmetrises."""
        raise NotImplementedError

    @cached_property
    def _weights(self) -> tuple[Blocks, Blocks]:
        """What multiplies each entry of dS, and of dZ' dS', in this frame."""
        of_slack, of_product = [], []
        for diagonal in self.diagonal:
            square = self.symmetriser(diagonal)
            d_row, d_column = diagonal[..., :, None], diagonal[..., None, :]
            q_row, q_column = square[..., :, None], square[..., None, :]
            of_dual = q_row * d_column + q_column * d_row
            of_slack.append((q_row * d_row + q_column * d_column) / of_dual)
            of_product.append(2 * q_row / of_dual)
        return Blocks(of_slack), Blocks(of_product)

    def response(self, change: Blocks) -> Blocks:
        scaled = self._transform(each(self.backend.adjoint, self.frame), change)
        return self._weighted_return(self.frame, self._weights[0], scaled)

    def second_order(self, slack_change: Blocks, dual_change: Blocks) -> Blocks:
        slack = self._transform(each(self.backend.adjoint, self.frame), slack_change)
        dual = self._transform(each(self.backend.adjoint, self.coframe), dual_change)
        return self._weighted_return(self.frame, self._weights[1], self.model.product(dual, slack))


class NesterovTodd(_InCommonFrame):
    """Symmetrises with W^(-1/2), where W S W = Z."""

    dense_only = False

    def symmetriser(self, diagonal: Array) -> Array:
        return diagonal * 0 + 1

    def schur(self) -> Array:
        model, backend = self.model, self.backend
        scaling = model.symmetric_product(self.frame, each(backend.adjoint, self.frame))
        inverse = model.symmetric_product(self.coframe, each(backend.adjoint, self.coframe))
        left = each(backend.invert_lower, each(backend.cholesky, inverse))
        return model.schur(scaling, scaling, left, None)


class DualHKM(_InCommonFrame):
    """Symmetrises with Z^(-1/2): the direction (3.1a) that Potra and Sheng analyse."""

    def symmetriser(self, diagonal: Array) -> Array:
        return 1 / diagonal


class AHO(Direction):
    """Symmetrises with I. Its Schur matrix is not symmetric."""

    def __init__(self, model: Model, iterate: Iterate) -> None:
        super().__init__(model, iterate)
        spectra = each(self.backend.eigenvectors, iterate.point.S)
        self.frame = Blocks(vectors for _, vectors in spectra)
        self.weights = Blocks(2 / (d[..., :, None] + d[..., None, :]) for d, _ in spectra)

    def _lyapunov(self, right_side: Blocks) -> Blocks:
        """The Y for which Y S and `right_side` have the same Hermitian part."""
        scaled = self._transform(each(self.backend.adjoint, self.frame), right_side)
        return self._weighted_return(self.frame, self.weights, scaled)

    def response(self, change: Blocks) -> Blocks:
        return self.second_order(change, self._aligned(self.iterate.point.Z, change))

    def second_order(self, slack_change: Blocks, dual_change: Blocks) -> Blocks:
        return self._lyapunov(self.model.product(dual_change, slack_change))

    def transposed_response(self, change: Blocks, response: Blocks) -> Blocks:
        return self.model.symmetric_product(self.iterate.point.Z, self._lyapunov(change))

    def schur_solver(self) -> Solver:
        return general_solver(self.model, self.schur(), self.model.units.dropped)


DIRECTIONS: dict[str, type[Direction]] = {
    "hkm": HKM,
    "dual-hkm": DualHKM,
    "nt": NesterovTodd,
    "aho": AHO,
}
