"""The CVXPY solver and solve_batch."""

import numpy as np
import pytest

from gpusdp import generators

cp = pytest.importorskip("cvxpy")
helpers = pytest.importorskip("cvxpy.tests.solver_test_helpers")
bridge = pytest.importorskip("gpusdp.cvxpy")

STANDARD = {
    "StandardTestLPs": [f"lp_{k}" for k in range(7)],
    "StandardTestSOCPs": [
        "socp_0",
        "socp_1",
        "socp_2",
        "socp_3ax0",
        "socp_3ax1",
        "socp_4",
        "socp_bounds_attr",
    ],
    "StandardTestSDPs": ["sdp_1max", "sdp_1min", "sdp_2", "sdp_batched"],
    "StandardTestECPs": ["expcone_1"],
    "StandardTestMixedCPs": ["exp_soc_1"],
    "StandardTestInfeasibleProblems": [
        "exp_cone",
        "soc_exp_mixed",
        "lp_eq_constraints",
        "lp_ineq_constraints",
        "psd_cone",
        "soc",
    ],
}


@pytest.mark.parametrize(
    ("suite", "name"), [(suite, name) for suite, names in STANDARD.items() for name in names]
)
def test_cvxpys_own_checks(suite, name):
    getattr(getattr(helpers, suite), f"test_{name}")(solver=bridge.GPUSDP())


def inner_result(problem):
    return problem.solver_stats.extra_stats


def test_a_model_in_a_psd_variable_is_solved_in_the_small_form():
    weights = -generators.max_cut(12).A0[0]
    X = cp.Variable((12, 12), PSD=True)
    problem = cp.Problem(cp.Maximize(cp.trace(weights @ X)), [cp.diag(X) == 1])
    problem.solve(solver=bridge.GPUSDP())
    assert inner_result(problem).y.shape == (12,)
    assert problem.solver_stats.num_iters > 3 and problem.solver_stats.solve_time > 0
    y = problem.constraints[0].dual_value
    assert (
        y.sum() == pytest.approx(problem.value)
        and np.linalg.eigvalsh(np.diag(y) - weights)[0] > -1e-7
    )
    assert np.linalg.eigvalsh(X.value)[0] > -1e-9 and np.diag(X.value) == pytest.approx(1)


def discrimination(order=3):
    states = [cp.Parameter((order, order), hermitian=True) for _ in range(2)]
    effects = [cp.Variable((order, order), hermitian=True) for _ in states]
    success = sum(
        cp.real(cp.trace(state @ effect)) for state, effect in zip(states, effects, strict=True)
    )
    return (
        cp.Problem(
            cp.Maximize(success), [sum(effects) == np.eye(order), *(e >> 0 for e in effects)]
        ),
        states,
        effects,
    )


def test_hermitian_models_lose_their_embedding_and_repeated_rows():
    problem, states, _ = discrimination()
    states[0].value, states[1].value = (-a for a in generators.state_discrimination(2, 3).A0)
    problem.solve(solver=bridge.GPUSDP())
    assert problem.value == pytest.approx(
        0.5 + abs(np.linalg.eigvalsh(states[0].value - states[1].value)).sum() / 2
    )
    assert inner_result(problem).y.shape == (9,)
    assert [(x.shape, x.dtype) for x in inner_result(problem).X] == [((3, 3), complex)] * 2
    bound = problem.constraints[0].dual_value
    for state, constraint in zip(states, problem.constraints[1:], strict=True):
        np.testing.assert_allclose(constraint.dual_value, bound - state.value, atol=1e-6)


def test_options_pass_through_and_statuses_come_back():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x) + 1), [cp.norm(x) <= 1])
    assert problem.solve(solver=bridge.GPUSDP(method="cut"), kernels=False) == pytest.approx(
        1 - np.sqrt(2)
    )
    assert "portable" in inner_result(problem).backend
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=bridge.GPUSDP(), max_iterations=2)
    assert problem.status == "user_limit"
    with pytest.raises(TypeError, match="unknown option 'eps'"):
        problem.solve(solver=bridge.GPUSDP(), eps=1)
    X = cp.Variable((2, 2), PSD=True)
    assert cp.Problem(cp.Maximize(X[0, 0]), [X[1, 1] == 1]).solve(solver=bridge.GPUSDP()) == np.inf


def test_a_model_without_a_claim_raises_with_the_cause_and_advice(hidden_faces):
    x = cp.Variable()
    weakly_infeasible = cp.Problem(cp.Minimize(0), [cp.bmat([[x, 1], [1, 0]]) >> 0])
    with pytest.raises(cp.SolverError, match=r"'stalled' after \d+ iterations.*weakly.*Try"):
        weakly_infeasible.solve(solver=bridge.GPUSDP())
    flat = cp.Problem(cp.Minimize(x), [x >= 0, x <= 0])
    with pytest.raises(cp.SolverError, match=r"'no_interior'.*Try the default method"):
        flat.solve(solver=bridge.GPUSDP(method="cut"))


@pytest.mark.parametrize("margin", [1e-6, 1e-9])
def test_an_unstable_plant_never_gets_a_lyapunov_matrix(margin):
    F, P = cp.Parameter((3, 3)), cp.Variable((3, 3), symmetric=True)
    strict = margin * np.eye(3)
    problem = cp.Problem(cp.Minimize(0), [P >> strict, F.T @ P + P @ F << -strict])
    for frame in np.random.default_rng(3).standard_normal((10, 3, 3)):
        F.value = frame @ np.diag([-1, 0.2, -2]) @ np.linalg.inv(frame)
        problem.solve(solver=bridge.GPUSDP())
        assert (problem.status, P.value) == ("infeasible", None)


