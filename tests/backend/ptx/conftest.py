import os

import pytest

from gpusdp._backend.cupy.backend import CudaLanes
from gpusdp._backend.kernels.sources import cuda_source
from gpusdp._backend.precision import PRECISIONS
from tests.backend.cupy import double, host_kernels, raw_module

from . import device


@pytest.fixture(scope="session", autouse=True)
def nvrtc():
    """Imports the real CuPy's NVRTC, before any test puts the double in CuPy's place."""
    if not os.environ.get("GPUSDP_REQUIRE_CUDA_CHECKS"):
        pytest.importorskip("cupy", reason='needs pip install ".[cuda-checks]"')
        if host_kernels.COMPILER is None:
            pytest.skip("the PTX machine needs g++")


@pytest.fixture(scope="session")
def programs(nvrtc):
    return {source: device.load(source, "run_program") for source in map(cuda_source, PRECISIONS)}


@pytest.fixture
def launches(programs, cupy_double, monkeypatch):
    """Runs the double's kernels from their PTX, and lists the `Counts` of each launch."""
    found, reachable, launch = [], [], CudaLanes.launch

    def launch_with_known_arrays(backend, key, program, count, arrays):
        reachable[:] = map(double._unwrap, arrays)
        launch(backend, key, program, count, arrays)

    def get_function(module, name):
        def kernel(grid, block, arguments):
            arguments = [*map(double._unwrap, arguments)]
            workspace = arguments[4]
            found.append(
                programs[module._code].launch(*grid, *block, arguments, [workspace], reachable)
            )

        return kernel

    monkeypatch.setattr(CudaLanes, "launch", launch_with_known_arrays)
    monkeypatch.setattr(raw_module.RawModule, "get_function", get_function)
    return found
