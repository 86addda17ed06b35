"""Speed on seven workloads, as ratios to every peer that is installed.

python benchmarks/batches.py [WORKLOAD ...]
"""

import sys
import time
from collections import Counter

import numpy as np
import peers
from common import (
    WORKLOADS,
    geometric_mean,
    heading,
    print_machine,
    rate,
    row,
    solve_afresh,
    timed,
    unproven,
)
from threadpoolctl import threadpool_limits

import gpusdp
from gpusdp._engine.launchers.lanes import LaneBackend
from gpusdp._reductions.structure import Structure
from gpusdp._run.cost import estimate


def against_peers(problems):
    names = peers.installed()
    heading(
        "Times as fast as each peer",
        "Workload",
        "Problems/s",
        "Iterations",
        *names,
        "cut / first peer",
        "Unproven",
    )
    table = []
    for name, problem in problems.items():
        (speed, result), (cut_speed, cut_result) = rate(problem), rate(problem, 1, method="cut")
        sample = problem[: max(8, problem.batch_size // 25)]
        theirs = [peers.rate(peer, sample, 3 if peer == "csdp" else 1) for peer in names]
        table.append(
            [speed / other for other in theirs] + [cut_speed / other for other in theirs[:1]]
        )
        faults = unproven(problem, result) + unproven(problem, cut_result)
        row(
            name,
            f"{speed:,.0f}",
            f"{result.iterations.mean():.1f}",
            *(f"{r:.1f}" for r in table[-1]),
            faults,
        )
    row(
        "geometric mean",
        "",
        "",
        *(f"{geometric_mean(column):.1f}" for column in zip(*table, strict=True)),
        "",
    )


def product_rate():
    """Multiply-adds per second of one core on a large matrix product."""
    matrix = np.random.default_rng(0).random((1000, 1000))
    with threadpool_limits(1):
        return 1e9 / timed(lambda: matrix @ matrix, 9)[0]


def where_the_time_goes(problems):
    stages = "validation", "iterations", "final check", "Python and copying"
    heading("One thread's time", "Workload", *stages, "Share of product rate", "Two threads / one")
    spent, call, peak = Counter(), LaneBackend.call, product_rate()

    def timed_call(backend, function, *arguments):
        started = time.perf_counter()
        result = call(backend, function, *arguments)
        spent["final check" if "_certify" in function.__module__ else "iterations"] += (
            time.perf_counter() - started
        )
        return result

    for name, problem in problems.items():
        # Alternating, because a shared machine's speed drifts.
        pairs = [
            [timed(lambda p=problem, t=t: gpusdp.solve(p, threads=t), 1)[0] for t in (1, 2)]
            for _ in range(5)
        ]
        spent.clear()
        spent["validation"] = timed(lambda p=problem: gpusdp.LMIProblem(p.c, p.A0, p.A))[0]
        LaneBackend.call = timed_call
        total, result = timed(lambda p=problem: solve_afresh(p, threads=1), 1)
        LaneBackend.call = call
        spent["Python and copying"] = total - spent.total()
        cost = estimate(Structure(problem._form), False)
        share = (cost.dense_work + cost.sparse_work) * result.iterations.sum() / total / peak
        speedup = np.median([one / two for one, two in pairs])
        row(
            name,
            *(f"{spent[stage] / total:.0%}" for stage in stages),
            f"{share:.0%}",
            f"{speedup:.2f}",
        )
    print(f"\nOne core multiplies matrices at {2e-9 * peak:.0f} GFLOP/s.")


def one_problem(problems):
    heading(
        "One problem alone",
        "Workload",
        "First of its shape, ms",
        "After that, ms",
        "Times as fast as CVXOPT",
    )
    for name, problem in problems.items():
        first, later = (
            timed(lambda p=problem[0]: solve_afresh(p), repeats)[0] for repeats in (1, 21)
        )
        theirs = (
            1 / peers.rate("cvxopt", problem[:1], 11) if "cvxopt" in peers.installed() else np.nan
        )
        row(name, f"{1e3 * first:.0f}", f"{1e3 * later:.1f}", f"{theirs / later:.1f}")


if __name__ == "__main__":
    print_machine()
    chosen = {name: WORKLOADS[name]() for name in sys.argv[1:] or WORKLOADS}
    one_problem(chosen)
    against_peers(chosen)
    where_the_time_goes(chosen)
