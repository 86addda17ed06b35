"""What an iteration of the real programs costs on a GPU, counted on the double.

    python -m tests.backend.cupy.counts

host_traffic.h says what is counted. Each figure is the mean of iterations 2 to 6 of a full warp.
"""

import math
import sys
from contextlib import nullcontext
from typing import NamedTuple
from unittest import mock

import numpy as np

import gpusdp
from gpusdp import generators
from gpusdp._plan.gpu_cost import Gpu

from . import double

SHAPES = {"tiny": (3, [3] * 2), "small": (10, [5] * 5), "medium": (20, [10] * 10)}
FIRST, LAST, WARP = 1, 6, 32


class Counts(NamedTuple):
    bytes: float  # `bytes` and `trips` are per problem
    trips: float
    launches: float
    waits: float
    factorisations: float  # calls of cuSOLVER's Cholesky


def _totals(problem, iterations, kernels):
    state, size = double.state, problem.batch_size
    state.traffic, state.library_calls, state.launches, state.waits = [], [], 0, 0
    gpusdp.solve(problem, backend="cupy", kernels=kernels, max_iterations=iterations)
    accesses, trips = (sum(each[name] for each in state.traffic) for name in ("accesses", "trips"))
    factorisations = sum(name == "cholesky" for name, _, _ in state.library_calls)
    return np.array(
        [8 * accesses / size, trips / size, state.launches, state.waits, factorisations]
    )


def per_iteration(problem, kernels=True):
    """Counts for a batch of at most a warp. With `kernels`, each problem gets a thread."""
    with (
        mock.patch.object(Gpu, "library_seconds", return_value=math.inf)
        if kernels
        else nullcontext()
    ):
        _totals(problem[:1], 0, kernels)  # so that the first-use probe is over
        first, last = (_totals(problem, k, kernels) for k in (FIRST, LAST))
    return Counts(*(last - first) / (LAST - FIRST))


def workload(name):
    return generators.random_lmi(*SHAPES[name], batch=WARP)


if __name__ == "__main__":
    sys.modules.update(double.CUPYX, cupy=double.make_module())
    print("| | kB | Round trips | Libraries: launches | Waits |\n|---|---|---|---|---|")
    for name in SHAPES:
        threads, libraries = (per_iteration(workload(name), kernels) for kernels in (True, False))
        figures = threads.bytes / 1e3, threads.trips, libraries.launches, libraries.waits
        print(f"| {name} |", " | ".join(f"{figure:,.0f}" for figure in figures), "|")
