"""Seeded families of problems.

Every family takes `batch` and `seed`. `batch` is None for one problem without a batch axis, a
count, or a range of problem numbers. Problem k depends on the seed and on k alone, so any part of
a batch can be made by itself; `Recipe` does that chunk by chunk.
"""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ._problem.cone_types import Diagonal
from ._problem.problems import LMIProblem, StandardProblem
from ._problem.recipe import Recipe

__all__ = [
    "Recipe",
    "chebyshev_polynomial",
    "complex_chebyshev",
    "educational_testing",
    "kojima_shida_shindoh",
    "logarithmic_chebyshev",
    "lyapunov",
    "matrix_norm",
    "max_cut",
    "noise_control",
    "random_lmi",
    "state_discrimination",
]

_Batch = int | range | None


class _Draws:
    """Random arrays with a batch axis. Each has its own stream, entered at problem k's place."""

    def __init__(self, batch: _Batch, seed: int, **sizes: Any) -> None:
        counts = {"seed": (seed, 0)} | {name: (size, 1) for name, size in sizes.items()}
        if not isinstance(batch, range | None):
            counts["batch"] = (batch, 0)
        for name, (value, least) in counts.items():
            if not isinstance(value, numbers.Integral) or int(value) < least:
                raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")
        self.members = batch if isinstance(batch, range) else range(1 if batch is None else batch)
        if self.members.step != 1 or self.members.start < 0:
            raise ValueError(f"batch must be a range of consecutive problem numbers, not {batch}")
        self._single, self._seed, self._count = batch is None, int(seed), 0

    def uniform(self, *shape: int) -> np.ndarray:
        """In the open interval from 0 to 1."""
        self._count += 1
        stream = np.random.PCG64([self._seed, self._count]).advance(
            self.members.start * math.prod(map(int, shape))
        )
        numbers = np.random.Generator(stream).random((len(self.members), *shape))
        return np.maximum(numbers, 2.0**-54, out=numbers)

    def normal(self, *shape: int, is_complex: bool = False) -> np.ndarray:
        real = ndtri(self.uniform(*shape))
        return real + 1j * ndtri(self.uniform(*shape)) if is_complex else real

    def definite(self, order: int, is_complex: bool = False) -> np.ndarray:
        root = self.normal(order, order, is_complex=is_complex)
        return _hermitian(root @ root.mT.conj()) / order + 0.1 * np.eye(order)

    def finish(self, problem: Any) -> Any:
        return problem[0] if self._single else problem


def _hermitian(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT.conj()) / 2


def _basis(order: int, is_complex: bool) -> np.ndarray:
    """Of the symmetric or Hermitian matrices."""
    row, column = np.triu_indices(order)
    units = np.zeros((len(row), order, order))
    units[np.arange(len(row)), row, column] = 1
    symmetric = np.maximum(units, units.mT)
    return (
        np.concatenate([symmetric, 1j * (units - units.mT)[row != column]])
        if is_complex
        else symmetric
    )


def _last_variable(n: int) -> np.ndarray:
    return np.eye(n + 1)[n]


def _dilation(matrices: np.ndarray) -> np.ndarray:
    """[[0, M], [M', 0]], whose largest eigenvalue is the norm of M."""
    *stack, rows, columns = matrices.shape
    dilated = np.zeros((*stack, rows + columns, rows + columns), matrices.dtype)
    dilated[..., :rows, rows:] = matrices
    return dilated + dilated.mT.conj()


