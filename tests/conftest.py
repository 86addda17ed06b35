import functools
import math
import os
import sys
from pathlib import Path

import array_api_strict
import pytest
import threadpoolctl

import gpusdp
from gpusdp._backend.compiler.self_test import kernel_disagreement
from gpusdp._backend.compiler.teams.team import Team
from gpusdp._backend.cupy import backend as cuda
from gpusdp._backend.cupy import compiling
from gpusdp._backend.cupy.probe import require_cupy
from gpusdp._backend.failure import BackendUnavailable
from gpusdp._backend.kernels import NOT_BUILT, builds
from gpusdp._backend.numpy.backend import CpuKernels
from gpusdp._plan import cpu as cpu_plan
from gpusdp._plan import gpu as gpu_plan
from gpusdp._plan import plan, prepared, route
from gpusdp._reductions.sparse_structure import SparseStructure
from gpusdp._run import on_face as faces
from tests.backend.cupy import double, host_kernels
from tests.backend.ptx.on_double import executing_ptx

ROOT = Path(__file__).resolve().parents[1]
PATHS = ["lanes", "single", "portable", "strict", "double-kernels", "double-portable"]
CPU = [f"{build.name}-lanes" for build in builds()] + [
    f"{build.name}-single" for build in builds()[:1]
]
GPU_PATHS = [pytest.param(name, marks=pytest.mark.gpu) for name in ("gpu-kernels", "gpu-portable")]


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread_for_each_worker():
    """Workers fill the cores already. Spinning BLAS threads make some tests four times slower."""
    with threadpoolctl.threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


_probes = {}


def _probed_once(kernels, reference):
    """The first-use check of one source is the same in every test, and slow on the host."""
    source = cuda.cuda_source(kernels.precision)
    if source not in _probes:
        _probes[source] = kernel_disagreement(kernels, reference)
    return _probes[source]


@pytest.fixture
def cupy_double(monkeypatch):
    """`import cupy` gives the test double, in a fresh state."""
    if host_kernels.COMPILER is None:
        pytest.skip("the CuPy double needs g++ to build the CUDA source for the host")
    module = double.make_module()
    monkeypatch.setattr(double, "state", double.State())
    for name, offered in {"cupy": module, **double.CUPYX}.items():
        monkeypatch.setitem(sys.modules, name, offered)
    monkeypatch.setattr(cuda, "kernel_disagreement", _probed_once)
    monkeypatch.setattr(gpu_plan, "SPECIALISED_SECONDS", math.inf)  # the host runs no such kernel
    # How long g++ takes must not decide what runs, or what is printed.
    monkeypatch.setattr(compiling, "CACHE_HIT_SECONDS", math.inf)
    monkeypatch.setattr(compiling, "SILENT_SECONDS", math.inf)
    return module


@pytest.fixture
def real_cupy():
    """The real CuPy and NVRTC, which need no GPU to compile."""
    if os.environ.get("GPUSDP_REQUIRE_CUDA_CHECKS"):
        return __import__("cupy")
    return pytest.importorskip("cupy", reason='needs pip install ".[cuda-checks]"')


@pytest.fixture
def ptx_launches(real_cupy, request, monkeypatch):
    """The CuPy double runs its kernels from NVRTC's PTX. This lists the launches."""
    with executing_ptx() as launches:
        request.getfixturevalue("cupy_double")
        monkeypatch.setattr(cuda, "kernel_disagreement", lambda *backends: None)  # tested by itself
        yield launches


@pytest.fixture
def slow_cpu(monkeypatch):
    """The planner believes that any GPU is quicker, so "auto" takes it for a few problems."""
    monkeypatch.setattr(plan, "CLOCK_SHARE", 1e9)


@pytest.fixture(params=[*PATHS, *GPU_PATHS])
def options(request, monkeypatch):
    """The options that select each way of running a solve."""
    path = request.param
    if path in ("lanes", "single"):
        if not builds():
            pytest.skip(f"no kernels: {NOT_BUILT}")
        monkeypatch.setattr(cpu_plan, "lane_seconds", lambda cost: 1e-9 if path == "lanes" else 1e9)
        return {"backend": "numpy"}
    if path == "portable":
        return {"backend": "numpy", "kernels": False}
    if path == "strict":
        return {"backend": array_api_strict, "device": array_api_strict.Device("device1")}
    if path.startswith("double"):
        request.getfixturevalue("cupy_double")
    else:
        try:
            require_cupy()
        except BackendUnavailable as error:
            pytest.skip(str(error))
    return {"backend": "cupy", "kernels": path.endswith("kernels")}


# Teams that share a warp; several warps with most arrays in device memory; a build for one program.
TEAMS = {
    "8": cuda.Schedule(Team(8, 8192)),
    "128": cuda.Schedule(Team(128, 4096)),
    "specialised": cuda.Schedule(Team(64, 32768), cuda.LaunchLimits(specialised_from=1)),
}
KERNELS = [*CPU, "double", *(pytest.param(f"gpu-{name}", marks=pytest.mark.gpu) for name in TEAMS)]
ON_PTX = [f"ptx-{name}" for name in TEAMS]  # too slow for every test that takes `kernels`


@pytest.fixture(params=KERNELS)
def kernels(request):
    if request.param in CPU:
        name, kind = request.param.split("-")
        return CpuKernels(next(b for b in builds() if b.name == name), 2 * (kind == "single"))
    where, _, team = request.param.partition("-")
    if where != "gpu":
        request.getfixturevalue("ptx_launches" if where == "ptx" else "cupy_double")
    try:
        return cuda.cuda_teams(require_cupy(), 0, TEAMS.get(team))
    except BackendUnavailable as error:
        pytest.skip(str(error))


@pytest.fixture
def solve(options):
    return functools.partial(gpusdp.solve, **options)


@pytest.fixture
def hidden_faces(monkeypatch):
    """The methods meet each problem as posed, as they do when its data shows no face."""
    monkeypatch.setattr(faces, "face_groups", lambda form: [])


def force_sparse(monkeypatch, cliques):
    """The sparse path is taken whatever it costs, with no dense attempt behind it."""

    def path(form, dense, cost):
        lmi = dense.lmi_of(form)
        found = route._cliques(lmi, dense) if cliques and dense.route.cliques else {}
        structure = SparseStructure(dense, lmi, found)
        assert structure.analyse(math.inf)
        return route.Path(structure, math.inf)

    monkeypatch.setattr(route, "LEAST_ORDER", 3)
    monkeypatch.setattr(plan, "sparse_path", path)
    monkeypatch.setattr(prepared, "sparse_path", path)
    monkeypatch.setattr(prepared.PreparedBatch, "on_dense_route", lambda *arguments: None)


@pytest.fixture(params=["lanes", "single"])
def sparse_only(request, monkeypatch):
    if not builds():
        pytest.skip(f"no kernels: {NOT_BUILT}")
    seconds = 1e-9 if request.param == "lanes" else 1e9
    monkeypatch.setattr(cpu_plan, "lane_seconds", lambda cost: seconds)
    force_sparse(monkeypatch, cliques=True)


@pytest.fixture
def data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test problems are not in ../shared/data")
    return folder
