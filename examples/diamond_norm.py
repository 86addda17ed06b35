"""Computes the diamond distance of depolarising qubit channels from the identity channel.

For the depolarising strength p, the exact distance is 3p/2.
"""

import numpy as np

import gpusdp

strengths = np.linspace(0.01, 1, 500)
entangled = np.outer(np.eye(2).ravel(), np.eye(2).ravel())
# The Choi matrix of the difference between the two channels.
choi = strengths[:, None, None] * (np.eye(4) / 2 - entangled)

# Watrous's program: minimise 2t with Y >= 0, Y >= choi, and t I >= Y traced over the output.
units = np.eye(16).reshape(16, 4, 4)
basis = (units + units.mT) / 2 + 1j * (units - units.mT) / 2
traced = np.einsum("noioj->nij", basis.reshape(16, 2, 2, 2, 2))
of_y = np.concatenate([basis, np.zeros((1, 4, 4))])
problem = gpusdp.LMIProblem(
    c=2 * np.eye(17)[16],
    A0=[np.zeros((4, 4)), -choi, np.zeros((2, 2))],
    A=[of_y, of_y, np.concatenate([-traced, np.eye(2)[None]])],
)
result = gpusdp.solve(problem)

np.testing.assert_allclose(result.objective, 1.5 * strengths, atol=1e-7)
print(f"{result}\nat full depolarisation: {result.objective[-1]:.6f}")
