"""What goes to the GPU, in what pieces, and for how long at a time."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import gpusdp
from benchmarks.hard_models import peak_gains
from gpusdp import generators
from gpusdp._backend.cupy import staging as cuda_staging
from gpusdp._backend.numpy.backend import CpuKernels
from gpusdp._backend.precision import DOUBLE_DOUBLE
from gpusdp._options.checked import Options
from gpusdp._plan import gpu, plan
from gpusdp._plan.gpu import SPECIALISED_SECONDS
from gpusdp._reductions.structure import Structure
from gpusdp._run import tasks
from gpusdp._run.jobs import job_of
from tests.checks import assert_proven
from tests.problems import copies, rebuilt

from . import double

pytestmark = pytest.mark.usefixtures("cupy_double")
MEDIUM = {"n": 20, "orders": (10,) * 10}


def planned(size, shape=MEDIUM, **options):
    """Returns the plan for `size` problems of a shape, without generating them."""
    form = generators.random_lmi(**shape, batch=1)._form
    found = plan.make_plan(form._replace(batch=size), Structure(form), Options(**options))
    return found.plan() if isinstance(found, plan.GpuChoice) else found


def test_auto_compares_the_gpu_with_the_cpu():
    assert planned(100).backend.name.startswith("numpy")
    assert planned(10**6, threads=2).backend.name.startswith("cupy")
    # A slow card and many cores: the CPU would take well over five seconds, and still wins.
    double.state.attributes |= {
        "MultiProcessorCount": 2,
        "MemoryClockRate": 1e6,
        "GlobalMemoryBusWidth": 64,
    }
    assert planned(10**6, threads=64).backend.name.startswith("numpy")


@pytest.mark.parametrize("size", [2, 300, 10**5])
@pytest.mark.parametrize("order", [3, 33, 100, 128, 129])
def test_teams_take_blocks_up_to_order_128(order, size):
    backend = planned(size, {"n": 10, "orders": (order,)}, backend="cupy").backend
    assert ("cuBLAS" in backend.name) == (order > 128)
    assert backend.burst >= 8 or order > 128


def test_a_large_schur_matrix_gets_the_libraries():
    assert "cuBLAS" in planned(4, {"n": 1500, "orders": (60,)}, backend="cupy").backend.name


def test_a_team_grows_with_its_problem_and_shrinks_with_the_batch():
    def team(size, shape):
        return planned(size, shape, backend="cupy").backend.team

    tiny = {"n": 3, "orders": (3, 3)}
    assert team(10**6, tiny).size < team(256, tiny).size == 32 < team(10**6, MEDIUM).size
    assert team(10**6, tiny).shared_bytes < team(256, tiny).shared_bytes


@pytest.mark.parametrize("shared_kilobytes", [64, 100, 164, 228])
@pytest.mark.parametrize("shape", [{"n": 1, "orders": (1,)}, {"n": 10, "orders": (5,) * 5}, MEDIUM])
def test_resident_teams_fit_a_multiprocessor(shape, shared_kilobytes):
    room = 1024 * shared_kilobytes
    double.state.attributes |= {
        "MaxSharedMemoryPerMultiprocessor": room,
        "MaxSharedMemoryPerBlockOptin": room - 1024,
    }
    team = planned(10**6, shape, backend="cupy").backend.team
    assert room / 2 < team.resident_blocks * (team.per_block * team.shared_bytes + 1024) <= room
    assert team.resident_blocks * team.block_threads <= 512


def test_only_a_long_job_gets_specialised_kernels(monkeypatch):
    monkeypatch.setattr(gpu, "SPECIALISED_SECONDS", SPECIALISED_SECONDS)  # the double has them off
    short, long = (planned(size, backend="cupy") for size in (256, 10**6))
    assert short.backend.limits.specialised_from > 256
    assert 100 < long.backend.limits.specialised_from <= long.chunk_size
    piece = planned(256, backend="cupy", source_size=10**6)
    assert piece.backend.limits.specialised_from <= 256
    double.state.attributes["SingleToDoublePrecisionPerfRatio"] = 64  # so arithmetic is the limit
    heavy = planned(2000, {"n": 30, "orders": (48,)}, backend="cupy")
    assert heavy.backend.limits.specialised_from > 2000


@pytest.mark.parametrize("backend", ["auto", "cupy"])
@pytest.mark.parametrize("has_executor", [False, True])
def test_a_recipes_pieces_fill_the_gpu(backend, has_executor, monkeypatch):
    monkeypatch.setattr(tasks, "host_memory", lambda: 64e9)
    double.state.free_bytes = 70e9
    with ThreadPoolExecutor(1) as pool:
        options = Options(backend=backend, threads=2, executor=pool if has_executor else None)
        recipe = generators.Recipe(generators.random_lmi, 10**7, **MEDIUM)
        assert tasks.task_size(job_of(recipe, options), options) >= 8 * 108


@pytest.mark.parametrize("way", ["recipe", "stream", "executor"])
def test_pieces_too_short_to_start_a_gpu_share_its_start(way, monkeypatch):
    recipe = generators.Recipe(generators.random_lmi, 64, n=2, orders=(2,))
    monkeypatch.setattr(plan, "CLOCK_SHARE", 2e4)  # a piece takes the CPU a few seconds
    options = {"chunk_size": 8, "threads": 1}
    assert gpusdp.solve(recipe[:8], **options).backend.startswith("numpy")
    if way == "stream":  # its length is not known in advance
        pieces = (recipe[k : k + 8].build() for k in range(0, 64, 8))
        ran = [result.backend[:4] for result in gpusdp.solve_stream(pieces, **options)]
        assert (ran[0], ran[-1]) == ("nump", "cupy")
        return
    with ThreadPoolExecutor(1) as pool:
        result = gpusdp.solve(recipe, executor=pool if way == "executor" else None, **options)
    assert "numpy" not in result.backend
    assert_proven(recipe.build(), result, "optimal")


def test_a_launch_is_bounded_however_large_the_chunk():
    double.state.attributes["KernelExecTimeout"] = 1
    double.state.free_bytes = 1e12
    assert planned(10**6, backend="cupy", chunk_size=10**6).backend.limits.max_problems < 10**4
    heavy = planned(10**6, {"n": 200, "orders": (200,) * 4}, backend="cupy").backend
    assert "cuBLAS" in heavy.name
    assert heavy.with_precision(DOUBLE_DOUBLE, 10**6).interpreter is None


def test_a_chunk_wider_than_a_launch_is_solved_whole(monkeypatch):
    monkeypatch.setattr(gpu, "LONGEST_LAUNCH", 0.005)
    double.state.attributes["MultiProcessorCount"] = 1
    problem = generators.random_lmi(2, (2,), batch=450)
    limits = planned(450, {"n": 2, "orders": (2,)}, backend="cupy", chunk_size=450).backend.limits
    assert limits.max_problems < 450
    assert_proven(problem, gpusdp.solve(problem, backend="cupy", chunk_size=450), "optimal")


def test_uploads_go_once_through_two_fixed_buffers_and_ahead_of_the_work(monkeypatch):
    monkeypatch.setattr(cuda_staging, "BUFFER_BYTES", 4096)
    monkeypatch.setattr(cuda_staging, "DIRECT_BYTES", 2048)
    problem, threads = generators.random_lmi(8, (6,), batch=90), set()
    double.state.fault = lambda operation: operation == "set" and threads.add(threading.get_ident())
    result = gpusdp.solve(problem, backend="cupy", kernels=False, chunk_size=30)
    assert_proven(problem, result, "optimal")
    assert double.state.pinned <= 3 * 4096 and len(threads) == 2
    assert double.state.uploaded < 1.5 * problem.A[0].nbytes


def test_a_chunk_is_a_small_part_of_a_long_job_however_much_memory_is_free():
    double.state.free_bytes = 80e9
    assert planned(10**7, {"n": 3, "orders": (3, 3)}, backend="cupy").chunk_size <= 10**6


def test_kernels_are_compiled_only_for_work_that_they_get():
    problem = generators.random_lmi(3, (130,))
    assert_proven(problem, gpusdp.solve(problem, backend="cupy"), "optimal")
    assert double.state.compilations == 0
    gpusdp.solve(copies(2), backend="cupy")
    assert double.state.compilations == 1


def test_stragglers_go_to_the_cpu(cupy_double, monkeypatch):
    on_cpu, launch = [], CpuKernels.launch

    def counted(self, key, program, count, arrays):
        on_cpu.append((count, self.precision.has_low_part))
        launch(self, key, program, count, arrays)

    monkeypatch.setattr(CpuKernels, "launch", counted)
    problem = peak_gains(24)
    result = gpusdp.solve(rebuilt(problem, cupy_double.asarray), backend="cupy")
    assert_proven(problem, result, "optimal")
    assert double.state.compilations == 1 and any(is_extended for _, is_extended in on_cpu)
    assert max(count for count, _ in on_cpu) < 24

    on_cpu.clear()
    problem = generators.lyapunov(3, batch=64)
    result = gpusdp.solve(problem, backend="cupy", time_limit=1e3, method="cut")  # short bursts
    assert_proven(problem, result)
    assert on_cpu and max(count for count, _ in on_cpu) <= 8
