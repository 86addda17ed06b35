"""Loose bounds, huge penalties and rounding noise change neither a status nor a value."""

import numpy as np
import pytest

import gpusdp
from gpusdp import Diagonal, Exponential, LMIProblem, generators
from tests.checks import assert_proven, host
from tests.problems import careless, dual_of, marked, unit

HUGE = [1e6, 1e9, 1e12, 1e20, 1e30]
FORMS = pytest.mark.parametrize("form", [lambda lmi: lmi, dual_of], ids=["lmi", "standard"])


def boxed(problem, bound):
    n = problem.c.shape[-1]
    box, sides = Diagonal(np.full(2 * n, bound)), np.kron([1, -1], np.eye(n))
    return LMIProblem(problem.c, [*marked(problem), box], [*problem.A, sides], problem.E, problem.f)


def with_penalty(problem, cost):
    """Each block gets t I added, for a new last variable t >= 0."""
    size, n = problem.c.shape
    A = [
        np.concatenate([a, np.broadcast_to(np.eye(a.shape[-1]), a[:, :1].shape)], 1)
        for a in problem.A
    ]
    c = np.column_stack([problem.c, np.full(size, cost)])
    return LMIProblem(c, [*problem.A0, Diagonal(np.zeros(1))], [*A, np.eye(n + 1)[:, -1:]])


def inequalities(c, constants, rows):
    """constants + rows x >= 0"""
    return LMIProblem(c, Diagonal(np.array(constants, float)), np.array(rows, float).T)


def is_lmi_status(result, form, status):
    opposite = {"infeasible": "unbounded", "unbounded": "infeasible"}.get(status, status)
    return result.status == (opposite if form is dual_of else status)


@FORMS
@pytest.mark.parametrize("bound", HUGE)
def test_a_loose_box_changes_nothing(bound, form):
    for problem in (generators.random_lmi(4, (3, 2), batch=24), generators.lyapunov(3, batch=24)):
        before, after = (gpusdp.solve(form(p)) for p in (problem, boxed(problem, bound)))
        np.testing.assert_array_equal(after.status, before.status)
        np.testing.assert_allclose(after.objective, before.objective, rtol=1e-6, atol=1e-6)
        assert np.median(after.iterations) <= np.median(before.iterations) + 5


@pytest.mark.parametrize("bound", [1e7, 1e8, 1e9, 1e10])
def test_a_bound_on_the_way_to_a_certificate_needs_no_double_double(bound):
    result = gpusdp.solve(boxed(generators.lyapunov(3, batch=200), bound), precision="double")
    np.testing.assert_array_equal(result.status, ["optimal", "infeasible"] * 100)


def test_a_loose_box_on_every_backend(solve):
    problem = careless(np.random.default_rng(0), 24, equalities=True)
    before, after = gpusdp.solve(problem), solve(boxed(problem, 1e15))
    kept = before.status != "unbounded"
    assert {"optimal", "infeasible"} <= set(before.status)
    np.testing.assert_array_equal(after.status[kept], before.status[kept])
    np.testing.assert_allclose(after.objective[kept], before.objective[kept], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("gap", "bound", "cost"),
    [*((1, bound, cost) for bound in HUGE for cost in (0, -1)), (1e-9, 1, 0), (1e4, 1e20, -1)],
)
def test_a_contradiction_is_not_lost_in_a_box(gap, bound, cost):
    """x + y >= gap and x + y <= 0. The cost drives x to its bound, where the gap is rounding."""
    plain = inequalities([cost, 0], [-gap, 0], [[1, 1], [-1, -1]])
    rows = [[1, 1, 0], [-1, -1, 0], [1, 0, 1], [-1, 0, 1], [0, 0, -1]]
    by_modulus = inequalities([cost, 0, 0], [-gap, 0, 0, 0, bound], rows)
    for problem in (boxed(plain, bound), by_modulus):
        assert gpusdp.solve(problem).status == "infeasible"


