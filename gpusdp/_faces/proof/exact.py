"""Decides without rounding whether a matrix is semidefinite, and finds its null space."""

from typing import NamedTuple

import numpy as np

from gpusdp._backend.arrays import pick_members, to_host
from gpusdp._backend.placement import backend_for
from gpusdp._backend.threads.halting import require_time
from gpusdp._backend.trees import Array

# With a unit diagonal, a computed eigenvalue larger than this has a reliable sign. A smaller but
# nonzero pivot probably comes from rounding a singular matrix, so nothing is concluded from it.
CLEAR_PIVOT = 1e-10
LARGEST_ELIMINATION = 3000  # of rank times order; that takes about a second in Python's integers
PRIME = 2147483629  # products of residues fit 64 bits, and 2 is not a square modulo it
ROOT_OF_MINUS_ONE = pow(2, PRIME // 4, PRIME)
SHORT_INTEGER = 2**30  # below it a difference of two products fits 64 bits
LEAST_EXPONENT = -1074  # of any double, as a power of two


class Echelon(NamedTuple):
    """A matrix in reduced row echelon form: the columns of `rows` at `pivots` are the identity."""

    pivots: np.ndarray
    rows: np.ndarray


def least_eigenvalue(matrices: Array) -> np.ndarray:
    """Returns each matrix's least eigenvalue after scaling to a unit diagonal.

    The result is -1 if the diagonal is not positive, or if an entry is far too large for it.
    """
    with (backend := backend_for(matrices)).activated():
        xp, diagonal = backend.xp, backend.diagonal(matrices)
        roots = xp.sqrt(backend.positive(diagonal))
        scaled = matrices / roots[..., None] / roots[..., None, :]
        is_sound = xp.all(diagonal > 0, axis=-1) & xp.all(xp.abs(scaled) < 2, axis=(-1, -2))
        spectra = backend.library("eigvalsh", xp.where(is_sound[..., None, None], scaled, 0))
        return to_host(xp.where(is_sound, spectra[..., 0], -1))


def chosen_on_host(chosen: np.ndarray, matrices: Array) -> np.ndarray:
    """Copies the chosen matrices to the host, and leaves 0 in the places of the others."""
    kept = np.zeros(matrices.shape, matrices.dtype)
    kept[chosen] = to_host(pick_members(matrices, np.flatnonzero(chosen)))
    return kept


def keep_singular(matrices: Array) -> np.ndarray:
    """Returns the matrices, with 0 for nearly all that are not singular and semidefinite.

    A semidefinite matrix is singular if and only if a leading minor is 0, and that minor is then
    also 0 modulo a prime, which is cheap to test.
    """
    is_kept = abs(least_eigenvalue(matrices)) <= CLEAR_PIVOT
    matrices = chosen_on_host(is_kept, matrices)
    rest = matrices[is_kept]
    rest = (_residues(rest.real) + ROOT_OF_MINUS_ONE * _residues(rest.imag)) % PRIME
    has_zero_minor = np.zeros(len(rest), bool)
    while rest.size:
        has_zero_minor |= rest[:, 0, 0] == 0
        rest = (rest[:, 1:, 1:] * rest[:, :1, :1] - rest[:, 1:, :1] * rest[:, :1, 1:]) % PRIME
    is_kept[is_kept] = has_zero_minor
    return np.where(is_kept[:, None, None], matrices, 0)


def _residues(array: np.ndarray) -> np.ndarray:
    """Scales by a power of two that makes any double an integer, and reduces modulo PRIME."""
    fractions, exponents = np.frexp(array)
    distinct, places = np.unique(exponents, return_inverse=True)
    powers = np.array([pow(2, e - LEAST_EXPONENT, PRIME) for e in distinct.tolist()], np.int64)
    whole = (fractions * 2.0**53).astype(np.int64) % PRIME
    return np.asarray(whole * powers[places].reshape(array.shape) % PRIME)


def echelon(terms: np.ndarray) -> Echelon | None:
    """Returns the echelon form of the exact sum of a stack of Hermitian matrices.

    The sum should have a positive diagonal. The result is None unless it is clearly semidefinite.
    """
    order, total = terms.shape[-1], terms.sum(axis=0)
    # Rank one is the usual case, and its elimination is quicker than its eigenvalues.
    has_rank_one = order > 1 and (total[:, :1] * total[0] == total * total[0, 0]).all()
    least = 0.0 if has_rank_one else least_eigenvalue(total)
    if least > CLEAR_PIVOT:
        return Echelon(np.arange(order), np.eye(order))
    if least < -CLEAR_PIVOT:
        return None
    if not np.iscomplexobj(terms):
        return _eliminate(_integer_sum(terms), 1)
    real = np.kron(terms.real, np.eye(2)) + np.kron(terms.imag, np.array([[0, -1], [1, 0]]))
    found = _eliminate(_integer_sum(real), 2)
    if found is None:
        return None
    return Echelon(found.pivots[::2] // 2, found.rows[::2, ::2] + 1j * found.rows[1::2, ::2])


def _integer_sum(terms: np.ndarray) -> np.ndarray:
    """Returns a stack's exact sum, times a power of two that makes every term an integer."""
    if abs(terms).max() < SHORT_INTEGER and (terms == terms.round()).all():
        return np.asarray(terms.astype(np.int64).sum(axis=0))
    distinct, places = np.unique(terms, return_inverse=True)
    ratios = [number.as_integer_ratio() for number in distinct.tolist()]
    common = max(denominator for _, denominator in ratios)
    whole = np.array([top * (common // bottom) for top, bottom in ratios], object)
    return np.asarray(whole[places].reshape(terms.shape).sum(axis=0))


def _eliminate(matrix: np.ndarray, width: int) -> Echelon | None:
    """Runs Bareiss's fraction-free elimination with diagonal pivots, `width` rows at a time.

    A Hermitian matrix is semidefinite if and only if positive pivots reduce the rest of it to 0.
    """
    original, divisor, pivots = matrix.diagonal().tolist(), 1, list[int]()
    rest = np.arange(len(matrix))
    while len(rest) and matrix[rest, rest].max() > 0:
        require_time()
        first = int(rest[matrix[rest, rest].argmax()])
        for pivot in range(first, first + width):
            if matrix.dtype != object and abs(matrix).max() >= SHORT_INTEGER:
                matrix = matrix.astype(object)
            value, row = int(matrix[pivot, pivot]), matrix[pivot].copy()
            is_clear = value * round(1 / CLEAR_PIVOT) > divisor * original[pivot]
            if not is_clear or len(pivots) * len(matrix) > LARGEST_ELIMINATION * width**2:
                return None
            matrix = (matrix * value - np.outer(matrix[:, pivot], row)) // divisor
            matrix[pivot], divisor = row, value
            pivots.append(pivot)
        rest = np.setdiff1d(rest, pivots)
    if (matrix[rest] != 0).any():
        return None
    return Echelon(np.array(pivots, int), (matrix[pivots] / divisor).astype(float))
