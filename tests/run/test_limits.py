"""Time limits and interrupts, judged by the work that is done after them."""

import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import gpusdp
from gpusdp._backend.kernels import NOT_BUILT, best_build, builds
from gpusdp._backend.numpy import backend as cpu
from gpusdp._backend.threads import halting, team
from gpusdp._faces.proof.face import Face
from gpusdp._methods import main_loop
from gpusdp._options import deadline
from gpusdp._run import on_face as faces
from gpusdp.generators import Recipe, lyapunov, random_lmi
from tests.checks import assert_proven, error
from tests.problems import conic

needs_kernels = pytest.mark.skipif(not builds(), reason=NOT_BUILT)
LIMIT = 1000.0


def singular_constants(size):
    """Nearly every problem has a face of its own."""
    roots = np.random.default_rng(0).integers(-9, 10, (size, 3, 2)) * 1.0
    A0, A = np.zeros((size, 4, 4)), np.zeros((2, 4, 4))
    A0[:, :3, :3], A[0, 0, 3], A[0, 3, 0], A[1, 3, 3] = roots @ roots.mT, 1, 1, 1
    return gpusdp.LMIProblem([1, 1], A0, A)


class Clock:
    """A clock that stands still until `run_out` is called."""

    now = 0.0
    time = staticmethod(time.time)

    def monotonic(self):
        return self.now

    def run_out(self):
        self.now = 2 * LIMIT


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(deadline, "time", Clock())
    return deadline.time


def after_calls(monkeypatch, owner, name, count, action):
    """Runs `action` after call number `count`. Returns a list with an item for each call."""
    function, calls = getattr(owner, name), []

    def counted(*arguments):
        result = function(*arguments)
        calls.append(None)
        if len(calls) == count:
            action()
        return result

    monkeypatch.setattr(owner, name, counted)
    return calls


def assert_honest(problem, result):
    assert result.status == "time_limit"
    assert abs(result.errors).max() == pytest.approx(error(problem, result))
    assert [block.shape for block in result.S] == [b.shape for b in result.Z or result.X]


@pytest.mark.parametrize("standard", [False, True])
@pytest.mark.parametrize("size", [3, 300])
def test_unstarted_problems_have_the_usual_shapes_and_true_errors(standard, size):
    problem = conic(
        [("matrix", 3, 3), ("second-order", 2, 4)],
        batch=size,
        standard=standard,
        equalities=2,
    )
    late, usual = gpusdp.solve(problem, time_limit=0), gpusdp.solve(problem, max_iterations=1)
    for name, value in vars(usual).items():
        pairs = [(value, getattr(late, name))]
        for a, b in zip(*pairs[0], strict=True) if isinstance(value, list) else pairs:
            assert (np.shape(a), type(a)) == (np.shape(b), type(b)), name
    assert_honest(problem[size - 1], late[size - 1])


@pytest.mark.parametrize("threads", [1, 2])
def test_no_chunk_starts_after_the_limit(monkeypatch, clock, threads):
    solves, seen = after_calls(monkeypatch, main_loop, "solve", 3, clock.run_out), []
    problem, options = random_lmi(3, (3,), batch=500), {"chunk_size": 10, "threads": threads}
    result = gpusdp.solve(problem, time_limit=LIMIT, progress=lambda *k: seen.append(k), **options)
    solved = np.flatnonzero(result.status == "optimal")
    assert len(solves) <= 2 + threads and len(solved) >= 30 and seen[-1] == (500, 500)
    assert_proven(problem[int(solved[-1])], result[solved[-1]], "optimal")
    assert_honest(problem[499], result[499])


@pytest.mark.parametrize("solve_all", [gpusdp.solve, gpusdp.solve_stream])
def test_no_problem_of_a_list_or_stream_starts_after_the_limit(monkeypatch, clock, solve_all):
    solves = after_calls(monkeypatch, main_loop, "solve", 2, clock.run_out)
    problems = [random_lmi(n, (m, 4)) for n in range(2, 8) for m in range(2, 8)]
    results = [*solve_all(problems, time_limit=LIMIT)]
    assert len(solves) == 2 and [r.status for r in results[:2]] == ["optimal"] * 2
    for problem, result in zip(problems[2:], results[2:], strict=True):
        assert_honest(problem, result)


def test_an_executor_s_waiting_tasks_get_no_time_of_their_own(monkeypatch, clock):
    solves = after_calls(monkeypatch, main_loop, "solve", 1, clock.run_out)
    with ThreadPoolExecutor(1) as pool:
        gpusdp.solve(random_lmi(batch=40), time_limit=LIMIT, executor=pool, chunk_size=10)
    assert len(solves) == 1


def test_a_deadline_is_kept_on_this_machine_and_restarts_on_another(monkeypatch):
    own = deadline.Deadline.after(LIMIT)
    sent = pickle.dumps(own)
    assert pickle.loads(sent) == own
    monkeypatch.setattr(deadline, "time", Clock())
    assert LIMIT / 2 < pickle.loads(sent).seconds_left() <= LIMIT


def test_a_recipe_is_not_generated_after_the_limit():
    made = []

    def family(batch, seed):
        made.extend(batch or ())
        return lyapunov(3, batch=batch, seed=seed)

    result = gpusdp.solve(Recipe(family, 500), time_limit=0)
    assert len(made) <= 2 and set(result.status) == {"time_limit"}
    assert result.x.shape == (500, 6) and np.isfinite(result.x).all()
    assert np.isnan(result.errors).all() and result.Z[0].shape == (500, 3, 3)


