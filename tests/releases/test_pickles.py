"""Pickles of every release still load, whole."""

import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest

import gpusdp
from gpusdp import generators
from tests.checks import assert_proven
from tests.conftest import ROOT
from tests.problems import dual_of, machacek

STORED = ROOT / "tests" / "stored" / "pickles-1"


def stored(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("form", ["lmi", "standard"])
def test_problems_and_results(form):
    problem, result = stored(form), stored(f"{form}-result")
    assert_proven(problem, result, "optimal")
    assert np.all(gpusdp.check(problem, result))
    np.testing.assert_allclose(gpusdp.solve(problem).objective, result.objective, atol=1e-6)
    if form == "standard":
        assert (problem.F.tolist(), problem.g.tolist()) == ([[1], [2], [0]], [0.02])
    else:
        assert result[1].history["gap"].ndim == 1 and problem[1].batch_size is None


def test_methods_recipes_and_the_rest():
    methods = stored("methods")
    assert methods == [
        gpusdp.Homogeneous(algorithm="long-step", direction="nt", rho=1e6),
        gpusdp.PathFollowing(start_scale=100.0),
        gpusdp.Cut(line_search="exact-matrix"),
    ]
    assert methods[2].start.tolist() == [0, 0, 0]
    problem = generators.random_lmi(3, (3,))
    for method in methods:
        assert_proven(problem, gpusdp.solve(problem, method), "optimal")
    made = generators.lyapunov(2, batch=range(2, 6), seed=3)
    assert_proven(made, gpusdp.solve(stored("recipe")), ["optimal", "infeasible"] * 2)
    assert stored("diagonal").values.tolist() == [0, 1, 2]
    assert stored("center").x.shape == (3,) and stored("comparison").agrees


def test_the_cvxpy_solver():
    cp = pytest.importorskip("cvxpy")
    x = cp.Variable()
    assert cp.Problem(cp.Minimize(x), [x >= 2]).solve(
        solver=stored("cvxpy-solver")
    ) == pytest.approx(2)


def test_they_load_before_gpusdp_has_been_imported():
    code = "import pickle, sys; print(type(pickle.load(open(sys.argv[1], 'rb'))).__name__)"
    command = [sys.executable, "-c", code, STORED / "center.pickle"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "Center\n"


def test_new_pickles_name_no_module_that_may_move():
    problem, recipe = dual_of(machacek()), generators.Recipe(generators.lyapunov, 3)
    items = [
        problem,
        gpusdp.solve(problem),
        gpusdp.Cut(),
        recipe,
        gpusdp.analytic_center(machacek()),
    ]
    content = pickle.dumps(items)
    words = {str(argument) for _, argument, _ in pickletools.genops(content)}
    modules = {word for word in words if word.startswith("gpusdp")}
    assert modules == {"gpusdp", "gpusdp.generators", "gpusdp._pickles"}
    again, result, *_ = pickle.loads(content)
    assert_proven(again, result, "optimal")
