"""A kernel that is wanted in the middle of a chunk costs that chunk none of its work."""

import threading
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import pytest

import gpusdp
from benchmarks.hard_models import peak_gains
from gpusdp import generators
from gpusdp._backend.cupy import backend as cuda
from gpusdp._backend.cupy import compiling, specialised
from gpusdp._plan import gpu
from tests.checks import assert_proven

from .conftest import PATIENCE

PROBLEM = generators.random_lmi(3, (3,), batch=120)


@pytest.fixture
def hold(compiler, monkeypatch):
    """Compiles the interpreter, and then holds each source that has the given words."""
    with monkeypatch.context() as patch:
        patch.setattr(compiling, "SILENT_SECONDS", PATIENCE)
        gpusdp.solve(PROBLEM[:1], backend="cupy")

    def hold(words):
        def compiled_kernel(cupy, source):
            if words in source:
                compiler.need(cupy)
            return compiling.compiled_kernel(cupy, source)

        monkeypatch.setattr(cuda, "compiled_kernel", compiled_kernel)

    return hold


@pytest.mark.parametrize("options", [{}, {"backend": "cupy", "time_limit": PATIENCE}])
def test_the_interpreter_runs_until_a_specialised_kernel_is_ready(
    options, hold, cpu_stands_in, monkeypatch
):
    hold("#define SPECIALISED")
    monkeypatch.setattr(specialised, "_sources", OrderedDict())
    monkeypatch.setattr(gpu, "SPECIALISED_SECONDS", 0)
    result = gpusdp.solve(PROBLEM, **options)
    assert result.backend == "cupy with CUDA kernels, on device 0" and specialised._sources
    assert_proven(PROBLEM, result, "optimal")


def test_the_cpu_continues_in_double_double_while_that_kernel_compiles(hold, cpu_stands_in):
    hold("struct Real {")
    problem = peak_gains(400)
    result = gpusdp.solve(problem)
    assert result.backend == "cupy with CUDA kernels, on device 0" and compiling._unfinished()
    assert (result.status == "optimal").mean() > 0.95
    assert gpusdp.check(problem, result)[result.status == "optimal"].all()


def test_a_time_limit_in_that_wait_keeps_the_answers_in_double(hold, monkeypatch):
    hold("struct Real {")
    problem, left = peak_gains(400), [100.0]
    monkeypatch.setattr("gpusdp._options.deadline.Deadline.seconds_left", lambda self: left[0])
    monkeypatch.setattr(compiling, "_explain_wait", lambda: left.insert(0, 0.0))
    result = gpusdp.solve(problem, backend="cupy", time_limit=100)
    assert left[0] == 0 and (result.iterations > 0).all()
    assert gpusdp.check(problem, result)[result.status == "optimal"].sum() > 150


def test_one_threads_wait_does_not_stall_another(hold, compiler, monkeypatch):
    hold("struct Real {")
    is_waiting = threading.Event()
    monkeypatch.setattr(compiling, "_explain_wait", is_waiting.set)
    with ThreadPoolExecutor(2) as pool:
        exact = pool.submit(gpusdp.solve, PROBLEM, backend="cupy", precision="double-double")
        assert is_waiting.wait(PATIENCE)
        try:
            plain = pool.submit(gpusdp.solve, PROBLEM, backend="cupy").result(PATIENCE / 2)
        finally:
            compiler.may_finish.set()
    assert_proven(PROBLEM, plain, "optimal")
    assert_proven(PROBLEM, exact.result(), "optimal")


def test_only_the_latest_kernels_stay_loaded(compiler, cupy_double, monkeypatch):
    compiler.finish()
    monkeypatch.setattr(compiling, "KERNELS_KEPT", 2)
    for name in "abacab":
        compiler.need(cupy_double, name)
    assert [source[-1] for source in compiler.sources] == [*"abcb"]
