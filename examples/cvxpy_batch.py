"""A CVXPY loop turned into one call: the nearest density matrix to each of many noisy ones."""

import cvxpy as cp
import numpy as np

from gpusdp.cvxpy import GPUSDP, solve_batch

noise = 0.2 * np.random.default_rng(0).standard_normal((1000, 3, 3))
measured = np.eye(3) / 3 + noise + noise.mT

target, state = cp.Parameter((3, 3), symmetric=True), cp.Variable((3, 3), PSD=True)
problem = cp.Problem(cp.Minimize(cp.norm(state - target, "fro")), [cp.trace(state) == 1])

# The loop, here over a few only:
looped = []
for matrix in measured[:5]:
    target.value = matrix
    looped.append(problem.solve(solver=GPUSDP()))

# The same for all of them:
batch = solve_batch(problem, {target: measured})
np.testing.assert_allclose(batch.objective[:5], looped, atol=1e-6)

# The known answer keeps the eigenvectors, and projects the eigenvalues onto the simplex.
values, vectors = np.linalg.eigh(measured)
level = ((values[:, ::-1].cumsum(axis=1) - 1) / [1, 2, 3]).max(axis=1, keepdims=True)
nearest = vectors * (values - level).clip(0)[:, None, :] @ vectors.mT
np.testing.assert_allclose(batch.value(state), nearest, atol=1e-3)
print(batch)
