"""Maps the gains at which a PI controller stabilises a second-order plant.

Each point of the grid gets either a Lyapunov matrix or a certificate that none exists. Routh's
criterion checks the answers. Writes stability_map.png.
"""

import numpy as np
from matplotlib import pyplot

import gpusdp

proportional, integral = np.meshgrid(np.linspace(-1.95, 3.95, 60), np.linspace(-0.97, 5.93, 70))
dynamics = np.tile([[0.0, 1, 0], [0, 0, 1], [0, -1, -1]], (integral.size, 1, 1))
dynamics[:, 2, 0] -= integral.ravel()
dynamics[:, 2, 1] -= proportional.ravel()

# Minimise trace P with P >= I and F'P + PF <= -I.
row, column = np.triu_indices(3)
basis = np.eye(3)[row, :, None] * np.eye(3)[column, None, :]
basis = np.maximum(basis, basis.mT)
product = basis @ dynamics[:, None]
problem = gpusdp.LMIProblem(
    np.linalg.trace(basis), [-np.eye(3)] * 2, [basis, -product - product.mT]
)
result = gpusdp.solve(problem, matrices=False)

stable = (integral > 0) & (integral < 1 + proportional)
np.testing.assert_array_equal(result.status, np.where(stable, "optimal", "infeasible").ravel())
print(result)

figure, ax = pyplot.subplots(layout="constrained")
size = np.where(stable, np.log10(result.objective).reshape(stable.shape), np.nan)
figure.colorbar(ax.pcolormesh(proportional, integral, size), label="log10 trace P")
ax.set(xlabel="proportional gain", ylabel="integral gain", title="White: proven unstable")
figure.savefig("stability_map.png", dpi=90)
