"""Problems without an interior, which need facial reduction."""

import numpy as np
import scipy.sparse as sp

from gpusdp import LMIProblem, StandardProblem
from tests.problems import unit


def hermitian_basis(order):
    pairs = [*zip(*np.tril_indices(order), strict=True)]
    real = [unit(order, i, j, 1 + 0j) for i, j in pairs]
    return np.array(real + [unit(order, i, j, 1j) for i, j in pairs if i > j])


def matsumoto(rho, sigma):
    """Minimise -trace W with [[rho, W], [W, sigma]] >= 0. For two different pure states it is 0."""
    basis = hermitian_basis(rho.shape[-1])
    A0 = np.kron(np.diag([1, 0]), rho) + np.kron(np.diag([0, 1]), sigma)
    return LMIProblem(-np.linalg.trace(basis).real, [A0], [np.kron(unit(2, 0, 1), basis)])


def pure(*amplitudes):
    return np.outer(amplitudes, np.conj(amplitudes)) / 4


def bisection(order, seed=0):
    """The relaxation of graph bisection, in which the entries of X sum to 0."""
    weights = np.triu(np.random.default_rng(seed).random((order, order)) < 0.3, 1) * 1.0
    A = np.array([np.ones((order, order)), *(unit(order, k, k) for k in range(order))])
    return StandardProblem([-weights - weights.T], [sp.coo_array(A)], np.sign(np.arange(order + 1)))


def mixed_batch():
    """Members with no face, with two different ones, and with none again."""
    rho = np.array([np.eye(2) / 2, pure(2, 0), pure(1, 1j), pure(2, 0), np.eye(2) / 2])
    sigma = np.array([np.eye(2) / 2, pure(1, 1), pure(1, -1), pure(1, 1), np.eye(2) / 8])
    return matsumoto(rho, sigma), [-1, 0, 0, 0, -0.5]
