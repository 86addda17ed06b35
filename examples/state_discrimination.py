"""Computes the best probability of telling two random quantum states apart.

Helstrom's formula checks the answers.
"""

import numpy as np

import gpusdp

rng, count, order = np.random.default_rng(0), 2000, 3
roots = rng.standard_normal((2, count, order, order, 2)) @ [1, 1j]
states = roots @ roots.mT.conj()
states /= np.linalg.trace(states)[..., None, None]

# Minimise trace Y with Y >= state / 2 for both states. x holds Y in a Hermitian basis.
units = np.eye(order * order).reshape(-1, order, order)
basis = (units + units.mT) / 2 + 1j * (units - units.mT) / 2
problem = gpusdp.LMIProblem(np.linalg.trace(basis).real, list(-states / 2), [basis, basis])
result = gpusdp.solve(problem)

helstrom = 0.5 + abs(np.linalg.eigvalsh(states[0] - states[1])).sum(axis=1) / 4
np.testing.assert_allclose(result.objective, helstrom, atol=1e-7)
# The dual blocks are the operators of the optimal measurement, so they sum to I.
assert abs(sum(result.Z) - np.eye(order)).max() < 1e-7
print(f"{result}\nmean chance of success {result.objective.mean():.4f}")