@pytest.mark.parametrize(("owner", "name"), [(Face, "take"), (faces, "_solve_on")])
def test_the_search_for_faces_and_their_solves_end_at_the_limit(monkeypatch, clock, owner, name):
    calls, problem = after_calls(monkeypatch, owner, name, 2, clock.run_out), singular_constants(40)
    result = gpusdp.solve(problem, time_limit=LIMIT)
    assert len(calls) == 2 and np.isfinite(result.x).all()
    late = np.flatnonzero(result.status == "time_limit")
    assert len(late) >= 36
    assert_honest(problem[int(late[0])], result[late[0]])


def test_a_face_keeps_the_point_that_it_had_reached(monkeypatch, clock):
    after_calls(monkeypatch, main_loop, "_resume", 2, clock.run_out)
    problem = singular_constants(1)[0]
    result = gpusdp.solve(problem, time_limit=LIMIT, kernels=False)
    assert result.iterations == 2
    assert_honest(problem, result)


class HeldKernels:
    """Holds each launch that iterates until its brake is pulled. The first calls `event`."""

    def __init__(self, monkeypatch, event):
        self.event, self.launches, self.untouched = event, 0, []
        self._brakes, self._lock, module = [], threading.Lock(), best_build().module
        self._run, make_brake = module.run, cpu.StopFlags

        def brake(switch):
            self._brakes.append((made := make_brake(switch), switch))
            return made

        monkeypatch.setattr(cpu, "LONG_LAUNCH_CELLS", 0)
        monkeypatch.setattr(cpu, "StopFlags", brake)
        monkeypatch.setattr(module, "run", self.run)

    def run(self, *arguments):
        claimed = arguments[-1][3]
        switch = next(switch for brake, switch in self._brakes if brake.claimed is claimed)
        if switch is not None:
            with self._lock:
                self.launches += 1
                if self.launches == 1:
                    self.event()
            for _ in range(3000):
                if switch[0, 0] == 0:
                    break
                time.sleep(0.01)
            self.untouched.append(switch[0, 0] != 0 or claimed[0] < halting.ALL_CLAIMED)
        self._run(*arguments)


@needs_kernels
@pytest.mark.parametrize("precision", ["double", "double-double"])
@pytest.mark.parametrize("size", [1, 50])
def test_the_limit_ends_a_running_launch(monkeypatch, clock, precision, size):
    problem = random_lmi(4, (6,), batch=size)
    HeldKernels(monkeypatch, clock.run_out)
    result = gpusdp.solve(problem, time_limit=LIMIT, precision=precision, threads=1)
    assert not result.iterations.any()
    assert_honest(problem[size - 1], result[size - 1])


@needs_kernels
def test_the_kernels_read_the_switch_in_every_pass(monkeypatch):
    """The loop would run for days. It is ended well after it has begun."""

    def endless(backend, state, limit):
        pair = state * 0.0, state
        return backend.alternate(
            lambda k, _: k + 1, lambda k: k > 0, lambda s: s, pair, limit, False
        )

    monkeypatch.setattr(cpu, "LONG_LAUNCH_CELLS", 0)
    for threads in (0, 1):
        polls = iter(range(10**9))
        with halting.until(lambda polls=polls: next(polls) > 10):
            passes, _ = cpu.CpuKernels(builds()[0], threads).call(endless, np.ones((1, 1)), 1e15)
        assert passes[0, 0] < 1e15


@pytest.fixture
def ctrl_c():
    old = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    signal.signal(signal.SIGINT, old)


def blas_limits():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]


@needs_kernels
@pytest.mark.parametrize(
    ("size", "options"),
    [(1, {}), (1, {"precision": "double-double"}), (4000, {"threads": 2, "chunk_size": 200})],
)
def test_ctrl_c_abandons_the_running_launches(monkeypatch, ctrl_c, size, options):
    problem, limits = random_lmi(4, (6,), batch=size), blas_limits()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        kernels = HeldKernels(patch, ctrl_c)
        gpusdp.solve(problem, **options)
    assert 1 <= kernels.launches <= 2 and not any(kernels.untouched)
    assert blas_limits() == limits
    assert_proven(problem[:5], gpusdp.solve(problem[:5], **options), "optimal")


def test_ctrl_c_ends_the_portable_code_on_worker_threads(monkeypatch, ctrl_c):
    cancelled, resume, steps = threading.Event(), main_loop._resume, []
    after_calls(monkeypatch, team._Team, "cancel", 1, cancelled.set)

    def held(*arguments):
        steps.append(step := object())
        if steps[0] is step:
            ctrl_c()
        cancelled.wait(30)
        return resume(*arguments)

    monkeypatch.setattr(main_loop, "_resume", held)
    with pytest.raises(KeyboardInterrupt):
        gpusdp.solve(random_lmi(10, (8,), batch=400), kernels=False, threads=2, chunk_size=100)
    assert len(steps) <= 2


@needs_kernels
@pytest.mark.parametrize("method", ["homogeneous", "cut"])
def test_a_limit_that_is_not_reached_changes_nothing(method):
    problem = random_lmi(6, (40,), batch=4)
    free, limited = (gpusdp.solve(problem, method, time_limit=limit) for limit in (None, LIMIT))
    np.testing.assert_array_equal(free.x, limited.x)
