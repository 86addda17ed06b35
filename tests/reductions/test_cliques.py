"""Chordal decomposition, and the check of very large blocks."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import gpusdp
from gpusdp import LMIProblem, generators
from gpusdp._backend import memory
from gpusdp._backend.kernels import builds
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._certify import errors, large_blocks
from tests.checks import assert_proven, assert_warm_start_helps
from tests.problems import dual_of, unit
from tests.sparse_problems import on_graph

needs_kernels = pytest.mark.skipif(not builds(), reason="cliques need the kernels")


def solved(problem, capsys, **options):
    result = gpusdp.solve(problem, verbose=True, **options)
    assert "cliques up to order" in capsys.readouterr().out
    return result


@pytest.mark.parametrize(
    ("kind", "is_complex"), [("band", True), ("two rings", False), ("hub", False), ("random", True)]
)
def test_answers_hold_on_the_whole_block(sparse_only, kind, is_complex, capsys):
    problem = on_graph(kind, 36, batch=2, is_complex=is_complex)
    assert_proven(problem, solved(problem, capsys, precision="double"), ["optimal"] * 2)


def test_the_standard_form_with_free_variables_and_another_block(sparse_only, capsys):
    base, n = on_graph(order=30), 31
    E = sp.eye_array(3, n) - sp.eye_array(3, n, k=5)
    problem = dual_of(
        LMIProblem(base.c, [*base.A0, np.full(n, 9.0)], [*base.A, -np.eye(n)], E, np.zeros(3))
    )
    assert_proven(problem, solved(problem, capsys), "optimal")


def test_certificates(sparse_only, capsys):
    base = on_graph(order=30)
    bounds = [np.array([np.full(31, 50.0), np.full(31, 0.1)])], [-np.eye(31)]
    infeasible = LMIProblem(base.c, [*base.A0, *bounds[0]], [*base.A, *bounds[1]])
    assert_proven(infeasible, solved(infeasible, capsys), ["optimal", "infeasible"])
    unbounded = LMIProblem(np.append(base.c[:-1], 1e3), base.A0, base.A)
    assert_proven(unbounded, solved(unbounded, capsys), "unbounded")


@pytest.mark.parametrize(("kind", "is_complex"), [("band", False), ("hub", True)])
def test_a_warm_start_goes_through_the_cliques(sparse_only, kind, is_complex):
    problem = on_graph(kind, 30, batch=3, is_complex=is_complex)
    nearby = LMIProblem(problem.c + 1e-3, [problem.A0[0] * 1.001], problem.A)
    assert_warm_start_helps(problem, nearby)
    assert_warm_start_helps(on_graph(kind, 30, 3, seed=1, is_complex=is_complex), problem, 1.3)


def test_centring_the_history_and_double_double(sparse_only, capsys):
    problem = on_graph(order=24)
    exact = solved(problem, capsys, precision="double-double", tol=1e-12)
    assert_proven(problem, exact, "optimal", 1e-12)
    result = solved(problem, capsys, center=True, history=True)
    assert_proven(problem, result, "optimal")
    assert result.history["x"].shape[-1] == len(problem.c)
    np.testing.assert_allclose(result.x, exact.x, atol=1e-4)


@needs_kernels
def test_they_are_used_only_where_they_win(capsys):
    problem = on_graph(order=300)
    result = solved(problem, capsys, matrices=False)
    assert (result.status, result.S, result.Z) == ("optimal", None, None)
    assert result.objective == pytest.approx(gpusdp.solve(problem, kernels=False).objective, 1e-7)
    assert_proven(problem, solved(problem, capsys, method=gpusdp.Homogeneous(direction="nt")))
    gpusdp.solve(generators.max_cut(200, density=0.1), verbose=True)
    assert "cliques" not in capsys.readouterr().out


@pytest.mark.parametrize("is_complex", [False, True])
def test_huge_blocks_get_the_errors_that_others_get(monkeypatch, is_complex):
    problem = on_graph(order=30, batch=2, is_complex=is_complex)
    usual = gpusdp.solve(problem, max_iterations=3)
    for module, name in ((errors, "LARGE_ORDER"), (errors, "HUGE_ORDER")):
        monkeypatch.setattr(module, name, 30)
    monkeypatch.setattr(memory, "HUGE_PAGES_FROM", 1)
    frugal = pickle.loads(pickle.dumps(gpusdp.solve(problem, max_iterations=3)))
    np.testing.assert_allclose(frugal.errors, usual.errors, atol=1e-12)
    np.testing.assert_allclose(
        frugal.S[0], problem.A0[0] + np.tensordot(frugal.x, problem.A[0].toarray(), 1)
    )


def large_matrices(order):
    rng = np.random.default_rng(0)
    v, band = rng.standard_normal(order), np.eye(order, k=1) + np.eye(order, k=-1)
    arrow = np.eye(order) * np.linalg.norm(v[1:])
    arrow[0, 1:] = arrow[1:, 0] = v[1:]
    yield from (band + shift * np.eye(order) for shift in (2.1, 1.9, 0))
    yield from (arrow + shift * np.eye(order) for shift in (1e-6, -1e-6))
    yield from (np.outer(v, v) + shift * np.eye(order) for shift in (1e-9, 0, -1e-7))
    yield np.outer(v, v) + unit(order, 5, order - 1, 1e-6)
    yield 1j * (np.eye(order, k=1) - np.eye(order, k=-1)) + np.eye(order)
    yield np.zeros((order, order))


def test_the_violation_of_a_huge_block(monkeypatch):
    monkeypatch.setattr(large_blocks, "HUGE_ORDER", 300)
    monkeypatch.setattr(large_blocks, "SPARSE_WORK", 1.0)
    for matrix in large_matrices(300):
        found = large_blocks.large_violation(
            PortableBackend(np, "numpy", "cpu"), matrix[None, None]
        )[0, 0]
        exact = max(0, -np.linalg.eigvalsh(matrix)[0])
        assert exact - 1e-12 <= found <= 1.001 * exact + 1e-12
