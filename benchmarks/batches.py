"""Measures the speed on seven workloads, relative to every other solver that is installed.

python benchmarks/batches.py [WORKLOAD ...]
"""

import signal
import sys
import time
from collections import Counter
from unittest.mock import patch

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
from gpusdp._backend.numpy.backend import CpuKernels
from gpusdp._plan.cost import estimate
from gpusdp._reductions.structure import Structure

PROBE_SECONDS = 2e-4
LARGE_BATCH_FACTOR = 4  # the interpreter lock matters for batches that would fill many cores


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
    table, right = [], {}
    for name, problem in problems.items():
        (speed, result), (cut_speed, cut_result) = rate(problem), rate(problem, 1, method="cut")
        sample = problem[: max(8, problem.batch_size // 25)]
        measured = [peers.measure(peer, sample, 3 if peer == "csdp" else 1) for peer in names]
        theirs, right[name] = [m.rate for m in measured], [m.right for m in measured]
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
    heading(f"The peers' answers that hold to {peers.PEER_TOL}", "Workload", *names)
    for name, shares in right.items():
        row(name, *(f"{share:.0%}" for share in shares))


def product_rate():
    """Returns the multiply-adds per second that one core reaches in a large matrix product."""
    matrix = np.random.default_rng(0).random((1000, 1000))
    with threadpool_limits(1):
        return 1e9 / timed(lambda: matrix @ matrix, 9)[0]


def locked_share(function):
    """Returns the share of its time that `function` spends in Python, under the interpreter lock.

    A fast timer sends signals. Python code handles a signal at once, but a call into C delays it
    until the call returns. The short gaps between handled signals therefore add up to the time in
    Python, short NumPy calls included.
    """
    moments = []
    signal.signal(signal.SIGALRM, lambda *_: moments.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, PROBE_SECONDS, PROBE_SECONDS)
    # Otherwise the kernels run in another thread, and this one handles signals while it waits.
    with patch("gpusdp._backend.numpy.backend.must_be_interruptible", return_value=False):
        seconds, _ = timed(function, 1)
    signal.setitimer(signal.ITIMER_REAL, 0)
    gaps = np.diff(moments)
    return gaps[gaps < 1.5 * PROBE_SECONDS].sum() / seconds


def where_the_time_goes(problems):
    stages = "validation", "iterations", "final check", "Python and copying"
    others = "Under the lock", "Share of product rate", "Two threads / one"
    heading("One thread's time", "Workload", *stages, *others)
    spent, launch, peak = Counter(), CpuKernels.launch, product_rate()

    def timed_launch(backend, key, *arguments):
        stage = "final check" if "_certify" in key[0].__module__ else "iterations"
        spent[stage] += timed(lambda: launch(backend, key, *arguments), 1)[0]

    for name, problem in problems.items():
        # Alternate between one and two threads, because a shared machine's speed drifts.
        pairs = [
            [timed(lambda p=problem, t=t: gpusdp.solve(p, threads=t), 1)[0] for t in (1, 2)]
            for _ in range(5)
        ]
        spent.clear()
        CpuKernels.launch = timed_launch
        total, result = timed(lambda p=problem: gpusdp.solve(p, threads=1), 1)
        CpuKernels.launch = launch
        spent["Python and copying"] = total - spent.total()
        spent["validation"] = timed(lambda p=problem: gpusdp.LMIProblem(p.c, p.A0, p.A))[0]
        cost, total = estimate(Structure(problem._form), False), spent.total()
        share = (cost.dense_work + cost.sparse_work) * result.iterations.sum() / total / peak
        large = WORKLOADS[name](LARGE_BATCH_FACTOR * problem.batch_size)
        row(
            name,
            *(f"{spent[stage] / total:.0%}" for stage in stages),
            f"{locked_share(lambda p=large: gpusdp.solve(p, threads=1)):.1%}",
            f"{share:.0%}",
            f"{np.median([one / two for one, two in pairs]):.2f}",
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
            1 / peers.measure("cvxopt", problem[:1], 11).rate
            if "cvxopt" in peers.installed()
            else np.nan
        )
        row(name, f"{1e3 * first:.0f}", f"{1e3 * later:.1f}", f"{theirs / later:.1f}")


if __name__ == "__main__":
    print_machine()
    chosen = {name: WORKLOADS[name]() for name in sys.argv[1:] or WORKLOADS}
    one_problem(chosen)
    against_peers(chosen)
    where_the_time_goes(chosen)
