"""What the default method tries before it gives up."""

import numpy as np
import pytest

import gpusdp
from gpusdp import Homogeneous, PathFollowing, generators
from gpusdp._backend.kernels import builds
from gpusdp._methods import main_loop
from gpusdp._problem.status import Status
from tests.checks import assert_proven

DEFAULTS = pytest.mark.parametrize(
    "method", [Homogeneous(), Homogeneous(direction="nt")], ids=["hkm", "nt"]
)


def stall_unless(monkeypatch, may_succeed):
    """Makes each other run stall at the origin. The test is given the data, guide and method."""
    honest = main_loop.solve

    def run(backend, data, start, spent, size, method, *rest):
        answer = honest(backend, data, start, spent, size, method, *rest)
        if may_succeed(data, start, method):
            return answer
        stalled = np.full_like(answer.status, Status.STALLED)
        return answer._replace(status=stalled, x=answer.x * 0.0, Z=answer.Z * 0.0)

    monkeypatch.setattr(main_loop, "solve", run)


@DEFAULTS
def test_path_following_takes_over(method, monkeypatch):
    stall_unless(monkeypatch, lambda data, start, used: isinstance(used, PathFollowing))
    problem = generators.random_lmi(4, (3, 2), batch=4)
    assert_proven(problem, gpusdp.solve(problem, method), ["optimal"] * 4)


@DEFAULTS
def test_a_certificate_is_sought_without_the_objective(method, monkeypatch):
    problem = generators.lyapunov(3, batch=2)[1]
    assert np.any(problem.c)
    stall_unless(monkeypatch, lambda data, start, used: not np.any(data.c))
    assert_proven(problem, gpusdp.solve(problem, method, kernels=False), "infeasible")


def test_a_method_that_the_caller_chose_is_not_replaced(monkeypatch):
    stall_unless(monkeypatch, lambda data, start, used: not isinstance(used, PathFollowing))
    assert gpusdp.solve(generators.random_lmi(4, (3,)), "path-following").status == "stalled"


@pytest.mark.skipif(not builds(), reason="double-double needs the kernels")
def test_remedies_go_on_from_the_cold_answer_and_not_from_a_failed_warm_one(monkeypatch):
    problem, honest, runs = generators.random_lmi(4, (3,)), main_loop.solve, []
    earlier = gpusdp.solve(problem)

    def run(backend, data, start, *rest):
        """The warm run ends at nonsense, and the cold one just short of the solution."""
        answer = honest(backend, data, start, *rest)
        runs.append(start)
        if len(runs) > 2:
            return answer
        x = answer.x * (1e3 if len(runs) == 1 else 1 + 1e-6)
        return answer._replace(status=np.full_like(answer.status, Status.INACCURATE), x=x)

    monkeypatch.setattr(main_loop, "solve", run)
    assert_proven(problem, gpusdp.solve(problem, start=earlier), "optimal")
    starts = [start.x for start in runs[2:] if start.x is not None]
    assert starts
    for start in starts:
        np.testing.assert_allclose(np.ravel(start), earlier.x, atol=1e-3)
