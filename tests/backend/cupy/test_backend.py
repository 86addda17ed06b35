"""The CuPy backend against the test double: data movement, launches, memory and what is missing."""

import sys
from collections import OrderedDict
from contextlib import nullcontext

import numpy as np
import pytest

import gpusdp
from benchmarks.cuda_resources import specialised_sources
from gpusdp import generators
from gpusdp._backend.arrays import adopt
from gpusdp._backend.cupy import backend as cuda
from gpusdp._backend.cupy import library_calls, specialised
from gpusdp._cli import main
from gpusdp._plan import gpu
from tests.checks import assert_proven
from tests.problems import copies, half_line, rebuilt

from . import double

pytestmark = pytest.mark.usefixtures("cupy_double")
KERNELS = pytest.mark.parametrize("kernels", [True, False])


def counted(problem, **options):
    """Returns the numbers of waits and launches in one solve."""
    gpusdp.solve(copies(1), backend="cupy", max_iterations=0)  # so that the first-use probe is over
    double.state.waits = double.state.launches = 0
    gpusdp.solve(problem, backend="cupy", **options)
    return np.array([double.state.waits, double.state.launches])


@KERNELS
@pytest.mark.parametrize("method", ["homogeneous", "cut", "path-following"])
def test_waits_and_launches_are_independent_of_size(method, kernels):
    options = {"method": method, "kernels": kernels}
    cpu_up_to, more = (counted(copies(40), max_iterations=k, **options) for k in (2, 4))
    waits, launches = (more - cpu_up_to) / 2
    assert (waits, launches) == (0, 0) if kernels else 0 < 10 * waits < launches
    assert list(counted(copies(97), max_iterations=4, **options)) == list(more)


@KERNELS
def test_device_arrays_stay_on_their_device(cupy_double, kernels, monkeypatch, slow_cpu):
    problem, downloaded, get = generators.random_lmi(3, (4,), batch=50), [], double.ndarray.get
    with double.Device(1):
        on_device = rebuilt(problem, cupy_double.asarray)
        gpusdp.solve(on_device[:1], kernels=kernels)
    monkeypatch.setattr(
        double.ndarray, "get", lambda array: downloaded.append(array.size) or get(array)
    )
    result = gpusdp.solve(on_device, kernels=kernels, chunk_size=30)
    assert max(downloaded) <= 48  # statuses, and one problem's pattern of nonzeros
    assert "cupy" in result.backend and "device 1" in result.backend
    for array in (result.x, result.Z[0], result.S[0], result.objective, result.iterations):
        assert isinstance(array, double.ndarray) and array.device.id == 1
    assert isinstance(result.status, np.ndarray)
    assert_proven(problem, result, "optimal")


def test_results_follow_the_data_whichever_backend_runs(cupy_double):
    problem = generators.random_lmi(2, (2,), batch=3)
    from_host = gpusdp.solve(problem, backend="cupy", device=1)
    assert isinstance(from_host.x, np.ndarray) and "device 1" in from_host.backend
    from_device = gpusdp.solve(rebuilt(problem, cupy_double.asarray), backend="numpy")
    assert isinstance(from_device.x, double.ndarray) and from_device.backend.startswith("numpy")
    assert_proven(problem, from_device, "optimal")
    with pytest.raises(ValueError, match="device must be a number from 0 to 1, not 2"):
        gpusdp.solve(problem, backend="cupy", device=2)


class Foreign:
    """Another library's array on the GPU, reachable through DLPack alone."""

    def __init__(self, array):
        self.array = array

    def __dlpack__(self, **keywords):
        return self.array

    def __dlpack_device__(self):
        return 2, 0

    def __array_namespace__(self, api_version=None):
        return Foreign

    @staticmethod
    def from_dlpack(array):
        return Foreign(array.__dlpack__())

    def __getitem__(self, key):
        return Foreign(self.array[key])


def test_other_libraries_come_and_go_through_dlpack(cupy_double, slow_cpu):
    problem = generators.random_lmi(2, (2,), batch=3)
    result = gpusdp.solve(rebuilt(problem, lambda array: Foreign(cupy_double.asarray(array))))
    assert isinstance(result.x, Foreign) and "cupy" in result.backend
    np.testing.assert_allclose(
        result.x.array.get(), gpusdp.solve(problem, backend="numpy").x, atol=1e-6
    )


