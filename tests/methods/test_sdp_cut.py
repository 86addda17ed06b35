"""SDP-CUT and analytic centres: the papers' answers, and what the papers could not do."""

import numpy as np
import pytest

import gpusdp
from gpusdp import Cut, LMIProblem, generators
from gpusdp._cones.product import Barrier
from gpusdp._cones.semidefinite import DERIVATIVES
from gpusdp._methods.sdp_cut.hessian import REPAIRS, hessian_solver
from gpusdp._methods.sdp_cut.line_search import LINE_SEARCHES, Line
from tests.checks import assert_proven
from tests.problems import cooper, machacek, square, unit

from .models import model_of

PUBLISHED = {"weight": 7, "epsilon": 1e-6, "stol": 1e-12, "wtol": 1e-8}


def test_the_papers_examples(solve):
    x2 = (-1 - np.sqrt(17)) / 2
    for problem, x, value in (
        (machacek(), [0, -np.sqrt(2)], -2 * np.sqrt(2)),
        (cooper(), [x2 - 2, x2], -9.6846584),
    ):
        result = solve(problem, "cut")
        assert_proven(problem, result, "optimal")
        assert (result.objective, result.x) == (
            pytest.approx(value, abs=2e-7),
            pytest.approx(x, abs=1e-6),
        )


def test_analytic_centres(options):
    base = machacek()
    plain = gpusdp.analytic_center(base, **options)
    assert (plain.status, plain.x) == ("optimal", pytest.approx([1.26325, -0.22921], abs=5e-5))
    (x1, x2), det = plain.x, 2 - plain.x[0] - plain.x[1] ** 2
    assert [1 / det - 1 / (x1 - x2) - 1 / x1, 2 * x2 / det + 1 / (x1 - x2)] == pytest.approx(
        [0, 0], abs=1e-9
    )
    batch = LMIProblem(np.zeros((2, 2)), base.A0, base.A)
    weighted = gpusdp.analytic_center(batch, np.array([[3, 1], [2, 2]]), start=[1, 0], **options)
    assert list(weighted.status) == ["optimal"] * 2
    np.testing.assert_allclose(weighted.x, [[0.7244, -0.2174], plain.x], atol=1e-4)


def decrement(problem, x, weights):
    slopes = [
        np.linalg.solve(a0 + np.tensordot(x, a, 1), a)
        for a0, a in zip(problem.A0, problem.A, strict=True)
    ]
    gradient = sum(w * np.einsum("iaa->i", s) for w, s in zip(weights, slopes, strict=True))
    hessian = sum(w * np.einsum("iab,jba->ij", s, s) for w, s in zip(weights, slopes, strict=True))
    return np.sqrt(abs(gradient @ np.linalg.solve(hessian, gradient)) / min(weights))


@pytest.mark.parametrize(
    "weights", [(1e4, 1, 1), (1, 1e-6, 30), (1e-9, 1e-9, 1e-9), (1e7, 1e9, 1e2)]
)
def test_centres_with_uneven_weights(weights):
    batch = generators.random_lmi(4, (5, 4, 3), batch=20, seed=7)
    found = gpusdp.analytic_center(batch, weights)
    assert set(found.status) == {"optimal"}
    assert max(decrement(batch[k], found.x[k], weights) for k in range(20)) < 1e-6


def test_a_centre_on_equalities(options):
    """At the weighted centre of the simplex, x_j is proportional to its weight."""
    problem = LMIProblem(
        np.zeros(3), [np.zeros(1)] * 3, list(np.eye(3)[:, :, None]), [[1, 1, 1]], [1]
    )
    found = gpusdp.analytic_center(problem, [1, 2, 5], **options)
    assert (found.status, found.x) == ("optimal", pytest.approx([1 / 8, 2 / 8, 5 / 8]))


def test_regions_without_a_centre(options):
    """An interval, a half-line, nothing, and a point."""
    A0, A = (
        np.array([[1.0, 3], [1, 1], [-1, -1], [0, 0]]),
        np.array([[[1.0, -1]], [[1, 1]], [[1, -1]], [[1, -1]]]),
    )
    found = gpusdp.analytic_center(LMIProblem([0.0], A0, A), **options)
    assert list(found.status) == ["optimal", "unbounded", "infeasible", "no_interior"]
    assert found.x[0] == pytest.approx([1])


@pytest.mark.parametrize("weight", [1, 7, 100])
def test_the_first_centre_is_6_4(weight):
    epsilon = 1e-3
    history = gpusdp.solve(square(), Cut(weight=weight, epsilon=epsilon), history=True).history
    centre = history["x"][(history["cuts"] == 1) & (history["centred"] == 1)]
    wanted = (epsilon - np.sqrt(epsilon**2 + 2 * weight + weight**2)) / (2 + weight)
    np.testing.assert_allclose(centre, [[0, wanted]], atol=1e-9)


@pytest.mark.parametrize("line_search", LINE_SEARCHES)
def test_as_published_it_levels_off_where_epsilon_says(solve, line_search):
    """On the square the centres settle where 1 / (1 + x2) - 1 / (1 - x2) = weight / epsilon."""
    result = solve(
        square(), Cut(line_search=line_search, weight=7, epsilon=0.5, stol=1e-4, wtol=1e-2)
    )
    assert result.status in ("stalled", "inaccurate")
    assert 1 / (1 + result.x[1]) - 1 / (1 - result.x[1]) == pytest.approx(7 / 0.5, rel=1e-3)


@pytest.mark.parametrize(("derivatives", "repair"), list(zip(DERIVATIVES, REPAIRS, strict=True)))
def test_the_other_parts_on_every_backend(solve, derivatives, repair):
    problem = generators.random_lmi(3, (2, 3), is_complex=True, batch=3)
    result = solve(problem, Cut(derivatives=derivatives, hessian_repair=repair), tol=1e-6)
    assert_proven(problem, result, "optimal", tol=1e-6)


