"""Solves of one model keep what its parameters cannot change, and nothing else."""

import gc

import numpy as np
import pytest

cp = pytest.importorskip("cvxpy")

from gpusdp._plan import prepared  # noqa: E402
from gpusdp.cvxpy import GPUSDP, _loop  # noqa: E402


def symmetric(rng, order):
    matrix = rng.standard_normal((order, order))
    return matrix + matrix.T


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(
        owner, name, lambda *given, **named: calls.append(1) or original(*given, **named)
    )
    return calls


def pencil(order=3):
    """The largest t with M - t W >= 0."""
    M, W = (cp.Parameter((order, order), symmetric=True) for _ in range(2))
    t = cp.Variable()
    return cp.Problem(cp.Maximize(t), [M - t * W >> 0]), M, W


def smallest_of_pencil(M, W):
    return np.linalg.eigvals(np.linalg.solve(W, M)).real.min()


def test_one_translation_structure_and_plan_serve_all_values(monkeypatch):
    names = (_loop, "translate"), (prepared, "Structure"), (prepared, "make_plan")
    made = [counted(monkeypatch, *each) for each in names]
    (problem, M, W), rng = pencil(), np.random.default_rng(0)
    for _ in range(4):
        M.value, W.value = symmetric(rng, 3), symmetric(rng, 3) + 9 * np.eye(3)
        value = problem.solve(solver=GPUSDP(tol=1e-9))
        assert value == pytest.approx(smallest_of_pencil(M.value, W.value), abs=1e-7)
        assert np.sum(problem.constraints[0].dual_value * W.value) == pytest.approx(1)
        assert problem.solver_stats.extra_stats.status == "optimal"
    assert [len(calls) for calls in made] == [1, 1, 1]


@pytest.mark.parametrize("dense_numbers", [_loop.DENSE_NUMBERS, 0])
def test_zeros_may_come_and_go(monkeypatch, dense_numbers):
    monkeypatch.setattr(_loop, "DENSE_NUMBERS", dense_numbers)
    (problem, M, W), rng = pencil(4), np.random.default_rng(1)
    full, split = np.ones((4, 4)), np.kron(np.eye(2), np.ones((2, 2)))
    for mask in (np.eye(4), full, split, split, np.eye(4), full):
        M.value, W.value = symmetric(rng, 4) * mask, symmetric(rng, 4) * mask + 12 * np.eye(4)
        wanted = smallest_of_pencil(M.value, W.value)
        assert problem.solve(solver=GPUSDP()) == pytest.approx(wanted, abs=1e-7)


def test_every_part_of_a_standard_form_follows_its_parameter():
    C, floor = (cp.Parameter((3, 3), hermitian=True) for _ in range(2))
    total, X, rng = cp.Parameter(), cp.Variable((3, 3), hermitian=True), np.random.default_rng(2)
    constraints = [X >> floor, cp.real(cp.trace(X)) == total]
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(C @ X)) + total), constraints)
    for room in (2.0, 0.5, -1.0, 3.0):
        raw = rng.standard_normal((2, 3, 3)) + 1j * rng.standard_normal((2, 3, 3))
        C.value, floor.value = raw + raw.mT.conj()
        total.value = np.trace(floor.value).real + room
        wanted = np.trace(C.value @ floor.value).real + room * np.linalg.eigvalsh(C.value)[0]
        value = problem.solve(solver=GPUSDP())
        assert value == (pytest.approx(wanted + total.value, abs=1e-6) if room > 0 else np.inf)


def test_a_face_that_only_some_values_have_is_found():
    """With W semidefinite, W.X = 0 confines X to W's null space, and there X[0, 1] is 0."""
    W, X = cp.Parameter(2), cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(X[0, 1]), [W @ cp.diag(X) == 0, X[1, 1] + X[0, 0] == 2])
    for weights, wanted in (([1.0, -1.0], -1), ([1.0, 0.0], 0), ([3.0, -1.0], -(0.75**0.5))):
        W.value = np.array(weights)
        assert problem.solve(solver=GPUSDP()) == pytest.approx(wanted, abs=1e-7)
    W.value = np.array([1.0, 1.0])
    assert problem.solve(solver=GPUSDP()) == np.inf


def test_options_may_change_and_bad_values_are_named(capsys):
    problem, M, W = pencil()
    M.value, W.value = np.diag([3.0, 2, 5]) + 0.5, np.eye(3)
    wanted, iterations = smallest_of_pencil(M.value, W.value), []
    for options in ({"tol": 1e-3}, {}, {"kernels": False}, {"verbose": True}):
        assert problem.solve(solver=GPUSDP(), warm_start=False, **options) == pytest.approx(
            wanted, abs=1e-2
        )
        result = problem.solver_stats.extra_stats
        assert ("portable" in result.backend) >= ("kernels" in options)
        iterations.append(result.iterations)
    assert iterations[0] < iterations[1] and "objective" in capsys.readouterr().out
    M.save_value(np.full((3, 3), np.inf))
    with pytest.raises(ValueError):  # CVXPY's or ours, whichever looks first
        problem.solve(solver=GPUSDP())


def test_what_is_kept_goes_with_the_model():
    gc.collect()
    before, (problem, M, W) = len(_loop._loops), pencil()
    M.value = W.value = np.eye(3)
    problem.solve(solver=GPUSDP())
    assert len(_loop._loops) == before + 1
    del problem
    gc.collect()
    assert len(_loop._loops) == before
