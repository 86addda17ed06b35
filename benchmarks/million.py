"""Solves a million tiny problems, checks the answers, and measures the speed and the memory.

The speed is compared with that for a hundred thousand problems.

python benchmarks/million.py
"""

import tracemalloc

from common import WORKLOADS, heading, print_machine, rate, row, solve_afresh, timed, unproven


def peak_memory(function):
    """Returns the peak bytes that Python and NumPy allocate during the call."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


if __name__ == "__main__":
    print_machine()
    problem = WORKLOADS["tiny"](1_000_000)
    before, _ = rate(problem[:100_000])
    seconds, result = timed(lambda: solve_afresh(problem), 1)
    after, _ = rate(problem[:100_000])
    growth = peak_memory(lambda: solve_afresh(problem))
    arrays = (
        result.status,
        result.x,
        *result.S,
        *result.Z,
        result.errors,
        result.objective,
        result.dual_objective,
        result.iterations,
    )
    output, speed = sum(array.nbytes for array in arrays), 1e6 / seconds
    heading(
        "A million tiny problems",
        "Problems/s",
        "Over the rate for 100,000",
        "Unproven",
        "Output, MB",
        "Beyond input and output, MB",
    )
    row(
        f"{speed:,.0f}",
        f"{2 * speed / (before + after):.2f}",
        unproven(problem, result),
        output // 10**6,
        (growth - output) // 10**6,
    )
