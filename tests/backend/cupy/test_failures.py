"""A GPU that fails: "auto" warns and loses nothing, and a backend that was named raises."""

import itertools
import sys

import numpy as np
import pytest

import gpusdp
from gpusdp import generators
from gpusdp._options.deadline import Deadline
from tests.checks import assert_proven
from tests.faces.problems import mixed_batch
from tests.problems import rebuilt

from . import double

pytestmark = pytest.mark.usefixtures("cupy_double", "slow_cpu")
ERRORS = {
    "memGetInfo": double.CUDARuntimeError("cudaErrorECCUncorrectable"),
    "launch": double.OutOfMemoryError("Out of memory allocating"),
    "kernel": double.CUDARuntimeError("cudaErrorIllegalAddress"),
    "get": double.CUDARuntimeError("cudaErrorLaunchFailure"),
    "cholesky": double.CUSOLVERError("CUSOLVER_STATUS_EXECUTION_FAILED"),
}


def fail(operation, after=0):
    """Makes an operation raise on every call but the first `after`."""
    calls = itertools.count()

    def fault(name):
        if name == operation and next(calls) >= after:
            raise ERRORS[operation]

    double.state.fault = fault


@pytest.mark.parametrize("operation", ERRORS)
def test_a_named_backend_raises_and_auto_goes_on(operation):
    problem = generators.random_lmi(3, (3,), batch=10)
    options = {"kernels": operation != "cholesky"}
    assert gpusdp.solve(problem, **options).backend.startswith("cupy")
    after = {"launch": 12, "cholesky": 4}.get(operation, 0)  # past the probe of the libraries
    fail(operation, after)
    with pytest.raises(type(ERRORS[operation])):
        gpusdp.solve(problem, backend="cupy", **options)
    fail(operation, after)
    with pytest.warns(RuntimeWarning, match=f"GPU failed.*{ERRORS[operation]}.*CPU") as caught:
        result = gpusdp.solve(problem, **options)
    assert len(caught) == 1 and result.backend.startswith("numpy")
    assert_proven(problem, result, "optimal")


def test_finished_chunks_are_kept_when_the_device_is_lost():
    problem, finished = generators.lyapunov(3, batch=50), []

    def lose_after_two(done, total):
        finished.append(done)
        double.state.is_lost = done >= 32

    with pytest.warns(RuntimeWarning, match="GPU failed"):
        result = gpusdp.solve(problem, chunk_size=16, history=True, progress=lose_after_two)
    assert finished == [16, 32, 48, 50] and len(result.history["gap"]) == 50
    assert result.backend.startswith("cupy") and "numpy" in result.backend
    assert_proven(problem, result)


@pytest.mark.parametrize("has_faces", [False, True])
def test_device_data_survives_a_failure_at_any_moment(cupy_double, has_faces):
    problem = mixed_batch()[0] if has_faces else generators.lyapunov(3, batch=6)
    given = rebuilt(problem, cupy_double.asarray)
    gpusdp.solve(given, chunk_size=4)
    double.state.launches = 0
    gpusdp.solve(given, chunk_size=4)
    for after in np.linspace(0, double.state.launches - 1, 9):
        fail("launch", after)
        with pytest.warns(RuntimeWarning, match="GPU failed"):
            result = gpusdp.solve(given, chunk_size=4)
        assert gpusdp.check(problem, result).all()


def test_data_on_a_lost_device_gets_a_clear_error(cupy_double):
    given = rebuilt(generators.lyapunov(3, batch=6), cupy_double.asarray)
    double.state.is_lost = True
    with pytest.raises(RuntimeError, match=r"GPU failed.*cannot be read"):
        gpusdp.solve(given)


def test_the_callers_own_errors_are_not_the_gpus(cupy_double):
    problem = generators.lyapunov(3, batch=6)
    with pytest.raises(ZeroDivisionError):
        gpusdp.solve(problem, progress=lambda done, total: 1 / 0)
    for given in (problem, rebuilt(mixed_batch()[0], cupy_double.asarray)):
        with pytest.raises(ValueError, match="device must be a number"):
            gpusdp.solve(given, device=5)


def test_only_the_unfinished_problems_are_downloaded():
    problem, marks = generators.random_lmi(10, (10,), batch=100), []

    def progress(done, total):
        if done == 96:
            fail("launch")
            marks.append(double.state.downloaded)

    options = {"chunk_size": 48, "progress": progress, "kernels": False}
    with pytest.warns(RuntimeWarning, match="the GPU failed"):
        result = gpusdp.solve(rebuilt(problem, sys.modules["cupy"].asarray), **options)
    double.state.fault = None
    assert double.state.downloaded - marks[0] < problem.A[0].nbytes / 2
    assert_proven(problem, result, ["optimal"] * 100)


def test_a_time_limit_after_the_hand_over_does_not_touch_the_gpu_again(monkeypatch):
    problem, left = generators.random_lmi(3, (3,), batch=64), [100.0]
    monkeypatch.setattr(Deadline, "seconds_left", lambda self: left[0])

    def progress(done, total):
        if done == 16:
            fail("launch")
        if done == 32:
            left[0] = 0.0
            fail("get")

    options = {"chunk_size": 16, "progress": progress, "kernels": False, "threads": 1}
    with pytest.warns(RuntimeWarning, match="the GPU failed"):
        given = rebuilt(problem, sys.modules["cupy"].asarray)
        result = gpusdp.solve(given, time_limit=100, **options)
    assert result.status.tolist() == ["optimal"] * 32 + ["time_limit"] * 32
