"""The workloads, a timer, a checker and a table printer that the benchmarks share."""

import statistics
import time
from pathlib import Path

import numpy as np

import gpusdp
from gpusdp import generators
from gpusdp._cli.info import wrong_answers
from gpusdp._diagnostics.environment import environment

PICTURES = Path(__file__).resolve().parents[1] / "docs" / "images"
WORKLOADS = {
    "tiny": lambda batch=20_000: generators.random_lmi(3, [3] * 2, batch=batch),
    "small": lambda batch=10_000: generators.random_lmi(10, [5] * 5, batch=batch),
    "medium": lambda batch=1_000: generators.random_lmi(20, [10] * 10, batch=batch),
    "wide": lambda batch=200: generators.random_lmi(15, [32] * 3, batch=batch),
    "maxcut": lambda batch=2_000: generators.max_cut(20, batch=batch),
    "quantum": lambda batch=5_000: generators.state_discrimination(4, 4, batch=batch),
    "lyapunov": lambda batch=10_000: generators.lyapunov(4, batch=batch),
}


def timed(function, repeats=3):
    """Returns the median time of `function` in seconds, and the value of its last call."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        value = function()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), value


def solve_afresh(problem, **options):
    """Rebuilds the problem from its arrays and solves it, so that validation is timed too."""
    return gpusdp.solve(gpusdp.LMIProblem(problem.c, problem.A0, problem.A), **options)


def unproven(problem, result):
    """Returns the number of answers that fail an independent check on the data at 1e-7."""
    return sum(
        wrong_answers(problem[k : k + 2000], result[k : k + 2000])
        for k in range(0, problem.batch_size, 2000)
    )


def rate(problem, repeats=3, **options):
    """Returns the problems per second, without the time to trace the shape, and the result."""
    solve_afresh(problem[:64], **options)
    seconds, result = timed(lambda: solve_afresh(problem, **options), repeats)
    return problem.batch_size / seconds, result


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def heading(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_machine():
    print(", ".join(f"{name} {value}" for name, value in environment().items()))
