"""A call gives its device memory back, and leaves the caller's pool and allocator alone."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpusdp
from gpusdp import generators
from gpusdp._backend.cupy import pool
from gpusdp._backend.cupy.probe import USABLE_SHARE, free_memory
from tests.backend.cupy import double
from tests.checks import assert_proven, host
from tests.faces.problems import mixed_batch
from tests.problems import rebuilt

pytestmark = pytest.mark.usefixtures("cupy_double")
ON_GPU = {"backend": "cupy", "chunk_size": 8}
RECIPE = generators.Recipe(generators.random_lmi, 24, n=3, orders=(4,))


@pytest.fixture
def keeps_nothing(monkeypatch):
    """The collector is off, so an array in a reference cycle would count as kept."""
    monkeypatch.setattr(pool, "KEPT_BYTES", 0)
    gc.disable()
    yield
    gc.enable()


def held_by_solves():
    callers = double.state.default_pool
    return double.state.allocated.total() - callers.used_bytes() - callers.free_bytes()


CALLS = {
    "solve": lambda problem: gpusdp.solve(problem, **ON_GPU),
    "libraries": lambda problem: gpusdp.solve(problem, kernels=False, **ON_GPU),
    "list": lambda problem: gpusdp.solve([problem, problem[0]], **ON_GPU),
    "stream": lambda problem: [*gpusdp.solve_stream(problem, **ON_GPU)],
    "centre": lambda problem: gpusdp.analytic_center(problem, **ON_GPU),
    "gradient": lambda problem: gpusdp.gradient(
        problem, gpusdp.solve(problem, backend="numpy"), objective=1, **ON_GPU
    ),
}


@pytest.mark.parametrize("is_on_device", [False, True])
@pytest.mark.parametrize("call", CALLS)
def test_a_call_keeps_no_memory(call, is_on_device, cupy_double, keeps_nothing, small_buffers):
    problem = rebuilt(RECIPE.build(), cupy_double.asarray if is_on_device else np.asarray)
    before = double.state.mallocs
    found = CALLS[call](problem)
    assert found and double.state.mallocs > before and held_by_solves() == 0


@pytest.mark.parametrize("kernels", [True, False])
def test_sparse_constraints_keep_no_memory(kernels, keeps_nothing):
    problem = generators.max_cut(12, batch=3)
    assert_proven(problem, gpusdp.solve(problem, kernels=kernels, **ON_GPU), "optimal")
    assert held_by_solves() == 0


def test_a_solve_on_faces_keeps_no_memory(cupy_double, keeps_nothing):
    problem = mixed_batch()[0]
    result = gpusdp.solve(rebuilt(problem, cupy_double.asarray), backend="cupy")
    assert held_by_solves() == 0 and gpusdp.check(problem, result).all()


def test_a_stream_keeps_none_between_its_results(keeps_nothing):
    assert [held_by_solves() for _ in gpusdp.solve_stream(RECIPE, **ON_GPU)] == [0, 0, 0]


@pytest.mark.parametrize("error", [KeyboardInterrupt, double.CUDARuntimeError])
def test_an_error_keeps_none_although_its_traceback_lives(error, keeps_nothing):
    def fault(operation):
        if operation == "cholesky" and len(double.state.library_calls) > 9:
            raise error

    double.state.fault = fault
    with pytest.raises(error) as caught:
        gpusdp.solve(RECIPE.build(), kernels=False, **ON_GPU)
    assert held_by_solves() == 0 and "in fault" in caught.value.__notes__[0]


def test_an_error_that_holds_little_keeps_its_traceback():
    with pytest.raises(ZeroDivisionError) as caught:
        gpusdp.solve(RECIPE.build(), progress=lambda done, total: 1 / 0, **ON_GPU)
    assert caught.traceback[-1].locals["total"] == 24


def test_the_callers_pool_gets_only_the_results(cupy_double, keeps_nothing):
    problem, callers = RECIPE.build(), double.state.default_pool
    given = rebuilt(problem, cupy_double.asarray)
    cupy_double.empty(10**6, dtype=float)  # it leaves an idle block
    total, used = callers.used_bytes() + callers.free_bytes(), callers.used_bytes()
    result = gpusdp.solve(given, **ON_GPU)
    assert callers.used_bytes() + callers.free_bytes() >= total
    assert 0 < callers.used_bytes() - used < 4 * result.S[0].nbytes
    assert_proven(problem, result, "optimal")


def test_the_callers_allocator_serves_the_results_and_the_callers_code(cupy_double):
    given, own, seen = rebuilt(RECIPE.build(), cupy_double.asarray), double.pools.MemoryPool(), []
    cuda = cupy_double.cuda
    with cuda.using_allocator(own.malloc):
        result = gpusdp.solve(
            given, progress=lambda *_: seen.append(cuda.get_allocator()), **ON_GPU
        )
        found = gpusdp.gradient(given, result, objective=1, **ON_GPU)
        assert [*seen, cuda.get_allocator()] == [own.malloc] * 4
    assert all(array._memory.pool is own for array in (result.x, result.Z[0], found.c, found.A[0]))


def test_a_loop_over_small_batches_does_not_allocate_again(cupy_double):
    given, counts = rebuilt(RECIPE.build(), cupy_double.asarray), []
    for _ in range(5):
        gpusdp.gradient(given, gpusdp.solve(given, backend="cupy"), objective=1, backend="cupy")
        counts.append(double.state.mallocs)
    assert counts[-1] == counts[-3] and 0 < held_by_solves() < pool.KEPT_BYTES


def test_a_small_array_that_lives_on_holds_no_large_block(cupy_double, keeps_nothing):
    @pool.gives_memory_back
    def call():
        with pool.working_on(cupy_double, 0):
            cupy_double.empty(pool.SMALL_BYTES, dtype=float)
            return cupy_double.ones(4)

    constant = call()
    assert held_by_solves() == double.pools.UNIT and host(constant).sum() == 4


def test_either_pool_makes_room_for_the_other(cupy_double):
    double.state.most_allocated = 8 * pool.SMALL_BYTES
    with pool.working_on(cupy_double, 0):
        cupy_double.empty(pool.SMALL_BYTES, dtype=float)
        assert host(cupy_double.ones(4)).sum() == 4


def test_threads_solve_while_others_give_back(keeps_nothing, small_buffers):
    problem = RECIPE.build()
    with ThreadPoolExecutor(3) as threads:
        for result in threads.map(lambda _: gpusdp.solve(problem, **ON_GPU), range(6)):
            assert_proven(problem, result, "optimal")
        assert_proven(problem, gpusdp.solve(RECIPE, executor=threads, **ON_GPU), "optimal")
    assert held_by_solves() == 0


def test_free_memory_counts_our_idle_blocks_and_obeys_the_callers_limit(cupy_double):
    megabyte, double.state.free_bytes = 1 << 20, 100 << 20

    def free():
        return free_memory(cupy_double, 0) / USABLE_SHARE / megabyte

    with pool.working_on(cupy_double, 0):
        ours = cupy_double.empty(megabyte, dtype=float)
        cupy_double.empty(megabyte, dtype=float)
    assert free() == pytest.approx(92)
    cupy_double.empty(2 * megabyte, dtype=float)  # idle in the caller's pool, where it must stay
    assert free() == pytest.approx(76)
    double.state.default_pool.set_limit(size=50 * megabyte)
    assert free() == pytest.approx(50 - ours.nbytes / megabyte)
