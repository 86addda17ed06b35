"""Whole solves, on every backend."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpusdp
from gpusdp import LMIProblem, StandardProblem, generators
from tests.checks import CLAIMS, assert_proven, error
from tests.problems import machacek, mixed_kinds, unit

METHODS = ["homogeneous", "cut", "path-following"]


@pytest.mark.parametrize("method", METHODS)
def test_every_kind_of_block_in_one_batch(solve, method):
    problem = mixed_kinds(5)
    result = solve(problem, method)
    assert_proven(problem, result, "optimal")
    assert [z.shape[1:] for z in result.Z] == [(3, 3), (2, 2), (3, 3), (3, 3), (8,), (6, 6)]
    assert [np.iscomplexobj(z) for z in result.Z] == [False, False, False, True, False, False]
    np.testing.assert_allclose(
        result.S[1], problem.A0[1] + np.einsum("bn,bnij->bij", result.x, problem.A[1]), atol=1e-12
    )
    np.testing.assert_allclose(result.objective, (problem.c * result.x).sum(axis=1))
    assert result.errors.shape == (5, 6)


def test_one_problem_has_no_batch_axis(solve):
    result = solve(machacek())
    assert result.status == "optimal" and isinstance(result.status, str)
    assert result.objective == pytest.approx(-2 * np.sqrt(2), abs=1e-7)
    assert result.x == pytest.approx([0, -np.sqrt(2)], abs=1e-6)
    assert (result.S[0].shape, result.errors.shape, np.shape(result.iterations)) == (
        (2, 2),
        (6,),
        (),
    )


def test_standard_form_finds_the_smallest_eigenvalue(solve):
    C = generators.random_lmi(1, (4,), is_complex=True, batch=3).A[0][:, 0]
    problem = StandardProblem(C, np.eye(4)[None], np.ones(1))
    result = solve(problem)
    assert_proven(problem, result, "optimal")
    for found in (result.objective, result.dual_objective, result.y[:, 0]):
        np.testing.assert_allclose(found, np.linalg.eigvalsh(C)[:, 0], atol=1e-7)
    np.testing.assert_allclose(result.S[0], C - result.y[:, :, None] * np.eye(4), atol=1e-12)


def every_status():
    """[[a, b], [b, d]] + x diag(s, t) >= 0. The last member overflows whatever is tried."""
    A0 = np.array(
        [
            [[1.0, 0.5], [0.5, 1]],
            [[-1, 0.5], [0.5, -1]],
            [[1, 0.5], [0.5, 1]],
            [[1e300, 1e299], [1e299, 1e-300]],
        ]
    )
    A = np.array([np.diag(d) for d in ([1.0, -1], [1, -1], [1, 1], [1e-300, 1e300])])[:, None]
    return LMIProblem(np.array([[1.0], [1], [-1], [1e300]]), [A0], [A])


@pytest.mark.parametrize("method", ["homogeneous", "cut"])
def test_each_member_gets_what_it_gets_alone(solve, method):
    problem = every_status()
    together = solve(problem, method)
    assert_proven(problem[:3], together[:3], ["optimal", "infeasible", "unbounded"])
    assert together.status[3] not in CLAIMS
    assert list(together.objective[:3]) == [pytest.approx(-np.sqrt(0.75)), np.inf, -np.inf]
    for k in range(4):
        alone = solve(problem[k], method)
        assert (alone.status, alone.iterations) == (together.status[k], together.iterations[k])
        if k < 3:
            np.testing.assert_allclose(alone.x, together.x[k], rtol=1e-7)


@pytest.mark.parametrize("method", ["homogeneous", "cut"])
def test_statuses_of_the_standard_form(solve, method):
    """min C.X with X11 - s X22 = b."""
    C = np.array([np.eye(2), np.eye(2), -np.eye(2)]) + 0.1 * unit(2, 0, 1)
    A = np.array([np.eye(2), np.eye(2), np.diag([1.0, -1])])[:, None]
    problem = StandardProblem(C, A, np.array([[1.0], [-1], [1]]))
    result = solve(problem, method)
    assert_proven(problem, result, ["optimal", "infeasible", "unbounded"])
    assert list(result.objective) == [pytest.approx(0.9), np.inf, -np.inf]


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("scaled", ["c", 0, 1])
@pytest.mark.parametrize("family", ["random_lmi", "lyapunov", "educational_testing"])
def test_scaling_changes_neither_status_nor_solution(family, scaled, factor):
    problem = (
        generators.random_lmi(4, (3, 4), batch=60)
        if family == "random_lmi"
        else getattr(generators, family)(4, batch=60)
    )
    A0, A = (
        [a * (factor if j == scaled else 1) for j, a in enumerate(blocks)]
        for blocks in (problem.A0, problem.A)
    )
    changed = LMIProblem(problem.c * (factor if scaled == "c" else 1), A0, A)
    before, after = gpusdp.solve(problem), gpusdp.solve(changed)
    assert_proven(changed, after, before.status)
    np.testing.assert_allclose(after.x, before.x, rtol=3e-4, atol=3e-4)


@pytest.mark.parametrize("method", ["homogeneous", "cut"])
def test_the_units_of_the_rows_do_not_matter(method):
    """Errors are relative to the largest entry, so small rows could otherwise pass unsolved."""
    problem, rng = generators.lyapunov(3, batch=200), np.random.default_rng(0)
    scales = [d[:, :, None] * d[:, None] for d in 10 ** rng.uniform(-3, 3, (2, 200, 3))]
    A0 = [a * scale for a, scale in zip(problem.A0, scales, strict=True)]
    A = [a * scale[:, None] for a, scale in zip(problem.A, scales, strict=True)]
    before, after = gpusdp.solve(problem), gpusdp.solve(LMIProblem(problem.c, A0, A), method)
    np.testing.assert_array_equal(after.status, before.status)
    np.testing.assert_allclose(after.objective, before.objective, rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_random_problems_of_random_shapes_are_all_settled(seed):
    """Nothing makes these feasible or bounded, so every status turns up."""
    rng = np.random.default_rng(seed)
    n, orders = int(rng.integers(1, 8)), rng.integers(1, 5, rng.integers(1, 4)).tolist()
    matrices = generators.random_lmi(
        n + 1, orders, is_complex=bool(seed % 2), batch=45, seed=seed
    ).A
    c, A0, A = (
        rng.standard_normal((45, n)),
        [a[:, 0] for a in matrices],
        [a[:, 1:] for a in matrices],
    )
    for problem in (LMIProblem(c, A0, A), StandardProblem(A0, A, c)):
        assert_proven(problem, gpusdp.solve(problem))


def test_table_8_4_corrected_is_optimal_and_as_printed_infeasible(solve):
    corrected = generators.kojima_shida_shindoh()
    result = solve(corrected)
    assert_proven(corrected, result, "optimal")
    assert result.objective == pytest.approx(0, abs=1e-7)
    np.testing.assert_allclose(result.X[0], np.diag([1e6, 0]), atol=1e-2)
    printed = StandardProblem(
        corrected.C, [corrected.A[0] * np.array([-1, 1])[:, None, None]], corrected.b
    )
    assert_proven(printed, solve(printed), "infeasible")


def test_a_far_solution_is_not_taken_for_infeasibility():
    problem = LMIProblem([1.0], np.array([[0, 1], [1, 1e-9]]), unit(2, 0, 0)[None])
    result = gpusdp.solve(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1e9, rel=1e-6))


def test_a_list_keeps_its_order_and_its_shapes(solve):
    problems = [generators.random_lmi(2, (m,), seed=k) for k, m in enumerate((3, 2, 3, 3))]
    problems += [
        generators.kojima_shida_shindoh(1.0),
        generators.random_lmi(2, (3,), batch=2),
        problems[0],
    ]
    results = solve(problems)
    for problem, result in zip(problems, results, strict=True):
        assert_proven(problem, result, "optimal")
    assert solve([]) == []


def test_an_empty_batch_gives_an_empty_result(solve):
    result = solve(mixed_kinds(0))
    assert (result.status.shape, result.x.shape, result.errors.shape) == ((0,), (0, 4), (0, 6))
    assert (result.Z[3].shape, result.Z[3].dtype, result.S[4].shape) == ((0, 3, 3), complex, (0, 8))


def test_limits_return_the_best_point_with_its_true_errors(solve):
    problem = generators.random_lmi(3, (3,), batch=3)
    for limit, status in (
        ({"max_iterations": 3}, "iteration_limit"),
        ({"time_limit": 0}, "time_limit"),
    ):
        result = solve(problem, **limit)
        assert list(result.status) == [status] * 3
        assert list(result.iterations) == [limit.get("max_iterations", 0)] * 3
        for k in range(3):
            assert abs(result.errors[k]).max() == pytest.approx(error(problem[k], result[k]))


def test_tolerance_is_met_and_an_impossible_one_is_not_claimed(solve):
    problem = generators.random_lmi(3, (3,), batch=3)
    loose, tight = solve(problem, tol=1e-3), solve(problem, tol=1e-10)
    assert_proven(problem, loose, "optimal", tol=1e-3)
    assert_proven(problem, tight, "optimal", tol=1e-10)
    assert (loose.iterations < tight.iterations).all()
    assert not set(solve(problem, tol=1e-30).status) & set(CLAIMS)


def test_input_is_promoted_and_never_modified(solve):
    exact = machacek()
    arrays = [
        exact.c.astype(np.int8),
        exact.A0[0].astype(np.float32),
        exact.A0[1].astype(int),
        *(np.asfortranarray(a) for a in exact.A),
    ]
    for array in arrays:
        array.flags.writeable = False
    result = solve(LMIProblem(arrays[0], arrays[1:3], arrays[3:]))
    assert_proven(exact, result, "optimal")
    assert result.x.dtype == np.float64


def test_asymmetry_within_rounding_is_averaged(solve):
    problem = generators.random_lmi(3, (4,), batch=2)
    noise = 1e-13 * np.random.default_rng(0).standard_normal(problem.A[0].shape)
    assert_proven(
        problem, solve(LMIProblem(problem.c, problem.A0, [problem.A[0] + noise])), "optimal"
    )


def test_blocks_that_fall_apart_come_back_whole(solve):
    parts = generators.random_lmi(3, (2, 1, 3, 2), batch=3)
    order, first = np.random.default_rng(0).permutation(8), 0
    A0, A = np.zeros((3, 8, 8)), np.zeros((3, 3, 8, 8))
    for a0, a in zip(parts.A0, parts.A, strict=True):
        rows = order[first : first + a0.shape[-1]]
        A0[:, rows[:, None], rows], A[:, :, rows[:, None], rows] = a0, a
        first += len(rows)
    whole = LMIProblem(parts.c, A0, A)
    result = solve(whole)
    assert_proven(whole, result, "optimal")
    np.testing.assert_allclose(result.objective, solve(parts).objective, atol=1e-6)
    assert not result.Z[0][A0 == 0].any()


def test_a_pattern_that_only_a_later_member_fills_is_kept(solve):
    A = np.zeros((3, 2, 6, 6))
    A[:, 0], A[:, 1] = unit(6, 0, 0) - unit(6, 1, 1), unit(6, 2, 3)
    A[2, 1] += 3 * unit(6, 0, 5)
    problem = LMIProblem(np.ones(2), np.eye(6), A)
    assert_proven(problem, solve(problem), "optimal")


@pytest.mark.parametrize("is_complex", [False, True])
def test_one_large_sparse_problem(solve, is_complex):
    """A unit diagonal, one dense constraint of rank one, and one of full rank."""
    m, rng = 130, np.random.default_rng(0)
    phases = np.exp(1j * rng.standard_normal(m)) if is_complex else np.ones(m)
    dense = generators.random_lmi(1, (m,), is_complex=is_complex)
    A = [sp.coo_array(([1.0], ([i], [i])), (m, m)) for i in range(m)]
    A += [np.outer(phases, phases.conj()), dense.A0[0]]
    problem = StandardProblem(
        dense.A[0][0], A, np.append(np.ones(m), [m, dense.A0[0].trace().real])
    )
    assert_proven(problem, solve(problem), "optimal")


def test_history_records_each_iterate(solve):
    problem = generators.random_lmi(2, (3,), batch=4)
    result = solve(problem, history=True, chunk_size=3)
    for k, last in enumerate(result.iterations):
        np.testing.assert_allclose(result.history["x"][k, last], result.x[k])
        assert np.isnan(result.history["gap"][k, last + 1 :]).all()
    np.testing.assert_allclose(
        result.history["objective"], np.einsum("btn,bn->bt", result.history["x"], problem.c)
    )


def test_results_do_not_depend_on_chunks_or_threads():
    problem = generators.lyapunov(3, batch=70)
    whole, split = gpusdp.solve(problem, threads=1), gpusdp.solve(problem, threads=3, chunk_size=19)
    np.testing.assert_array_equal(whole.iterations, split.iterations)
    np.testing.assert_allclose(whole.x, split.x, rtol=1e-9)


@pytest.mark.parametrize("method", ["homogeneous", gpusdp.Homogeneous(direction="nt")], ids=str)
def test_threads_within_one_problem(method):
    """Orders that no number of threads divides."""
    for problem in (generators.max_cut(203), generators.random_lmi(7, (131,), is_complex=True)):
        results = [gpusdp.solve(problem, method, threads=threads) for threads in (1, 3)]
        assert_proven(problem, results[1], "optimal")
        assert results[0].iterations == results[1].iterations
