"""Finds the smallest ellipse around each point cloud of a batch. Writes ellipses.png.

The ellipse is |A p + b| <= 1. The norms are second-order cones, and log det A adds a
semidefinite block and exponential cones. Each answer is checked by John's optimality conditions,
with the dual values as the points' weights.
"""

import cvxpy as cp
import numpy as np
from matplotlib import pyplot

from gpusdp.cvxpy import solve_batch

CLOUDS, POINTS = 500, 15
rng = np.random.default_rng(0)
frames = np.eye(2) + 0.5 * rng.standard_normal((CLOUDS, 2, 2))
clouds = rng.standard_normal((CLOUDS, POINTS, 2)) @ frames

points, A, b = cp.Parameter((POINTS, 2)), cp.Variable((2, 2), PSD=True), cp.Variable((1, 2))
inside = cp.norm(points @ A + np.ones((POINTS, 1)) @ b, axis=1) <= 1
batch = solve_batch(cp.Problem(cp.Maximize(cp.log_det(A)), [inside]), {points: clouds})
print(batch)

# Map each ellipse to the unit circle. The weighted points must then have mean 0 and covariance I.
images, weights = clouds @ batch.value(A) + batch.value(b), batch.dual(inside)[..., None]
assert np.linalg.norm(images, axis=-1).max() < 1 + 1e-6
assert abs((weights * images).sum(axis=1)).max() < 1e-3
assert abs((weights * images).mT @ images - np.eye(2)).max() < 1e-3

angles = np.linspace(0, 2 * np.pi, 200)
circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
ellipses = (circle - batch.value(b)) @ np.linalg.inv(batch.value(A))
figure, axes = pyplot.subplots(2, 4, figsize=(8, 4), layout="constrained")
for ax, cloud, ellipse, weight in zip(axes.flat, clouds, ellipses, weights, strict=False):
    ax.plot(*ellipse.T)
    ax.scatter(*cloud.T, s=12, c=np.where(weight[:, 0] > 1e-4, "C3", "gray"), zorder=3)
    ax.set(xticks=[], yticks=[])
    ax.axis("equal")
figure.suptitle(f"Eight of {CLOUDS} clouds. The red points hold the ellipse.")
figure.savefig("ellipses.png", dpi=90)