def _norm_bounds(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A0 and A of the block that says |terms[0] + sum_i x_i terms[i]| <= t, with t last."""
    dilated = _dilation(terms)
    bound = np.broadcast_to(np.eye(dilated.shape[-1]), dilated[:, :1].shape)
    return dilated[:, 0], np.concatenate([dilated[:, 1:], bound], axis=1)


def _minimise_norms(terms: Sequence[np.ndarray]) -> LMIProblem:
    constants, coefficients = zip(*map(_norm_bounds, terms), strict=True)
    return LMIProblem(_last_variable(terms[0].shape[1] - 1), constants, coefficients)


def random_lmi(
    n: int = 10,
    orders: Sequence[int] = (5, 5, 5),
    *,
    is_complex: bool = False,
    batch: _Batch = None,
    seed: int = 0,
) -> LMIProblem:
    """Dense random blocks of these orders. The origin is interior, and the optimum is finite."""
    orders = list(orders) if isinstance(orders, Iterable) else [orders]
    draws = _Draws(
        batch, seed, n=n, blocks=len(orders), **{f"orders[{j}]": m for j, m in enumerate(orders)}
    )
    c, A0, A = np.zeros((len(draws.members), n)), [], []
    for order in orders:
        A.append(_hermitian(draws.normal(n, order, order, is_complex=is_complex)))
        A0.append(draws.definite(order, is_complex))
        c += (A[-1].conj() * draws.definite(order, is_complex)[:, None]).real.sum(axis=(2, 3))
    return draws.finish(LMIProblem(c, A0, A))


def matrix_norm(n: int = 10, order: int = 10, *, batch: _Batch = None, seed: int = 0) -> LMIProblem:
    """Minimise the 2-norm t of M_0 + x_1 M_1 + ... + x_n M_n, for random square M_i."""
    draws = _Draws(batch, seed, n=n, order=order)
    return draws.finish(_minimise_norms([draws.normal(n + 1, order, order)]))


def chebyshev_polynomial(
    degree: int = 5, order: int = 10, *, batch: _Batch = None, seed: int = 0
) -> LMIProblem:
    """Minimise the 2-norm t of p(M) over monic p, for a random M.

    x holds the coefficients in a basis of the lower powers of M that is orthonormal, since the
    powers themselves are nearly dependent.
    """
    draws = _Draws(batch, seed, degree=degree, order=order)
    if degree > order:
        raise ValueError(f"degree must be at most the order, {order}, not {degree}")
    matrix = draws.normal(order, order) / math.sqrt(order)
    powers = np.stack([np.linalg.matrix_power(matrix, k) for k in range(degree + 1)], axis=-1)
    basis, triangle = np.linalg.qr(powers.reshape(len(matrix), order * order, degree + 1))
    basis[..., -1] *= triangle[:, -1:, -1]
    terms = np.roll(basis, 1, axis=-1).mT.reshape(len(matrix), degree + 1, order, order)
    return draws.finish(_minimise_norms([terms]))


def max_cut(
    nodes: int = 20, density: float = 0.5, *, batch: _Batch = None, seed: int = 0
) -> LMIProblem:
    """The semidefinite bound on the largest cut of a random graph. Z is the matrix to round."""
    draws = _Draws(batch, seed, nodes=nodes)
    if not 0 <= density <= 1:
        raise ValueError(f"density must be from 0 to 1, not {density!r}")
    edges = np.triu(draws.uniform(nodes, nodes) < density, 1) * 1.0
    edges, identity = edges + edges.mT, np.eye(nodes)
    laplacian = edges.sum(axis=-1, keepdims=True) * identity - edges
    return draws.finish(
        LMIProblem(np.ones(nodes), [-laplacian / 4], [identity[:, :, None] * identity])
    )


def complex_chebyshev(
    degree: int = 5, points: int = 30, *, batch: _Batch = None, seed: int = 0
) -> LMIProblem:
    """Minimise the largest modulus t of a monic complex polynomial on random points of a disc."""
    draws = _Draws(batch, seed, degree=degree, points=points)
    z = np.sqrt(draws.uniform(points)) * np.exp(2j * np.pi * draws.uniform(points))
    powers = z[:, :, None] ** np.arange(degree + 1)
    terms = np.concatenate([powers[..., -1:], powers[..., :-1], 1j * powers[..., :-1]], axis=-1)
    return draws.finish(_minimise_norms([terms[:, k, :, None, None] for k in range(points)]))


def logarithmic_chebyshev(
    n: int = 9, points: int = 20, *, batch: _Batch = None, seed: int = 0
) -> LMIProblem:
    """Minimise t with 1/t <= a_k.x / b_k <= t at every point k, for random positive a and b."""
    draws = _Draws(batch, seed, n=n, points=points)
    ratios = draws.uniform(points, n) / (0.5 + draws.uniform(points, 1))
    A = np.zeros((len(ratios), points, n + 1, 3, 3))
    A[:, :, :n, 0, 0], A[:, :, :n, 1, 1] = -ratios, ratios
    A[:, :, n] = np.diag([1.0, 0, 1])
    A0 = np.array([[0.0, 0, 0], [0, 0, 1], [0, 1, 0]])
    return draws.finish(LMIProblem(_last_variable(n), [A0] * points, list(A.swapaxes(0, 1))))


def educational_testing(
    n: int = 15, scale: float = 1.0, *, batch: _Batch = None, seed: int = 0
) -> LMIProblem:
    """Maximise scale * sum(x) with x >= 0 and M - Diag(x) >= 0, for a random M of size `scale`."""
    draws, identity = _Draws(batch, seed, n=n), np.eye(n)
    A0 = [scale * draws.definite(n), Diagonal(np.zeros(n))]
    A = [-identity[:, :, None] * identity, identity]
    return draws.finish(LMIProblem(np.full(n, -float(scale)), A0, A))


def kojima_shida_shindoh(
    scale: float = 1e6, *, batch: _Batch = None, seed: int = 0
) -> StandardProblem:
    """The problem of Potra and Sheng's Table 8.4, corrected: 0 at X = diag(scale, 0).

    That is problem 0. The others have up to ten times more or less than `scale`.
    """
    draws = _Draws(batch, seed)
    spread = 10 ** (2 * draws.uniform(1) - 1)
    scales = scale * np.where(np.array(draws.members)[:, None] == 0, 1.0, spread)
    A = np.array([[[-2.0, 0], [0, 0]], [[0, 1], [1, -2]]])
    return draws.finish(
        StandardProblem([scales[:, :, None] * np.diag([0.0, 1])], [A], scales * [-2.0, 0])
    )


def noise_control(taps: int = 19, *, batch: _Batch = None, seed: int = 0) -> LMIProblem:
    """A stand-in for Potra and Sheng's active noise control problem, whose data is not given.

    Choose the taps x of a filter that, through a random decaying path, best cancels a random
    noise response: minimise the norm t of what is left.
    """
    draws = _Draws(batch, seed, taps=taps)
    decay = 0.7 ** np.arange(taps + 1)
    path, noise = draws.normal(taps + 1) * decay, draws.normal(taps + 1)
    path[:, 0] = 1 + np.abs(path[:, 1:]).sum(axis=1)  # so that the path has a stable inverse
    delay = np.arange(taps + 1) - np.arange(taps)[:, None]
    terms = np.concatenate([noise[:, None], np.where(delay >= 0, path[:, delay], 0)], axis=1)
    return draws.finish(_minimise_norms([terms[..., None]]))


def state_discrimination(
    states: int = 4, order: int = 4, *, batch: _Batch = None, seed: int = 0
) -> LMIProblem:
    """The best chance to tell equally likely random quantum states apart. Z is the measurement."""
    draws = _Draws(batch, seed, states=states, order=order)
    roots = draws.normal(states, order, order, is_complex=True)
    densities = _hermitian(roots @ roots.mT.conj())
    densities /= np.linalg.trace(densities).real[..., None, None]
    basis = _basis(order, is_complex=True)
    A0 = list(-densities.swapaxes(0, 1) / states)
    return draws.finish(LMIProblem(np.linalg.trace(basis).real, A0, [basis] * states))


def lyapunov(order: int = 4, *, batch: _Batch = None, seed: int = 0) -> LMIProblem:
    """Minimise trace P with P >= I and F'P + PF <= -I. Odd problems have an unstable F."""
    draws, identity = _Draws(batch, seed, order=order), np.eye(order)
    dynamics, side = draws.normal(order, order), np.array(draws.members) % 2 * 2.0 - 1
    margin = side * (0.05 + 0.95 * draws.uniform())
    dynamics += (margin - np.linalg.eigvals(dynamics).real.max(axis=-1))[:, None, None] * identity
    basis = _basis(order, is_complex=False)
    A = [basis, -2 * _hermitian(basis @ dynamics[:, None])]
    return draws.finish(LMIProblem(np.linalg.trace(basis), [-identity] * 2, A))
