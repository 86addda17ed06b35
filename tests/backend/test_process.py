"""gpusdp leaves the process's settings alone, and survives a fork."""

import gc
import io
import multiprocessing
import os
import threading
import warnings
from contextlib import redirect_stderr

import numpy as np
import pytest
import threadpoolctl

import gpusdp
from gpusdp._backend.compiler import backend as lanes
from gpusdp._backend.kernels import NOT_BUILT, builds
from gpusdp._backend.numpy import backend as cpu
from gpusdp._backend.sparse.pattern import Pattern
from gpusdp._backend.threads import blas_gate
from gpusdp.generators import max_cut, random_lmi
from tests.checks import assert_proven

needs_kernels = pytest.mark.skipif(not builds(), reason=NOT_BUILT)
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork")
PATIENCE = 30  # seconds, after which something has hung


@pytest.mark.parametrize("ending", [".dat-s", ".mat", ".cbf", ".npz"])
def test_reading_and_solving_touch_neither_filters_nor_collector(tmp_path, monkeypatch, ending):
    gpusdp.write(path := tmp_path / f"p{ending}", random_lmi(3, (2, 9)))
    lanes._programs.clear()
    with monkeypatch.context() as patch:
        for name in ("catch_warnings", "simplefilter", "filterwarnings"):
            patch.setattr(warnings, name, None)
        patch.setattr(gc, "disable", None)
        problem = gpusdp.read(path)
        result = gpusdp.solve(problem)
    assert_proven(problem, result, "optimal")


def blas_limits():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]


def solve_in_child(limits):
    assert blas_limits() == limits and gc.isenabled()
    for problem in (random_lmi(4, (3, 40)), max_cut(12)):
        with redirect_stderr(io.StringIO()):
            assert_proven(problem, gpusdp.solve(problem, progress=True), "optimal")
    assert blas_limits() == limits


def child_solves(limits):
    child = multiprocessing.get_context("fork").Process(target=solve_in_child, args=(limits,))
    child.start()
    child.join(PATIENCE)
    child.kill()
    return child.exitcode == 0


def hold(monkeypatch, owner, name):
    """Returns two events. The function's first call sets one, and then waits for the other."""
    function, has_entered, may_go_on = getattr(owner, name), threading.Event(), threading.Event()

    def held(*arguments):
        if not has_entered.is_set():
            has_entered.set()
            may_go_on.wait(PATIENCE)
        return function(*arguments)

    monkeypatch.setattr(owner, name, held)
    return has_entered, may_go_on


@needs_fork
@needs_kernels
def test_a_child_inherits_no_lock_or_limit_of_a_solve_that_is_tracing(monkeypatch):
    monkeypatch.setattr(blas_gate, "LONGEST_WAIT_SECONDS", 0)
    lanes._programs.clear()
    limits, (has_entered, may_go_on) = blas_limits(), hold(monkeypatch, lanes, "compile_call")
    thread = threading.Thread(target=gpusdp.solve, args=(max_cut(5),))
    thread.start()
    try:
        assert has_entered.wait(PATIENCE) and child_solves(limits)
    finally:
        may_go_on.set()
        thread.join()


def test_a_cached_property_holds_no_lock_that_other_objects_need(monkeypatch):
    has_entered, may_go_on = hold(monkeypatch, Pattern.position, "func")
    first, second = (Pattern((1, 1, 1), [np.zeros(1, np.int64)] * 4) for _ in range(2))
    thread = threading.Thread(target=lambda: first.position)
    thread.start()
    assert has_entered.wait(PATIENCE) and second.position is second.position and thread.is_alive()
    may_go_on.set()
    thread.join()


@needs_fork
@pytest.mark.parametrize("kernels", [True, False])
def test_forks_beside_solves_in_blas_neither_hang_nor_change_them(kernels):
    problem, limits, results = random_lmi(20, (90,)), blas_limits(), []
    expected, is_over = gpusdp.solve(problem, kernels=kernels), threading.Event()

    def keep_solving():
        while not results or not is_over.is_set():
            results.append(gpusdp.solve(problem, kernels=kernels))

    thread = threading.Thread(target=keep_solving)
    thread.start()
    try:
        assert all(child_solves(limits) for _ in range(4))
    finally:
        is_over.set()
        thread.join()
    for result in results:
        np.testing.assert_array_equal(result.x, expected.x)


@needs_kernels
@pytest.mark.parametrize("method", ["homogeneous", "path-following", "cut"])
@pytest.mark.parametrize("is_warm", [False, True])
def test_a_pause_after_any_iteration_changes_no_digit(monkeypatch, method, is_warm):
    problem = random_lmi(6, (12, 3))
    start = gpusdp.solve(random_lmi(6, (12, 3), seed=1)) if is_warm else None
    unbroken = gpusdp.solve(problem, method, start=start)
    monkeypatch.setattr(cpu.CpuKernels, "burst", 2)
    np.testing.assert_array_equal(gpusdp.solve(problem, method, start=start).x, unbroken.x)


@needs_fork
def test_a_progress_callback_on_a_worker_thread_may_fork():
    exits = []

    def fork_and_solve(done, total):
        if not exits:
            if not (child := os.fork()):
                os._exit(int((gpusdp.solve(random_lmi(batch=200)).status != "optimal").any()))
            exits.append(os.waitpid(child, 0)[1])

    gpusdp.solve(random_lmi(batch=4000), threads=2, chunk_size=500, progress=fork_and_solve)
    assert exits == [0]
