"""Norms, logarithms and entropies through CVXPY."""

import numpy as np
import pytest
import scipy.special

cp = pytest.importorskip("cvxpy")
bridge = pytest.importorskip("gpusdp.cvxpy")


def test_a_batch_of_entropy_models_with_its_duals():
    scores, p = cp.Parameter(5), cp.Variable(5)
    total = cp.sum(p) == 1
    problem = cp.Problem(cp.Maximize(scores @ p + cp.sum(cp.entr(p))), [total])
    values = 3 * np.random.default_rng(0).standard_normal((20, 5))
    batch = bridge.solve_batch(problem, {scores: values})
    np.testing.assert_allclose(batch.objective, scipy.special.logsumexp(values, 1), atol=1e-7)
    np.testing.assert_allclose(batch.value(p), scipy.special.softmax(values, 1), atol=1e-4)
    np.testing.assert_allclose(batch.dual(total), batch.objective - 1, atol=1e-3)


def test_variables_in_cones_of_their_own_are_posed_in_standard_form():
    x, t, u, side = cp.Variable((3, 2)), cp.Variable(2), cp.Variable(3), cp.Parameter()
    cones = [cp.SOC(t, x), cp.ExpCone(u[0], u[1], u[2]), cp.SOC(u[2] + 9, u[:2] + x[0])]
    fixed = [cp.sum(x) == side, u[0] == 1, u[1] == 2]
    problem = cp.Problem(cp.Minimize(t @ [1, 2] + u[2]), cones + fixed)
    side.value = 3.0
    assert problem.solve(solver=bridge.GPUSDP()) == pytest.approx(3**0.5 + 2 * np.exp(0.5))
    assert problem.solver_stats.extra_stats.X is not None
    batch = bridge.solve_batch(problem, {side: [3.0, 4.0]})
    ours = [np.concatenate([np.ravel(part[0]) for part in batch.dual(cone)]) for cone in cones]
    problem.solve(solver="CLARABEL")
    for cone, dual in zip(cones, ours, strict=True):
        assert dual == pytest.approx(np.concatenate([*map(np.ravel, cone.dual_value)]), abs=1e-3)


def test_the_largest_ellipsoid_in_a_thin_box():
    widths, B, centre = np.array([1, 1e-2, 1e-4]), cp.Variable((3, 3), PSD=True), cp.Variable(3)
    frame = np.linalg.qr(np.random.default_rng(1).standard_normal((3, 3)))[0]
    faces = cp.norm(frame @ B, axis=1) + cp.abs(frame @ centre) <= widths
    problem = cp.Problem(cp.Maximize(cp.log_det(B)), [faces])
    assert problem.solve(solver=bridge.GPUSDP()) == pytest.approx(np.log(widths).sum(), abs=1e-6)
    assert problem.status == "optimal"


def test_a_long_norm_stays_a_vector():
    rng, x = np.random.default_rng(0), cp.Variable(4)
    A, b = rng.standard_normal((3000, 4)), rng.standard_normal(3000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))
    assert problem.solve(solver=bridge.GPUSDP()) == pytest.approx(np.linalg.lstsq(A, b)[1][0])
    assert [block.shape for block in problem.solver_stats.extra_stats.S] == [(3002,)]


def test_a_loop_notices_that_a_block_is_an_arrow_no_more():
    t, diagonal = cp.Variable(), cp.Parameter(3)
    edge = np.array([[0, 1, 2], [1, 0, 0], [2, 0, 0]])
    problem = cp.Problem(cp.Minimize(t), [cp.diag(diagonal + t) + edge >> 0])
    for diagonal.value in (np.ones(3), np.array([1.0, 2, 3]), np.full(3, 2.0)):
        least = np.linalg.eigvalsh(np.diag(diagonal.value) + edge)[0]
        assert problem.solve(solver=bridge.GPUSDP()) == pytest.approx(-least, abs=1e-7)


def test_what_is_unsupported_is_named():
    x, side = cp.Variable(3), cp.Parameter(value=1.0)
    for constraint, message in (
        (cp.PowCone3D(x[0], x[1], x[2], 0.3), "the cone PowCone3D"),
        (cp.PowConeND(x[:2], x[2], np.array([0.3, 0.7])), "the cone PowConeND"),
        (x[0] == cp.Variable(integer=True), "mixed-integer"),
    ):
        problem = cp.Problem(cp.Maximize(x[2]), [constraint, x <= side])
        with pytest.raises(cp.SolverError, match=message):
            problem.solve(solver=bridge.GPUSDP())
        with pytest.raises(cp.SolverError, match=message):
            bridge.solve_batch(problem, {side: [1.0, 2.0]})
