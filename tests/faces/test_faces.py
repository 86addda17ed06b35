"""Problems without an interior, whose right answers are known."""

import itertools
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import gpusdp
from gpusdp import Diagonal, LMIProblem, Result, StandardProblem
from gpusdp._faces.proof import restriction
from gpusdp._faces.proof.exact import echelon, keep_singular
from gpusdp._faces.search import batch as face_groups
from tests.checks import assert_proven, host
from tests.problems import dual_of, half_line, motzkin, unit

from .problems import bisection, hermitian_basis, matsumoto, mixed_batch, pure


def duality_gap(corner=0.0):
    """Minimise x1, which the zero corner forces to 0. The dual's optimum is -1."""
    A0 = np.diag([corner, 0, 1])
    return LMIProblem([1.0, 0], [A0], [np.array([unit(3, 0, 1) + unit(3, 2, 2), unit(3, 1, 1)])])


def assert_optimum(problem, result, value):
    """Asserts the optimal value, and from the data that the point is feasible as posed."""
    assert result.status.startswith("optimal") and gpusdp.check(problem, result)
    assert float(result.objective) == pytest.approx(value, abs=2e-7)
    if isinstance(problem, LMIProblem):
        x = host(result.x)
        blocks = [a0 + np.tensordot(x, a, 1) for a0, a in zip(problem.A0, problem.A, strict=True)]
    else:
        blocks = [*map(host, result.X)]
        image = sum(
            np.tensordot(host(a).conj(), x, 2).real for a, x in zip(problem.A, blocks, strict=True)
        )
        image = image + (0 if problem.F is None else problem.F @ host(result.u))
        np.testing.assert_allclose(image, problem.b, atol=1e-7)
    assert min(np.linalg.eigvalsh(block)[0] for block in blocks) > -1e-7


def test_no_shift_makes_motzkins_polynomial_a_sum_of_squares():
    result = gpusdp.solve(motzkin())
    assert (result.status, result.objective) == ("infeasible_reduced", np.inf)
    assert gpusdp.check(motzkin(), result)
    assert not gpusdp.check(motzkin(), replace(result, status="infeasible"))


@pytest.mark.parametrize("method", ["homogeneous", "path-following", "cut"])
def test_a_relaxation_whose_near_solutions_mislead(method):
    result = gpusdp.solve(half_line(), method)
    assert result.status == "optimal_reduced"
    assert_optimum(half_line(), result, 0)


def test_the_dual_of_that_relaxation_is_not_misled_either():
    sos = half_line()
    moments = LMIProblem(sos.b, sos.C, sos.A, sos.F.T, -np.asarray(sos.g))
    result = gpusdp.solve(moments)
    assert result.status == "optimal_reduced" and gpusdp.check(moments, result)
    assert result.objective == pytest.approx(0, abs=1e-7)


def test_each_side_of_a_duality_gap_gets_its_own_value():
    assert_optimum(duality_gap(), gpusdp.solve(duality_gap()), 0)
    assert_optimum(dual_of(duality_gap()), gpusdp.solve(dual_of(duality_gap())), 1)


@pytest.mark.parametrize(
    "states",
    [((2, 0), (1, 1)), ((1, 1j), (1, -1)), ((1, 1j, 1), (0, 1, 1 + 1j)), ((3, 1, 2), (1, 3, 1))],
)
def test_singular_constant_blocks(states):
    problem = matsumoto(*(pure(*state) for state in states))
    assert_optimum(problem, gpusdp.solve(problem), 0)


@pytest.mark.parametrize("states", [((1, 1), (2, 1)), ((1, 1j), (1, 2)), ((1, 1j, 0), (3, 1, 1j))])
def test_singular_blocks_that_constraints_fix(states):
    """The root fidelity of pure states is the size of their inner product."""
    order, basis = len(states[0]), hermitian_basis(len(states[0]))
    A = np.concatenate([np.kron(np.diag(corner), basis) for corner in np.eye(2)])
    b = np.concatenate([np.tensordot(basis.conj(), pure(*state), 2).real for state in states])
    problem = StandardProblem([-np.kron(unit(2, 0, 1), np.eye(order)) / 2], [A], b)
    assert_optimum(problem, gpusdp.solve(problem), -abs(np.vdot(*states)) / 4)


def test_a_forced_variable_uncovers_the_next_zero():
    """x1 = 0 empties the next diagonal entry, and so on down to one that is then negative."""
    A = np.array([unit(6, k, 5) + unit(6, k + 1, k + 1) for k in range(4)] + [unit(6, 5, 5)])
    problem = LMIProblem(np.zeros(5), [-unit(6, 4, 4)], [A])
    result = gpusdp.solve(problem)
    assert result.status.startswith("infeasible") and gpusdp.check(problem, result)


