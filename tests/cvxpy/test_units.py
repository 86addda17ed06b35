"""Loose bounds, rounding and huge objectives on the way through CVXPY."""

import numpy as np
import pytest

cp = pytest.importorskip("cvxpy")

from gpusdp._backend.kernels import builds  # noqa: E402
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
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_bound_that_is_the_only_constant_is_not_moved(bound):
    """The dual objective has the bound times a rounding error, so the status may be inaccurate."""
    model = least_energy(None, -bound, C + 4 * np.eye(4))[0]
    assert model.solve(solver=GPUSDP()) == pytest.approx(0, abs=1e-6)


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


@pytest.mark.parametrize("unit", [1e-6, 1e-12, 1e-16, 1e-30])
def test_an_inequality_in_tiny_units_counts(unit):
    y, given = cp.Variable(3, nonneg=True), cp.Parameter(value=1.0)
    for factor in (unit, given):
        row = factor * y[2] >= factor / 2
        model = cp.Problem(cp.Minimize(y @ [1, 2, 3]), [cp.sum(y) == 1, row])
        assert_value(model, 2)
        given.value = unit
        assert_value(model, 2)
        assert row.dual_value * unit == pytest.approx(2)
    np.testing.assert_allclose(solve_batch(model, {given: [1, unit]}).objective, 2, atol=1e-6)
    x = cp.Variable()
    assert_value(cp.Problem(cp.Minimize(x), [x >= -5, unit * cp.bmat([[x, 1], [1, 1]]) >> 0]), 1)


@pytest.mark.parametrize("is_complex", [False, True])
def test_entries_of_a_matrix_equality_that_are_rounding_are_none(is_complex):
    """X commutes with diag(1, 1, -1), and so lies in two blocks."""
    rng = np.random.default_rng(0)
    noise = 1e-16 * rng.standard_normal((3, 3, 2)) @ [1, 1j if is_complex else 0]
    S, cost = np.diag([1, 1, -1]) + noise, np.array([[0, 1, 5], [1, 0, 5], [5, 5, 0]])
    X = cp.Variable((3, 3), **{"hermitian" if is_complex else "symmetric": True})
    energy, given = cp.trace(cost @ X), cp.Parameter((3, 3), complex=is_complex, value=S)
    for symmetry in (S, given):
        rows = [X >> 0, cp.trace(X) == 1, symmetry @ X == X @ symmetry]
        assert_value(cp.Problem(cp.Minimize(cp.real(energy) if is_complex else energy), rows), -1)


@pytest.mark.parametrize("size", [1e4, 1e6, 1e9])
def test_the_gap_is_held_to_the_models_own_objective(size):
    x, y, lower = cp.Variable(), cp.Variable(), cp.Parameter(value=size)
    model = cp.Problem(cp.Minimize(y - x), [x >= lower, y >= x + 1])
    assert_value(model, 1)
    np.testing.assert_allclose(solve_batch(model, {lower: [1, size]}).objective, 1, atol=1e-6)
    model, t = least_energy(1, -5)
    assert_value(cp.Problem(cp.Minimize(t + size * (x - 1)), [*model.constraints, x >= 1]), -3)


@pytest.mark.parametrize("size", [1e6, 1e9, 1e20])
def test_a_huge_coefficient_does_not_excuse_its_variables_bound(size):
    y, s = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    rows = [cp.sum(y) == 1, y[2] >= 0.5 - size * s, s <= 0]
    assert_value(cp.Problem(cp.Minimize(y @ [1, 2, 3]), rows), 2)


def test_a_tiny_constant_that_is_meant_gets_its_own_attempt():
    y = cp.Variable()
    assert_value(cp.Problem(cp.Maximize(y), [cp.exp(y) <= np.exp(-30)]), -30)


@pytest.mark.skipif(not builds(), reason="double-double needs the kernels")
def test_a_dual_that_is_not_attained_does_not_cost_the_claim():
    """The fidelity of a singular state with a mixed one, whose dual points grow without end."""
    factors = np.random.default_rng(0).standard_normal((2, 300, 4, 4, 2)) @ [1, 1j]
    factors[0, ..., 2:] = 0
    factors /= np.linalg.norm(factors, axis=(-2, -1), keepdims=True)
    states = factors @ factors.conj().mT
    a, b = (cp.Parameter((4, 4), hermitian=True) for _ in range(2))
    X = cp.Variable((4, 4), complex=True)
    model = cp.Problem(cp.Maximize(cp.real(cp.trace(X))), [cp.bmat([[a, X], [X.H, b]]) >> 0])
    batch = solve_batch(model, dict(zip((a, b), (states + states.conj().mT) / 2, strict=True)))
    expected = np.linalg.norm(factors[0].conj().mT @ factors[1], "nuc", axis=(-2, -1))
    np.testing.assert_allclose(batch.objective, expected, atol=1e-6)
    assert (batch.status == "optimal").all()
