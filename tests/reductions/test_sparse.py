"""Sparse Newton systems and sparse equalities."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import gpusdp
from gpusdp import Diagonal, LMIProblem, StandardProblem
from gpusdp._backend.numpy.backend import CpuKernels
from gpusdp._backend.precision import DOUBLE_DOUBLE
from gpusdp._backend.sparse.elimination import edges_of, minimum_degree, supernodes
from gpusdp._backend.sparse.panels import WIDEST, Panels
from gpusdp._plan import route
from gpusdp._reductions.equalities import projection
from tests.checks import assert_proven, assert_warm_start_helps
from tests.conftest import ROOT
from tests.gradient.references import assert_matches_differences
from tests.problems import careless, dual_of, marked, motzkin
from tests.sparse_problems import chain, fit

LONG = [("second-order", 1, 60), ("linear", 2, 1), ("exponential", 1, 3)]


def factor_and_solve(backend, panels, places, entries, right_side):
    matrix = backend.sparse_matrix(panels, [], [(np.array(places), entries)])
    factor, pivots = backend.sparse_factor(panels, matrix, backend.constant(0), right_side * 0.0)
    return backend.sparse_solve(panels, factor, right_side), pivots


@pytest.mark.parametrize(("size", "density"), [(1, 1), (9, 0.3), (60, 0.04), (WIDEST + 60, 0.2)])
def test_a_factor_with_both_signs_solves_its_system(kernels, size, density):
    if not isinstance(kernels, CpuKernels):
        pytest.skip("only the CPU has sparse factors")
    rng = np.random.default_rng(size)
    signs, links = rng.choice([1, -1], size), np.tril(rng.random((size, size)) < density, -1)
    half = rng.standard_normal((3, size, size)) * links
    matrices = half + half.mT
    matrices += np.eye(size) * signs * (0.1 + abs(matrices).sum(axis=1, keepdims=True))
    matrices[2, 0, 0] *= -1
    rows, columns = np.nonzero(links | np.eye(size, dtype=bool))
    edges = edges_of(rows, columns, size)
    order = np.concatenate(minimum_degree(edges, np.zeros(size, bool)))
    panels, sides = Panels(supernodes(edges, order, np.inf), order, signs), rng.random((3, size))
    given = panels, tuple(panels.places(rows, columns).tolist()), matrices[:, rows, columns], sides
    for backend in (kernels, kernels.with_precision(DOUBLE_DOUBLE, 3)):
        x, pivots = backend.call(factor_and_solve, *given)
        np.testing.assert_allclose((matrices @ x[..., None])[:2, :, 0], sides[:2], atol=1e-11)
        np.testing.assert_allclose(np.log(pivots[:2]).sum(1), np.linalg.slogdet(matrices[:2])[1])
        assert np.isnan(pivots[2, 0])


@pytest.mark.parametrize(
    "features",
    [
        {},
        {"long": LONG, "idle": 2},
        {"equalities": ["short"], "idle": 3},
        {"equalities": ["long", "hub", "dependent"], "long": LONG[:1], "is_shared": False},
    ],
    ids=["plain", "long rows", "equalities", "everything"],
)
def test_chains_of_every_cone(sparse_only, features):
    problem = chain(30 if "long" in features else 8, batch=2, **features)
    assert_proven(problem, gpusdp.solve(problem), ["optimal"] * 2)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "path-following"},
        {"method": gpusdp.Homogeneous(direction="nt")},
        {"precision": "double-double", "tol": 1e-13},
        {"center": True, "history": True},
    ],
    ids=str,
)
def test_other_settings(sparse_only, options):
    problem = chain(6, equalities=["dependent"])
    result = gpusdp.solve(problem, **options)
    assert_proven(problem, result, "optimal", options.get("tol", 1e-8))
    if result.history:
        np.testing.assert_allclose(result.history["x"][-1], result.x, atol=1e-3)


@pytest.mark.parametrize("is_equality", [False, True])
def test_a_system_that_only_its_long_row_makes_regular(sparse_only, is_equality):
    n, rng = 150, np.random.default_rng(0)
    steps, ones = (
        sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1),
        sp.coo_array(np.ones((1, n))),
    )
    rows = sp.vstack([steps, -steps] if is_equality else [steps, -steps, ones, -ones])
    constant, extra = Diagonal(rng.uniform(0.5, 1, (3, rows.shape[0]))), (ones, [1.0])
    problem = LMIProblem(rng.standard_normal((3, n)), [constant], [rows.T], *extra * is_equality)
    assert_proven(problem, gpusdp.solve(problem, precision="double"), ["optimal"] * 3)


@pytest.mark.parametrize("standard", [False, True])
def test_random_problems_of_every_status(sparse_only, standard):
    problem = careless(np.random.default_rng(5), 40, equalities=True)
    problem = dual_of(problem) if standard else problem
    result = gpusdp.solve(problem)
    assert_proven(problem, result)
    assert {"optimal", "infeasible"} <= set(result.status)


def test_dependent_rows_that_contradict_each_other(sparse_only):
    base = chain(8, batch=3, equalities=["dependent"])
    f = base.f.copy()
    f[1, -4] += 0.01  # a combination of two rows
    f[2, -2] = 1.0  # a row of zeros
    problem = LMIProblem(base.c, marked(base), base.A, sp.csc_array(base.E), f)
    assert_proven(problem, gpusdp.solve(problem), ["optimal", "infeasible", "infeasible"])


def test_gradients_and_warm_starts(sparse_only):
    problem = chain(4, batch=2, seed=1, equalities=["short"], is_shared=False)
    assert_matches_differences(problem, ("x", "Z", "y"))
    nearby = LMIProblem(problem.c * 1.001 + 1e-3, marked(problem), problem.A, problem.E, problem.f)
    assert_warm_start_helps(problem, nearby)


def with_sparse_equalities(standard):
    base = chain(4, equalities=["short"])
    if standard:
        base = chain(3, equalities=["short"])
        return StandardProblem(marked(base), base.A, base.c, sp.coo_matrix(base.E.T), -base.f)
    return base


@pytest.mark.parametrize("standard", [False, True])
def test_sparse_equalities_on_every_backend(solve, standard):
    problem = with_sparse_equalities(standard)
    assert isinstance(problem.F if standard else problem.E, np.ndarray)
    result = solve(problem)
    assert_proven(problem, result, "optimal")
    assert gpusdp.check(problem, result)


@pytest.mark.parametrize("standard", [False, True])
def test_sparse_equalities_get_a_gradient_on_their_pattern(standard):
    problem, name = with_sparse_equalities(standard), "F" if standard else "E"
    *others, E, f = (array for array, _ in problem._form.arrays())
    dense = problem._with_arrays([*others, E.toarray(), f])
    found, wanted = (
        getattr(gpusdp.gradient(p, gpusdp.solve(p), objective=1.0), name) for p in (problem, dense)
    )
    np.testing.assert_allclose(found.toarray(), wanted * (getattr(dense, name) != 0), atol=1e-6)


def test_a_face_beside_sparse_free_variables():
    dense = motzkin()
    problem = StandardProblem(dense.C, dense.A, dense.b, sp.csr_array(dense.F), dense.g)
    result = gpusdp.solve(problem)
    assert result.status == gpusdp.solve(dense).status == "infeasible_reduced"
    assert gpusdp.check(dense, result)


@pytest.mark.parametrize(
    ("E", "error", "message"),
    [
        (sp.coo_array([[np.nan, 1]]), ValueError, r"E, entry \[0, 0\]: nan is not finite"),
        (sp.coo_array([[1j, 1]]), TypeError, "E must be real"),
        (sp.coo_array([[1.0, 1, 1]]), ValueError, r"E has shape \(1, 3\)"),
    ],
)
def test_bad_sparse_equalities_are_explained(E, error, message):
    with pytest.raises(error, match=message):
        LMIProblem(np.ones(2), [np.ones(2)], [np.eye(2)], E, [1.0])


def differences(n):
    """Minimise the sum of x >= 0 with x[i + 1] - x[i] = 1."""
    E = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    return LMIProblem(np.ones(n), [np.zeros(n)], [sp.eye_array(n)], E, np.ones(n - 1))


@pytest.mark.parametrize("suffix", [".npz", ".cbf", ".mat", ".pickle"])
def test_large_equalities_stay_sparse_in_files(tmp_path, suffix):
    problem, path = differences(20_000), tmp_path / f"problem{suffix}"
    if suffix == ".pickle":
        read = pickle.loads(pickle.dumps(problem))
    else:
        gpusdp.write(path, problem)
        read = gpusdp.read(path)
    assert sp.issparse(read._form.E)
    assert read._form.E.nnz == problem._form.E.nnz


def test_a_stored_file_with_sparse_equalities_still_opens():
    read = gpusdp.read(ROOT / "tests" / "stored" / "format-2" / "sparse-equalities.npz")
    np.testing.assert_array_equal(read.E, differences(1001).E)
    np.testing.assert_array_equal(read.f, np.ones(1000))


def test_small_sparse_equalities_are_stored_as_in_version_1(tmp_path):
    gpusdp.write(tmp_path / "small.npz", differences(5))
    with np.load(tmp_path / "small.npz") as stored:
        assert stored["gpusdp_format"] == 1
        np.testing.assert_array_equal(stored["E"], differences(5).E)


@pytest.fixture
def has_kernels():
    if gpusdp.solve(differences(2)).backend.startswith("numpy (portable"):
        pytest.skip("sparse systems need the kernels")


def test_the_path_is_chosen_and_told(has_kernels, capsys):
    result = gpusdp.solve(differences(20_000), verbose=True)
    assert "sparse Newton systems of order 39,999" in capsys.readouterr().out
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, np.arange(20_000), atol=1e-3)
    gpusdp.solve(differences(10), verbose=True)
    assert "dense Newton systems of order 10" in capsys.readouterr().out


@pytest.mark.parametrize("cone", ["linear", "second-order"])
def test_a_long_row_or_cone_does_not_fill_the_factor(has_kernels, cone, capsys):
    problem = fit(1500, cone)
    assert_proven(problem, gpusdp.solve(problem, verbose=True), "optimal")
    numbers = capsys.readouterr().out.split(" numbers in a factor")[0].split()[-1]
    assert int(numbers.replace(",", "")) < 20 * 1500


def test_a_batch_of_short_chains_is_solved_sparsely(has_kernels, capsys):
    problem = chain(20, batch=64, equalities=["short"])
    result = gpusdp.solve(problem, verbose=True)
    assert "sparse Newton systems" in capsys.readouterr().out
    assert_proven(problem[::16], result[::16], ["optimal"] * 4)


def test_a_dense_attempt_follows_a_sparse_one_that_fails(has_kernels, monkeypatch, capsys):
    monkeypatch.setattr(route, "SETUP_SECONDS", -1.0)
    monkeypatch.setattr(projection, "RANK_TOLERANCE", 0.9)  # so rows are taken for dependent
    problem = chain(20, equalities=["short"])
    assert_proven(problem, gpusdp.solve(problem, verbose=True), "optimal")
    assert "sparse Newton systems" in capsys.readouterr().out


def test_a_gpu_leaves_a_sparse_problem_to_the_cpu(has_kernels, cupy_double, slow_cpu, monkeypatch):
    monkeypatch.setattr(route, "SQUARE_SECONDS", 1.0)
    problem = differences(32)
    on_device = LMIProblem(
        cupy_double.asarray(problem.c), problem.A0, problem.A, problem.E, problem.f
    )
    for given in (problem, on_device):
        result = gpusdp.solve(given)
        assert result.backend.startswith("numpy")
        assert_proven(given, result, "optimal")
    assert isinstance(result.x, cupy_double.ndarray)
    with pytest.warns(RuntimeWarning, match="better solved sparsely"):
        result = gpusdp.solve(problem, backend="cupy")
    assert result.backend.startswith("cupy")
    assert_proven(problem, result, "optimal")


def test_cvxpy_keeps_a_long_horizon_sparse(has_kernels, capsys):
    cp = pytest.importorskip("cvxpy")
    from gpusdp.cvxpy import GPUSDP

    x = cp.Variable(3000)
    model = cp.Problem(cp.Minimize(cp.sum(x)), [cp.diff(x) == 0.001, cp.norm(x) <= 1e4, x >= 1])
    model.solve(solver=GPUSDP(), verbose=True)
    assert "sparse Newton systems" in capsys.readouterr().out
    np.testing.assert_allclose(x.value, 1 + 0.001 * np.arange(3000), atol=1e-5)
