"""Compares solve_batch and a loop over GPUSDP with a loop over Clarabel.

It also compares a solve through CVXPY with a direct solve of the same problem.

python benchmarks/cvxpy_models.py
"""

import cvxpy as cp
import numpy as np
from common import heading, print_machine, row, timed

import gpusdp
from gpusdp import generators
from gpusdp.cvxpy import GPUSDP, solve_batch

PROBLEMS, STATES, ORDER, NODES = 5000, 4, 4, 200
LOOP = 200


def discrimination_model():
    states = [cp.Parameter((ORDER, ORDER), hermitian=True) for _ in range(STATES)]
    effects = [cp.Variable((ORDER, ORDER), hermitian=True) for _ in states]
    success = sum(
        cp.real(cp.trace(state @ effect)) for state, effect in zip(states, effects, strict=True)
    )
    return cp.Problem(
        cp.Maximize(success), [sum(effects) == np.eye(ORDER), *(e >> 0 for e in effects)]
    ), states


def batch_against_loop():
    weighted = [
        -block for block in generators.state_discrimination(STATES, ORDER, batch=PROBLEMS).A0
    ]

    def batch():
        problem, states = discrimination_model()
        return solve_batch(problem, dict(zip(states, weighted, strict=True))).objective

    def loop():
        (problem, states), values = discrimination_model(), []
        for k in range(PROBLEMS):
            for state, given in zip(states, weighted, strict=True):
                state.value = given[k]
            values.append(problem.solve(solver="CLARABEL"))
        return np.array(values)

    (ours, found), (theirs, wanted) = timed(batch, 1), timed(loop, 1)
    heading(
        f"{PROBLEMS} discrimination problems, compiling included",
        "solve_batch, s",
        "Loop, s",
        "Ratio",
        "Largest difference",
    )
    row(f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}", f"{abs(found - wanted).max():.0e}")


def state_model():
    model, states = discrimination_model()
    blocks = generators.state_discrimination(STATES, ORDER, batch=LOOP).A0
    return model, {state: -block for state, block in zip(states, blocks, strict=True)}


def regulator_model():
    """Poses a linear-quadratic regulator as the largest value matrix that meets the Riccati LMI."""
    F, G = cp.Parameter((ORDER, ORDER)), cp.Parameter((ORDER, 2))
    P, rng = cp.Variable((ORDER, ORDER), symmetric=True), np.random.default_rng(0)
    riccati = cp.bmat([[F.T @ P + P @ F + np.eye(ORDER), P @ G], [G.T @ P, np.eye(2)]])
    values = {given: rng.standard_normal((LOOP, *given.shape)) for given in (F, G)}
    return cp.Problem(cp.Maximize(cp.trace(P)), [riccati >> 0]), values


def one_at_a_time():
    heading("A loop of solves", "Model", "GPUSDP, ms", "Clarabel, ms", "Ratio", "Median difference")
    for name, build in {"discrimination": state_model, "regulator": regulator_model}.items():
        # Each solver gets its own model, since CVXPY caches one compiled form. The two alternate.
        runs, found = [(*build(), solver) for solver in (GPUSDP(), "CLARABEL")], []
        for k in range(LOOP):
            for model, values, solver in runs:
                for parameter, value in values.items():
                    parameter.value = value[k]
                found.append(timed(lambda m=model, s=solver: m.solve(solver=s), 1))
        seconds, objectives = np.reshape(found, (LOOP, 2, 2))[1:].T
        ours, theirs = 1e3 * seconds.mean(axis=1)
        difference = np.median(abs(objectives[0] / objectives[1] - 1))
        row(name, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}", f"{difference:.0e}")


def max_cut_both_ways():
    direct, X = generators.max_cut(NODES), cp.Variable((NODES, NODES), PSD=True)
    model = cp.Problem(cp.Maximize(cp.sum(cp.multiply(-direct.A0[0], X))), [cp.diag(X) == 1])
    pairs = []
    for _ in range(5):
        model.solve(solver=GPUSDP(), warm_start=False)
        seconds, result = timed(lambda: gpusdp.solve(direct), 1)
        pairs.append((model.solver_stats.solve_time, seconds))
    through, plain = np.median(pairs, axis=0)
    heading(
        f"Max-cut on {NODES} nodes",
        "Solver time through CVXPY, s",
        "Direct, s",
        "Ratio",
        "Relative difference",
    )
    row(
        f"{through:.2f}",
        f"{plain:.2f}",
        f"{through / plain:.2f}",
        f"{abs(model.value / result.objective - 1):.0e}",
    )


if __name__ == "__main__":
    print_machine()
    batch_against_loop()
    one_at_a_time()
    max_cut_both_ways()
