"""The experiments of Machacek and Jibrin, and of Cooper. papers.py runs them."""

from pathlib import Path

import numpy as np
from common import PICTURES, geometric_mean, heading, row, timed

import gpusdp
from gpusdp import Cut, generators, plot

NEVER = 1e-15  # an unreachable tolerance, so that only the papers' own rule stops a run
SECTION_4 = {
    "weight": 7,
    "epsilon": 1e-6,
    "stol": 1e-12,
    "wtol": 1e-10,
    "derivatives": "inverse",
    "hessian_repair": "none",
}
SECTION_5 = SECTION_4 | {"epsilon": 1e-7, "stol": 1e-3, "wtol": 1e-6, "line_search": "exact-matrix"}
OPTIMUM = np.array([0, -np.sqrt(2)])


def example(scale=1.0):
    """Returns Machacek and Jibrin's example (2.3), with its cost multiplied by `scale`."""
    A = [
        np.array([[[-1.0, 0], [0, 0]], [[0, 1], [1, 0]]]),
        np.array([np.eye(2), np.diag([-1.0, 0])]),
    ]
    return gpusdp.LMIProblem(scale * np.array([1.0, 2]), [np.diag([2.0, 1]), np.zeros((2, 2))], A)


def published(problem, settings, history=False, **changes):
    return gpusdp.solve(problem, Cut(**settings | changes), tol=NEVER, history=history, threads=1)


def timed_run(problem, settings, **changes):
    published(problem, settings, **changes)  # warm up, so that tracing is not timed
    return timed(lambda: published(problem, settings, **changes), 1)


def centres(result, name):
    """Returns the history of `name` at the starting point and at each analytic centre."""
    return result.history[name][result.history["centred"] == 1]


def line_searches():
    searches = ("constant", "backtracking", "exact-matrix", "exact-eigen")
    heading(
        "Sections 4.1 to 4.3: Newton steps (time over exact-matrix's), 16 problems each",
        "n, q, m",
        *searches,
    )
    for n, q, m in (
        (2, 2, 5),
        (2, 6, 5),
        (2, 10, 5),
        (6, 3, 5),
        (10, 3, 5),
        (2, 2, 30),
        (2, 2, 60),
    ):
        problem = generators.random_lmi(n, [m] * q, batch=16)
        runs = [timed_run(problem, SECTION_4, line_search=search) for search in searches]
        row(
            f"{n}, {q}, {m}",
            *(f"{r.iterations.mean():.0f} ({seconds / runs[2][0]:.1f})" for seconds, r in runs),
        )


def weights():
    heading(
        "Section 4.4: distance to the optimum of (2.3)",
        "Weight",
        "After 5 cuts",
        "At the end",
        "With epsilon 1e-7",
    )
    start = gpusdp.analytic_center(example()).x
    for weight in (1, 3, 5, 7, 9, 100, 10_000):
        runs = [
            published(example(), SECTION_4, True, weight=weight, epsilon=e, start=start)
            for e in (1e-6, 1e-7)
        ]
        points = centres(runs[0], "x")[:6][-1], runs[0].x, runs[1].x
        row(weight, *(f"{np.linalg.norm(x - OPTIMUM):.0e}" for x in points))
    shown = published(example(), SECTION_4, True, weight=1, stol=0.02, wtol=1e-3, start=start)
    plot.region(example(), shown).savefig(PICTURES / "region.png", dpi=90)


def random_shapes(seed, count, most_blocks, orders, equal=False):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        sizes = rng.integers(orders[0], orders[1] + 1, rng.integers(1, most_blocks + 1))
        sizes = np.full_like(sizes, sizes[0]) if equal else sizes
        n = min(
            rng.integers(2, 21), max(1, (sizes * (sizes + 1) // 2).sum() // 2)
        )  # few enough variables that the feasible region is bounded
        yield generators.random_lmi(int(n), sizes.tolist(), seed=int(rng.integers(1000)))


def against_path_following():
    closer, cuts, steps, iterations, times = 0, [], [], [], []
    for problem in random_shapes(0, 20, 20, (1, 10)):
        other = gpusdp.solve(problem, "path-following", history=True)
        ours = published(problem, SECTION_5, True)
        closer += abs(centres(ours, "objective")[:6][-1] - other.objective) < abs(
            other.history["objective"][5] - other.objective
        )
        cuts.append(ours.history["cuts"][-1])
        steps.append(ours.iterations)
        iterations.append(other.iterations)
        gpusdp.solve(problem, "path-following")
        times.append(
            timed_run(problem, SECTION_5)[0]
            / timed(lambda p=problem: gpusdp.solve(p, "path-following"))[0]
        )
    columns = (
        "Closer after 5",
        "Cuts",
        "Newton steps",
        "Its iterations",
        "Fewer cuts than its iterations",
        "Time over its",
    )
    heading("Section 5: SDP-CUT beside PathFollowing on 20 problems", *columns)
    means = (f"{np.mean(counts):.1f}" for counts in (cuts, steps, iterations))
    row(closer, *means, np.less(cuts, iterations).sum(), f"{geometric_mean(times):.1f}")


def scaled_objective():
    scales, start = (1, 10, 100, 1000), gpusdp.analytic_center(example()).x
    heading("Section 6.1: scaling c in (2.3), with weight 10", "Scale", *scales)
    runs = (published(example(scale), SECTION_4, weight=10, start=start) for scale in scales)
    row("Distance to the optimum", *(f"{np.linalg.norm(run.x - OPTIMUM):.0e}" for run in runs))


def coopers_variants(sdplib=None):
    variants = {
        "exact": {},
        "bisection": {"line_search": "bisection"},
        "damped": {"line_search": "damped"},
        "solve": {"derivatives": "solve"},
        "replace": {"hessian_repair": "replace"},
        "shift": {"hessian_repair": "shift"},
    }
    sets = {
        "Table 1, orders 1 to 20": random_shapes(1, 10, 10, (1, 20)),
        "Table 2, one order to 20": random_shapes(2, 10, 10, (2, 20), equal=True),
        "Table 2, one order from 20 to 40": random_shapes(3, 10, 10, (20, 40), equal=True),
    }
    if sdplib:
        sets |= {
            name: [gpusdp.read(Path(sdplib) / f"{name}.dat-s")] for name in ("truss1", "truss4")
        }
    heading(
        "Cooper: time over exact's (failures: more than 1e-2 from the optimum)",
        "Problems",
        *variants,
    )
    for title, problems in sets.items():
        seconds, failures = [], np.zeros(len(variants), int)
        for problem in problems:
            optimum = gpusdp.solve(problem).objective
            runs = [timed_run(problem, SECTION_5, **v) for v in variants.values()]
            seconds.append([time / runs[0][0] for time, _ in runs])
            failures += [not abs(result.objective - optimum) < 1e-2 for _, result in runs]
        row(
            title,
            *(
                f"{geometric_mean(column):.1f} ({count})"
                for column, count in zip(zip(*seconds, strict=True), failures, strict=True)
            ),
        )