def test_stol_stops_on_the_change_in_the_objective():
    history = gpusdp.solve(cooper(), Cut(**PUBLISHED | {"stol": 1e-3}), history=True).history
    changes = -np.diff(history["objective"][history["centred"] == 1])
    assert changes[-1] < 1e-3 <= changes[:-1].min()
    assert set(history["weight"][1:]) == {7}


def test_a_step_out_of_the_region_ends_only_that_problem():
    base = square()
    problem = LMIProblem(np.tile(base.c, (2, 1)), base.A0, base.A)
    method = Cut(
        line_search="constant", weight=1000, epsilon=30, start=np.array([[0, 0], [0, -0.97]])
    )
    result = gpusdp.solve(problem, method)
    assert result.status[0] == "stalled" and result.iterations[0] == 1 < result.iterations[1]
    np.testing.assert_array_equal(result.x[0], [0, 0])


def test_the_bound_never_passes_for_the_optimum():
    """min -x with x^2 <= y <= 1e7, in one block, so that no scaling brings the optimum near."""
    A0 = np.diag([1.0, 0, 1])
    problem = LMIProblem([-1.0, 0], A0, np.array([unit(3, 0, 1), np.diag([0, 1, -1e-7])]))
    result = gpusdp.solve(problem, "cut")
    assert_proven(problem, result, "optimal")
    assert result.objective == pytest.approx(-np.sqrt(1e7), rel=1e-6)


def test_it_proves_that_there_is_no_interior(solve):
    problem = LMIProblem([1.0], np.diag([0.0, 0, 1]), np.diag([1.0, -1, 1])[None])
    result = solve(problem, "cut")
    assert result.status == "no_interior"
    Z = result.Z[0] / np.trace(result.Z[0])
    assert np.linalg.eigvalsh(Z)[0] >= 0
    assert abs(np.vdot(problem.A0[0], Z)) + abs(np.vdot(problem.A[0][0], Z)) < 1e-9


def barrier_at(model, x, derivatives="symmetric"):
    slack = model.A0 + model.apply(x[None])
    return Barrier(model.cones, slack, model.cones.factor(slack), None, derivatives)


def barrier_value(problem, x):
    return -np.linalg.slogdet(problem.A0[0] + np.tensordot(x, problem.A[0], 1))[1]


@pytest.mark.parametrize("derivatives", DERIVATIVES)
@pytest.mark.parametrize("is_complex", [False, True])
def test_gradient_and_hessian_against_finite_differences(derivatives, is_complex):
    problem, x, h = generators.random_lmi(3, (4,), is_complex=is_complex), np.full(3, 0.01), 1e-5
    model = model_of(problem)
    barrier = barrier_at(model, x, derivatives)
    gradient, hessian = -model.adjoint(barrier.descent()), model.constraints.schur(barrier)

    def slope(at):
        return np.array(
            [barrier_value(problem, at + e) - barrier_value(problem, at - e) for e in h * np.eye(3)]
        ) / (2 * h)

    np.testing.assert_allclose(gradient[0], slope(x), rtol=1e-6)
    np.testing.assert_allclose(
        hessian[0],
        [(slope(x + e) - slope(x - e)) / (2 * h) for e in h * np.eye(3)],
        rtol=1e-4,
        atol=1e-4,
    )


def test_line_searches_against_the_barrier_itself():
    problem = generators.random_lmi(3, (4,))
    model = model_of(problem)
    barrier = barrier_at(model, np.zeros(3))
    step = 0.01 * model.adjoint(barrier.descent())
    change = model.apply(step)
    cut = (np.full((1, 1), 2.0), np.full((1, 1), 0.4))
    line = Line(model, barrier, change, barrier.whitened(change), (cut,), np.ones((1, 1)))

    def g(length):
        return barrier_value(problem, length * step[0]) - 2 * np.log(1 + 0.4 * length)

    edge = line.boundary(model.cones.violation(line.whitened)).item()
    assert np.linalg.eigvalsh(problem.A0[0] + edge * change[0][0, 0])[0] == pytest.approx(
        0, abs=1e-12
    )
    at, h = edge / 3, edge * 1e-4
    slope, curvature = line.matrix_derivatives(np.full((1, 1), at))
    assert slope.item() == pytest.approx((g(at + h) - g(at - h)) / (2 * h), rel=1e-5)
    assert curvature.item() == pytest.approx((g(at + h) - 2 * g(at) + g(at - h)) / h**2, rel=1e-4)
    lengths = np.linspace(0, edge, 4001)[:-1]
    best = lengths[np.argmin([g(length) for length in lengths])]
    with np.errstate(invalid="ignore"):
        for name in ("exact-matrix", "exact-eigen", "bisection"):
            assert LINE_SEARCHES[name](line).length.item() == pytest.approx(best, abs=edge / 2000)
    assert LINE_SEARCHES["damped"](line).length.item() == 0.5


@pytest.mark.parametrize("repair", REPAIRS)
def test_a_repair_gives_a_descent_direction_and_leaves_sound_members_alone(repair):
    model, gradient = model_of(generators.random_lmi(2, (2,))), np.array([[1.0, -0.5]] * 2)
    hessians = np.array([[[2.0, 1], [1, 2]], [[1, 1.001], [1.001, 1]]])
    with np.errstate(invalid="ignore"):
        step = hessian_solver(model, hessians, repair)(gradient)
    np.testing.assert_allclose(hessians[0] @ step[0], gradient[0])
    assert np.isnan(step[1]).all() if repair == "none" else step[1] @ gradient[1] > 0
