"""Replaces a CVXPY loop by one call, to find the density matrices nearest to many noisy ones."""

import cvxpy as cp
import numpy as np

from gpusdp.cvxpy import GPUSDP, solve_batch

noise = 0.2 * np.random.default_rng(0).standard_normal((1000, 3, 3))
measured = np.eye(3) / 3 + noise + noise.mT

target, state = cp.Parameter((3, 3), symmetric=True), cp.Variable((3, 3), PSD=True)
problem = cp.Problem(cp.Minimize(cp.norm(state - target, "fro")), [cp.trace(state) == 1])

# The usual loop, here over the first five matrices only.
looped = []
for matrix in measured[:5]:
    target.value = matrix
    looped.append(problem.solve(solver=GPUSDP()))

# One call solves the model for all 1,000 matrices.
batch = solve_batch(problem, {target: measured})
np.testing.assert_allclose(batch.objective[:5], looped, atol=1e-6)

# The exact answer keeps the eigenvectors, and projects the eigenvalues onto the simplex.
values, vectors = np.linalg.eigh(measured)
level = ((values[:, ::-1].cumsum(axis=1) - 1) / [1, 2, 3]).max(axis=1, keepdims=True)
nearest = vectors * (values - level).clip(0)[:, None, :] @ vectors.mT
np.testing.assert_allclose(batch.value(state), nearest, atol=1e-3)
print(batch)
