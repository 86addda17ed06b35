"""The real kernels, as NVRTC compiles them, pass their self-test and solve problems."""

import numpy as np
import pytest

import gpusdp
from gpusdp import LMIProblem, generators
from gpusdp._backend.compiler.self_test import kernel_disagreement
from gpusdp._backend.compiler.teams.team import Team
from gpusdp._backend.cupy import backend as cuda
from gpusdp._backend.precision import PRECISIONS
from gpusdp._plan import plan
from gpusdp._plan.cpu import Plan
from tests.backend.cupy import double
from tests.checks import assert_proven
from tests.problems import conic

SMALL_TEAM, LARGE_TEAM = Team(8, 8192), Team(64, 4096)  # four to a warp; two warps, short of room


@pytest.fixture
def solve_on(ptx_launches, monkeypatch):
    """Solves with these teams. Every call goes to the kernels, none to the libraries or the CPU."""

    def solve(team, problem, specialised=False, function=gpusdp.solve, **options):
        limits = cuda.LaunchLimits(specialised_from=1) if specialised else cuda.LaunchLimits()
        backend = cuda.cuda_teams(__import__("cupy"), 0, cuda.Schedule(team, limits))
        monkeypatch.setattr(plan, "_dense_plan", lambda *arguments: Plan(backend, 1000, 1))
        ptx_launches.clear()
        result = function(problem, backend="cupy", **options)
        assert (specialised and function is gpusdp.solve) == any(
            "#define SPECIALISED" in each.source for each in ptx_launches
        )
        assert ptx_launches
        return result

    return solve


@pytest.mark.parametrize("precision", PRECISIONS, ids=lambda precision: precision.name)
def test_the_self_test(precision, ptx_launches, cupy_double, monkeypatch):
    monkeypatch.setattr(cuda, "kernel_disagreement", kernel_disagreement)
    assert cuda.cuda_teams(cupy_double, 0, precision=precision) is not None
    assert ptx_launches


CASES = {
    "SDP-CUT": (lambda: generators.random_lmi(3, (3, 2), batch=3), {"method": "cut"}),
    "path-following": (
        lambda: generators.random_lmi(3, (3,), batch=2),
        {"method": "path-following"},
    ),
    "eigenvectors and elimination": (
        lambda: generators.random_lmi(3, (3,), batch=2),
        {"method": gpusdp.Homogeneous(direction="aho")},
    ),
    "all cones": (lambda: conic(batch=2, equalities=1), {}),
    "all cones in standard form": (lambda: conic(batch=2, standard=True), {}),
    "complex": (lambda: generators.random_lmi(3, (3,), batch=2, is_complex=True), {}),
    "sparse": (lambda: generators.max_cut(8, batch=2), {}),
    "double-double": (
        lambda: generators.random_lmi(3, (3,), batch=2),
        {"precision": "double-double", "tol": 1e-13},
    ),
}


@pytest.mark.parametrize("team", [SMALL_TEAM, LARGE_TEAM], ids=["small", "large"])
@pytest.mark.parametrize("name", CASES)
def test_a_solve(name, team, solve_on):
    make, options = CASES[name]
    problem = make() if team is SMALL_TEAM else make()[:1]
    assert_proven(problem, solve_on(team, problem, **options), ["optimal"] * problem.batch_size)


@pytest.mark.parametrize(
    ("name", "team"), [("SDP-CUT", SMALL_TEAM), ("all cones", LARGE_TEAM), ("sparse", SMALL_TEAM)]
)
def test_a_specialised_solve(name, team, solve_on):
    make, options = CASES[name]
    result = solve_on(team, problem := make(), specialised=True, **options)
    assert_proven(problem, result, ["optimal"] * problem.batch_size)


def test_blocks_that_do_not_all_fit_in_shared_memory(solve_on):
    problem = generators.random_lmi(4, (34,), batch=1, is_complex=True)
    assert_proven(problem, solve_on(Team(512, 65536), problem, specialised=True), "optimal")


def test_the_final_check_runs_on_the_kernel_that_passed_the_self_test(solve_on, ptx_launches):
    problem = generators.random_lmi(3, (3,), batch=2, is_complex=True)
    assert_proven(problem, solve_on(SMALL_TEAM, problem, specialised=True), "optimal")
    is_specialised = {each.function: "#define SPECIALISED" in each.source for each in ptx_launches}
    assert is_specialised["_start"] and not is_specialised["_measure_small"]


@pytest.mark.parametrize("size", [1, 2, 4, 16, 32, 256, 512])
def test_every_size_of_team_with_a_partly_filled_block(size, solve_on):
    team = Team(size, 1024 * min(size, 16))
    problem = generators.random_lmi(3, (3, 2), batch=team.per_block + (size < 32))
    assert_proven(problem, solve_on(team, problem), "optimal")


def test_a_team_takes_one_problem_after_another(solve_on):
    double.state.attributes["MultiProcessorCount"] = 2  # so two blocks of four teams are resident
    problem = generators.lyapunov(2, batch=18)
    assert_proven(problem, solve_on(SMALL_TEAM, problem), ["optimal", "infeasible"] * 9)


def mixed_endings(size):
    """Minimise c x with Diag(a + x, b + s x) semidefinite, in a basis that joins the two rows."""
    kinds = np.resize([[1, 1, 1, -1], [1, -2, 1, -1], [-1, 1, 1, 1], [1, 1e3, 1e-3, -1]], (size, 4))
    c, a, b, s = kinds.T
    basis = np.array([[0.6, 0.8], [-0.8, 0.6]])
    A0, A = ((basis * np.stack(d, 1)[:, None]) @ basis.T for d in ((a, b), (a * 0 + 1, s)))
    return LMIProblem(c[:, None], [A0], [A[:, None]])


@pytest.mark.parametrize("options", [{}, {"method": "cut"}, {"precision": "double-double"}])
def test_teams_of_one_warp_end_differently(options, solve_on):
    result = solve_on(SMALL_TEAM, problem := mixed_endings(4), **options)
    assert_proven(problem, result, ["optimal", "infeasible", "unbounded", "optimal"])


def test_a_members_answer_does_not_depend_on_its_warp(solve_on):
    problem = generators.lyapunov(3, batch=4)
    together, alone = (solve_on(SMALL_TEAM, p) for p in (problem, problem[2:3]))
    assert len(set(together.iterations)) > 1
    np.testing.assert_array_equal(together.Z[0][2], alone.Z[0][0])


def test_a_gradient(solve_on):
    """The largest eigenvalue of M has the gradient v v', for its eigenvector v."""
    M = np.random.default_rng(0).standard_normal((3, 3, 3))
    problem = LMIProblem([1.0], -M - M.mT, np.eye(3)[None])
    asked = {"result": gpusdp.solve(problem, backend="numpy"), "x": [1.0], "wrt": "A0"}
    # Nothing checks a gradient, so it runs on the interpreter even where a solve would not.
    found = solve_on(SMALL_TEAM, problem, specialised=True, function=gpusdp.gradient, **asked)
    v = np.linalg.eigh(M + M.mT)[1][:, :, -1:]
    np.testing.assert_allclose(found.A0[0], -v @ v.mT, atol=1e-5)
