"""A million tiny problems beside a hundred thousand: rate, proofs and memory.

    python benchmarks/million.py
"""

import threading

import psutil
from common import WORKLOADS, heading, print_machine, rate, row, solve_afresh, timed, unproven


def with_peak_memory(function):
    """The function's value, and how far the resident memory rose while it ran."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch():
        while not done.wait(0.02):
            samples.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    try:
        value = function()
    finally:
        done.set()
    return value, max(*samples, process.memory_info().rss) - samples[0]


if __name__ == "__main__":
    print_machine()
    problem = WORKLOADS["tiny"](1_000_000)
    before, _ = rate(problem[:100_000])
    (seconds, result), growth = with_peak_memory(lambda: timed(lambda: solve_afresh(problem), 1))
    after, _ = rate(problem[:100_000])
    arrays = (result.status, result.x, *result.S, *result.Z, result.errors, result.objective, result.dual_objective, result.iterations)
    output, speed = sum(array.nbytes for array in arrays), 1e6 / seconds
    heading("A million tiny problems", "Problems/s", "Over the rate for 100,000", "Unproven", "Output, MB", "Beyond input and output, MB")
    row(f"{speed:,.0f}", f"{2 * speed / (before + after):.2f}", unproven(problem, result), output // 10**6, (growth - output) // 10**6)
