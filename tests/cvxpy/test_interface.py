"""What CVXPY and its users expect of a solver, beyond the optimum."""

import pickle

import numpy as np
import pytest

cp = pytest.importorskip("cvxpy")

from gpusdp.cvxpy import GPUSDP, Layer, solve_batch  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

INF = np.inf


def test_each_second_order_cone_gets_its_own_dual():
    t, point = cp.Variable(3), cp.Parameter(3, value=[3.0, 4, 12])
    cones = [cp.SOC(t[0], point), cp.SOC(t[1], point[:1]), cp.SOC(t[2], point[:2])]
    problem = cp.Problem(cp.Minimize(t @ [1, 2, 3]), [*cones, cp.sum(t) <= 99])
    problem.solve(solver=GPUSDP())
    batch = solve_batch(problem, {point: [point.value, 2 * point.value]})
    tails = (np.array([-3, -4, -12]) / 13, [-2], [-1.8, -2.4])
    for cone, tail in zip(cones, tails, strict=True):
        assert cone.dual_value[1].ravel() == pytest.approx(tail, abs=1e-4)
        assert batch.dual(cone)[1][1].ravel() == pytest.approx(tail, abs=1e-4)


def test_problem_data_keeps_the_values_of_its_time():
    x, bound, made = cp.Variable(), cp.Parameter(), []
    problem = cp.Problem(cp.Minimize(x + bound), [x >= bound])
    for bound.value in (1, 2, 3):
        made.append(problem.get_problem_data(GPUSDP(), solver_opts={}))
    for value, (data, chain, inverse) in enumerate(made, 1):
        solution = chain.invert(chain.solve_via_data(problem, data), inverse)
        assert (solution.primal_vars[x.id], solution.opt_val) == pytest.approx((value, 2 * value))


@pytest.mark.parametrize("kind", ["symmetric", "hermitian"])
def test_a_cone_may_be_the_only_constraint(kind):
    M, X = cp.Parameter((3, 3), **{kind: True}), cp.Variable((3, 3), **{kind: True})
    problem = cp.Problem(
        cp.Minimize(cp.real(cp.trace(X)) if X.is_complex() else cp.trace(X)), [X >> M]
    )
    values = np.array([np.eye(3), np.diag([1.0, 2, 3]) + 0.5, np.zeros((3, 3))])
    for M.value in values:  # the first is an arrow, and the second is not
        problem.solve(solver=GPUSDP())
        np.testing.assert_allclose(X.value, M.value, atol=1e-6)
        np.testing.assert_allclose(problem.constraints[0].dual_value, np.eye(3), atol=1e-6)
    batch = solve_batch(problem, {M: values})
    np.testing.assert_allclose(
        solve_batch(problem, {M: values}, start=batch).value(X), values, atol=1e-6
    )


@pytest.mark.parametrize("ignore_dpp", [False, True])
def test_a_model_that_the_diff_engine_compiles(ignore_dpp):
    X, trace = cp.Variable((2, 2), PSD=True), cp.Parameter()
    cost = cp.trace(np.array([[2, 1], [1, 2]]) @ X) + 3
    constraints = [cp.trace(X) == trace, cp.norm(X[0]) <= 9, X[0, 0] <= INF]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    for trace.value in (1, 2):
        found = problem.solve(solver=GPUSDP(), canon_backend="DIFFENGINE", ignore_dpp=ignore_dpp)
        assert found == pytest.approx(trace.value + 3)
        assert constraints[0].dual_value == pytest.approx(-1, abs=1e-5)


def test_a_solved_model_without_parameters_can_be_pickled():
    """CVXPY would compile it with the diff engine, which cannot be pickled."""
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 2])
    problem.solve(solver=GPUSDP())
    assert pickle.loads(pickle.dumps(problem)).solve(solver=GPUSDP()) == pytest.approx(2)


def test_a_perspective_of_a_matrix_function():
    X, s = cp.Variable((2, 2), PSD=True), cp.Variable(nonneg=True)
    objective = cp.Maximize(cp.perspective(cp.log_det(X), s))
    problem = cp.Problem(objective, [s == 2, cp.diag(X) == [4, 8], X[0, 1] == 2])
    assert problem.solve(solver=GPUSDP()) == pytest.approx(2 * np.log(7), abs=1e-6)


