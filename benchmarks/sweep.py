"""Plots the speed relative to CSDP by block order, variables, mixed orders and batch size.

python benchmarks/sweep.py
"""

import peers
from common import PICTURES, heading, print_machine, rate, row, unproven
from matplotlib import pyplot

from gpusdp import generators
from gpusdp._plan.cost import cpu_seconds

SECONDS = 0.6  # each timed batch is sized to take about this long on one core


def mixed(largest):
    return 10, range(1, largest + 1), None


# For each sweep: its points, and a function from a point to (variables, orders, batch size).
SWEEPS = {
    "block order (2 blocks; up to 10 variables)": (
        (1, 2, 3, 4, 5, 6, 7, 8, 11, 13, 16, 19, 24, 27, 32, 33, 41, 48, 57, 64),
        lambda m: (min(10, m * m), [m, m], None),
    ),
    "variables (4 blocks of order 12)": (
        (1, 2, 3, 5, 9, 17, 33, 50, 75, 100, 150, 200),
        lambda n: (n, [12] * 4, None),
    ),
    "one block of each order up to (10 variables)": ((4, 6, 8, 12, 16), mixed),
    "batch size (the small workload)": (
        (1, 2, 3, 4, 8, 9, 16, 17, 32, 64, 256, 1024, 4096),
        lambda size: (10, [5] * 5, size),
    ),
}


def ratio(n, orders, size):
    size = size or 16 * max(
        1, min(1500, int(SECONDS / 16 / cpu_seconds(generators.random_lmi(n, orders)._form)))
    )
    problem = generators.random_lmi(n, orders, batch=size)
    speed, result = rate(problem, 9 if size < 100 and n * sum(orders) < 300 else 3)
    sample = problem[: max(4, min(size // 16 * 2, 400))]
    theirs = peers.measure("csdp", sample)
    return speed / theirs.rate, size, unproven(problem, result), f"{theirs.right:.0%}"


if __name__ == "__main__":
    print_machine()
    figure, panels = pyplot.subplots(2, 2, figsize=(9, 6), sharey=True, layout="constrained")
    for (title, (points, shape)), panel in zip(SWEEPS.items(), panels.flat, strict=True):
        heading(title, "Point", "Times CSDP", "Batch", "Unproven", "CSDP right")
        ratios = []
        for point in points:
            found, *rest = ratio(*shape(point))
            ratios.append(found)
            row(point, f"{found:.1f}", *rest)
        panel.loglog(points, ratios, "o-", markersize=4)
        panel.axhline(1, color="black", linewidth=0.8)
        panel.set(xlabel=title, yticks=[1, 3, 10, 30], yticklabels=["1", "3", "10", "30"])
        panel.set_xticks(shown := points[:: 1 + len(points) // 8], map(str, shown))
        panel.set_xticks([], minor=True)
        panel.grid(alpha=0.3)
    figure.supylabel("times as fast as CSDP")
    figure.savefig(PICTURES / "sweep.png", dpi=100)