def test_both_sides_in_turn():
    sos, gap = half_line(), duality_gap()
    n = len(sos.b)
    problem = LMIProblem(
        np.append(sos.b, gap.c),
        [*sos.C, *gap.A0],
        [np.pad(a, ((0, 2), (0, 0), (0, 0))) for a in sos.A]
        + [np.pad(gap.A[0], ((n, 0), (0, 0), (0, 0)))],
        np.eye(1, n + 2),
        [1.0],
    )
    result = gpusdp.solve(problem)
    assert [face["by"] for face in json.loads(result.steps)] == [
        "constant blocks",
        "semidefinite constraints",
    ]
    assert gpusdp.check(problem, result) and result.objective == pytest.approx(0, abs=1e-7)


def test_an_ordinary_dual_is_recovered():
    for problem in (bisection(12), dual_of_standard(bisection(12))):
        result = gpusdp.solve(problem, precision="double")
        assert_proven(problem, result, "optimal")
        assert result.steps is None


def dual_of_standard(problem):
    return LMIProblem(problem.b, problem.C, problem.A)


def test_a_small_number_is_not_a_zero():
    sos = half_line()
    nearly = StandardProblem(sos.C, sos.A, np.where(sos.b == 0, 1e-300, sos.b), sos.F, sos.g)
    rounded = matsumoto(pure(1, 0.1) + np.diag([0, 1e-17]), pure(1, 0.3) + np.diag([0, 1e-17]))
    assert not [*face_groups.face_groups(nearly._form), *face_groups.face_groups(rounded._form)]
    assert not gpusdp.check(nearly, gpusdp.solve(sos))
    assert not gpusdp.check(
        duality_gap(1e-300),
        replace(
            gpusdp.solve(matsumoto(pure(2, 0), pure(1, 1))), x=np.zeros(2), Z=[np.zeros((3, 3))]
        ),
    )


def test_exact_elimination():
    rng = np.random.default_rng(0)
    for order, rank, unit_ in itertools.product((2, 3, 6), (1, 2), (0, 1j)):
        factor = rng.integers(1, 9, (order, rank)) + unit_ * rng.integers(-4, 5, (order, rank))
        matrix = factor @ factor.T.conj() / 8
        found = echelon(matrix[None])
        assert len(found.pivots) == np.linalg.matrix_rank(factor)
        np.testing.assert_allclose(matrix[:, found.pivots] @ found.rows, matrix, atol=1e-12)
        for sign in (1, -1):
            nudged = matrix + sign * np.diag(np.spacing(matrix.diagonal().real))
            assert rank >= order or echelon(nudged[None]) is None
            kept = keep_singular(np.array([matrix, nudged])).any(axis=(1, 2))
            assert kept.tolist() == [len(found.pivots) < order, False]


@pytest.mark.parametrize("largest", [5, 2**13, 2**24])
def test_exact_elimination_of_integers_whose_minors_outgrow_64_bits(largest):
    factor = np.random.default_rng(0).integers(1, largest, (7, 5)).astype(float)
    matrix = factor @ factor.T
    found = echelon(matrix[None])
    assert len(found.pivots) == 5
    np.testing.assert_allclose(matrix[:, found.pivots] @ found.rows, matrix, rtol=1e-9)
    assert echelon(matrix[None] - np.diag(np.arange(7) == 6)) is None


def test_members_with_different_faces(solve):
    problem, values = mixed_batch()
    finished = []
    result = solve(problem, history=True, progress=lambda done, total: finished.append(done))
    for k, value in enumerate(values):
        assert_optimum(problem[k], result[k], value)
    assert gpusdp.check(problem, result).all() and finished[-1] == 5
    assert [text != "" for text in result.steps] == [s == "optimal_reduced" for s in result.status]
    assert result[0].steps is None and len(result.history["gap"]) == 5


def test_a_face_is_found_once_for_shared_data(monkeypatch):
    searched = []

    def counted(face):
        searched.append(face.n)
        return face_groups.narrow_by_constraints(face)

    searches = [(*s[:2], counted) for s in face_groups._SEARCHES[:1]]
    monkeypatch.setattr(face_groups, "_SEARCHES", searches)
    one = bisection(6)
    costs = np.array([bisection(6, seed).C[0] for seed in range(20)])
    problem = StandardProblem([costs], one.A, one.b)
    assert gpusdp.check(problem, gpusdp.solve(problem)).all()
    assert len(searched) == 1


def test_linear_inequalities_and_empty_rows_need_no_face():
    linear = Diagonal(np.array([0.0, 1])), np.array([[0.0, 1]])
    problem = LMIProblem([1.0], [linear[0], np.diag([0.0, 1])], [linear[1], unit(2, 1, 1)[None]])
    assert not [*face_groups.face_groups(problem._form)]
    assert_proven(problem, gpusdp.solve(problem), "optimal")


