"""Gradients against closed forms and finite differences, and the problems that have none."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import gpusdp
from gpusdp import LMIProblem, StandardProblem, generators
from tests.checks import assert_proven, host
from tests.problems import SECOND_ORDER, as_arrows, conic, two_cones, unit

from .references import (
    assert_matches_differences,
    hermitian,
    least_eigenvector,
    random,
    spectral_gradient,
    with_spectrum,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("is_complex", [False, True])
def test_eigenvectors(options, is_complex):
    rng = np.random.default_rng(0)
    C, weights = hermitian(random(rng, (5, 4, 4), is_complex)), random(rng, (5, 4, 4), is_complex)
    problem = least_eigenvector(C)
    found = gpusdp.gradient(problem, gpusdp.solve(problem, **options), X=[weights], **options)
    expected = spectral_gradient(C, weights, lambda v: (1.0 * (v == v[:, :1]), 0 * v))
    np.testing.assert_allclose(found.C[0], expected, atol=1e-5)
    assert not found.flagged.any() and found.c is found.F is None


def symmetric_basis(order):
    return np.array([unit(order, i, j) for i in range(order) for j in range(i + 1)])


def test_the_projection_onto_the_cone():
    """min t with |X - M| <= t and X >= 0."""
    rng, basis = np.random.default_rng(1), symmetric_basis(4)
    M, weights = (
        with_spectrum(rng, rng.uniform(0.2, 2, (8, 4)) * [-1, -1, 1, 1]),
        random(rng, (8, 4, 4)),
    )
    distance = gpusdp.SecondOrder(np.c_[np.zeros(8), -M.reshape(8, 16)])
    A = [scipy.linalg.block_diag(1, basis.reshape(10, 16)), np.r_[np.zeros((1, 4, 4)), basis]]
    problem = LMIProblem(np.eye(11)[0], [distance, np.zeros((4, 4))], A)
    found = gpusdp.gradient(problem, gpusdp.solve(problem), S=[None, weights])
    expected = spectral_gradient(M, weights, lambda v: (np.maximum(v, 0), 1.0 * (v > 0)))
    np.testing.assert_allclose(hermitian(-found.A0[0][:, 1:].reshape(8, 4, 4)), expected, atol=1e-5)


def test_a_lyapunov_equation():
    """min trace P with F'P + PF + Q <= 0. The gradient of <W, P> for Q solves the dual equation."""
    rng, basis = np.random.default_rng(2), symmetric_basis(3)
    F, W = random(rng, (3, 3)) - 3 * np.eye(3), hermitian(random(rng, (3, 3)))
    problem = LMIProblem(np.linalg.trace(basis), -np.eye(3), -(F.T @ basis + basis @ F))
    result = gpusdp.solve(problem)
    found = gpusdp.gradient(problem, result, x=np.tensordot(basis, W, 2))
    dual, P = scipy.linalg.solve_continuous_lyapunov(F, -W), np.tensordot(result.x, basis, 1)
    np.testing.assert_allclose(-found.A0[0], dual, atol=1e-5)
    np.testing.assert_allclose(-2 * (basis @ found.A[0]).sum(axis=0), 2 * P @ dual, atol=1e-5)
    assert found.flagged is False


LMI_FIELDS = ("x", "S", "Z", "y", "objective", "dual_objective")
STANDARD_FIELDS = ("X", "y", "S", "u", "objective", "dual_objective")


@pytest.mark.parametrize(("standard", "storage"), [(False, "dense"), (True, "sparse")])
def test_every_field_and_cone_against_differences(options, standard, storage):
    problem = conic(batch=2, standard=standard, storage=storage, equalities=2, seed=3)
    assert_matches_differences(problem, STANDARD_FIELDS if standard else LMI_FIELDS, **options)


@pytest.mark.parametrize("field", LMI_FIELDS[:5])
def test_each_field_alone_with_shared_arrays(field):
    problem = conic(SECOND_ORDER, batch=3, storage="shared", equalities=1, seed=4)
    assert_matches_differences(problem, [field], chunk_size=2)


def test_complex_data():
    assert_matches_differences(generators.random_lmi(5, (3, 2), is_complex=True), LMI_FIELDS[:3])


def test_weights_on_the_dual_of_a_whole_batch():
    """The gradient is the same from a last iterate off the central path as from one on it."""
    problem, rng = (
        generators.random_lmi(5, (3, 2), is_complex=True, batch=200),
        np.random.default_rng(0),
    )
    weights = [random(rng, (order, order), True) for order in (3, 2)]
    found, expected = (
        gpusdp.gradient(problem, gpusdp.solve(problem, **options), Z=weights, flagged="keep").A0[0]
        for options in ({}, {"center": True, "tol": 1e-10})
    )
    errors = abs(found - expected).max(axis=(1, 2)) / (1 + abs(expected).max(axis=(1, 2)))
    assert np.quantile(errors, 0.95) < 1e-5


