"""Threads that have run out of chunks help with the others."""

import itertools
import threading

import pytest

from gpusdp._backend.threads.team import run_tasks, share


def test_idle_threads_join_a_shared_job_and_each_piece_is_done_once():
    together, pieces, done = threading.Barrier(3), itertools.count(), []

    def job():
        together.wait(timeout=30)  # passes only if both other threads have come to help
        while (piece := next(pieces)) < 100:
            done.append(piece)

    run_tasks(lambda _: share(job, job, lambda: None), [0], threads=3)
    assert sorted(done) == list(range(100))


def test_a_helper_s_error_reaches_the_owner_and_no_later_task_starts():
    together, started = threading.Barrier(2), []

    def task(item):
        owner = threading.get_ident()

        def job():
            together.wait(timeout=30)
            if threading.get_ident() != owner:
                raise MemoryError

        share(job, job, lambda: None)

    with pytest.raises(MemoryError):
        run_tasks(task, [0], threads=2)

    def failing(item):
        started.append(item)
        if item == 0:
            raise KeyError(item)
        threading.Event().wait(0.05)

    with pytest.raises(KeyError):
        run_tasks(failing, range(1000), threads=2)
    assert len(started) < 1000


def test_without_a_team_the_job_just_runs():
    threads = []
    share(lambda: threads.append(threading.get_ident()), None, lambda: None)
    assert threads == [threading.get_ident()]
