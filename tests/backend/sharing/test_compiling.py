"""While a kernel compiles, the CPU works or a line says why nothing does."""

import signal
import subprocess
import sys
import textwrap
import threading

import numpy as np
import pytest

import gpusdp
from gpusdp import generators
from gpusdp._backend.cupy import compiling
from gpusdp._options.deadline import Deadline
from gpusdp._plan.gpu import GpuLayout
from gpusdp._run.transfers import Transfers
from tests.backend.cupy import double, raw_module
from tests.checks import assert_proven, host
from tests.conftest import ROOT
from tests.problems import rebuilt

from .conftest import PATIENCE, with_shared_cost

RECIPE = generators.Recipe(generators.random_lmi, 32, n=3, orders=(3,))
PROBLEM = RECIPE.build()
# Without kernels of its own, the backend compiles only what the test holds.
OPTIONS = {"chunk_size": 8, "threads": 1, "kernels": False}


@pytest.fixture(params=["in the set-up", "in a chunk"])
def compiles(request, compiler, monkeypatch):
    if request.param == "in a chunk":
        request.getfixturevalue("compiles_in_a_chunk")
        return
    backend = GpuLayout.backend
    monkeypatch.setattr(
        GpuLayout, "backend", lambda own, *given: compiler.need(own.cupy) and backend(own, *given)
    )


def after_notice(monkeypatch, action):
    """Runs `action` each time that the wait has been explained, or would have been."""
    explain = compiling._explain_wait
    monkeypatch.setattr(compiling, "_explain_wait", lambda: (explain(), action()))


def ran(result):
    return [name.split()[0] for name in result.backend.split("; ")]


@pytest.mark.parametrize("source", ["host", "device", "recipe"])
def test_the_cpu_works_until_the_kernel_is_ready(
    source, compiler, compiles, cpu_stands_in, cupy_double, capsys
):
    given = {"host": PROBLEM, "device": rebuilt(PROBLEM, cupy_double.asarray), "recipe": RECIPE}
    counts = []

    def progress(done, total):
        counts.append(done)
        if done == 16:
            compiler.finish()

    result = gpusdp.solve(given[source], progress=progress, history=True, **OPTIONS)
    assert ran(result) == ["numpy", "cupy"] and counts == [8, 16, 24, 32]
    assert isinstance(result.x, double.ndarray) == (source == "device")
    assert len(compiler.sources) == 1 and not capsys.readouterr().err
    assert len(result.history["gap"]) == 32
    assert_proven(PROBLEM, result, "optimal")


def test_a_stream_turns_to_the_gpu(compiler, compiles, cpu_stands_in):
    names = []
    for k, result in enumerate(gpusdp.solve_stream(RECIPE, **OPTIONS)):
        assert_proven(PROBLEM[8 * k : 8 * k + 8], result, "optimal")
        names += ran(result)
        if k == 1:
            compiler.finish()
    assert names == ["numpy", "numpy", "cupy", "cupy"]


def test_a_job_that_the_cpu_finishes_does_not_wait(compiler, compiles, cpu_stands_in):
    result = gpusdp.solve(PROBLEM, **OPTIONS | {"threads": 2})
    assert ran(result) == ["numpy"] and compiling._unfinished()
    assert_proven(PROBLEM, result, "optimal")


@pytest.mark.parametrize("is_on_device", [False, True])
def test_a_late_kernel_gives_the_cpu_the_rest(
    is_on_device, compiler, cpu_stands_in, small_buffers, cupy_double, monkeypatch
):
    """The batch shares its cost, so that gradient is a sum over both processors' chunks."""
    problem = with_shared_cost(PROBLEM)
    given = rebuilt(problem, cupy_double.asarray if is_on_device else np.asarray)
    uploaded = Transfers.uploaded

    def with_late_kernel(transfers, backend, some):
        if some.start >= 16:
            compiler.need(backend.xp)
        return uploaded(transfers, backend, some)

    monkeypatch.setattr(Transfers, "uploaded", with_late_kernel)
    result = gpusdp.solve(given, **OPTIONS)
    assert ran(result) == ["cupy", "numpy"]
    assert_proven(problem, result, "optimal")
    found = gpusdp.gradient(given, result, objective=1, **OPTIONS)
    assert isinstance(found.c, double.ndarray) == is_on_device
    np.testing.assert_allclose(host(found.c), host(result.x).sum(axis=0), atol=1e-2)
    np.testing.assert_allclose(host(found.A0[0]), -host(result.Z[0]), atol=1e-3)


def test_the_cpu_stands_in_for_the_backends_own_kernels(compiler, cpu_stands_in, monkeypatch):
    """Giving up the wait is not a failure of the kernels, so the next solve has them."""
    get_function = raw_module.RawModule.get_function
    monkeypatch.setattr(
        raw_module.RawModule,
        "get_function",
        lambda *given: compiler.may_finish.wait(PATIENCE) and get_function(*given),
    )
    assert ran(gpusdp.solve(PROBLEM)) == ["numpy"]
    compiler.finish()
    result = gpusdp.solve(PROBLEM, backend="cupy")
    assert "CUDA kernels" in result.backend
    assert_proven(PROBLEM, result, "optimal")


