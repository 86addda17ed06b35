"""Careless formulations get a right answer or no claim, on every backend."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpusdp
from gpusdp import LMIProblem, StandardProblem, generators
from gpusdp._methods import measures
from tests.checks import assert_proven
from tests.problems import machacek, unit

BOTH = pytest.mark.parametrize("method", ["homogeneous", "cut"])


def test_repeated_eigenvalue_at_the_optimum(solve):
    problem = LMIProblem(
        [1.0], np.array([[1, 1, 1], [1, 0, 0], [1, 0, 0]]), np.diag([0, 1, 1])[None]
    )
    result = solve(problem)
    assert_proven(problem, result, "optimal")
    assert result.objective == pytest.approx(2, abs=1e-7)


def test_an_optimum_that_is_not_attained(solve):
    result = solve(LMIProblem([1.0, 0], unit(2, 0, 1), np.array([unit(2, 0, 0), unit(2, 1, 1)])))
    assert result.status not in ("infeasible", "unbounded")
    assert result.objective == pytest.approx(0, abs=1e-4)


@BOTH
def test_infeasible_though_it_has_an_improving_ray(solve, method):
    problem = LMIProblem(
        [-1.0, -1], [np.array([0.0, -1, 0])], [np.array([[1.0, -1, 0], [0, 0, 1]])]
    )
    assert_proven(problem, solve(problem, method), "infeasible")


def test_no_constraints_in_standard_form(solve):
    problem = StandardProblem(np.eye(3), np.zeros((0, 3, 3)), np.zeros(0))
    result = solve(problem)
    assert_proven(problem, result, "optimal")
    assert result.objective == pytest.approx(0, abs=1e-7) and result.y.shape == (0,)


def test_no_blocks(solve):
    problem = LMIProblem(np.array([[1.0, 1], [1, 0]]), [], [], np.ones((1, 2)), [3.0])
    result = solve(problem)
    assert_proven(problem, result, ["optimal", "unbounded"])
    assert result.objective[0] == pytest.approx(3) and result.Z == []


def test_a_hermitian_entry_is_fixed(solve):
    problem = StandardProblem(
        np.eye(3), np.array([unit(3, 0, 1, 0.5), unit(3, 0, 1, 0.5j)]), [3.0, 4]
    )
    result = solve(problem)
    assert_proven(problem, result, "optimal")
    assert (result.objective, result.X[0][0, 1]) == (pytest.approx(10), pytest.approx(3 + 4j))


@BOTH
def test_dependent_constraints_are_dropped_problem_by_problem(solve, method):
    """A repeat, a row 0 = 0, a sum, an independent one, a contradiction, and 0 = 1."""
    base = generators.random_lmi(4, (4,), seed=5)
    A, b = base.A[0], base.c
    extra = [A[0], 0 * A[0], A[0] + 2 * A[2], A[3], A[1], 0 * A[0]]
    sides = [b[0], 0, b[0] + 2 * b[2], b[3], b[1] + 1, 1]
    problem = StandardProblem(
        base.A0, [np.array([[*A[:3], a] for a in extra])], np.array([[*b[:3], s] for s in sides])
    )
    result = solve(problem, method)
    assert_proven(problem, result, ["optimal"] * 4 + ["infeasible"] * 2)
    plain = solve(StandardProblem(base.A0, [A[:3]], b[:3]), method)
    np.testing.assert_allclose(result.objective[:3], plain.objective, atol=1e-6)


@BOTH
def test_equalities_and_their_multipliers(solve, method):
    """Full rank, a repeated row, 0 = 0, and a contradiction."""
    base, rng = generators.random_lmi(4, (3, 3), batch=4), np.random.default_rng(0)
    E, f = rng.standard_normal((4, 2, 4)), 0.05 * rng.standard_normal((4, 2))
    E[1, 1], f[1, 1], E[2, 1], f[2, 1], E[3, 1] = 2 * E[1, 0], 2 * f[1, 0], 0, 0, E[3, 0]
    problem = LMIProblem(base.c, base.A0, base.A, E, f)
    assert_proven(problem, solve(problem, method), ["optimal"] * 3 + ["infeasible"])


def test_equalities_that_leave_no_freedom(solve):
    base = machacek()
    problem = LMIProblem(base.c, base.A0, base.A, np.eye(2), np.array([[1.0, 0], [5, 0], [0, 0]]))
    result = solve(problem)
    assert_proven(problem, result, ["optimal", "infeasible", "optimal"])
    assert result.objective[0] == pytest.approx(1)


def test_free_variables_in_standard_form(solve):
    """min tr X + g.u with X11 + u1 + u2 = b: u trades at price g, unless its two prices differ."""
    g, F = np.array([[0.5, 0.5], [2, 2], [0.5, 0.7], [-1, -1]]), np.ones((1, 2))
    problem = StandardProblem(np.eye(2), unit(2, 0, 0)[None], [3.0], F, g)
    result = solve(problem)
    assert_proven(problem, result, ["optimal", "unbounded", "unbounded", "optimal"])
    np.testing.assert_allclose(result.objective[[0, 3]], [1.5, -3], atol=1e-6)


def test_contradictory_prices_do_not_hide_infeasibility(solve):
    problem = StandardProblem(np.eye(2), np.eye(2)[None], [-1.0], np.zeros((1, 1)), [1.0])
    assert_proven(problem, solve(problem), "infeasible")


@BOTH
def test_zero_objective_and_a_variable_that_appears_nowhere(solve, method):
    base = machacek()
    A = [np.concatenate([a, 0 * a[:1]]) for a in base.A]
    problem = LMIProblem(np.array([[0.0, 0, 0], [1, 2, 0], [1, 2, 1]]), base.A0, A)
    result = solve(problem, method)
    assert_proven(problem, result, ["optimal", "optimal", "unbounded"])
    np.testing.assert_allclose(result.objective[:2], [0, -2 * np.sqrt(2)], atol=1e-6)


def test_a_zero_block(solve):
    base = machacek()
    problem = LMIProblem(base.c, [*base.A0, np.zeros((3, 3))], [*base.A, np.zeros((2, 3, 3))])
    assert_proven(problem, solve(problem), "optimal")


def test_a_region_without_interior(solve):
    """x1 >= 0 and -x1 >= 0, on a disc."""
    A = [np.array([[1.0, -1], [0, 0]]), np.array([np.diag([1.0, -1]), unit(2, 0, 1)])]
    problem = LMIProblem([1.0, 1], [np.zeros(2), np.eye(2)], A)
    result = solve(problem)
    assert_proven(problem, result, "optimal")
    assert result.objective == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize("method", ["homogeneous", "cut", "path-following"])
def test_weak_infeasibility_is_not_called_optimal(solve, method):
    problem = LMIProblem(np.array([[0.0], [1]]), unit(2, 0, 1), unit(2, 0, 0)[None])
    assert not {"optimal", "unbounded"} & set(solve(problem, method).status)


def test_a_problem_that_cannot_fit_is_refused_with_its_need():
    n = 1_000_000
    problem = LMIProblem(np.ones(n), [np.ones(n)], [sp.eye_array(n)])
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ TB"):
        gpusdp.solve(problem, "cut")  # whose systems are dense


@pytest.mark.parametrize("standard", [False, True])
def test_without_an_objective_a_feasible_point_is_enough(monkeypatch, standard):
    """The run is made to end with its gap open, as on a problem without an interior."""
    honest = measures.solution_error

    def with_a_gap(*given):
        error = honest(*given)
        return error._replace(equilibrated=error.equilibrated + 1e-6)

    monkeypatch.setattr(measures, "solution_error", with_a_gap)
    base = gpusdp.generators.random_lmi(3, (4,), batch=2)
    plain = (
        StandardProblem([0 * base.A0[0]], base.A, base.c)
        if standard
        else LMIProblem(0 * base.c, base.A0, base.A)
    )
    assert_proven(plain, gpusdp.solve(plain, kernels=False), ["optimal"] * 2)
    assert set(gpusdp.solve(base, kernels=False).status) == {"inaccurate"}