def test_a_maximum():
    problem = conic(SECOND_ORDER, standard=True)._reporting(3.0, maximize=True)
    assert_matches_differences(problem, ["objective"])


@pytest.mark.parametrize("fields", [["x"], ["S"], ["Z"]])
def test_entries_that_happen_to_be_zero(fields):
    """One block is two blocks, and then both are arrows. The changes keep neither."""
    parts = generators.random_lmi(3, (2, 3), seed=2)
    A = np.array([scipy.linalg.block_diag(*pair) for pair in zip(*parts.A, strict=True)])
    # Were both singular at the solution, an entry between them would be at a kink.
    A0 = scipy.linalg.block_diag(parts.A0[0] + 100 * np.eye(2), parts.A0[1])
    assert_matches_differences(LMIProblem(parts.c, A0, A), fields)
    assert_matches_differences(as_arrows(two_cones(seed=1)), fields)


def test_a_sparse_array_gets_its_stored_zeros_too():
    dense = conic(SECOND_ORDER[:2], storage="holed")
    stored = sp.coo_array(np.ones_like(dense.A[0]))
    stored.data = dense.A[0].ravel()
    problem = LMIProblem(dense.c, dense.A0, [stored, sp.coo_array(dense.A[1])])
    result = gpusdp.solve(problem)
    found, expected = (gpusdp.gradient(p, result, x=np.ones(6)) for p in (problem, dense))
    np.testing.assert_allclose(found.A[0].toarray(), expected.A[0], atol=1e-5)
    assert found.A[1].nnz == problem.A[1].nnz


def troubled():
    """Three problems: a smooth one, one with a double eigenvalue, and an infeasible one."""
    C = with_spectrum(np.random.default_rng(0), [[1, 2, 3], [1, 1, 3], [1, 2, 3]])
    return StandardProblem(C, np.eye(3)[None], [[1.0], [1], [-1]])


def test_flagged_members_poison_nothing(options):
    problem, weights = troubled(), np.random.default_rng(0).standard_normal((3, 3, 3))
    result, weights[2] = gpusdp.solve(problem), np.nan
    with pytest.warns(RuntimeWarning, match="2 of 3 problems have no optimal") as caught:
        found = gpusdp.gradient(problem, result, X=weights, objective=1, **options)
    alone = gpusdp.gradient(problem[0], result[0], X=weights[0], objective=1)
    assert found.flagged.tolist() == [False, True, True]
    assert [w.filename for w in caught if "no optimal" in str(w.message)] == [__file__]
    assert not found.C[0][1:].any() and not found.b[1:].any()
    np.testing.assert_allclose(found.A[0], alone.A[0], atol=1e-5)
    np.testing.assert_allclose(found.C[0][0], alone.C[0], atol=1e-5)


def test_the_other_policies():
    problem = troubled()
    result = gpusdp.solve(problem)
    with pytest.raises(ValueError, match=r"2 of 3 problems .* the first is number 1"):
        gpusdp.gradient(problem, result, objective=1, flagged="raise")
    kept = gpusdp.gradient(problem, result, objective=1, flagged="keep")
    assert kept.flagged.tolist() == [False, True, True] and not kept.C[0][2].any()
    np.testing.assert_allclose(np.linalg.eigvalsh(kept.C[0][1]), [0, 0.5, 0.5], atol=1e-4)
    assert pickle.loads(pickle.dumps(kept)).flagged[1] and "2 flagged" in repr(kept)


def is_flagged(problem, **weights):
    return gpusdp.gradient(problem, gpusdp.solve(problem), flagged="keep", **weights).flagged


def test_what_counts_as_not_unique_or_not_differentiable():
    box = [np.ones(4)], [np.array([[1.0, -1, 0, 0], [0, 0, 1, -1]])]
    assert is_flagged(LMIProblem([1.0, 0], *box), x=[1, 0])  # a whole edge
    assert not is_flagged(LMIProblem([1.0, 0], *box), x=[1, 0], wrt="A0")  # which has one x[0]
    assert is_flagged(LMIProblem([1.0, 0], *box), x=[0, 1], wrt="A0")
    assert not is_flagged(LMIProblem([1.0, 1], *box), x=[1, 1])
    twice = LMIProblem([1.0], np.zeros(2), np.ones((1, 2)))  # two multipliers for one bound
    assert is_flagged(twice, x=[1]) and not is_flagged(twice, x=[1], wrt="c")
    assert is_flagged(twice, Z=[[1, 0]], wrt="c")
    # The nearest point to (1, 0) of the half-plane y >= 0, with |(x, y) - (1, 0), 1| <= t: a kink.
    cone, rows = gpusdp.SecondOrder(np.array([0.0, -1, 0, 1])), np.eye(4)[:3]
    for bound, has_kink in ((0.0, True), (0.1, False), (-0.1, False)):
        problem = LMIProblem([1, 0, 0], [cone, np.array([bound])], [rows, np.eye(3)[:, 2:]])
        assert is_flagged(problem, x=[0, 0, 1]) == has_kink


