"""Compares gpusdp with Clarabel on large sparse CVXPY models.

It also compares the sparse path with the dense one on batches.

python benchmarks/sparse.py
"""

import warnings
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from common import heading, print_machine, row, timed

import gpusdp
from gpusdp._plan import plan
from gpusdp.cvxpy import GPUSDP, solve_batch

BATCH = 256


def steering(rng, steps, final=0.2):
    """Steers the covariance of a point in the plane below a bound, with the least effort."""
    plant = np.hstack([np.eye(4) + 0.1 * np.eye(4, k=2), 0.1 * np.eye(4, 2, k=-2)])
    joint = [cp.Variable((6, 6), PSD=True) for _ in range(steps)]
    states = [np.eye(4), *(plant @ each @ plant.T + 0.001 * np.eye(4) for each in joint[:-1])]
    rules = [each[:4, :4] == state for each, state in zip(joint, states, strict=True)]
    rules.append(joint[-1][:4, :4] << final * np.eye(4))
    return cp.Problem(cp.Minimize(sum(map(cp.trace, joint))), rules)


def robust_fit(rng, rows):
    X = cp.Variable((5, 5), PSD=True)
    misfit = rng.standard_normal((rows, 25)) @ cp.vec(X, order="C") - rng.standard_normal(rows)
    return cp.Problem(cp.Minimize(cp.norm1(misfit)))


def banded(rng, order):
    half = sp.diags([rng.standard_normal(order - k) for k in (1, 2, 3)], [1, 2, 3])
    x = cp.Variable(order)
    return cp.Problem(cp.Minimize(cp.sum(x)), [cp.diag(x) >> half + half.T])


def sparse_lasso(rng, n):
    """Poses a lasso with one long second-order cone, and one equality over all the variables."""
    A, x = sp.random_array((n // 2, n), density=4 / n, rng=rng), cp.Variable(n)
    misfit = cp.norm(A @ x - rng.standard_normal(n // 2))
    return cp.Problem(cp.Minimize(misfit + 0.05 * cp.norm1(x)), [cp.sum(x) == 1])


def network_flow(rng, nodes):
    """Poses a minimum-cost flow, which is a linear program with dependent equalities."""
    steps = (sp.eye_array(nodes, nodes - k) - sp.eye_array(nodes, nodes - k, k=-k) for k in (1, 40))
    arcs, demand = sp.hstack([*steps], "csr"), rng.standard_normal(nodes)
    flow = cp.Variable(arcs.shape[1])
    cost = rng.random(flow.size) @ cp.abs(flow)
    return cp.Problem(cp.Minimize(cost), [arcs @ flow == demand - demand.mean()])


def _solved(problem, solver):
    """Returns the time, value and status. The time covers gpusdp's translation, but not CVXPY's."""
    data, chain, inverse = problem.get_problem_data(solver, solver_opts={})
    seconds, answer = timed(lambda: chain.solve_via_data(problem, data), 1)
    problem.unpack_results(answer, chain, inverse)
    return seconds, problem.value, problem.status


def single_models():
    heading("One model", "Model", "Size", "Status", "Time over Clarabel's", "Relative difference")
    sizes = {steering: 500, robust_fit: 5000, banded: 2000, sparse_lasso: 4000, network_flow: 5000}
    for build, size in sizes.items():
        ours, theirs = (
            _solved(build(np.random.default_rng(0), size), s) for s in (GPUSDP(), "CLARABEL")
        )
        difference = f"{abs(ours[1] / theirs[1] - 1):.0e}"
        row(build.__name__, size, ours[2], f"{ours[0] / theirs[0]:.1f}", difference)


def short_horizons():
    heading(f"{BATCH} steering problems", "Steps", "Proven", "Speed over the dense path's")
    for steps in (10, 20, 40):
        final = cp.Parameter()
        given = steering(None, steps, final), {final: np.linspace(2, 3, BATCH)}
        sparse, result = timed(lambda given=given: solve_batch(*given))
        with patch.object(plan, "sparse_path", return_value=None):
            dense, _ = timed(lambda given=given: solve_batch(*given))
        row(steps, f"{(result.status == 'optimal').mean():.0%}", f"{dense / sparse:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_machine()
    gpusdp.solve(gpusdp.generators.random_lmi())
    single_models()
    short_horizons()
