"""Second-order and exponential blocks, in every form, method and way of running."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special

import gpusdp
from gpusdp import Cut, Exponential, Homogeneous, LMIProblem, SecondOrder, StandardProblem
from gpusdp._backend.kernels import builds
from gpusdp._certify.check import judge
from tests.checks import assert_proven, exponential_distance
from tests.problems import SECOND_ORDER, conic, unit

needs_kernels = pytest.mark.skipif(not builds(), reason="double-double needs the kernels")


@pytest.mark.parametrize(("standard", "storage"), [(False, "dense"), (True, "sparse")])
def test_all_cones_together(solve, standard, storage):
    problem = conic(batch=3, standard=standard, storage=storage, equalities=standard * 2)
    result = solve(problem)
    assert_proven(problem, result, ["optimal"] * 3)
    assert result.S[0].shape == (3, 9) and result.S[1].shape == (3, 12)


@pytest.mark.parametrize("storage", ["shared", "holed"])
@pytest.mark.parametrize("kernels", [True, False])
def test_shared_and_mostly_zero_constraints(storage, kernels):
    problem = conic(batch=9, storage=storage, standard=storage == "shared", equalities=1, seed=1)
    result = gpusdp.solve(problem, kernels=kernels)
    assert_proven(problem, result, ["optimal"] * 9)
    assert gpusdp.check(problem, result).all() and result.iterations.max() < 20


@needs_kernels
@pytest.mark.parametrize("standard", [False, True])
def test_double_double_reaches_the_last_digits(standard):
    problem = conic(batch=2, standard=standard)
    result = gpusdp.solve(problem, tol=1e-13, precision="double-double")
    assert_proven(problem, result, ["optimal"] * 2, tol=1e-13)


@pytest.mark.parametrize(
    "method",
    [
        "path-following",
        "cut",
        *(Homogeneous(algorithm=a) for a in ("predictor-corrector", "short-step", "long-step")),
        Homogeneous(direction="aho", rho=1e6),
        *(Cut(line_search=search) for search in ("backtracking", "exact-matrix", "bisection")),
        Cut(derivatives="solve"),
    ],
    ids=str,
)
def test_every_method_takes_second_order_cones(method):
    storage = "sparse" if method == "cut" else "dense"
    problem = conic(SECOND_ORDER, batch=2, storage=storage)
    assert_proven(problem, gpusdp.solve(problem, method), ["optimal"] * 2)


def test_only_some_methods_take_exponential_cones():
    problem = conic()
    assert_proven(problem, gpusdp.solve(problem, "path-following"), "optimal")
    for method in ("cut", Homogeneous(algorithm="long-step"), Homogeneous(rho=10)):
        with pytest.raises(ValueError, match=r"block 0 has exponential cones, which \w+\("):
            gpusdp.solve([conic(SECOND_ORDER), problem], method)
    with pytest.raises(ValueError, match="exponential cones, which analytic_center cannot"):
        gpusdp.analytic_center(problem)


def test_the_weighted_centre_of_two_discs():
    """The barrier of each is -log(r^2 - |x - p|^2)."""
    centres, radii, weights = np.array([[0.0, 0], [1, 0.5]]), np.array([1.5, 1]), np.array([1, 7])
    discs = [SecondOrder(np.array([r, *-p])) for r, p in zip(radii, centres, strict=True)]
    found = gpusdp.analytic_center(LMIProblem(np.zeros(2), discs, [np.eye(3)[1:]] * 2), weights)
    offsets = found.x - centres
    gradient = weights / (radii**2 - (offsets**2).sum(axis=1)) @ offsets
    assert found.status == "optimal" and abs(gradient).max() < 1e-7


def softmax_problem(scores):
    """min t with sum u <= 1 and exp(score - t) <= u: the log of the sum of exponentials."""
    size, count = scores.shape
    constant = np.stack([scores, np.ones_like(scores), np.zeros_like(scores)], axis=-1)
    A = np.zeros((1 + count, count, 3))
    A[0, :, 0], A[1:, :, 2] = -1, np.eye(count)
    blocks = [Exponential(constant.reshape(size, -1)), np.ones(1)]
    total = -np.append(0, np.ones(count))[:, None]
    return LMIProblem(np.eye(1 + count)[0], blocks, [A.reshape(1 + count, -1), total])


def test_known_values_and_duals():
    scores = 5 * np.random.default_rng(0).standard_normal((40, 7))
    result = gpusdp.solve(softmax_problem(scores))
    np.testing.assert_allclose(result.objective, scipy.special.logsumexp(scores, 1), atol=1e-6)
    np.testing.assert_allclose(-result.Z[0][:, ::3], scipy.special.softmax(scores, 1), atol=1e-4)
    assert result.iterations.mean() < 16


def test_one_cone_far_from_the_path_does_not_jam_a_thousand():
    problem = conic([("exponential", 1000, 3)], n=5)
    result = gpusdp.solve(problem, precision="double")
    assert result.status == "optimal" and result.iterations < 35 and gpusdp.check(problem, result)


def test_the_standard_form_holds_x_in_the_cone_itself():
    """min z over (x, y, z) in the cone with x = 2 and y = 1."""
    result = gpusdp.solve(StandardProblem(Exponential([0.0, 0, 1]), np.eye(3)[:2], [2.0, 1]))
    np.testing.assert_allclose(result.X[0], [2, 1, np.exp(2)], rtol=1e-7)


def two_sided(mark, constant, rows, cost, bound, bound_row):
    """Returns a problem with one cone and one inequality."""
    blocks = [mark(np.array(constant, float)), np.array([bound], float)]
    return LMIProblem(np.array(cost, float), blocks, [np.array(rows, float), np.c_[bound_row]])


def test_certificates(solve):
    for mark, constant, rows in (
        (SecondOrder, [1, 0, 0], [[0, 1, 0], [0, 0, 1]]),  # the unit disc
        (Exponential, [0, 1, 1], [[1, 0, 0], [0, 0, -1]]),  # exp(x) <= 1 - y
    ):
        problem = two_sided(mark, constant, rows, [0, 1], -3, [0.0, 1])
        assert_proven(problem, solve(problem), "infeasible")


@pytest.mark.parametrize("standard", [False, True])
@pytest.mark.parametrize("cone", ["second-order", "exponential"])
def test_random_problems_of_every_status(cone, standard):
    rng = np.random.default_rng(5)
    mark = Exponential if cone == "exponential" else lambda values: SecondOrder(values, 3)
    c, constant, A = (rng.standard_normal((40, *shape)) for shape in ((3,), (6,), (3, 6)))
    problem = (
        StandardProblem(mark(constant), A, c) if standard else LMIProblem(c, mark(constant), A)
    )
    result = gpusdp.solve(problem)
    assert_proven(problem, result)
    assert set(result.status) == {"optimal", "infeasible", "unbounded"}
    assert gpusdp.check(problem, result).all()


@pytest.mark.parametrize("sparse", [False, True])
def test_a_far_solution_is_not_taken_for_none(sparse):
    """min t with x >= b, and x^2 <= t or exp(x) <= t. Each has rays that miss by under 1e-13."""
    for mark, constant, rows, bounds in (
        (SecondOrder, [1, -1, 0], [[1, 1, 0], [0, 0, 2]], (1e7, 1e12)),
        (Exponential, [0, 1, 0], [[0, 0, 1], [1, 0, 0]], (30, 100)),
    ):
        for bound in bounds:
            dense = two_sided(mark, constant, rows, [1, 0], -bound, [0.0, 1])
            problem = LMIProblem(
                dense.c, dense.A0, [sp.coo_array(a) if sparse else a for a in dense.A]
            )
            assert gpusdp.solve(problem).status not in ("infeasible", "unbounded")


@pytest.mark.parametrize("backend", ["numpy", "cupy"])
def test_rays_on_the_flat_face(backend, request):
    """Each has z = 0 in its exponential cone, in which a method's ray is slow to reach y = 0."""
    if backend == "cupy":
        request.getfixturevalue("cupy_double")
    e, bounds = np.eye(3), np.array([[-1.0, 0], [-2, 1]])
    cost = [Exponential(e[2]), np.zeros(2)]
    for status, problem in (
        # min t with exp(x) <= t and 1 <= x <= 0, or 2 <= x <= 1
        (
            "infeasible",
            LMIProblem([0, 1], [Exponential(e[1]), bounds], [e[::2], [[1, -1], [0, 0]]]),
        ),
        ("infeasible", StandardProblem(cost, [e[[1, 0, 0]], [[0, 0], [-1, 0], [0, 1]]], [1, 1, 0])),
        # min x with z = 1
        ("unbounded", LMIProblem([1, 0], Exponential(e[2]), sp.coo_array(e[:2]))),
        ("unbounded", StandardProblem(Exponential(e[0]), e[2:], [1])),
    ):
        result = gpusdp.solve(problem, backend=backend)
        assert np.all(result.status == status) and np.all(gpusdp.check(problem, result))
        assert_proven(problem, result)


