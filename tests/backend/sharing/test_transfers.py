"""A chunk's results come back during the next chunk, and no failure loses or repeats a problem."""

import itertools
import threading

import numpy as np
import pytest

import gpusdp
from gpusdp import generators
from gpusdp._backend.cupy import pool
from gpusdp._backend.cupy.device import DeviceBackend
from gpusdp._options.deadline import Deadline
from gpusdp._run import batch
from tests.backend.cupy import double
from tests.checks import assert_proven

from .conftest import PATIENCE, with_shared_cost

pytestmark = pytest.mark.usefixtures("cupy_double", "slow_cpu", "small_buffers")
PROBLEM = generators.random_lmi(4, (5,), batch=64)


def is_download(operation):
    return operation == "get" and threading.current_thread() is not threading.main_thread()


def solved(**options):
    """Returns the result, and the count at each report of progress."""
    counts = []
    options |= {"chunk_size": 16, "progress": lambda done, total: counts.append(done)}
    return gpusdp.solve(PROBLEM, **options), counts


def fail_download(error, chunk):
    """Makes one copy fail, in the middle of a chunk's results."""
    calls = itertools.count()
    double.state.fault = lambda operation: is_download(operation) and next(calls)
    solved(backend="cupy")
    chosen, calls = int(next(calls) / 3 * (chunk + 0.5)), itertools.count()

    def fault(operation):
        if is_download(operation) and next(calls) == chosen:
            raise error

    double.state.fault = fault


def test_a_download_runs_while_the_next_chunk_is_solved(monkeypatch):
    """Each of the two waits for the other, so neither can come first."""
    chunks, solve_chunk = itertools.count(), batch.solve_chunk
    downloading, solving = threading.Event(), threading.Event()

    def fault(operation):
        if is_download(operation):
            downloading.set()
            assert solving.wait(PATIENCE)

    def watched(*arguments):
        if next(chunks) == 1:
            solving.set()
            assert downloading.wait(PATIENCE)
        return solve_chunk(*arguments)

    double.state.fault = fault
    monkeypatch.setattr(batch, "solve_chunk", watched)
    result, counts = solved(backend="cupy")
    assert counts == [16, 32, 48, 64] and len(double.state.pinned_buffers) == 2
    assert_proven(PROBLEM, result, "optimal")


def test_memory_does_not_grow_with_the_batch(cupy_double):
    def most_used(size):
        used, pools = [], pool.pools_of(cupy_double, 0)
        problem = generators.random_lmi(4, (5,), batch=size)
        options = {"backend": "cupy", "chunk_size": 4}
        gpusdp.solve(problem, progress=lambda *_: used.append(pools.used_bytes()), **options)
        return max(used)

    assert most_used(96) < 2 * most_used(12)


def test_the_double_notices_a_download_that_does_not_wait_for_the_solve(monkeypatch):
    monkeypatch.setattr(DeviceBackend, "synchronize", lambda backend: None)
    with pytest.raises(double.Race):
        solved(backend="cupy")


@pytest.mark.parametrize("chunk", [0, 1, 2])
def test_the_cpu_takes_over_from_a_failed_download(chunk):
    fail_download(double.CUDARuntimeError("cudaErrorLaunchFailure"), chunk)
    with pytest.warns(RuntimeWarning, match="GPU failed.*LaunchFailure"):
        result, counts = solved(history=True, threads=1)
    assert counts == [16, 32, 48, 64] and len(result.history["gap"]) == 64
    assert ("cupy" in result.backend) == (chunk > 0) and "numpy" in result.backend
    assert_proven(PROBLEM, result, "optimal")


def test_a_chunk_that_arrives_is_kept_when_the_next_one_fails(monkeypatch):
    solve_chunk, on_gpu = batch.solve_chunk, []

    def failing(runner, *arguments):
        on_gpu.append(runner.backend.is_on_gpu)
        if len(on_gpu) == 3:
            raise double.CUDARuntimeError("cudaErrorIllegalAddress")
        return solve_chunk(runner, *arguments)

    monkeypatch.setattr(batch, "solve_chunk", failing)
    with pytest.warns(RuntimeWarning, match="GPU failed"):
        result, counts = solved(threads=1)
    assert on_gpu == [True, True, True, False, False] and counts == [16, 32, 48, 64]
    assert_proven(PROBLEM, result, "optimal")


def test_chunks_halve_if_a_download_runs_out_of_memory():
    fail_download(double.OutOfMemoryError("Out of memory allocating"), 1)
    result, counts = solved(backend="cupy", history=True)
    assert counts == [16, *range(24, 65, 8)] and len(result.history["gap"]) == 64
    assert_proven(PROBLEM, result, "optimal")


def test_a_time_limit_keeps_the_chunk_that_is_on_its_way(monkeypatch):
    left, counts = [100.0], []
    monkeypatch.setattr(Deadline, "seconds_left", lambda self: left[0])

    def progress(done, total):  # the first report comes once the second chunk is solved
        left[0] = 0.0
        counts.append(done)

    result = gpusdp.solve(PROBLEM, chunk_size=16, time_limit=100, progress=progress)
    assert result.status.tolist() == ["optimal"] * 32 + ["time_limit"] * 32
    assert counts == [16, 32, 64]
    assert_proven(PROBLEM[:32], result[:32])


def test_gradients_come_back_the_same_way():
    problem = with_shared_cost(PROBLEM)
    result, downloads = gpusdp.solve(problem, backend="numpy"), []
    double.state.fault = lambda operation: downloads.append(is_download(operation))
    found = gpusdp.gradient(problem, result, objective=1, backend="cupy", chunk_size=16)
    assert any(downloads)
    np.testing.assert_allclose(found.c, result.x.sum(axis=0), atol=1e-2)
    np.testing.assert_allclose(found.A0[0], -result.Z[0], atol=1e-3)
