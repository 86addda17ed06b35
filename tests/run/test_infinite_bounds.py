"""A constant of +inf in a diagonal block is no bound."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import gpusdp
from gpusdp import Diagonal, LMIProblem, SecondOrder, StandardProblem
from gpusdp._problem import infinite

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

INF = np.inf
GAINS = np.array([1.0, 2, 3])
UPPER = np.array([[1, INF, 2], [INF, INF, INF], [3, 1, 2], [1.5, INF, 0.5], [INF, 2, 7]])
CAP = 5.0


def capped(upper, kind="dense"):
    """Maximise GAINS.x with x <= upper, and with x[i] <= CAP in a matrix block each."""
    rows = sp.coo_array(-np.eye(3)) if kind == "sparse" else -np.eye(3)
    rows = np.tile(rows, (len(upper), 1, 1)) if kind == "batched" else rows
    caps = [unit[:, None, None] * [[0, 1], [1, 0]] for unit in np.eye(3)]
    return LMIProblem(-GAINS, [Diagonal(upper), *[CAP * np.eye(2)] * 3], [rows, *caps])


def assert_solved(result, upper):
    x = np.minimum(upper, CAP)
    assert np.all(result.status == "optimal")
    np.testing.assert_allclose(result.x, x, atol=1e-6)
    np.testing.assert_allclose(result.S[0], upper - x, atol=1e-6)
    np.testing.assert_allclose(result.Z[0], GAINS * (upper < CAP), atol=1e-6)
    assert not result.Z[0][np.isinf(upper)].any()


@pytest.fixture(params=["together", "by pattern", "in slabs"])
def parts(request, monkeypatch):
    """Selects each way of dividing members that have different infinite rows."""
    if request.param == "by pattern":
        monkeypatch.setattr(infinite, "SHARING_NUMBERS", 10)
    if request.param == "in slabs":
        monkeypatch.setattr(infinite, "PART_NUMBERS", 25)


def test_on_every_backend(solve):
    for upper in (UPPER[0], UPPER):
        assert_solved(solve(capped(upper)), upper)


@pytest.mark.parametrize("kind", ["dense", "sparse", "batched"])
def test_members_keep_their_own_bounds(parts, kind):
    for upper in (UPPER, UPPER[[0, 3]], UPPER.astype(np.float32)):
        problem, given = capped(upper, kind), upper.copy()
        result = gpusdp.solve(problem, history=True)
        assert_solved(result, given)
        assert gpusdp.check(problem, result).all() and len(result.history["gap"]) == len(upper)
        np.testing.assert_array_equal(problem.A0[0], given)


def test_common_patterns_keep_their_coefficients_sparse_and_shared():
    upper = np.ones((6, 300))
    upper[::2, 0] = INF
    form = LMIProblem(-np.ones(300), Diagonal(upper), -sp.eye_array(300))._form
    found = list(infinite.finite_parts(form, infinite.infinite_rows(form)))
    assert sorted(part.form.blocks[0].coefficients.array.nnz for part in found) == [299, 300]


def test_data_on_a_device(cupy_double, slow_cpu, parts):
    problem = capped(UPPER)
    upper, rows = cupy_double.asarray(UPPER), cupy_double.asarray(problem.A[0])
    problem = LMIProblem(problem.c, [Diagonal(upper), *problem.A0[1:]], [rows, *problem.A[1:]])
    result = gpusdp.solve(problem)
    np.testing.assert_allclose(result.S[0].get(), UPPER - np.minimum(UPPER, CAP), atol=1e-6)
    assert gpusdp.check(problem, result).all()
    found = gpusdp.gradient(problem, result, x=np.ones(3))
    np.testing.assert_allclose(found.A0[0].get(), UPPER < CAP, atol=1e-6)


@pytest.mark.parametrize("method", ["homogeneous", "path-following", "cut"])
def test_every_status_in_one_batch(method):
    """Maximise x with lower <= x <= upper."""
    bounds = np.array([[INF, 2, INF], [INF, INF, INF], [-3, 2, INF], [0, INF, INF]])
    problem = LMIProblem([-1], Diagonal(bounds), [[1, -1, 1]])
    result = gpusdp.solve(problem, method)
    assert list(result.status) == ["optimal", "unbounded", "infeasible", "unbounded"]
    assert gpusdp.check(problem, result).all()
    np.testing.assert_allclose(result.Z[0][2], [1, 1, 0], atol=1e-6)
    assert np.isnan(result.S[0][2]).all() and np.isnan(result.Z[0][1]).all()


def test_an_infinite_cost_holds_its_entry_at_zero():
    costs = np.array([[1, 2, 3], [INF, 2, 3], [INF, INF, INF], [INF, INF, 3]])
    problem = StandardProblem(Diagonal(costs), np.ones((1, 3)), [1])
    result = gpusdp.solve(problem)
    np.testing.assert_allclose(result.objective, [1, 2, INF, 3], atol=1e-7)
    assert gpusdp.check(problem, result).all()
    assert result.X[0][1, 0] == 0 and result.S[0][1, 0] == INF
    found = gpusdp.gradient(problem, result, objective=1, wrt="C", flagged="keep")
    np.testing.assert_allclose(found.C[0], [[1, 0, 0], [0, 1, 0], [0, 0, 0], [0, 0, 1]], atol=1e-6)
    ray = gpusdp.solve(StandardProblem(np.array([INF, -1, 0]), [[1, 1, -1]], [0]))
    assert ray.status == "unbounded" and ray.X[0] == pytest.approx([0, 1, 1])


def test_check_refuses_a_dual_at_an_infinite_bound():
    problem = capped(UPPER[0])
    result = gpusdp.solve(problem)
    assert not gpusdp.check(
        problem, replace(result, Z=[result.Z[0] + [0, 1e-12, 0], *result.Z[1:]])
    )
    assert not gpusdp.check(capped(np.array([1, 4, 2.0])), result)


def test_lists_streams_executors_and_warm_starts():
    problem = capped(UPPER)
    for upper, result in zip(UPPER, gpusdp.solve([*map(capped, UPPER)]), strict=True):
        assert_solved(result, upper)
    streamed = np.concatenate([result.x for result in gpusdp.solve_stream(problem)])
    np.testing.assert_allclose(streamed, np.minimum(UPPER, CAP), atol=1e-6)
    with ThreadPoolExecutor(2) as pool:
        assert_solved(cold := gpusdp.solve(problem, executor=pool), UPPER)
    assert_solved(warm := gpusdp.solve(capped(UPPER + 1e-3), start=cold), UPPER + 1e-3)
    assert warm.iterations.sum() < cold.iterations.sum()
    assert_solved(gpusdp.solve(capped(UPPER[::-1]), start=cold), UPPER[::-1])
    assert gpusdp.solve(problem, matrices=False).objective == pytest.approx(cold.objective)


def test_the_analytic_centre_ignores_it():
    problem = LMIProblem([0], Diagonal(np.array([[1, 3, INF], [1, INF, INF]])), [[1, -1, -1]])
    centre = gpusdp.analytic_center(problem)
    assert list(centre.status) == ["optimal", "unbounded"] and centre.x[0] == pytest.approx(1)


def test_it_is_stored(tmp_path):
    problem = capped(UPPER, "sparse")
    gpusdp.write(tmp_path / "problem.npz", problem)
    for copy in (gpusdp.read(tmp_path / "problem.npz"), pickle.loads(pickle.dumps(problem))):
        gpusdp.write(tmp_path / "result.npz", gpusdp.solve(copy))
        assert_solved(gpusdp.read(tmp_path / "result.npz"), UPPER)


@pytest.mark.parametrize("ending", [".dat-s", ".cbf", ".mat"])
def test_a_format_that_cannot_hold_it_says_so(ending, tmp_path):
    with pytest.raises(ValueError, match="block 0 has an infinite bound"):
        gpusdp.write(tmp_path / f"problem{ending}", capped(np.array([1, np.inf, 2])))
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize("kind", ["dense", "sparse", "batched"])
def test_its_gradient_is_zero(parts, kind):
    """Where a bound binds, x = upper and S = 0. Where it is finite and loose, S = upper - CAP."""
    problem, binds = capped(UPPER, kind), UPPER < CAP
    result = gpusdp.solve(problem)
    found = gpusdp.gradient(
        problem, result, x=GAINS, S=[np.ones(3), None, None, None], flagged="raise"
    )
    of_upper = np.where(binds, GAINS, np.isfinite(UPPER))
    np.testing.assert_allclose(found.A0[0], of_upper, atol=1e-6)
    assert not found.A0[0][np.isinf(UPPER)].any()
    of_rows = np.minimum(UPPER, CAP)[:, :, None] * of_upper[:, None, :]
    if kind == "sparse":
        np.testing.assert_allclose(found.A[0].toarray(), of_rows.sum(0) * np.eye(3), atol=1e-5)
    else:
        wanted = of_rows if kind == "batched" else of_rows.sum(0)
        np.testing.assert_allclose(found.A[0], wanted, atol=1e-5)


def test_through_the_frameworks():
    torch, jax = pytest.importorskip("torch"), pytest.importorskip("jax")
    upper = torch.tensor(UPPER, requires_grad=True)
    gpusdp.torch.solve(capped(upper)).x.sum().backward()
    np.testing.assert_allclose(upper.grad, UPPER < CAP, atol=1e-6)
    grad = jax.grad(lambda upper: gpusdp.jax.solve(capped(upper)).x.sum())
    np.testing.assert_allclose(jax.jit(jax.vmap(grad))(UPPER), UPPER < CAP, atol=1e-6)


@pytest.mark.parametrize(
    ("constant", "rows", "message"),
    [
        (np.array([INF, -INF]), [[1, 1]], r"A0\[0\].*entry \[1\]: -inf .* nothing meets"),
        (np.array([INF, np.nan]), [[1, 1]], r"A0\[0\].*entry \[1\]: nan is not finite"),
        (np.ones(2), [[1, INF]], r"A\[0\].*entry \[0, 1\]: .* only the constant of a diagonal"),
        (SecondOrder([INF, 0]), [[1, 1]], "only the constant of a diagonal block"),
        (np.diag([INF, 1]), [np.eye(2)], "only the constant of a diagonal block"),
    ],
)
def test_anything_else_is_named(constant, rows, message):
    with pytest.raises(ValueError, match=message):
        LMIProblem([1], constant, np.array(rows))
