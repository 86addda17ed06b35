"""`check` holds each row and block to its own size. Each point here meets the DIMACS errors."""

import numpy as np
import pytest

import gpusdp
from gpusdp import Diagonal, Exponential, LMIProblem, Result, SecondOrder, StandardProblem
from gpusdp._methods import main_loop
from gpusdp._problem.status import Status
from tests.checks import error
from tests.problems import dual_of, unit


def holds(problem, x, Z, y=None):
    """Returns the verdict of `check` on a point, which must be the same in both forms."""
    blocks = [np.array(block, float) for block in Z]
    answer = Result(status="optimal", x=np.array(x, float), Z=blocks, y=y)
    assert error(problem, answer) <= 1e-8
    verdict = gpusdp.check(problem, answer)
    if not any(isinstance(block, Exponential) for block in problem.A0):
        mirrored = Result(status="optimal", y=-answer.x, X=blocks, u=y)
        assert gpusdp.check(dual_of(problem), mirrored) == verdict
    return verdict


def beside_a_bound(constant, A, bound=1e12):
    """Returns a problem without an objective, of this block and x[0] <= bound."""
    n = len(A)
    return LMIProblem(
        np.zeros(n), [constant, Diagonal([bound])], [np.array(A, float), -np.eye(n)[:, :1]]
    )


BLOCKS = {  # each says x >= 1
    "inequality": (Diagonal([-1.0]), [[1]]),
    "tiny row": (Diagonal([-1e-20]), [[1e-20]]),
    "matrix": (np.array([[0.0, 1], [1, 1]]), [unit(2, 0, 0)]),
    "uneven matrix": (np.array([[0.0, 1e-3], [1e-3, 1e6]]), [unit(2, 0, 0) * 1e-12]),
    "second-order": (SecondOrder(np.array([0.0, 0.6, 0.8])), [[1, 0, 0]]),
    "bound on a square": (SecondOrder(np.array([1.0, -1, 2e3])), [[1e6, 1e6, 0]]),
    "exponential": (Exponential(np.array([0.0, 1, 0])), [[0, 0, 1]]),
}


@pytest.mark.parametrize("block", BLOCKS)
def test_a_large_bound_excuses_no_other_block(block):
    problem = beside_a_bound(*BLOCKS[block])
    zeros = [np.zeros(np.shape(a)[1:]) for a in problem.A]
    assert [holds(problem, [x], zeros) for x in (2, 1, 1 - 1e-9, 1 - 1e-4, 0)] == [True] * 3 + [
        False
    ] * 2


def test_a_large_constant_excuses_no_other_row_of_its_matrix():
    problem = LMIProblem([0.0], np.diag([1e12, -1]) + unit(2, 0, 1), unit(2, 1, 1)[None])
    assert [holds(problem, [x], [np.zeros((2, 2))]) for x in (1 + 1e-9, 0.999)] == [True, False]


def test_a_large_block_is_scaled_by_its_diagonal():
    A0 = np.diag(np.append(np.full(209, 1e12), -1))
    problem = LMIProblem([0.0], A0, unit(210, 209, 209)[None])
    assert [holds(problem, [x], [A0 * 0]) for x in (1, 0.999)] == [True, False]


def test_a_large_side_excuses_no_other_equality():
    problem = LMIProblem([0.0, 0], Diagonal([1.0]), np.zeros((2, 1)), np.eye(2), [1e12, 1])
    assert [holds(problem, [1e12, x], [[0]], np.zeros(2)) for x in (1, 1.001)] == [True, False]


def test_a_row_without_terms_has_a_floor():
    """Minimise x + y with x >= 1e9 and y >= 0."""
    problem = LMIProblem([1.0, 1], Diagonal([-1e9, 0]), np.eye(2))
    assert [holds(problem, [1e9, y], [[1, 1]]) for y in (0, -1e-9, -1e-3)] == [True, True, False]


@pytest.mark.parametrize("size", [1e-9, 1])
def test_a_row_without_a_constant_does_not_absorb_a_contradiction(size):
    """x >= size and x <= 0."""
    problem = beside_a_bound(Diagonal([-size, 0]), [[1, -1]])
    assert not holds(problem, [size], [[0, 0], [0]])


