"""The final check and `gpusdp.check`, given right answers and wrong ones."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import gpusdp
from gpusdp import LMIProblem, Result, StandardProblem, generators
from gpusdp._methods import main_loop
from gpusdp._problem.status import Status
from tests.checks import CLAIMS, error
from tests.problems import careless, dual_of, machacek, unit, with_equalities


@pytest.mark.parametrize("form", [lambda problem: problem, dual_of], ids=["lmi", "standard"])
def test_it_gives_the_solvers_verdict(form):
    seen = set()
    for problem in (
        with_equalities(),
        *(careless(np.random.default_rng(k), 30, k % 2) for k in range(4)),
    ):
        problem = form(problem)
        result = gpusdp.solve(problem)
        np.testing.assert_array_equal(gpusdp.check(problem, result), np.isin(result.status, CLAIMS))
        assert gpusdp.check(problem[0], result[0]) is (result.status[0] in CLAIMS)
        seen |= set(result.status)
    assert seen >= set(CLAIMS)


def test_it_takes_an_answer_worked_out_by_hand():
    """The smallest eigenvalue of [[2, 1], [1, 2]] is 1, with the vector (1, -1)."""
    C, X = np.array([[2, 1], [1, 2]]), np.array([[0.5, -0.5], [-0.5, 0.5]])
    lmi, standard = LMIProblem([1.0], C, np.eye(2)[None]), StandardProblem(C, np.eye(2)[None], [1])
    assert gpusdp.check(lmi, Result(status="optimal", x=[-1], Z=[X.tolist()]))
    assert gpusdp.check(standard, Result(status="optimal", y=[1], X=sp.csr_array(X)))
    assert not gpusdp.check(standard, Result(status="optimal", y=[-1], X=X))
    assert not gpusdp.check(lmi, Result(status="inaccurate", x=[-1], Z=[X]))
    nearly = Result(status="optimal", x=[-1 + 1e-6], Z=[X])
    assert [gpusdp.check(lmi, nearly, tol) for tol in (1e-5, 1e-8)] == [True, False]
    assert repr(nearly) == "<Result: optimal, on an unnamed solver>"


def test_each_of_the_six_errors_can_fail_alone():
    """min x1 with x1 >= 0, x2 >= 0, 1 >= 0, 0 >= 0 and x3 = 0."""
    problem = LMIProblem(
        [1.0, 0, 0], np.array([0.0, 0, 1, 0]), np.eye(3, 4) * [1, 1, 0, 0], [[0, 0, 1]], [0]
    )

    def holds(x=(0, 0, 0), Z=(1, 0, 0, 0), y=0):
        return gpusdp.check(problem, Result(status="optimal", x=x, Z=[Z], y=[y]))

    assert holds()
    assert not holds(y=1e-6)
    assert not holds(Z=(1, 0, 0, -1e-6))
    assert not holds(x=(0, 0, 1e-6))
    assert not holds(x=(0, -1e-6, 0))
    assert not holds(x=(0, 0, 9e-9), Z=(1, 0, 3e-8, 0))
    assert not holds(x=(0, 1e4, 0), Z=(1, 1e-9, 0, 0))  # the gap is 0, and S.Z is not


@pytest.mark.parametrize("form", [lambda problem: problem, dual_of], ids=["lmi", "standard"])
def test_a_spoilt_answer_fails_alone(form):
    problem = form(with_equalities(3))
    result = gpusdp.solve(problem)
    vectors = [a for a in (result.x, result.y, result.u) if a is not None]
    for array in (*vectors, *(result.Z or result.X)):
        for fault in (1e-3, np.nan, np.inf):
            kept = array[1].copy()
            array[1] += fault
            assert gpusdp.check(problem, result).tolist() == [True, False, True]
            array[1] = kept
    for word in ("infeasible", "unbounded"):
        assert not gpusdp.check(problem, replace(result, status=np.full(3, word))).any()
    assert gpusdp.check(problem, replace(result, objective=None, errors=None, S=None)).all()


FALSE_CERTIFICATES = {
    "a far solution": (
        np.array([[0, 1], [1, 1e-12]]),
        unit(2, 0, 0)[None],
        [[1e-12, -1], [-1, 1e12]],
    ),
    "a tiny coefficient": (np.array([-1.0]), np.array([[1e-12]]), [1.0]),
    "a far interval": (np.array([-1e10, 1e10 + 1]), np.array([[1.0, -1]]), [1 + 2e-10, 1]),
    "terms that cancel": (
        np.array([0.0, 0, -1]),
        np.array([[1.0, -1, 1], [-1, 1, 0]]),
        [1e10, 1e10, 1],
    ),
    "terms that hide it": (
        np.array([0.0, 0, -1]),
        np.array([[1.0, -1, 1], [-1, 1, 0]]),
        [1e20, 1e20, 1],
    ),
    "a tiny negative row": (np.array([1.0, 1e12]), np.array([[1.0, 1e12]]), [1, -1e-12 - 1e-21]),
    "no gain": (np.array([0.0, 0]), np.array([[1.0, -1]]), [1.0, 1]),
}


@pytest.mark.parametrize("units", [1e-12, 1, 1e12])
@pytest.mark.parametrize("case", FALSE_CERTIFICATES)
def test_a_feasible_problem_has_no_certificate_in_any_units(case, units):
    A0, A, Z = FALSE_CERTIFICATES[case]
    for problem in (
        LMIProblem(np.ones(len(A)), A0 * units, A),
        LMIProblem(np.ones(len(A)), A0, A * units),
    ):
        assert not gpusdp.check(problem, Result(status="infeasible", Z=[Z]))
        assert not gpusdp.check(dual_of(problem), Result(status="unbounded", X=[Z]))


@pytest.mark.parametrize("units", [1e-12, 1, 1e12])
def test_a_bounded_problem_has_no_ray_in_any_units(units):
    """x^2 <= y with a tiny price on y; and x <= 1e12."""
    parabola = np.diag([0.0, 1]), np.array([unit(2, 0, 1), unit(2, 0, 0)]), [-1, 1e-10], [2, 1e10]
    for A0, A, c, x in (parabola, (np.ones(1), np.array([[-1e-12]]), [-1], [1])):
        problem = LMIProblem(np.array(c) * units, A0, A)
        assert not gpusdp.check(problem, Result(status="unbounded", x=x))
        assert not gpusdp.check(dual_of(problem), Result(status="infeasible", y=-np.array(x)))


def test_a_certificate_may_have_vanishing_entries_and_any_size():
    """x1 >= 1 and x1 <= 0, with x2 >= 0; and a ray along x1, with |x2| <= 1."""
    infeasible = LMIProblem([1.0, 1], np.array([-1.0, 0, 0]), np.array([[1.0, -1, 0], [0, 0, 1]]))
    unbounded = LMIProblem([-1.0, 1], np.array([0.0, 1, 1]), np.array([[1.0, 0, 0], [0, 1, -1]]))
    for size in (1e-30, 1, 1e30):
        for noise in (1e-11, -1e-11):
            Z, x = size * np.array([1, 1, noise]), size * np.array([1, noise])
            assert gpusdp.check(infeasible, Result(status="infeasible", Z=[Z]))
            assert gpusdp.check(unbounded, Result(status="unbounded", x=x))
    inexact = Result(status="infeasible", Z=[[1, 1 + 1e-6, 0]])
    assert not gpusdp.check(infeasible, inexact, tol=1e-3)


def test_a_large_block_is_judged_by_all_of_its_diagonal_blocks():
    order = 220
    A0 = np.kron(np.eye(order // 2), [[1.0, 0.5], [0.5, 1]])
    A0[-2:, -2:] = [[1, 2], [2, 1]]
    problem = LMIProblem([0.0], A0, sp.coo_array(np.eye(order)[None]))
    found = [Result(status="optimal", x=[x], Z=np.zeros((order, order))) for x in (1.01, 0.99)]
    assert [gpusdp.check(problem, result) for result in found] == [True, False]


def test_a_result_that_does_not_fit_is_refused_by_name():
    problem = generators.random_lmi(2, (3, 2), batch=4)
    result = gpusdp.solve(problem)
    for given, wrong, message in (
        (problem, gpusdp.solve(problem, matrices=False), r"no Z\[0\].*matrices=True"),
        (problem, result[:3], "a batch of 3, but the problem is a batch of 4"),
        (problem[0], result, "the problem is one problem"),
        (problem, replace(result, Z=result.Z[:1]), "Z has 1 blocks, but the problem has 2"),
        (problem, replace(result, Z=result.Z[::-1]), r"Z\[0\] has shape \(4, 2, 2\)"),
        (problem, replace(result, x=result.x * 1j), "x must be real"),
        (dual_of(problem), result, "the result has no y"),
        (result, problem, "not Result and LMIProblem"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            gpusdp.check(given, wrong)
    assert gpusdp.check(problem[:0], result[:0]).shape == (0,)


@pytest.mark.parametrize("claim", [Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED])
def test_a_method_that_lies_is_not_believed(solve, claim, monkeypatch):
    honest = main_loop.solve

    def lying(*arguments):
        answer, limits = honest(*arguments), arguments[-2]
        is_wanted = claim == Status.OPTIMAL or limits.goal.ray_aim is not None
        return answer._replace(status=np.full_like(answer.status, claim)) if is_wanted else answer

    monkeypatch.setattr(main_loop, "solve", lying)
    result = solve(machacek(), max_iterations=1)
    assert result.status not in (*CLAIMS, "inaccurate")
    assert abs(result.errors).max() == pytest.approx(error(machacek(), result))