def assert_matches_a_loop(problem, values):
    batch = bridge.solve_batch(problem, values)
    assert all(parameter.value is None for parameter in values)
    for k, status in enumerate(batch.status):
        for parameter, given in values.items():
            parameter.value = given[k]
        problem.solve(solver="CLARABEL")
        assert (status, batch.objective[k]) == (
            problem.status,
            pytest.approx(problem.value, abs=1e-6),
        )
        for variable in problem.variables():
            wanted = np.nan if variable.value is None else variable.value
            np.testing.assert_allclose(batch.value(variable)[k], wanted, atol=2e-4)
        for constraint in problem.constraints if status == "optimal" else ():
            found, wanted = batch.dual(constraint), constraint.dual_value
            for a, b in (
                zip(found, wanted, strict=True) if isinstance(found, list) else [(found, wanted)]
            ):
                np.testing.assert_allclose(a[k], b, atol=5e-4)
    return batch


def test_a_batch_of_hermitian_objectives():
    problem, states, _ = discrimination()
    assert_matches_a_loop(
        problem,
        dict(
            zip(
                states, (-a for a in generators.state_discrimination(2, 3, batch=4).A0), strict=True
            )
        ),
    )


def test_a_batch_whose_constraint_matrices_vary():
    rng, F, P = np.random.default_rng(0), cp.Parameter((2, 2)), cp.Variable((2, 2), symmetric=True)
    floor = cp.Parameter((2, 2), symmetric=True, value=np.array([[1.0, 0.2], [0.2, 1]]))
    problem = cp.Problem(cp.Minimize(cp.trace(P)), [P >> floor, F.T @ P + P @ F << -np.eye(2)])
    dynamics = 0.3 * rng.standard_normal((4, 2, 2)) + np.array([-1, 1, -2, -1])[
        :, None, None
    ] * np.eye(2)
    assert list(assert_matches_a_loop(problem, {F: dynamics}).status) == [
        "optimal",
        "infeasible",
        "optimal",
        "optimal",
    ]


def test_a_batch_with_every_cone_and_shifted_variables():
    rng = np.random.default_rng(1)
    X, u, v = cp.Variable((4, 4), symmetric=True), cp.Variable(2), cp.Variable(nonpos=True)
    C, floor, radius = (
        cp.Parameter((4, 4)),
        cp.Parameter((4, 4), symmetric=True),
        cp.Parameter(nonneg=True),
    )
    constraints = [
        2 * X >> floor,
        cp.trace(C @ X) + u[0] == 3,
        cp.SOC(radius + v, u),
        X[0, 1] <= -0.1,
        v >= -0.2,
    ]
    problem = cp.Problem(cp.Minimize(cp.trace(X) + u[1] + 3 * v + radius), constraints)
    definite, other = generators.random_lmi(1, (4, 4), batch=3).A0
    assert_matches_a_loop(
        problem,
        {C: definite + 0.1 * rng.random((3, 4, 4)), floor: -other, radius: rng.uniform(1, 2, 3)},
    )


@pytest.mark.parametrize("size", [0, 1, 3])
def test_equal_or_few_values_still_give_a_batch(size):
    x, bound = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Maximize(x), [x <= bound])
    batch = bridge.solve_batch(problem, {bound: np.full(size, 2.0)})
    for found, wanted in (
        (batch.objective, 2),
        (batch.value(x), 2),
        (batch.dual(problem.constraints[0]), 1),
    ):
        np.testing.assert_allclose(found, np.full(size, wanted), atol=1e-6, strict=False)
        assert found.shape == (size,)


def test_mistakes_are_explained():
    x, a, b = cp.Variable(), cp.Parameter(name="a", nonneg=True), cp.Parameter(name="b")
    problem = cp.Problem(cp.Minimize(a * cp.abs(x)), [x >= b])
    for model, values, message in (
        (cp.Problem(cp.Minimize(a * b * x)), {a: [1], b: [1]}, "not DPP"),
        (problem, {a: [1, 2]}, "parameter b has neither"),
        (problem, {a: [1, 2], b: [1]}, "the same batch size"),
        (problem, {a: [[1, 2]], b: [1]}, r"must have \(B\)"),
        (
            problem,
            {a: [1, -2], b: [1, 1]},
            "parameter a, batch index 1: the value must be nonnegative",
        ),
        (problem, {a: [1, 2], b: [1, np.nan]}, "parameter b, batch index 1"),
        (problem, {cp.Parameter(): [1]}, "not a parameter of this problem"),
    ):
        with pytest.raises(ValueError, match=message):
            bridge.solve_batch(model, values)


@pytest.mark.parametrize("fixed_by_equalities", [False, True])
def test_singular_data_reaches_the_solver_exactly(fixed_by_equalities):
    """The root fidelity of two pure states, which rounding would change in its fourth digit."""
    rho, sigma = np.full((2, 2), 0.5), np.array([[0.5, -0.5j], [0.5j, 0.5]])
    if fixed_by_equalities:
        X = cp.Variable((4, 4), hermitian=True)
        W, constraints = X[:2, 2:], [X >> 0, X[:2, :2] == rho, X[2:, 2:] == sigma]
    else:
        W = cp.Variable((2, 2), complex=True)
        constraints = [cp.bmat([[rho, W], [W.H, sigma]]) >> 0]
    problem = cp.Problem(cp.Maximize(cp.real(cp.trace(W))), constraints)
    assert problem.solve(solver=bridge.GPUSDP()) == pytest.approx(0.5**0.5, abs=2e-8)
    assert problem.status == "optimal"


def test_a_reduced_certificate_is_infeasible_to_cvxpy():
    X = cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(0), [X[0, 0] == 0, X[0, 1] == 1])
    problem.solve(solver=bridge.GPUSDP())
    assert (problem.status, inner_result(problem).status) == ("infeasible", "infeasible_reduced")
