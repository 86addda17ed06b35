"""Under "auto", data that is on a GPU goes to whichever processor would finish sooner."""

import numpy as np
import pytest

import gpusdp
from gpusdp import generators
from gpusdp._options.checked import Options
from gpusdp._plan import cpu, plan
from gpusdp._plan.gpu_choice import GpuChoice
from gpusdp._reductions.structure import Structure
from tests.backend.cupy import double
from tests.checks import assert_proven, host
from tests.problems import rebuilt

PROBLEM = generators.random_lmi(3, (3,), batch=12)


@pytest.fixture
def on_device(cupy_double):
    with double.Device(1):
        return rebuilt(PROBLEM, cupy_double.asarray)


def test_a_small_batch_goes_to_the_cpu_and_its_results_come_back(on_device):
    result = gpusdp.solve(on_device)
    assert result.backend.startswith("numpy") and double.state.compilations == 0
    found = gpusdp.gradient(on_device, result, objective=1)
    assert {a.device.id for a in (result.x, result.Z[0], result.errors, found.c)} == {1}
    assert_proven(PROBLEM, result, "optimal")
    np.testing.assert_allclose(host(found.c), host(result.x), atol=1e-3)
    assert_proven(PROBLEM, gpusdp.solve(on_device, start=result, chunk_size=5), "optimal")


@pytest.mark.parametrize("named", [{"backend": "cupy"}, {"device": 1}])
def test_a_named_gpu_keeps_the_batch(on_device, named):
    result = gpusdp.solve(on_device, **named)
    assert result.backend.startswith("cupy") and "numpy" not in result.backend
    assert_proven(PROBLEM, result, "optimal")


def test_the_size_and_the_copies_decide(cupy_double, monkeypatch):
    form = rebuilt(generators.random_lmi(10, (4, 4), batch=1), cupy_double.asarray)._form

    def goes_to_gpu(size):
        found = plan.make_plan(form._replace(batch=size), Structure(form), Options(threads=1))
        return isinstance(found, GpuChoice)

    assert goes_to_gpu(10**5) and not goes_to_gpu(16)
    monkeypatch.setattr(plan, "BUS_BYTES_PER_SECOND", 1e4)
    assert goes_to_gpu(16)


def test_the_data_is_downloaded_once_and_a_round_at_a_time(cupy_double, monkeypatch):
    problem, sizes, get = generators.random_lmi(3, (4,), batch=40), [], double.ndarray.get
    given = rebuilt(problem, cupy_double.asarray)
    monkeypatch.setattr(
        double.ndarray, "get", lambda array: sizes.append(array.shape) or get(array)
    )
    result = gpusdp.solve(given, chunk_size=10, threads=1)
    assert [shape[0] for shape in sizes if shape[1:] == (3, 4, 4) and shape[0] > 1] == [10] * 4
    assert_proven(problem, result, "optimal")


def test_double_double_stays_on_the_gpu_if_the_cpu_has_no_kernels(on_device, monkeypatch):
    monkeypatch.setattr(cpu, "best_build", lambda: None)
    result = gpusdp.solve(on_device[:1], precision="double-double")
    assert result.backend.startswith("cupy")
    assert_proven(PROBLEM[:1], result, "optimal")
