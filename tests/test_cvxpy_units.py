"""Loose bounds, rounding and huge objectives on the way through CVXPY."""

import numpy as np
import pytest

cp = pytest.importorskip("cvxpy")

from gpusdp.cvxpy import GPUSDP, Layer, solve_batch  # noqa: E402

HUGE = pytest.mark.parametrize("bound", [1e4, 1e9, 1e20, 1e30])
C = np.diag([-3.0, 1, 2, 5])


def least_energy(trace, lower, cost=C):
    """In standard form, where `lower` is a variable's own bound. The value is -3 `trace`."""
    X, t = cp.Variable((4, 4), PSD=True), cp.Variable()
    rows = [t >= lower, t == cp.trace(cost @ X), *[cp.trace(X) == trace] * (trace is not None)]
    return cp.Problem(cp.Minimize(t), rows), t


def assert_value(model, value):
    assert model.solve(solver=GPUSDP()) == pytest.approx(value, abs=1e-6)
    assert model.status == "optimal"


@HUGE
def test_a_loose_bound_does_not_drown_the_other_constants(bound):
    model = least_energy(1, -bound)[0]
    assert_value(model, -3)
    assert model.solver_stats.extra_stats.X is not None


@pytest.mark.parametrize("bound", [1e4, 1e9, 1e20])
def test_a_large_constant_elsewhere_is_no_reason_to_move_it(bound):
    trace = cp.Parameter()
    batch = solve_batch(least_energy(trace, -bound)[0], {trace: [1, bound / 10]})
    assert batch.objective[0] == pytest.approx(-3, abs=1e-6)
    model = least_energy(1, -bound)[0]
    assert_value(cp.Problem(model.objective, [*model.constraints, cp.Variable() == bound]), -3)


@HUGE
def test_a_bound_that_is_the_only_constant_is_not_moved(bound):
    assert_value(least_energy(None, -bound, C + 4 * np.eye(4))[0], 0)


def test_a_parameter_may_make_a_bound_loose_later():
    lower, values = cp.Parameter(), np.array([-5, -1e18, -4, -1e9])
    model = least_energy(1, lower)[0]
    for lower.value in values:
        assert_value(model, -3)
    np.testing.assert_allclose(solve_batch(model, {lower: values}).objective, -3, atol=1e-6)


@HUGE
def test_a_layer_takes_a_loose_bound(bound):
    torch, given = pytest.importorskip("torch"), cp.Parameter()
    X, size = cp.Variable((4, 4), symmetric=True), cp.Variable()
    rows = [X >> -given * np.eye(4), cp.trace(X) == size, X[0, 0] >= size - 4, size == 1]
    rows += [cp.trace(X) - X[0, 0] <= 4]
    of_matrix = cp.Problem(cp.Minimize(X[0, 0]), rows), X
    for (model, variable), value in (
        (least_energy(given, -bound), 1.0),
        (least_energy(1, -bound * given), 1.0),
        *[(of_matrix, bound)] * (bound < 1e5),
    ):
        (found,) = Layer(model, [given], [variable])(torch.tensor(value, dtype=torch.float64))
        assert found.ravel()[0].item() == pytest.approx(-3, abs=1e-6)


def test_each_member_of_a_batch_loses_its_own_rounding():
    """Only the second matrix is far from Hermitian, and its imaginary half asks for X00 = X11."""
    A, X = cp.Parameter((2, 2), complex=True), cp.Variable((2, 2), hermitian=True)
    model = cp.Problem(cp.Minimize(cp.real(cp.trace(X))), [X >> 0, cp.trace(A @ X) == 1])
    values = np.array([np.diag([2 + size * 1j, 1 - size * 1j]) for size in (1e-17, 1, 0)])
    traces = [0.5, 2 / 3, 0.5]
    np.testing.assert_allclose(solve_batch(model, {A: values}).objective, traces, atol=1e-6)
    for A.value, trace in zip(values, traces, strict=True):
        assert_value(model, trace)
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    layer = Layer(model, [A], [X])
    with jax.enable_x64():
        for (found,) in (layer(torch.tensor(values)), jax.jit(layer)(values)):
            np.testing.assert_allclose(np.einsum("bii->b", np.asarray(found)), traces, atol=1e-6)


def test_bounds_that_leave_only_rounding_are_feasible():
    x, y = cp.Variable(), cp.Variable()
    assert_value(cp.Problem(cp.Maximize(x + y), [x >= 0.1, y >= 0.2, x + y <= 0.3]), 0.3)


@pytest.mark.parametrize("speck", [1e-16, -1e-16])
def test_a_speck_does_not_tie_a_variable_to_a_row(speck):
    x = cp.Variable(2, nonneg=True)
    model = cp.Problem(cp.Minimize(cp.sum(x)), [np.array([1, speck]) @ x == -1])
    model.solve(solver=GPUSDP())
    assert model.status == "infeasible"


def test_a_weighted_sum_of_large_exponentials():
    x, weights = cp.Variable(3), np.array([0.3, 1.7, 2.9])
    model = cp.Problem(cp.Minimize(weights @ cp.exp(x)), [cp.sum(x) >= 120])
    least = 3 * np.exp(40) * np.prod(weights) ** (1 / 3)  # the three terms are equal
    assert model.solve(solver=GPUSDP()) == pytest.approx(least, rel=1e-6)
    assert model.status == "optimal"
