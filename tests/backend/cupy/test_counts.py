"""Memory traffic and launches of the real programs, and the planner's model of them."""

import numpy as np
import pytest

import gpusdp
from gpusdp import generators
from gpusdp._plan import gpu_cost
from gpusdp._plan.cost import estimate
from gpusdp._reductions.structure import Structure
from tests.checks import assert_proven

from . import counts, double

pytestmark = pytest.mark.usefixtures("cupy_double")
# Half of what the first release needed: bytes and dependent round trips, and launches.
LIMITS = {"tiny": (26_500, 850), "small": (252_500, 6_000), "medium": (3_250_000, 60_000)}
MOST_LAUNCHES = 641


def assert_modelled(problem, found):
    cost = estimate(Structure(problem._form), expanded=False)
    assert 0.5 < 8 * gpu_cost.thread_accesses(cost) / found.bytes < 2
    assert 0.5 < gpu_cost.thread_trips(cost) / found.trips < 2


@pytest.mark.parametrize("name", LIMITS)
def test_a_threads_traffic(name):
    problem = counts.workload(name)
    found = counts.per_iteration(problem)
    assert found.bytes <= LIMITS[name][0] and found.trips <= LIMITS[name][1]
    assert found.launches == found.waits == 0
    assert_modelled(problem, found)


@pytest.mark.parametrize(
    "problem",
    [
        generators.random_lmi(4, [16], batch=1),
        generators.max_cut(12, batch=1),
        generators.state_discrimination(3, 3, batch=1),
        generators.lyapunov(4, batch=1),
    ],
)
def test_the_model_holds_for_other_shapes(problem):
    assert_modelled(problem, counts.per_iteration(problem))


@pytest.mark.parametrize("name", ["tiny", "small"])
def test_the_libraries_skip_what_no_problem_needs(name):
    found = counts.per_iteration(counts.workload(name), kernels=False)
    assert found.launches <= MOST_LAUNCHES and found.factorisations == 3


@pytest.mark.parametrize("order", [33, 70])
def test_step_lengths_need_no_large_spectrum(order):
    problem = generators.random_lmi(3, [order], batch=2)
    gpusdp.solve(problem, backend="cupy", max_iterations=5)
    spectra = [size for name, _, size in double.state.library_calls if name.startswith("eig")]
    assert sum(size > 32 for size in spectra) <= 1  # the final check's, of an infeasible point
    result, on_cpu = (gpusdp.solve(problem, backend=name) for name in ("cupy", "numpy"))
    assert_proven(problem, result, "optimal")
    assert np.abs(result.iterations - on_cpu.iterations).max() <= 2