def test_a_square_takes_part_in_a_certificate():
    """x^2 <= t, x >= 2, and t <= 1. A second square takes no part."""
    squares = SecondOrder(np.array([1.0, -1, 0] * 2), 3)
    rows = np.array([[1, 1, 0, 0, 0, 0], [0, 0, 2, 0, 0, 2], [0, 0, 0, 1, 1, 0]])
    bounds = np.array([[-1, 0], [0, 1], [0, 0]])
    problem = LMIProblem([0, 0, 1], [squares, np.array([1, -2])], [rows, bounds])
    assert_proven(problem, gpusdp.solve(problem), "infeasible")


@pytest.mark.parametrize("standard", [False, True])
def test_the_check_measures_the_distance_from_the_cone(standard):
    """Every point is a solution but for its violation, which the errors show."""
    rng = np.random.default_rng(0)
    edges = [[0, 0, 0], [-1, 0, 0], [-1, 0, 1], [1, 0, 1], [0, 1, 1], [-1, 1, 0], [0, -1, -1]]
    points = np.concatenate(
        [edges, rng.standard_normal((60, 3)) * 10 ** rng.uniform(-3, 1, (60, 3))]
    )
    status, zeros = np.full(len(points), "optimal"), np.zeros((len(points), 3))
    if standard:
        problem = StandardProblem(Exponential(points), np.zeros((1, 3)), [0.0])
        result = gpusdp.Result(status=status, y=zeros[:, :1], X=[zeros])
    else:
        problem = LMIProblem([0.0], Exponential(points), np.zeros((1, 3)))
        result = gpusdp.Result(status=status, x=zeros[:, :1], Z=[zeros])
    distances = np.array([exponential_distance(point, standard) for point in points])
    relative = distances / (1 + abs(points).max(axis=1))
    for tol in (1e-12, 1e-4, 1e-2, 0.3):
        holds, errors = judge(problem, result, tol)
        assert (errors[relative <= tol / 3] <= tol).all() and not holds[relative > tol].any()
        assert (errors[relative > tol].max(axis=1) > tol).all() and holds[distances == 0].all()


