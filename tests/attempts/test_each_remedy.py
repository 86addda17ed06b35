"""Each remedy, alone, turns an unproven answer into one that the problem's data bears out."""

import re

import numpy as np
import pytest
import scipy.sparse as sp

import gpusdp
from gpusdp import Exponential, LMIProblem, generators
from gpusdp._attempts import budget
from gpusdp._attempts.attempt import Attempt
from gpusdp._attempts.remedies import REMEDIES, UNFINISHED, remedies_for
from gpusdp._attempts.runner import AttemptRunner
from gpusdp._attempts.settle import apply_remedy, settle
from gpusdp._attempts.unproven import Unproven
from gpusdp._backend.kernels import builds
from gpusdp._backend.precision import DOUBLE_DOUBLE
from gpusdp._methods.main_loop import Monitor
from gpusdp._options.checked import OnFace, Options
from gpusdp._plan.prepared import prepare
from gpusdp._plan.route import route_for
from gpusdp._problem.answer import Start
from gpusdp._problem.status import Status
from gpusdp._run.chunk import result_from
from tests.checks import assert_proven
from tests.conftest import ROOT


def solvable():
    return generators.random_lmi(4, (3, 2))


def without_objective():
    problem = solvable()
    return LMIProblem(0 * problem.c, problem.A0, problem.A)


def infeasible():
    return generators.lyapunov(3, batch=2)[1]


def unbounded():
    """Minimise -x with [[x, 1], [1, 1]] >= 0."""
    return LMIProblem([-1.0], np.array([[0.0, 1], [1, 1]]), np.diag([1.0, 0])[None])


def flat_ray():
    """Minimise x with (x, y, 1) in the exponential cone."""
    return LMIProblem([1, 0], Exponential([0, 0, 1]), np.eye(3)[:2])


def loosely_bounded():
    problem = solvable()
    return LMIProblem(problem.c, [*problem.A0, np.full(4, 1e12)], [*problem.A, np.eye(4)])


def distant():
    """Minimise x[3] with x[0] >= 2 and x[k + 1] >= x[k]^2, which gives 256."""
    A = np.zeros((3, 4, 2, 2))
    for k in range(3):
        A[k, k], A[k, k + 1] = [[0, 1], [1, 0]], [[1, 0], [0, 0]]
    constants = [*[np.diag([0.0, 1])] * 3, np.array([-2.0])]
    return LMIProblem([0, 0, 0, 1], constants, [*A, np.eye(4)[:, :1]])


def tridiagonal(order=300):
    band, i = np.diag(np.random.default_rng(0).standard_normal(order - 1), 1), np.arange(order)
    diagonals = sp.coo_array((np.ones(order), (i, i, i)), shape=(order,) * 3)
    return LMIProblem(np.ones(order), -band - band.T, diagonals)


def lost(answer):
    Z = tuple(block * 0 for block in answer.Z)
    return answer._replace(status=np.array([Status.STALLED]), x=answer.x * 0, Z=Z)


def slightly_off(answer):
    Z = tuple(block + 1e-6 * np.eye(block.shape[-1]) * (block.ndim == 3) for block in answer.Z)
    return answer._replace(Z=Z)


def false_ray(answer):
    return lost(answer)._replace(status=np.array([Status.INFEASIBLE]))


# By remedy: a problem, how its first answer is spoilt, and the status that the remedy must prove.
CASES = {
    "cold start": (solvable, lost, "optimal"),
    "zero for the side without an objective": (without_objective, slightly_off, "optimal"),
    "centring": (solvable, slightly_off, "optimal"),
    "certificate on a flat face": (flat_ray, lambda answer: answer, "unbounded"),
    "sharper certificate": (infeasible, false_ray, "infeasible"),
    "certificate alone, for infeasible": (infeasible, lost, "infeasible"),
    "certificate alone, for unbounded": (unbounded, lost, "unbounded"),
    "relaxed bounds": (loosely_bounded, lost, "optimal"),
    "other scaling": (solvable, lost, "optimal"),
    "search for a distant solution": (distant, false_ray, "optimal"),
    "units of the best point": (distant, slightly_off, "optimal"),
    "double-double from the best point": (solvable, slightly_off, "optimal"),
    "double-double from the start": (solvable, lost, "optimal"),
    "double-double with a lower aim": (solvable, slightly_off, "optimal"),
    "double-double in the units of the best point": (distant, slightly_off, "optimal"),
    "path-following": (solvable, lost, "optimal"),
    "path-following in double-double": (solvable, slightly_off, "optimal"),
    "best point without certificates": (solvable, false_ray, "optimal"),
    "dense Newton systems": (tridiagonal, lost, "optimal"),
}
BY_NAME = {remedy.name: remedy for remedy in REMEDIES}


def unproven(problem, spoil, **given):
    form, options = problem._form, Options(backend="numpy", **given)
    runner = AttemptRunner(prepare(form, route_for(options.method), options), options)
    first = Attempt.first(options.method, Start(), options)
    answer = runner.unchecked_answer(form, first, runner.backend.constant(0), Monitor())
    best = runner.check(form, spoil(answer))
    assert best.having(*UNFINISHED).all()
    allowance = budget.Budget(runner.prepared, options, form.size)
    return Unproven(runner, form, first, True, best, Monitor(), allowance, settle)


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