@pytest.mark.parametrize("named", [{"backend": "cupy"}, {"device": 0}, {}])
def test_a_wait_is_explained_once(named, compiler, compiles, slow_cpu, monkeypatch, capsys):
    """Under "auto" the batch waits too, if one problem would take the CPU too long."""
    polls = []
    after_notice(monkeypatch, lambda: polls.append(1) or len(polls) < 3 or compiler.finish())
    result = gpusdp.solve(PROBLEM, **named, **OPTIONS)
    printed = capsys.readouterr()
    assert ran(result) == ["cupy"] and not printed.out
    assert printed.err.count("\n") == 1 and "compiling CUDA kernels" in printed.err
    assert_proven(PROBLEM, result, "optimal")


def test_a_cached_kernel_is_silent_and_leaves_the_cpu_out(
    compiler, compiles, cpu_stands_in, monkeypatch, capsys
):
    monkeypatch.setattr(compiling, "CACHE_HIT_SECONDS", PATIENCE)
    monkeypatch.setattr(compiling, "SILENT_SECONDS", PATIENCE)
    compiler.may_finish.set()
    assert ran(gpusdp.solve(PROBLEM, **OPTIONS)) == ["cupy"] and not capsys.readouterr().err


def test_ctrl_c_ends_the_wait_and_the_compilation_is_not_lost(compiler, compiles, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_notice(patch, lambda: signal.raise_signal(signal.SIGINT))
        gpusdp.solve(PROBLEM, backend="cupy", **OPTIONS)
    compiler.finish()
    assert_proven(PROBLEM, gpusdp.solve(PROBLEM, backend="cupy", **OPTIONS), "optimal")
    assert len(compiler.sources) == 1


def test_a_time_limit_ends_the_wait(compiler, compiles, monkeypatch):
    left = [100.0]
    monkeypatch.setattr(Deadline, "seconds_left", lambda self: left[0])
    after_notice(monkeypatch, lambda: left.insert(0, 0.0))
    result = gpusdp.solve(PROBLEM, backend="cupy", time_limit=100, **OPTIONS)
    assert (result.status == "time_limit").all() and compiling._unfinished()


def test_a_failed_compilation_raises_in_the_caller_and_is_tried_again(cupy_double):
    for error in ("NVRTC_ERROR_OUT_OF_MEMORY", "NVRTC_ERROR_COMPILATION"):
        double.state.compile_error = error
        with pytest.raises(RuntimeError, match=error):
            compiling.compiled_kernel(cupy_double, "source")


def test_a_kernel_is_compiled_for_the_callers_device(cupy_double, monkeypatch):
    monkeypatch.setattr(
        raw_module.RawModule,
        "get_function",
        lambda *_: (double.Device().id, threading.current_thread() is threading.main_thread()),
    )
    with double.Device(1):
        assert compiling.compiled_kernel(cupy_double, "source") == (1, False)
    assert compiling.compiled_kernel(cupy_double, "source") == (0, False)


LEAVES_A_COMPILATION = """
    import contextlib, sys, threading
    from gpusdp._backend.cupy import compiling
    from gpusdp._backend.failure import StillCompiling
    from tests.backend.cupy import double

    told, say = threading.Event(), compiling._say
    compiling._say = lambda message: (say(message), told.set())
    compiling.CACHE_HIT_SECONDS = compiling.SILENT_SECONDS = 0
    double.raw_module.RawModule.get_function = lambda *_: told.wait() and print("compiled")
    with contextlib.suppress(StillCompiling), compiling.waiting_unless(lambda: True):
        compiling.compiled_kernel(double.make_module(), "source")
"""
COMMAND = "from gpusdp._cli import main; sys.argv[1:] = ['solve', '--generate', 'max-cut']; main()"


@pytest.mark.parametrize(
    ("ending", "code", "waits"),
    [("pass", 0, True), ("raise KeyboardInterrupt", -signal.SIGINT, False), (COMMAND, 0, False)],
    ids=["a script", "Ctrl-C", "the command line"],
)
def test_a_process_ends_cleanly_during_a_compilation(ending, code, waits):
    command = [sys.executable, "-c", textwrap.dedent(LEAVES_A_COMPILATION) + ending]
    run = subprocess.run(
        command, cwd=ROOT, capture_output=True, text=True, check=False, timeout=PATIENCE
    )
    assert run.returncode == code, run.stderr
    assert ("before exiting" in run.stderr, "compiled" in run.stdout) == (waits, waits)
    assert ("optimal" in run.stdout) == (ending == COMMAND)