@FORMS
@pytest.mark.parametrize("bound", HUGE)
def test_a_large_bound_may_bind(bound, form):
    """Maximise 2 x + y with x + y <= bound, and with x and y at least 1."""
    problem = form(inequalities([-2, -1], [bound, -1, -1], [[-1, -1], [1, 0], [0, 1]]))
    result = gpusdp.solve(problem)
    assert result.status == "optimal" and abs(result.objective) == pytest.approx(
        2 * bound - 1, 1e-7
    )


@FORMS
@pytest.mark.parametrize("cost", HUGE)
def test_a_penalty_on_a_slack_that_ends_at_0_changes_nothing(cost, form):
    problem = generators.random_lmi(4, (3, 2), batch=24)
    problem = LMIProblem(problem.c, [np.eye(3), np.eye(2)], problem.A)
    before, after = (gpusdp.solve(form(p)) for p in (problem, with_penalty(problem, cost)))
    assert set(after.status) == {"optimal"}
    np.testing.assert_allclose(after.objective, before.objective, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("cost", HUGE)
def test_a_penalty_may_have_to_be_paid(cost):
    """x + t >= 2 and x <= 1."""
    result = gpusdp.solve(inequalities([1, cost], [-2, 1, 0], [[1, 1], [-1, 0], [0, 1]]))
    assert result.status == "optimal" and result.objective == pytest.approx(1 + cost, 1e-7)


def test_a_huge_reward_is_no_penalty():
    """0 <= t <= u <= 1 + 0.9999 t. The direction (1, 1) is a ray to within 1e-4."""
    rows = [[1, 0, 0], [-1, 1, 0], [0.9999, -1, 0], [0, 0, 1]]
    problem = inequalities([-1e9, 0, 1], [0, 0, 1, 0], rows)
    assert not gpusdp.check(problem, gpusdp.Result(status="unbounded", x=[1, 1, 0]))
    assert gpusdp.solve(problem).objective == pytest.approx(-1e13, 1e-6)


@pytest.mark.parametrize("cost", HUGE)
def test_a_solution_under_a_penalty_keeps_its_value_when_made_feasible(cost):
    """Minimise -x + cost max(x - 1, 0), as its author would evaluate it."""
    x = gpusdp.solve(inequalities([-1, cost], [1, 0], [[-1, 1], [0, 1]])).x[0]
    assert -x + cost * max(x - 1, 0) == pytest.approx(-1, abs=1e-6)


# Problems with noise e where 0 belongs, each with its status and value for e = 0.
NOISY = {
    "coefficient": lambda e: (
        ([1, 1], [-1, 0, 0], [[1, 0], [-1, e], [0, 1]]),
        "infeasible",
        np.inf,
    ),
    "along a ray": lambda e: (
        ([0, -1], [0, 1, 0], [[1, 0], [-1, e], [0, 1]]),
        "unbounded",
        -np.inf,
    ),
    "cost": lambda e: (([1, e], [-1, 0], [[1, 0], [0, 1]]), "optimal", 1),
    "constant": lambda e: (([1, 1], [-1, e, 0], [[1, 0], [0, 1], [0, -1]]), "optimal", 1),
    "empty row": lambda e: (([1], [-1, e], [[1], [0]]), "optimal", 1),
}


@FORMS
@pytest.mark.parametrize("noise", [1e-16, -1e-16])
@pytest.mark.parametrize("place", NOISY)
def test_noise_where_0_belongs_changes_nothing(place, noise, form):
    data, status, value = NOISY[place](noise)
    problem = form(inequalities(*data))
    result = gpusdp.solve(problem)
    assert is_lmi_status(result, form, status) and gpusdp.check(problem, result)
    assert result.objective == pytest.approx(-value if form is dual_of else value, 1e-7)


def test_noise_in_every_entry_on_every_backend(solve):
    """A diagonal LMI whose last row is all zeros, with rows in units up to 1,000 apart."""
    rng, sizes = np.random.default_rng(0), np.array([1e-2, 1, 1e3])
    noise = 1e-16 * rng.standard_normal((6, 4, 4, 4))
    noise = noise + noise.mT
    A = np.array([unit(4, i, i) * sizes[i] for i in range(3)]) + noise[:, 1:]
    result = solve(LMIProblem(np.ones(3), noise[:, 0] - np.diag([1, 1, 1, 0]), A))
    assert set(result.status) == {"optimal"}
    np.testing.assert_allclose(host(result.objective), (1 / sizes).sum(), 1e-7)


@pytest.mark.parametrize("size", [1e-10, 1e-16, 1e-30, 1e-100])
def test_a_row_in_tiny_units_counts(size):
    """x + y >= 1 as an inequality and as an equality; and x y >= 1 as a matrix's last row."""
    signs, root = (Diagonal(np.zeros(2)), np.eye(2)), max(size, 1e-30)
    matrices = np.array([unit(2, 0, 0), unit(2, 1, 1) * root**2])
    for problem, value in (
        (inequalities([1, 1], [0, 0, -size], [[1, 0], [0, 1], [size, size]]), 1),
        (LMIProblem([1, 1], *signs, [[size, size]], [size]), 1),
        (LMIProblem([1, 1], unit(2, 0, 1) * root, matrices), 2),
    ):
        result = gpusdp.solve(problem)
        assert result.status == "optimal" and result.objective == pytest.approx(value, 1e-7)


@pytest.mark.parametrize("bound", [1e6, 1e20, np.inf])
def test_a_loose_bound_does_not_make_noise_of_constants_in_tiny_units(bound):
    contradiction = inequalities([1.0], [-1e-14, 0, bound], [[1], [-1], [-1]])
    assert gpusdp.solve(contradiction).status == "infeasible"
    result = gpusdp.solve(inequalities([1e14], [-1e-14, bound], [[1], [-1]]))
    assert result.status == "optimal" and result.objective == pytest.approx(1)


@pytest.mark.parametrize("size", [1e-12, 1e-14, 1e-30])
def test_a_matrix_in_tiny_units_keeps_its_rows_without_coefficients(size):
    """[[x, 1], [1, 1]] >= 0 in a box."""
    A0 = [Diagonal([5.0, 5]), size * np.array([[0, 1], [1, 1]])]
    problem = LMIProblem([1], A0, [[[1, -1]], size * unit(2, 0, 0)[None]])
    result = gpusdp.solve(problem)
    assert result.status == "optimal" and result.objective == pytest.approx(1)


def test_a_row_whose_square_underflows_gives_no_false_ray():
    result = gpusdp.solve(inequalities([1], [1e-170], [[1e-170]]))
    assert result.status not in ("unbounded", "infeasible")


@FORMS
@pytest.mark.parametrize("power", [10, 25, 40, 60])
def test_a_large_exponential(power, form):
    """Minimise t with exp(x) <= t and x >= power."""
    cone, A = Exponential(np.array([0.0, 1, 0])), np.array([[1.0, 0, 0], [0, 0, 1]])
    lmi = LMIProblem([0, 1], [cone, Diagonal(np.array([-power]))], [A, np.array([[1.0], [0]])])
    if form is dual_of:  # the same problem, whose cone then holds X
        A = [np.eye(3)[:2], np.array([[-1.0], [0]])]
        costs = [Exponential(np.array([0.0, 0, 1])), Diagonal(np.zeros(1))]
        lmi = gpusdp.StandardProblem(costs, A, [power, 1])
    result = gpusdp.solve(lmi)
    assert result.status == "optimal" and result.objective == pytest.approx(np.exp(power), 1e-6)


@pytest.mark.parametrize("budget", [1e-12, 1e6, 1e12, 1e18])
def test_a_budget_is_shared_by_the_weights_of_its_logarithms(budget):
    weights, A = np.array([1.0, 2, 4]), np.zeros((6, 9))
    A[[0, 1, 2, 3, 4, 5], [0, 3, 6, 2, 5, 8]] = 1
    blocks = [Exponential(np.tile([0.0, 1, 0], 3)), Diagonal(np.array([budget]))]
    problem = LMIProblem(
        np.append(-weights, np.zeros(3)), blocks, [A, -np.repeat([[0.0], [1]], 3, 0)]
    )
    result = gpusdp.solve(problem)
    assert_proven(problem, result, "optimal")
    assert -result.objective == pytest.approx(weights @ np.log(budget * weights / 7), 1e-7)