def test_the_check_refuses_duals_outside_their_cones():
    problem = conic()
    result = gpusdp.solve(problem)
    for j in (0, 1):
        rows = problem.A[j]
        unseen = np.linalg.svd(np.vstack([rows, problem.A0[j].values]))[2][-1]
        duals = [z + 1e3 * unseen if k == j else z for k, z in enumerate(result.Z)]
        assert not gpusdp.check(problem, replace(result, Z=duals))


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("length", [4, 20_000])
@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_long_cones_and_many_cones(storage, length, kernels):
    problem = conic([("second-order", 20_000 // length, length)], n=4, storage=storage)
    result = gpusdp.solve(problem, kernels=kernels)
    assert_proven(problem, result, "optimal")


def test_units_do_not_matter():
    problem, rng = conic(), np.random.default_rng(3)
    variables, blocks = 10 ** rng.uniform(-6, 6, 6), 10 ** rng.uniform(-6, 6, 5)
    constants = [
        replace(a, values=a.values * w) if hasattr(a, "values") else a * w
        for a, w in zip(problem.A0, blocks, strict=True)
    ]
    A = [(a.T * variables).T * w for a, w in zip(problem.A, blocks, strict=True)]
    scaled = gpusdp.solve(LMIProblem(problem.c * variables, constants, A))
    assert scaled.objective == pytest.approx(gpusdp.solve(problem).objective, rel=1e-6)


def test_a_face_leaves_the_cones_whole():
    """X[0, 0] = 0 is a face. The other constraint without a right side also has a cone in it."""
    A = [np.array([unit(3, 0, 0), unit(3, 1, 1), unit(3, 2, 2)]), np.diag([0.0, 1, 0])]
    cone = SecondOrder(np.array([1.0, 0, 0]))
    problem = StandardProblem([unit(3, 0, 1) + unit(3, 1, 2, -1.0), cone], A, [0, 0, 1])
    result = gpusdp.solve(problem)
    assert result.status.startswith("optimal") and gpusdp.check(problem, result)
    assert result.objective == pytest.approx(-1, abs=1e-7)
    # This would be the answer, were the cone's entries nonnegative.
    steps = '[{"by": "semidefinite constraints", "rounds": [[0, 1]]}]'
    X = [unit(3, 2, 2), np.zeros(3)]
    forged = gpusdp.Result(status="optimal_reduced", X=X, y=np.zeros(3), steps=steps)
    assert not gpusdp.check(problem, forged)
    assert gpusdp.check(StandardProblem([problem.C[0], cone.values], A, problem.b), forged)


def test_marks_travel_with_the_problem():
    problem = conic(batch=2)
    rebuilt = LMIProblem(problem.c, problem.A0, problem.A)
    for copy in (pickle.loads(pickle.dumps(problem)), rebuilt):
        assert repr(copy) == repr(problem)
    assert "1 exponential of 3 times 3 rows" in repr(problem[0])
    arrays = np.array([2.0, 1, 3]), np.array([[0.0, 1, 0]])
    marks = SecondOrder, Exponential, gpusdp.Diagonal, lambda values: SecondOrder(values, 1)
    problems = [LMIProblem([1.0], mark(arrays[0]), arrays[1]) for mark in marks]
    for one, result in zip(problems, gpusdp.solve(problems), strict=True):
        assert_proven(one, result)


@pytest.mark.parametrize(
    ("constant", "rows", "error", "message"),
    [
        (Exponential(np.ones(4)), np.ones((1, 4)), ValueError, "4 rows.*exponential cones"),
        (SecondOrder(np.ones(4), 3), np.ones((1, 4)), ValueError, "4 rows.*of length 3"),
        (SecondOrder(np.ones(4), 0), np.ones((1, 4)), ValueError, r"length of A0\[0\]"),
        (SecondOrder(np.ones(4), 2.5), np.ones((1, 4)), ValueError, r"length of A0\[0\]"),
        (SecondOrder(np.ones(3)), np.ones((1, 4)), ValueError, r"A\[0\].*shape"),
        (SecondOrder(np.ones(3)), Exponential(np.ones((1, 3))), ValueError, "marked differently"),
        (SecondOrder(np.ones(3) * 1j), np.ones((1, 3)), TypeError, "second-order.*must be real"),
    ],
)
def test_bad_marks_are_explained(constant, rows, error, message):
    with pytest.raises(error, match=message):
        LMIProblem([1.0], [constant], [rows])