def test_dependent_equalities_and_idle_variables():
    plain = conic(SECOND_ORDER, equalities=1)
    E, f = np.tile(plain.E, (2, 1)), np.tile(plain.f, 2)
    problem, weights = LMIProblem(plain.c, plain.A0, plain.A, E, f), np.arange(6.0)
    found, expected = (gpusdp.gradient(p, gpusdp.solve(p), x=weights) for p in (problem, plain))
    assert found.f.sum() == pytest.approx(expected.f[0], rel=1e-5)
    assert is_flagged(problem, y=[1, 0]) and not is_flagged(problem, y=[1, 1])
    idle = LMIProblem([1.0, 0], np.ones(1), np.array([[1.0], [0]]))
    assert is_flagged(idle, x=[0, 1]) and not is_flagged(idle, x=[1, 0])


def test_only_what_is_asked_for():
    problem = conic(batch=2, equalities=1)
    result = gpusdp.solve(problem)
    whole, some = (
        gpusdp.gradient(problem, result, x=np.ones(6), wrt=w) for w in (None, ["f", "A0"])
    )
    assert some.c is some.A is some.E is None
    np.testing.assert_array_equal(some.f, whole.f)
    empty = gpusdp.gradient(problem[:0], result[:0], x=np.ones(6))
    assert empty.A[0].shape == (0, 6, 9) and not empty.E.any() and empty.flagged.shape == (0,)


def test_an_exact_solution_from_elsewhere():
    C, weights = np.diag([1.0, 2, 4]), unit(3, 0, 1)
    result = gpusdp.Result(status="optimal", X=[unit(3, 0, 0)], y=[1.0])
    found = gpusdp.gradient(least_eigenvector(C), result, X=weights)
    np.testing.assert_allclose(found.C[0], -weights, atol=1e-5)


def test_arrays_stay_on_their_device(cupy_double, slow_cpu):
    problem = troubled()
    there = StandardProblem(cupy_double.asarray(problem.C[0]), problem.A, problem.b)
    weights = cupy_double.asarray(np.ones((3, 3, 3)))
    found = gpusdp.gradient(there, gpusdp.solve(there), X=weights, flagged="keep", chunk_size=2)
    expected = gpusdp.gradient(problem, gpusdp.solve(problem), X=np.ones((3, 3)), flagged="keep")
    assert all(isinstance(a, cupy_double.ndarray) for a in (found.b, found.C[0], found.A[0]))
    np.testing.assert_allclose(host(found.C[0])[0], expected.C[0][0], atol=1e-5)


def test_mistakes_are_explained():
    problem = conic(batch=2)
    result = gpusdp.solve(problem)
    for given, arguments, error, message in (
        (result, {}, TypeError, "give a weight for at least one of x, S, Z"),
        (result, {"X": 1}, TypeError, "unknown argument 'X'"),
        (
            result,
            {"x": np.ones(5)},
            ValueError,
            r"x has shape \(5,\), but must have \(6,\) or \(2, 6",
        ),
        (result, {"Z": [None]}, ValueError, "Z has 1 blocks"),
        (result, {"y": [1]}, ValueError, "has no y"),
        (result, {"objective": 1, "wrt": "b"}, ValueError, "wrt"),
        (result, {"objective": 1, "flagged": "nan"}, ValueError, "flagged"),
        (result[0], {"objective": 1}, ValueError, "1 statuses, but there are 2"),
        (replace(result, Z=None), {"objective": 1}, ValueError, "matrices=True"),
        (problem, {"objective": 1}, TypeError, "must be a Result"),
    ):
        with pytest.raises(error, match=message):
            gpusdp.gradient(problem, given, **arguments)


def test_centring_gives_the_digits_that_the_last_iterate_lacks(solve):
    C = with_spectrum(np.random.default_rng(0), np.tile([1, 2, 3, 5], (6, 1)))
    vector = np.linalg.eigh(C)[1][..., :1]
    problem = StandardProblem(C, np.eye(4)[None], np.c_[[1.0, 1, 1, 1, 1, -1]])
    plain, centred = solve(problem), solve(problem, center=True)
    assert_proven(problem, centred, ["optimal"] * 5 + ["infeasible"])
    errors = [abs(r.X[0] - vector @ vector.mT)[:5].max() for r in (plain, centred)]
    assert errors[0] > 1e-6 and errors[1] < 3e-8
    bare = solve(problem, center=True, matrices=False)
    assert bare.X is None and (bare.y[:5] == centred.y[:5]).all()


@pytest.mark.parametrize("method", ["homogeneous", "cut"])
def test_centring_through_the_reductions(method):
    for problem in (as_arrows(two_cones(batch=3)), conic(SECOND_ORDER, batch=3, equalities=2)):
        result = gpusdp.solve(problem, method, center=True)
        assert_proven(problem, result, ["optimal"] * 3)
        exact = gpusdp.solve(problem, center=True, tol=1e-11)
        np.testing.assert_allclose(result.x, exact.x, atol=3e-6)