@pytest.mark.parametrize("far", [0, 1e9, 1e11])
def test_terms_that_cancel_excuse_nothing(far):
    """x + y >= 1 and x + y <= 0."""
    problem = beside_a_bound(Diagonal([-1.0, 0]), [[1, -1], [1, -1]])
    assert not holds(problem, [far + 0.25, 0.25 - far], [[0, 0], [0]])


def test_a_large_cost_excuses_no_other_dual_equation():
    """Minimise x + 1e12 t with x >= -1 and t >= 0. With a first dual of 0, x = 0 has no gap."""
    problem = LMIProblem([1, 1e12], Diagonal([1.0, 0]), np.eye(2))
    assert holds(problem, [-1, 0], [[1, 1e12]]) and not holds(problem, [0, 0], [[0, 1e12]])


def test_a_tiny_violation_may_not_close_the_gap():
    """The violation is t = -1e-12 under a penalty, or a dual of -1e-12 for a loose bound."""
    penalised = LMIProblem([1, 1e12], Diagonal([1.0, 0]), np.eye(2))
    assert not holds(penalised, [0, -1e-12], [[1, 1e12]])
    bounded = LMIProblem([1.0], Diagonal([1.0, 1e12]), [[1, -1]])
    assert not holds(bounded, [0], [[1, -1e-12]])


def test_a_tiny_objective_is_still_minimised():
    problem = LMIProblem([1e-12], Diagonal([1.0]), [[1]])
    assert [holds(problem, [x], [[1e-12]]) for x in (-1, 0)] == [True, False]


def test_the_limit_of_a_weakly_infeasible_problem_is_no_solution():
    """[[x, 1], [1, y]] with y <= 0."""
    A = [np.array([unit(2, 0, 0), unit(2, 1, 1)]), np.array([[0.0], [-1]])]
    problem = LMIProblem([0.0, 0], [unit(2, 0, 1), Diagonal([0.0])], A)
    assert gpusdp.solve(problem).status == "stalled"


@pytest.mark.parametrize("form", [lambda lmi: lmi, dual_of], ids=["lmi", "standard"])
@pytest.mark.parametrize("limit", [3, 6, 12])
def test_an_infeasible_problem_is_not_near_a_solution(limit, form, monkeypatch):
    """This must hold for any point that a method proposes, wherever it stops."""
    honest = main_loop.solve

    def offering(*arguments):
        answer = honest(*arguments)
        return answer._replace(status=np.full_like(answer.status, Status.INACCURATE))

    monkeypatch.setattr(main_loop, "solve", offering)
    problem = form(beside_a_bound(Diagonal([-1.0, 0]), [[1, -1], [1, -1]]))
    assert gpusdp.solve(problem, max_iterations=limit).status == "stalled"


@pytest.mark.parametrize("bits", [0, 7])
def test_a_duality_gap_is_not_called_optimal_at_the_duals_value(bits):
    """X00 = 0 makes X01 = 0 and so X22 = 1, though the dual's value is 0. Shears hide the signs."""
    A, C = np.array([unit(3, 0, 1) + unit(3, 2, 2), unit(3, 0, 0)]), unit(3, 2, 2)
    values = []
    for rng in map(np.random.default_rng, range(20, 36)):
        Q = np.eye(3)[rng.permutation(3)] + np.outer(*np.eye(3)[rng.permutation(3)[:2]]) * 2
        T = np.array([[1, 1], [rng.integers(2, 4), 1]])
        T = T * 2.0 ** rng.integers(-2 * bits, 2 * bits + 1, (2, 1))
        if abs(np.linalg.det(Q)) > 0.5:
            Q = Q * 2.0 ** rng.integers(-bits, bits + 1, (3, 1))
            result = gpusdp.solve(
                StandardProblem(Q @ C @ Q.T, np.tensordot(T, Q @ A @ Q.T, 1), T[:, 0])
            )
            values.append(result.objective if result.status.startswith("optimal") else 1)
    assert len(values) > 6
    np.testing.assert_allclose(values, 1, atol=1e-6)
