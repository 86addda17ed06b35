"""Compares gpusdp with Clarabel on second-order and exponential cones.

It times batches of small models, and then single problems with a growing number of rows.

python benchmarks/cones.py
"""

import time
import tracemalloc

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from common import heading, print_machine, row, timed

import gpusdp
from gpusdp.cvxpy import solve_batch

BATCH, SAMPLE = 2000, 40


def ellipsoid(rng):
    points, A, b = cp.Parameter((20, 3)), cp.Variable((3, 3), PSD=True), cp.Variable((1, 3))
    inside = cp.norm(points @ A + np.ones((20, 1)) @ b, axis=1) <= 1
    model = cp.Problem(cp.Maximize(cp.log_det(A)), [inside])
    return model, {points: rng.standard_normal((BATCH, 20, 3))}


def experiment_design(rng):
    gains, shares = cp.Parameter((16, 12)), cp.Variable(12, nonneg=True)
    information = cp.reshape(gains @ shares, (4, 4), order="C")
    probes = rng.standard_normal((BATCH, 4, 12))
    model = cp.Problem(cp.Maximize(cp.log_det(information)), [cp.sum(shares) == 1])
    return model, {gains: (probes[:, :, None] * probes[:, None]).reshape(BATCH, 16, 12)}


def channel_capacity(rng):
    channel, noise, p = cp.Parameter((6, 5)), cp.Parameter(5), cp.Variable(5, nonneg=True)
    model = cp.Problem(cp.Maximize(cp.sum(cp.entr(channel @ p)) - noise @ p), [cp.sum(p) == 1])
    values = rng.dirichlet(np.full(6, 0.5), (BATCH, 5)).mT
    return model, {channel: values, noise: -(values * np.log(values)).sum(axis=1)}


def nearest_correlation(rng):
    G, X = cp.Parameter((8, 8), symmetric=True), cp.Variable((8, 8), PSD=True)
    values = rng.uniform(-0.5, 0.5, (BATCH, 8, 8))
    model = cp.Problem(cp.Minimize(cp.sum_squares(X - G)), [cp.diag(X) == 1])
    return model, {G: values + values.mT}


def batches():
    columns = "Proven", "Iterations", "Clarabel's", "Speed ratio", "Largest difference"
    heading(f"Batches of {BATCH}, compiling included", "Model", *columns)
    for build in (ellipsoid, experiment_design, channel_capacity, nearest_correlation):
        (model, values), runs = build(np.random.default_rng(0)), []
        for k in range(SAMPLE):
            for parameter, value in values.items():
                parameter.value = value[k]
            objective = model.solve(solver="CLARABEL")
            runs.append((objective, model.solver_stats.num_iters, model.solver_stats.solve_time))
        objectives, iterations, seconds = np.transpose(runs)
        ours, found = timed(lambda m=model, v=values: solve_batch(m, v), 1)
        row(
            build.__name__.replace("_", " "),
            f"{(found.status == 'optimal').mean():.1%}",
            f"{found.iterations.mean():.1f}",
            f"{iterations.mean():.1f}",
            f"{seconds.mean() * BATCH / ours:.0f}",
            f"{abs(found.objective[:SAMPLE] - objectives).max():.0e}",
        )


def _balls(rows, length, n=10):
    """Returns a linear cost, and constraints |A x - b| <= r that all hold strictly at x = 0."""
    rng = np.random.default_rng(0)
    A, constant = rng.standard_normal((n, rows)), rng.standard_normal((rows // length, length))
    A[:, ::length], constant[:, 0] = 0, np.linalg.norm(constant[:, 1:], axis=1) + 1
    return rng.standard_normal(n), constant.ravel(), A


def growth():
    columns = "Time over Clarabel's", "Bytes for each row", "Relative difference"
    heading("One problem in 10 variables, tracing included", "Rows", "Length of a cone", *columns)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    for rows, length in ((r, length or r) for length in (4, 0) for r in (10_000, 100_000)):
        c, constant, A = _balls(rows, length)
        problem = gpusdp.LMIProblem(c, gpusdp.SecondOrder(constant, length), A)
        ours, result = timed(lambda p=problem: gpusdp.solve(p), 1)
        tracemalloc.start()
        gpusdp.solve(problem)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        cones = [clarabel.SecondOrderConeT(length)] * (rows // length)
        data = sp.csc_matrix((len(c), len(c))), c, sp.csc_matrix(-A.T), constant, cones
        started = time.perf_counter()
        peer = clarabel.DefaultSolver(*data, settings).solve()
        ratio = ours / (time.perf_counter() - started)
        difference = abs(result.objective / peer.obj_val - 1)
        row(f"{rows:,}", f"{length:,}", f"{ratio:.2f}", f"{peak / rows:.0f}", f"{difference:.0e}")


if __name__ == "__main__":
    print_machine()
    batches()
    growth()