def test_every_remedy_has_a_case_here_and_a_row_in_the_manual():
    assert [*CASES] == [*BY_NAME], "add the new remedy to CASES, at its place in REMEDIES"
    page = (ROOT / "docs" / "hard-problems.md").read_text().split("| Remedy |")[1]
    rows = re.findall(r"^\| ([^|]*?)[ \\*†]* \|", page.split("\n\n")[0], re.MULTILINE)
    assert rows == [*BY_NAME]


@pytest.mark.parametrize("name", CASES)
def test_a_remedy_alone(name, capsys, monkeypatch):
    if not builds() and ("double-double" in name or name.startswith("dense")):
        pytest.skip("this remedy needs the kernels")
    make, spoil, status = CASES[name]
    problems, repeats = unproven(problem := make(), spoil, verbose=True), []
    honest = problems.runner.unchecked_answer

    def watched(chunk, attempt, *rest):
        repeats.append(all(map(is_same, attempt, problems.first, strict=True)))
        return honest(chunk, attempt, *rest)

    monkeypatch.setattr(problems.runner, "unchecked_answer", watched)
    apply_remedy(BY_NAME[name], problems)
    assert_proven(problem, result_from(problem._form, problems.best)[0], status)
    # Repeating the first attempt would mend a spoilt answer too, so rule that out.
    assert any(repeats) == (name == "cold start")
    log = capsys.readouterr().out
    assert f'tries the remedy "{name}" on 1 problem' in log and f'"{name}": 1 {status}' in log


def is_same(field, of_first):
    if isinstance(field, Start):
        return isinstance(of_first, Start) and field.x is None
    return field == of_first


def test_a_remedy_leaves_alone_a_member_without_budget():
    single = flat_ray()
    problems = unproven(LMIProblem([single.c] * 2, single.A0, single.A), lambda answer: answer)
    problems.budget.seconds_left[0] = 0
    apply_remedy(BY_NAME["certificate on a flat face"], problems)
    assert problems.best.verdict.status.tolist() == [Status.REFUTED, Status.UNBOUNDED]


def test_an_attempt_must_suit_the_cones_the_route_and_the_precision():
    for make, options, change in (
        (flat_ray, {}, {"method": gpusdp.Homogeneous(algorithm="long-step")}),
        (solvable, {"kernels": False}, {"precision": DOUBLE_DOUBLE}),
        *[(tridiagonal, {}, {"method": gpusdp.Homogeneous(direction="aho")})] * bool(builds()),
    ):
        problems = unproven(make(), lost, **options)
        assert problems.allows(problems.first)
        assert not problems.allows(problems.first._replace(**change))


def test_a_worse_answer_is_not_kept():
    problems = unproven(solvable(), slightly_off)
    before = problems.best.answer.x

    def propose(problems, members):
        yield members, problems.runner.check(problems.form, lost(problems.best.answer))

    apply_remedy(BY_NAME["centring"]._replace(propose=propose), problems)
    assert problems.best.having(Status.INACCURATE).all() and problems.best.answer.x is before


def test_a_used_up_budget_stops_all_but_the_essential_remedy(capsys):
    problems = unproven(solvable(), false_ray, verbose=True)
    problems.budget.seconds_left[:] = 0
    for remedy in REMEDIES:
        apply_remedy(remedy, problems)
    tried = re.findall(r'tries the remedy "(.*)"', capsys.readouterr().out)
    assert tried == ["best point without certificates"]


def test_the_remedies_draw_on_one_budget():
    """No remedy can reach this tolerance, so only the budget keeps the second from running."""
    for seconds, does_second_run in ((1e-9, False), (1e9, True)):
        problems = unproven(solvable(), lost, tol=1e-20)
        problems.budget.seconds_left[:] = seconds
        counts = [problems.best.iterations.item()]
        for name in ("other scaling", "path-following"):
            apply_remedy(BY_NAME[name], problems)
            counts.append(problems.best.iterations.item())
        assert counts[0] < counts[1] and (counts[1] < counts[2]) == does_second_run


def test_a_solve_that_needs_no_remedy_prints_none(capsys):
    gpusdp.solve(solvable(), verbose=True)
    assert "remedy" not in capsys.readouterr().out


def test_which_remedies_suit_which_solve():
    def names(method, on_face=OnFace.NOTHING):
        return {remedy.name for remedy in remedies_for(method._traits, on_face)}

    default = gpusdp.Homogeneous()
    assert names(default) == names(gpusdp.Homogeneous(direction="nt")) == set(CASES)
    assert "path-following" not in names(gpusdp.Homogeneous(algorithm="long-step"))
    assert "other scaling" not in names(default, OnFace.POSSIBLE_GAP)
    assert "double-double from the start" not in names(gpusdp.Cut(weight=7.0))
