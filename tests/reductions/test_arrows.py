"""Arrow blocks are solved as second-order cones, and come back as matrices."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpusdp
from gpusdp import LMIProblem
from gpusdp._reductions.structure import Structure
from tests.checks import assert_proven, host
from tests.problems import arrow, as_arrows, dual_of, two_cones


def cones_of(problem):
    return sorted(g.cone.length for g in Structure(problem._form).groups if g.cone.couples_entries)


def test_an_arrow_is_solved_as_its_cone(solve):
    cones = two_cones(batch=3)
    problem = as_arrows(cones)
    result, expected = solve(problem), solve(cones)
    assert_proven(problem, result, ["optimal"] * 3)
    assert result.Z[1].shape == result.S[1].shape == (3, 7, 7)
    np.testing.assert_allclose(host(result.x), host(expected.x), atol=1e-12)


def test_another_direction_keeps_the_cones():
    cones, method = two_cones(batch=3), gpusdp.Homogeneous(direction="nt")
    found, expected = (gpusdp.solve(problem, method) for problem in (as_arrows(cones), cones))
    np.testing.assert_allclose(found.x, expected.x, atol=1e-12)


@pytest.mark.parametrize("method", ["homogeneous", "path-following", "cut"])
def test_sparse_arrows_in_the_standard_form(method):
    problem = dual_of(as_arrows(two_cones(batch=5, storage="shared"), sparse=True))
    assert cones_of(problem) == [5, 7]
    assert_proven(problem, gpusdp.solve(problem, method, chunk_size=2), ["optimal"] * 5)


def test_certificates_come_back_as_matrices():
    rng = np.random.default_rng(0)
    c, constant, A = (rng.standard_normal((30, *shape)) for shape in ((2,), (4,), (2, 4)))
    problem = LMIProblem(c, arrow(constant), arrow(A))
    result = gpusdp.solve(problem)
    assert_proven(problem, result)
    assert set(result.status) == {"optimal", "infeasible", "unbounded"}


def test_a_tolerance_that_needs_a_second_attempt():
    problem = as_arrows(two_cones(batch=8))
    result = gpusdp.solve(problem, tol=1e-14)
    assert abs(result.errors).max() < 1e-11


@pytest.mark.parametrize("place", [(0, 0), (4, 4), (2, 3)])
def test_one_entry_of_one_problem_spoils_an_arrow(place):
    problem = as_arrows(two_cones(batch=4))
    problem.A[0][3, 2][place] = problem.A[0][3, 2][place[::-1]] = 0.01
    last = problem[3]
    sparse = LMIProblem(last.c, last.A0, [*map(sp.coo_array, last.A)])
    assert cones_of(problem) == cones_of(sparse) == [7] and cones_of(problem[:3]) == [5, 7]
    assert_proven(problem, gpusdp.solve(problem))


def test_the_centre_is_that_of_the_matrices():
    """The determinant of an arrow has more factors than its cone's barrier."""
    rows = np.array([[0.5, 1, 0, 0], [0, 0, 1, 0]])
    problem = LMIProblem(np.zeros(2), arrow(np.array([1.0, 0, 0, 0.2])), arrow(rows))
    found = gpusdp.analytic_center(problem)
    slack = problem.A0[0] + np.tensordot(found.x, problem.A[0], 1)
    assert found.status == "optimal"
    assert abs(np.tensordot(problem.A[0], np.linalg.inv(slack), 2)).max() < 1e-7