@KERNELS
def test_chunks_halve_when_memory_runs_out_and_finished_work_is_kept(kernels):
    problem, finished = generators.random_lmi(3, (3,), batch=1040), []
    gpusdp.solve(problem[:1], backend="cupy")

    def shrink_memory(done, total):
        finished.append(done)
        double.state.largest_allocation = 32_000

    result = gpusdp.solve(
        problem, backend="cupy", kernels=kernels, chunk_size=512, progress=shrink_memory
    )
    assert_proven(problem, result, "optimal")
    assert finished[0] == 512 and np.diff(finished).max() <= 256 and finished[-1] == 1040
    double.state.largest_allocation = 100
    with pytest.raises(MemoryError):
        gpusdp.solve(problem, backend="cupy", kernels=kernels)


def test_halved_chunks_are_not_taken_for_stragglers():
    problem, launches = generators.random_lmi(4, (5, 3), batch=1024), []
    gpusdp.solve(problem[:1], backend="cupy")
    double.state.largest_allocation = 100_000
    result = gpusdp.solve(
        problem, backend="cupy", progress=lambda *_: launches.append(double.state.kernel_launches)
    )
    assert_proven(problem, result, "optimal")
    assert len(launches) > 8 and np.diff(launches).min() > 0


def test_the_libraries_solve_as_accurately_as_numpy():
    problem, method = generators.random_lmi(6, (35,), batch=2), gpusdp.Cut(derivatives="solve")
    expected, result = (
        gpusdp.solve(problem, method=method, backend=backend, kernels=False)
        for backend in ("numpy", "cupy")
    )
    assert_proven(problem, result, "optimal")
    assert result.iterations.sum() <= 1.3 * expected.iterations.sum()


def test_a_fault_of_the_device_is_not_blamed_on_the_installation(cupy_double, monkeypatch):
    class CUDARuntimeError(RuntimeError):
        pass

    def ones(shape):
        raise CUDARuntimeError("cudaErrorDevicesUnavailable")

    monkeypatch.setattr(cupy_double, "ones", ones)
    with pytest.raises(RuntimeError, match=r"DevicesUnavailable\): the GPU may be busy"):
        gpusdp.solve(copies(2), backend="cupy")


def test_chunks_fit_free_memory_and_the_libraries_limit(monkeypatch):
    problem, finished = generators.random_lmi(2, (3, 3), batch=40), []
    double.state.free_bytes = 200_000
    gpusdp.solve(problem, backend="cupy", progress=lambda done, total: finished.append(done))
    assert len(finished) > 2
    double.state.free_bytes = 1000
    with pytest.raises(MemoryError, match="on device 0 needs about"):
        gpusdp.solve(problem, backend="cupy")
    monkeypatch.setattr(library_calls, "LIBRARY_BATCH_LIMIT", 8)
    double.state.free_bytes, double.state.library_calls = 1e9, []
    many_blocks = generators.random_lmi(2, (2,) * 11, batch=2)
    assert_proven(many_blocks, gpusdp.solve(many_blocks, backend="cupy", kernels=False), "optimal")
    assert max(count for _, count, _ in double.state.library_calls) == 8


def test_a_large_problem_sends_its_small_blocks_to_the_kernels():
    problem = generators.random_lmi(3, (129, *[2] * 9))
    gpusdp.solve(copies(1), backend="cupy")
    double.state.kernel_launches = 0
    result = gpusdp.solve(problem, backend="cupy")
    assert "cuBLAS" in result.backend and double.state.kernel_launches > result.iterations
    assert_proven(problem, result, "optimal")


@pytest.mark.parametrize("fault", ["did not compile", "differs from the library"])
def test_faulty_kernels_warn_and_the_portable_path_runs(fault):
    if fault == "did not compile":
        double.state.compile_error = "NVRTC_ERROR_COMPILATION"
    else:
        double.state.after_kernel = lambda arguments: None
        source = cuda.cuda_source().replace(
            "entry * reciprocal_root", "entry * 1.001 * reciprocal_root"
        )
    problem = copies(3)
    with pytest.MonkeyPatch.context() as patch, pytest.warns(RuntimeWarning, match=fault):
        if double.state.after_kernel:
            patch.setattr(cuda, "cuda_source", lambda precision: source)
        result = gpusdp.solve(problem, backend="cupy")
    assert "portable" in result.backend
    assert_proven(problem, result, "optimal")


@pytest.mark.parametrize(
    ("missing", "message"),
    [
        ("cupy", "CuPy is not installed.*pip install"),
        ("driver", "no NVIDIA driver"),
        ("devices", "no usable GPU"),
        ("library", "cannot use cuSOLVER.*pip install"),
    ],
)
def test_what_is_missing_is_named_and_auto_uses_the_cpu(missing, message, monkeypatch, slow_cpu):
    if missing == "cupy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    elif missing == "library":
        double.state.missing_library = "cholesky"
    else:
        setattr(double.state, missing, 0)
    with pytest.raises(RuntimeError, match=message):
        gpusdp.solve(copies(2), backend="cupy")
    with pytest.warns(RuntimeWarning, match=message) if missing == "library" else nullcontext():
        assert gpusdp.solve(copies(2)).backend.startswith("numpy")