def test_an_unbounded_model_has_duals_of_nan():
    x = cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [x >= 2])
    assert problem.solve(solver=GPUSDP()) == INF and np.isnan(problem.constraints[0].dual_value)


def observables(count):
    """Hermitian but for rounding, with the largest eigenvalue 2."""
    frames = np.linalg.qr(np.random.default_rng(0).standard_normal((count, 3, 3, 2)) @ [1, 1j])[0]
    return frames * [0.3, 1.1, 2] @ frames.conj().mT


@pytest.mark.parametrize("factor", [1, 1j, 1e-20])
def test_half_an_equality_that_is_rounding_is_none(factor):
    A, X = cp.Parameter((3, 3), complex=True), cp.Variable((3, 3), hermitian=True)

    def least_trace(A, side=1):
        seen = cp.trace(A @ X) == side * factor
        return cp.Problem(cp.Minimize(cp.real(cp.trace(X))), [X >> 0, seen])

    values, problem = factor * observables(4), least_trace(A)
    for A.value in values:
        assert problem.solve(solver=GPUSDP()) == pytest.approx(0.5)
        assert least_trace(A.value, 1 + 1e-17j).solve(solver=GPUSDP()) == pytest.approx(0.5)
    assert solve_batch(problem, {A: values}).objective == pytest.approx(0.5)
    assert least_trace(values[0], 1 + 1j).solve(solver=GPUSDP()) == INF


def test_an_equality_written_in_tiny_units_counts():
    z, x = cp.Variable(complex=True), cp.Variable()
    for first in (z == 1, cp.real(z) == 1, cp.conj(x) + cp.real(z) + 0j == 3):
        problem = cp.Problem(cp.Minimize(cp.abs(z) + cp.abs(x)), [first, 1e-14 * x == 2e-14])
        assert problem.solve(solver=GPUSDP()) == pytest.approx(3)


def capped_state(form):
    """Maximise a weighted diagonal of unit sum, whose first two entries have upper bounds."""
    upper, weights = cp.Parameter(2, name="upper"), np.array([3.0, 2, 1])
    X = cp.Variable((3, 3), PSD=True) if form == "standard" else cp.Variable(3, nonneg=True)
    x = cp.diag(X) if form == "standard" else X
    limits = [x[:2] <= upper, cp.sum(x) == 1, x[2] <= INF]
    return cp.Problem(cp.Maximize(weights @ x), limits), upper, X


def diagonal(values):
    return values if values.ndim == 2 else values[:, range(3), range(3)]


UPPER = np.array([[0.5, 0.25], [0.25, INF], [INF, INF], [INF, 0.5]])
STATES = np.array([[0.5, 0.25, 0.25], [0.25, 0.75, 0], [1, 0, 0], [1, 0, 0]])
DUALS = np.array([[2, 1], [1, 0], [0, 0], [0, 0]])


@pytest.mark.parametrize("form", ["lmi", "standard"])
def test_a_bound_of_inf_is_no_bound(form):
    problem, upper, X = capped_state(form)
    batch = solve_batch(problem, {upper: UPPER})
    assert (batch._result.X is not None) == (form == "standard")
    np.testing.assert_allclose(diagonal(batch.value(X)), STATES, atol=1e-6)
    np.testing.assert_allclose(duals := batch.dual(problem.constraints[0]), DUALS, atol=1e-6)
    assert not duals[np.isinf(UPPER)].any() and not batch.dual(problem.constraints[2]).any()
    for member in (1, 0, 2, 3, 0):
        upper.value = UPPER[member]
        assert problem.solve(solver=GPUSDP()) == pytest.approx(STATES[member] @ [3, 2, 1])
        assert problem.constraints[0].dual_value == pytest.approx(DUALS[member], abs=1e-6)


@pytest.mark.parametrize("shape", [(), (3, 3)])
def test_without_its_bound_a_member_is_unbounded(shape):
    upper, X = cp.Parameter(), cp.Variable(shape, **{"PSD" if shape else "nonneg": True})
    total = cp.trace(X) if shape else X
    problem = cp.Problem(cp.Maximize(total), [total <= upper])
    batch = solve_batch(problem, {upper: [2, INF, -1]})
    assert batch.objective == pytest.approx([2, INF, -INF])
    again = solve_batch(problem, {upper: [2, INF, -1]}, start=batch)
    assert list(again.status) == ["optimal", "unbounded", "infeasible"]


