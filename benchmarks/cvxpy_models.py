"""solve_batch beside a CVXPY loop over Clarabel, and the cost of going through CVXPY.

python benchmarks/cvxpy_models.py
"""

import cvxpy as cp
import numpy as np
from common import heading, print_machine, row, timed

import gpusdp
from gpusdp import generators
from gpusdp.cvxpy import GPUSDP, solve_batch

PROBLEMS, STATES, ORDER, NODES = 5000, 4, 4, 200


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


def max_cut_both_ways():
    direct, X = generators.max_cut(NODES), cp.Variable((NODES, NODES), PSD=True)
    model = cp.Problem(cp.Maximize(cp.sum(cp.multiply(-direct.A0[0], X))), [cp.diag(X) == 1])
    pairs = []
    for _ in range(5):
        model.solve(solver=GPUSDP())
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
    max_cut_both_ways()
