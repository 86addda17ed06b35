"""Streaming, bounded memory, executors, and a cluster that loses a worker."""

import gc
import multiprocessing
import os
import signal
import threading
import tracemalloc
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import gpusdp
from gpusdp import LMIProblem, generators
from gpusdp._cli import main
from tests.checks import assert_proven
from tests.problems import machacek, rebuilt


def test_memory_mapped_batches_stream_in_bounded_memory(tmp_path):
    def mapped(array):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        np.save(path, array.astype(np.float32))
        return np.load(path, mmap_mode="r")

    problem = rebuilt(generators.random_lmi(3, (4,), batch=20_000), mapped)
    gpusdp.solve(problem, chunk_size=200, matrices=False)  # so that every program is traced
    tracemalloc.start()
    try:
        sizes = [
            (r.status == "optimal").sum()
            for r in gpusdp.solve_stream(problem, chunk_size=200, matrices=False)
        ]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sizes == [200] * 100
    assert peak < problem.A[0].nbytes / 2


def test_shared_arrays_are_not_copied_for_each_problem():
    base = generators.random_lmi(12, (6,))
    problem = LMIProblem(base.c * np.linspace(1, 2, 2000)[:, None], base.A0, base.A)
    gpusdp.solve(problem[:100])
    tracemalloc.start()
    try:
        result = gpusdp.solve(problem, matrices=False, chunk_size=100, threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (result.S, result.Z, set(result.status)) == (None, None, {"optimal"})
    assert peak < 2000 * base.A[0].nbytes / 2


def test_a_stream_takes_its_input_as_it_goes():
    made = []

    def problems():
        for k in range(3):
            made.append(generators.random_lmi(2, (k + 2,), batch=k or None))
            yield made[-1]

    for count, result in enumerate(gpusdp.solve_stream(problems()), 1):
        assert len(made) == count
        assert_proven(made[-1], result, "optimal")


@pytest.mark.parametrize("kind", ["none", "threads", "processes"])
def test_executors_give_the_results_of_a_plain_solve(kind):
    recipe, seen = generators.Recipe(generators.lyapunov, 50, seed=2, order=2), []
    problem = recipe.build()
    plain = gpusdp.solve(problem)
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
        if kind == "processes"
        else ThreadPoolExecutor(2) as pool
    ):
        options = {"executor": None if kind == "none" else pool, "chunk_size": 16}
        for source in (recipe, problem):
            result = gpusdp.solve(source, progress=lambda *pair: seen.append(pair), **options)
            assert_proven(problem, result, plain.status)
            np.testing.assert_allclose(result.objective, plain.objective, rtol=1e-7)
            assert seen[-1] == (50, 50)
        mixed = [machacek(), problem[:3], machacek()]
        for member, result in zip(mixed, gpusdp.solve(mixed, **options), strict=True):
            assert_proven(member, result)


@pytest.mark.parametrize("way", ["recipe", "stream", "executor", "chunks"])
def test_each_problem_starts_from_its_own_point(way):
    recipe = generators.Recipe(generators.random_lmi, 11, n=2, orders=(3,))
    start = 0.01 * np.random.default_rng(0).standard_normal((11, 2))
    options = {"method": gpusdp.Cut(start=start), "chunk_size": 4, "max_iterations": 0}
    with ThreadPoolExecutor(2) as pool:
        if way == "stream":
            x = np.concatenate([result.x for result in gpusdp.solve_stream(recipe, **options)])
        else:
            source = recipe.build() if way == "chunks" else recipe
            x = gpusdp.solve(source, executor=pool if way == "executor" else None, **options).x
    np.testing.assert_array_equal(x, start)
    with pytest.raises(ValueError, match=r"start has shape \(11, 2\).* or \(5, 2\)"):
        gpusdp.solve(recipe[:5], **options)


def test_a_solve_keeps_none_of_the_callers_arrays():
    problem, start = generators.random_lmi(2, (3,), batch=20), np.zeros((20, 2))
    gpusdp.solve(
        problem, gpusdp.Cut(start=start, wtol=0.61)
    )  # a wtol that no other test has traced
    watched = [weakref.ref(array) for array in (start, problem.c, problem.A[0])]
    del problem, start
    gc.collect()
    assert [reference() for reference in watched] == [None] * 3


def test_overlapping_solves_restore_the_blas_threads():
    """The solve that began first ends first, so another thread has to restore the limits."""

    def limits():
        pools = threadpoolctl.threadpool_info()
        return [pool["num_threads"] for pool in pools if pool["user_api"] == "blas"]

    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))

    def solve(is_in, may_end):
        gpusdp.solve(machacek(), progress=lambda *_: (is_in.set(), may_end.wait(60)))

    def second():
        first_is_in.wait(60)
        solve(second_is_in, first_is_out)

    with threadpoolctl.threadpool_limits(2, "blas"):  # a worker of pytest-xdist has 1
        before, thread = limits(), threading.Thread(target=second)
        if max(before, default=1) == 1:
            pytest.skip("BLAS has only one thread here")
        thread.start()
        solve(first_is_in, second_is_in)
        during = limits()
        first_is_out.set()
        thread.join()
        assert during != before == limits()


def test_a_cluster_survives_the_loss_of_a_worker(capsys):
    distributed = pytest.importorskip("distributed")
    recipe, seen = generators.Recipe(generators.random_lmi, 960, n=2, orders=(2,)), []
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def kill_once(done, total):
            seen.append(done)
            if len(seen) == 3:
                os.kill(victim, signal.SIGKILL)

        result = gpusdp.solve(recipe, executor=client, chunk_size=16, progress=kill_once)
        client.wait_for_workers(2)
        assert (
            main(
                [
                    "solve",
                    "--generate",
                    "max-cut",
                    "--batch",
                    "20",
                    "-q",
                    "--scheduler",
                    cluster.scheduler_address,
                ]
            )
            == 0
        )
        assert victim not in client.run(os.getpid).values()
    assert seen == list(range(16, 961, 16))
    assert_proven(recipe.build(), result, "optimal")
    assert "optimal                   20" in capsys.readouterr().out


def test_workers_that_join_a_cluster_get_tasks():
    class Cluster(ThreadPoolExecutor):
        """Reports its size as a Dask client does: 1, and 4 from the second task on."""

        submitted, all_busy = 0, threading.Barrier(4, timeout=30)

        def nthreads(self):
            return dict.fromkeys(range(1 if self.submitted < 2 else 4), 1)

        def submit(self, function, *arguments):
            self.submitted += 1
            return super().submit(lambda: self.all_busy.wait() * 0 or function(*arguments))

    recipe = generators.Recipe(generators.random_lmi, 32, n=2, orders=(2,))
    with Cluster(4) as cluster:
        assert_proven(recipe.build(), gpusdp.solve(recipe, executor=cluster, chunk_size=4))
