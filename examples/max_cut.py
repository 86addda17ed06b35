"""Bounds the maximum cuts of random graphs, and finds cuts by Goemans-Williamson rounding."""

import itertools

import numpy as np

import gpusdp

nodes, rng = 12, np.random.default_rng(0)
problem = gpusdp.generators.max_cut(nodes, batch=200)
result = gpusdp.solve(problem)
quarter_laplacian = -problem.A0[0]


def best_cut(sides):
    """Returns each graph's largest cut among the partitions given as columns of +1 and -1."""
    return (sides * (quarter_laplacian @ sides)).sum(axis=-2).max(axis=-1)


values, vectors = np.linalg.eigh(result.Z[0])
points = vectors * np.sqrt(values.clip(0))[:, None, :]
rounded = best_cut(np.sign(points @ rng.standard_normal((nodes, 50))))

exact = best_cut(np.array(list(itertools.product([-1, 1], repeat=nodes))).T)
assert (exact <= result.objective + 1e-6).all()
assert (rounded >= 0.878 * result.objective).all()
print(f"{result}\nrounding found the largest cut in {np.mean(rounded == exact):.0%} of the graphs")