def test_steps_that_do_not_hold_prove_nothing():
    problem = half_line()
    result = gpusdp.solve(problem)
    (face,) = json.loads(result.steps)
    rounds = face["rounds"]
    for forged in (rounds[1:], rounds[::-1], rounds[:1], [[0], *rounds], [[-1]], [[[0, 1]]], []):
        steps = json.dumps([face | {"rounds": forged}])
        assert not gpusdp.check(problem, replace(result, steps=steps))
    assert not gpusdp.check(problem, replace(result, u=result.u + 1e-3))
    assert not gpusdp.check(problem, replace(result, status="infeasible_reduced"))
    for steps, cause in ((None, "no steps"), ("{", "not as gpusdp"), ('[{"by": "x"}]', "not as")):
        with pytest.raises(ValueError, match=cause):
            gpusdp.check(problem, replace(result, steps=steps))


def test_the_duals_value_is_no_answer_across_a_gap():
    """On the dual's face the LMI has no interior, so its point cannot be completed."""
    steps = json.dumps([{"by": "semidefinite constraints", "rounds": [[1]]}])
    claim = Result(status="optimal_reduced", x=[-1.0, 0], Z=[unit(3, 2, 2)], steps=steps)
    assert not gpusdp.check(duality_gap(), claim)


def test_a_broken_restriction_makes_no_claim(monkeypatch):
    changed = restriction._BlockMap._changed
    monkeypatch.setattr(
        restriction._BlockMap,
        "_changed",
        lambda self, a, *rest: changed(self, a, *rest) * (a.ndim - 1),
    )
    problem = bisection(8)
    assert gpusdp.solve(problem).status == "stalled"


def test_steps_survive_files_pickles_and_streams(tmp_path):
    batch = mixed_batch()[0]
    for problem in (batch, motzkin()):
        result = gpusdp.solve(problem)
        gpusdp.write(tmp_path / "result.npz", result)
        for copy in (gpusdp.read(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))):
            np.testing.assert_array_equal(copy.steps, result.steps)
            assert np.all(gpusdp.check(problem, copy))
    listed = gpusdp.solve([batch[k] for k in range(5)], matrices=False)
    streamed = [*gpusdp.solve_stream(batch, chunk_size=2)]
    assert [r.status for r in listed] == [s for r in streamed for s in r.status]
    assert listed[1].steps == streamed[0].steps[1] != ""


def test_the_public_problems(data):
    for name, value in (("CompactDim2R4", np.inf), ("unboundDim1R7", 0), ("Example2", 1)):
        problem = gpusdp.read(data / "no-interior" / f"{name}.mat")
        result = gpusdp.solve(problem)
        assert gpusdp.check(problem, result) and result.objective == pytest.approx(value, abs=1e-7)


def test_sparse_data_on_a_face_that_is_not_one_of_rows():
    dense = matsumoto(pure(1, 1, 2), pure(2, 1, 1))
    for basis in (dense.A[0], dense.A[0][:6].real):
        problem = LMIProblem(dense.c[: len(basis)], dense.A0, [sp.coo_array(basis)])
        result = gpusdp.solve(problem)
        assert gpusdp.check(problem, result) and result.objective == pytest.approx(0, abs=1e-7)


def test_one_singular_member_among_others_with_the_same_signs():
    rho = np.array([pure(1, 0.1) + np.diag([0, 1e-17]), pure(2, 1), pure(1, 1) + np.eye(2)] * 2)
    problem = matsumoto(rho, pure(1, 2) + np.eye(2))
    assert [members.tolist() for members, _ in face_groups.face_groups(problem._form)] == [[1, 4]]
    A = np.array([[matrix, np.eye(2)] for matrix in rho])
    groups = face_groups.face_groups(StandardProblem([np.eye(2)], [A], [0.0, 1])._form)
    assert sorted((m.tolist(), face.kept.sum()) for m, face in groups) == [([1, 4], 1), ([2, 5], 0)]


@pytest.mark.parametrize(
    ("by", "constraints", "b"),
    [
        ("fixed blocks", [0, 1], [1, 0]),  # X[1, 1] is not fixed
        ("fixed blocks", [0, 1, 2], [1, 0, 0]),  # X is fixed, with a 0 on its diagonal
        ("fixed blocks", [0, 1, 2], [0, 0, 0]),
        ("constant blocks", [0, 1, 2], [1, 0, 1]),
    ],
)
def test_a_step_that_the_data_does_not_prove_gives_false(by, constraints, b):
    """Each problem is feasible, so the claim is false whatever the steps say."""
    A = np.array([[[1, 0], [0, 0]], [[0, 0.5], [0.5, 0]], [[0, 0], [0, 1]]])[constraints]
    claim = gpusdp.Result(
        status="infeasible_reduced",
        y=np.eye(len(b))[0],
        steps=json.dumps([{"by": by, "rounds": [[[0, 0, 1]]]}]),
    )
    assert gpusdp.check(gpusdp.StandardProblem(np.zeros((2, 2)), A, b), claim) is False
