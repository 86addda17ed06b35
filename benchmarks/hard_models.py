"""Batches of LMIs from applications, many of which cannot be solved to 1e-8 in double precision."""

import itertools

import numpy as np

from gpusdp import LMIProblem


def peak_gains(batch, order=4, seed=0):
    """Poses the H-infinity norms of lightly damped plants, by the bounded-real lemma."""
    rng = np.random.default_rng(seed)
    F = rng.standard_normal((batch, order, order))
    F -= (np.linalg.eigvals(F).real.max(axis=1) + 0.02)[:, None, None] * np.eye(order)
    G, H = rng.standard_normal((2, batch, order))
    rows, columns = np.triu_indices(order)
    basis = np.zeros((len(rows), order, order))
    basis[range(len(rows)), rows, columns] = basis[range(len(rows)), columns, rows] = 1
    A = np.zeros((batch, len(basis) + 1, order + 2, order + 2))
    A[:, 1:, :order, :order] = -basis @ F[:, None]
    A[:, 1:, :order, order] = -np.einsum("kij,bj->bki", basis, G)
    A0 = np.zeros((batch, order + 2, order + 2))
    A0[:, :order, -1] = -H
    A[:, 0, [-2, -1], [-2, -1]] = 0.5
    return LMIProblem(np.eye(len(basis) + 1)[0], [A0 + A0.mT], [A + A.mT])


def fidelities(batch, order=4, seed=0):
    """Poses the root fidelity of two real states, one of which is singular up to rounding."""
    rng, A0 = np.random.default_rng(seed), np.zeros((batch, 2 * order, 2 * order))
    for corner, rank in ((slice(order), order // 2), (slice(order, None), order)):
        factor = rng.standard_normal((batch, order, rank))
        A0[:, corner, corner] = factor @ factor.mT / (factor**2).sum(axis=(1, 2), keepdims=True)
    A = np.zeros((order * order, 2 * order, 2 * order))
    A[:, :order, order:] = np.eye(order * order).reshape(-1, order, order)
    return LMIProblem(-np.eye(order).ravel(), [(A0 + A0.mT) / 2], [A + A.mT])


def rotations(batch, points=10, noise=1e-3, seed=0):
    """Poses the dual of Shor's relaxation, in (R, 1), for fitting a rotation R to noisy points."""
    rng, unit = np.random.default_rng(seed), np.eye(10)
    R, one = unit[:9].reshape(3, 3, 10), unit[9]
    forms = [np.outer(one, one)]
    for M in (R, R.transpose(1, 0, 2)):
        pairs = itertools.combinations_with_replacement(range(3), 2)
        forms += [M[i].T @ M[j] - (i == j) * forms[0] for i, j in pairs]
    forms.pop()  # this constraint is redundant, and some solvers need independent constraints
    for i, j in itertools.product(range(3), repeat=2):
        a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
        cofactor = np.outer(R[a, c], R[b, d]) - np.outer(R[a, d], R[b, c])
        forms.append(cofactor - np.outer(R[i, j], one))
    truth = np.linalg.qr(rng.standard_normal((batch, 3, 3)))[0]
    truth *= np.linalg.det(truth)[:, None, None]
    given = rng.standard_normal((batch, points, 3))
    seen = given @ truth.mT + noise * rng.standard_normal(given.shape)
    residuals = (np.einsum("bpj,ijk->bpik", given, R) - seen[..., None] * one).reshape(
        batch, -1, 10
    )
    A, cost = np.array(forms), residuals.mT @ residuals
    return LMIProblem(np.eye(len(A))[0], [(cost + cost.mT) / 2], [(A + A.mT) / 2])


MODELS = {"peak gain": peak_gains, "fidelity": fidelities, "rotation": rotations}