def test_the_self_test_and_the_comparison_cover_the_gpu(capsys):
    assert main(["compare", "--generate", "lyapunov", "--param", "order=2", "--batch", "4"]) == 0
    assert capsys.readouterr().out.count("2 optimal, 2 infeasible") >= 3
    assert main(["info"]) == 0
    assert "cupy, kernels:    yes" in capsys.readouterr().out


def test_strided_data_is_solved():
    dense = generators.random_lmi(3, (3, 1), is_complex=True, batch=33)
    result = gpusdp.solve(problem := rebuilt(dense, np.asfortranarray), backend="cupy")
    assert "with CUDA kernels" in result.backend
    assert_proven(problem, result, "optimal")


def test_a_specialised_kernel_that_does_not_compile_leaves_the_interpreter(monkeypatch):
    problem = generators.random_lmi(3, (3,), batch=120)
    gpusdp.solve(problem, backend="cupy")
    monkeypatch.setattr(gpu, "SPECIALISED_SECONDS", 0)
    monkeypatch.setattr(specialised, "_sources", OrderedDict())  # which remembers the failure
    double.state.compile_error = "NVRTC_ERROR_COMPILATION"
    with pytest.warns(RuntimeWarning, match="specialised CUDA kernel is off.*NVRTC_ERROR"):
        result = gpusdp.solve(problem, backend="cupy")
    assert "with CUDA kernels" in result.backend
    assert_proven(problem, result, "optimal")


@pytest.mark.parametrize(
    ("orders", "method", "loops"), [((7, 6, 5, 4), "homogeneous", 1), ((5,), "cut", 2)]
)
def test_the_main_loops_are_specialised_within_the_time_to_compile(
    orders, method, loops, monkeypatch
):
    assert len(orders) <= gpu.SPECIALISED_STACKS <= 4
    monkeypatch.setattr(gpu, "SPECIALISED_SECONDS", 0)
    sources = specialised_sources(generators.random_lmi(8, orders, batch=4), method=method)
    granted = [each for each in specialised._sources.values() if each and each.source in sources]
    assert sum(each.iterates for each in granted) == loops
    assert sum(each.seconds for each in granted) <= 28


def test_a_face_is_found_in_data_on_another_device(cupy_double, slow_cpu):
    problem = half_line()
    with cupy_double.cuda.Device(1):
        C, A = ([*map(cupy_double.asarray, blocks)] for blocks in (problem.C, problem.A))
        vectors = (cupy_double.asarray(np.asarray(a)) for a in (problem.b, problem.F, problem.g))
        on_device = gpusdp.StandardProblem(C, A, *vectors)
    result = gpusdp.solve(on_device)
    assert result.status == "optimal_reduced" and result.X[0].device.id == 1
    assert gpusdp.check(problem, result)


def test_the_svd_of_the_equalities_keeps_to_the_libraries_limit(monkeypatch):
    monkeypatch.setattr(library_calls, "LIBRARY_BATCH_LIMIT", 4)
    base, rows = generators.random_lmi(3, (3,), batch=9), np.random.default_rng(0).random((9, 1, 3))
    problem = gpusdp.LMIProblem(base.c, base.A0, base.A, rows, np.zeros(1))
    result = gpusdp.solve(problem, backend="cupy", kernels=False, chunk_size=9)
    assert_proven(problem, result, "optimal")
    assert [count for name, count, _ in double.state.library_calls if name == "svd"] == [4, 4, 1]


def test_a_card_that_nvrtc_refuses_is_explained(cupy_double, monkeypatch, capsys):
    class CompileException(Exception):
        """Like CuPy's, it is no RuntimeError."""

    def ones(shape):
        raise CompileException("invalid value for --gpu-architecture")

    monkeypatch.setattr(cupy_double, "ones", ones)
    with pytest.raises(RuntimeError, match=r"cannot use NVRTC.*V100, needs cuda12"):
        gpusdp.solve(copies(2), backend="cupy")
    assert main(["info"]) == 0 and "needs cuda12" in capsys.readouterr().out


def test_without_cupy_an_array_on_a_gpu_is_copied_to_the_host(monkeypatch):
    class OnGpu:
        """Like a tensor of PyTorch's, it refuses to become a NumPy array by itself."""

        def __dlpack__(self): ...

        def __dlpack_device__(self):
            return 2, 0

        def cpu(self):
            return np.arange(3.0)

    monkeypatch.setitem(sys.modules, "cupy", None)
    assert adopt(OnGpu()).tolist() == [0, 1, 2]