@pytest.mark.parametrize("form", ["lmi", "standard"])
def test_a_layer_takes_infinite_bounds(form):
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    problem, upper, X = capped_state(form)
    layer = Layer(problem, [upper], [X])

    def value(bounds):
        (state,) = layer(bounds)
        x = state if form == "lmi" else state[..., [0, 1, 2], [0, 1, 2]]
        return (3 * x[..., 0] + 2 * x[..., 1] + x[..., 2]).sum()

    value(bounds := torch.tensor(UPPER, requires_grad=True)).backward()
    np.testing.assert_allclose(bounds.grad, DUALS, atol=1e-5)
    mapped = jax.jit(jax.vmap(jax.grad(value)))
    for members in ([0, 1, 2, 3], [0, 0, 0, 0]):
        np.testing.assert_allclose(mapped(UPPER[members]), DUALS[members], atol=1e-5)
    np.testing.assert_allclose(jax.grad(value)(jax.numpy.asarray(UPPER)), DUALS, atol=1e-5)
    with pytest.raises(ValueError, match=r"parameter upper, batch index 1, .* nothing meets"):
        layer(-bounds)


def test_other_numbers_that_are_not_finite_are_named():
    x, p = cp.Variable(2, name="x"), cp.Parameter(2, name="p", value=[1, INF])
    for objective, constraint, message in (
        (0, x >= p, "parameter p is infinite in the constraint .*x.* nothing meets"),
        (0, x <= [1, -INF], "a constant is infinite in the constraint .*x.* nothing meets"),
        (0, x == p, "parameter p is infinite in the constraint .* only a bound"),
        (0, p @ x <= 1, "parameter p is infinite in the constraint .* only a bound"),
        (0, cp.norm(x - p) <= 1, "parameter p is infinite in the constraint .* only a bound"),
        (0, x <= [1, np.nan], "a constant is NaN in the constraint"),
        (p @ x, x >= 0, "parameter p is infinite in the objective"),
    ):
        with pytest.raises(ValueError, match=message):
            cp.Problem(cp.Minimize(objective), [constraint]).solve(solver=GPUSDP())
    with pytest.raises(ValueError, match="parameter p, batch index 1, is infinite"):
        solve_batch(cp.Problem(cp.Minimize(0), [x >= p]), {p: [[0, -INF], [0, INF]]})


@pytest.mark.parametrize("form", ["lmi", "standard"])
def test_a_start_serves_another_translation_of_its_model(form):
    problem, upper, _ = capped_state(form)
    loose = np.array([[0.25, 2], [0.5, 2]])
    cold = solve_batch(problem, {upper: loose})
    earlier = solve_batch(problem, {upper: np.where(loose > 1, INF, loose)})
    warm = solve_batch(problem, {upper: loose}, start=earlier)
    assert warm.objective == pytest.approx([2.25, 2.5])
    assert warm.iterations.sum() < cold.iterations.sum()


def test_a_start_that_does_not_fit_raises():
    (problem, upper, _), (other, others, _) = capped_state("lmi"), capped_state("standard")
    earlier = solve_batch(problem, {upper: UPPER})
    with pytest.raises(
        ValueError, match="start has batch size 4, but the values have batch size 3"
    ):
        solve_batch(problem, {upper: UPPER[:3]}, start=earlier)
    with pytest.raises(ValueError, match="another model"):
        solve_batch(other, {others: UPPER}, start=earlier)
    opposite = cp.Problem(cp.Minimize(problem.objective.expr), problem.constraints)
    with pytest.raises(ValueError, match="another model"):
        solve_batch(opposite, {upper: UPPER}, start=earlier)
    rebuilt, bounds, _ = capped_state("lmi")
    for start in (earlier, solve_batch(problem, {upper: UPPER[:1]})):
        assert solve_batch(rebuilt, {bounds: UPPER}, start=start).objective[0] == pytest.approx(
            2.25
        )
