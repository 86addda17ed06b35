"""The experiments of Potra and Sheng's Tables 8.1 to 8.5. papers.py runs them."""

import numpy as np
from common import heading, row, timed

import gpusdp
from gpusdp import Homogeneous, PathFollowing, generators

DIRECTIONS = ("aho", "hkm", "nt")
# For each family: the paper's sizes, and its iteration counts (SDPHA, SDPT3) for each direction.
FAMILIES = {
    "matrix_norm": ((49, 10), ((10, 13), (11, 13), (11, 13))),
    "chebyshev_polynomial": ((10, 25), ((8, 12), (9, 13), (10, 13))),
    "max_cut": ((20,), ((9, 11), (11, 12), (10, 12))),
    "complex_chebyshev": ((5, 30), ((9, 13), (11, 14), (10, 14))),
    "logarithmic_chebyshev": ((9, 20), ((11, 15), (12, 16), (12, 15))),
    "noise_control": ((19,), ((6, 9), (6, 9), (6, 9))),
}


def iterations_by_rule(problem, method):
    """Returns each problem's first iteration that meets the rule (8.1), or NaN if none does."""
    history, counts = gpusdp.solve(problem, method, tol=1e-13, history=True).history, []
    for k in range(problem.batch_size):
        form = problem[k]._form
        constant = np.concatenate([abs(block.constant).ravel() for block in form.blocks])
        slack, equality = (
            history[f"{side}_residual"][k]
            for side in ("primal", "dual")[:: -1 if form.standard else 1]
        )
        errors = (
            slack * (1 + constant.max()) / (1 + np.linalg.norm(constant)),
            equality * (1 + abs(form.c).max()) / (1 + np.linalg.norm(form.c)),
            history["gap"][k]
            / np.maximum(1, abs(history["objective"][k] + history["dual_objective"][k]) / 2),
        )
        counts.append(next(iter(np.flatnonzero(np.max(errors, axis=0) <= 1e-9)), np.nan))
    return np.array(counts)


def summary(counts):
    missed = np.isnan(counts).sum()
    if missed == len(counts):
        return "fails"
    return f"{np.nanmean(counts):.3g}" + (f" [{missed} fail]" if missed else "")


def families():
    columns = [
        f"{direction}, {kind}"
        for direction in DIRECTIONS
        for kind in ("homogeneous", "path-following")
    ]
    heading(
        "Tables 8.1 to 8.3: mean iterations on 32 problems (the paper's)",
        "Family",
        *columns,
        "hkm time, homogeneous over path-following",
    )
    everything = []
    for name, (sizes, theirs) in FAMILIES.items():
        problem = getattr(generators, name)(*sizes, batch=32)
        methods = [
            m
            for d in DIRECTIONS
            for m in (Homogeneous(direction=d), PathFollowing(direction=d, start_scale=1000))
        ]
        everything.append([iterations_by_rule(problem, method) for method in methods])
        times = [
            timed(lambda p=problem, m=method: gpusdp.solve(p, m, tol=1e-9), 5)[0]
            for method in methods[2:4]
        ]
        cells = (
            f"{summary(ours)} ({paper})"
            for ours, paper in zip(everything[-1], np.ravel(theirs), strict=True)
        )
        row(name, *cells, f"{times[0] / times[1]:.2f}")
    papers = np.mean([theirs for _, theirs in FAMILIES.values()][:5], axis=0).ravel()
    means = np.nanmean(everything[:5], axis=(0, 2))
    row(
        "mean of the first five",
        *(f"{ours:.1f} ({paper:.1f})" for ours, paper in zip(means, papers, strict=True)),
        "",
    )


def starting_points():
    tables = (
        ("Table 8.4", generators.kojima_shida_shindoh(batch=1), (1e1, 1e3, 1e5, 1e7, 1e9, 1e11)),
        (
            "Table 8.5",
            generators.educational_testing(15, 1e3, batch=1),
            (1e2, 1e4, 1e6, 1e8, 1e10, 1e12),
        ),
    )
    for title, problem, scales in tables:
        heading(
            f"{title}: iterations by start_scale",
            "Direction",
            *(f"{s:.0e}" for s in scales),
            "from the data",
            "homogeneous",
        )
        for direction in DIRECTIONS:
            methods = [
                PathFollowing(direction=direction, start_scale=scale) for scale in (*scales, None)
            ]
            row(
                direction,
                *(
                    summary(iterations_by_rule(problem, m))
                    for m in (*methods, Homogeneous(direction=direction))
                ),
            )
