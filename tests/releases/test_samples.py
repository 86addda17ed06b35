"""The files and pickles that each release wrote still open, whole. See `make_samples.py`."""

import gzip
import json
import runpy
import shutil
import sys

import numpy as np
import pytest

import gpusdp
from gpusdp import generators
from tests.checks import assert_proven

from . import samples
from .samples import unpickled


def read(release, name):
    return gpusdp.read(samples.npz_path(release, name))


each_release = pytest.mark.parametrize("release", samples.RELEASES)
each_format = pytest.mark.parametrize("load", [unpickled, read], ids=["pickle", "npz"])


def recorded(release, name):
    return json.loads((samples.folder(release) / f"{name}.json").read_text())


def assert_whole(release, name, answer):
    """Checks that each array that the release returned is there, with exactly its values."""
    assert samples.checksums(answer).items() >= recorded(release, "checksums")[name].items()


def assert_same(found, expected, atol=0.0):
    assert type(found) is type(expected)
    found, expected = samples.arrays_of(found), samples.arrays_of(expected)
    assert found.keys() == expected.keys()
    for name, array in expected.items():
        assert found[name].shape == array.shape, name
        np.testing.assert_allclose(found[name], array, rtol=0, atol=atol, err_msg=name)


@each_format
@pytest.mark.parametrize(
    ("release", "name"),
    [(r, name) for r in samples.RELEASES for name, row in samples.PROBLEMS.items() if row[0] <= r],
)
def test_problems_and_results(release, name, load):
    _, make, status = samples.PROBLEMS[name]
    posed, problem, result = make(), load(release, name), load(release, f"{name}-result")
    assert_same(problem, posed)
    assert (problem.offset, problem.maximize) == (0, False)
    assert_whole(release, f"{name}-result", result)
    assert np.all(gpusdp.check(problem, result))
    again = gpusdp.solve(problem)
    np.testing.assert_allclose(again.objective, result.objective, atol=1e-6)
    for answer in (result, again):
        np.testing.assert_array_equal(answer.status, status)
        if "reduced" not in name:
            assert_proven(posed, answer)
    if problem.batch_size is not None:
        assert all(gpusdp.check(problem[k], result[k]) for k in range(problem.batch_size))


@each_format
@each_release
def test_a_result_without_matrices_or_a_claim(release, load):
    result = load(release, "cut-result")
    assert_whole(release, "cut-result", result)
    assert result.Z is None and result[0].status == "iteration_limit" and "cuts" in result.history


@each_format
@each_release
def test_a_stored_result_is_a_warm_start(release, load):
    problem, start = load(release, "standard"), load(release, "standard-result")
    result = gpusdp.solve(problem, start=start)
    assert_proven(problem, result, "optimal")
    assert result.iterations < start.iterations


@each_format
@pytest.mark.parametrize("name", samples.MAXIMA)
def test_a_maximum_with_a_constant_term(name, load):
    problem, result = load(2, name), load(2, f"{name}-result")
    assert isinstance(problem, gpusdp.LMIProblem) == name.endswith("lmi")
    assert (problem.offset, problem.maximize) == (10, True)
    assert_whole(2, f"{name}-result", result)
    for answer in (result, gpusdp.solve(problem)):
        assert_proven(problem, answer, "optimal")
        assert answer.objective == pytest.approx(16)


def test_sparse_free_variables():
    with gzip.open(samples.npz_path(2, "wide")) as file, np.load(file) as arrays:
        assert arrays["gpusdp_format"] == 2 and "F.values" in arrays
    assert_same(read(2, "wide"), samples.wide())


@each_release
def test_methods(release):
    problem = generators.random_lmi(2, (3,))
    for name, settings in samples.METHODS.items():
        method = unpickled(release, "methods")[name]
        assert type(method) is getattr(gpusdp, name)
        np.testing.assert_equal({key: getattr(method, key) for key in settings}, settings)
        found, expected = (gpusdp.solve(problem, m) for m in (method, type(method)(**settings)))
        assert samples.checksums(found) == samples.checksums(expected)


@each_release
def test_markers(release):
    markers = unpickled(release, "markers")
    kinds = [gpusdp.Diagonal, gpusdp.SecondOrder, gpusdp.Exponential]
    assert [*map(type, markers)] == (kinds if release > 1 else kinds[:1])
    assert all(marker.values.tolist() == [*range(6)] for marker in markers)
    assert release == 1 or markers[1].length == 2


@each_release
def test_a_recipe(release):
    recipe = unpickled(release, "recipe")
    problem = generators.random_lmi(2, (2, 3), batch=range(3, 6), seed=4)
    assert_same(recipe.build(), problem)
    assert_proven(problem[1:], gpusdp.solve(recipe[1:]), "optimal")


@each_release
def test_a_centre(release):
    centre = unpickled(release, "center")
    assert_whole(release, "center", centre)
    again = gpusdp.analytic_center(unpickled(release, "lmi"), [1, 2, 3, 4, 5])
    assert type(centre) is type(again)
    np.testing.assert_allclose(centre.x, again.x, atol=1e-6)


@each_release
def test_a_comparison(release):
    found = unpickled(release, "comparison")
    assert found.agrees and "agree" in repr(found) and found.environment["gpusdp"] == "0.1.0"
    assert [row["method"] for row in found.rows] == ["homogeneous", "cut"]
    assert json.loads(found.to_json())["rows"] == found.rows


@pytest.mark.parametrize("name", ["conic-lmi", "conic-standard"])
def test_a_gradient(name):
    found = unpickled(2, f"{name}-gradient")
    assert_whole(2, f"{name}-gradient", found)
    again = gpusdp.gradient(unpickled(2, name), unpickled(2, f"{name}-result"), objective=1.0)
    assert_same(found, again, atol=1e-4)


@each_release
def test_functions_and_classes(release):
    """A pickle of `functools.partial(gpusdp.solve, ...)`, for example, names the function."""
    for name, found in unpickled(release, "functions").items():
        assert found is getattr(gpusdp, name)


@each_release
def test_the_error_of_a_missing_backend(release):
    error = unpickled(release, "backend-error")
    assert isinstance(error, RuntimeError) and "CuPy" in str(error)


@each_release
def test_tensors(release):
    torch = pytest.importorskip("torch")
    problem, result = unpickled(release, "tensors")
    for answer in (result, gpusdp.solve(problem)):
        assert isinstance(answer.x, torch.Tensor)
        assert_proven(samples.PROBLEMS["square"][1](), answer, "optimal")


@each_release
def test_the_cvxpy_solver(release):
    cp = pytest.importorskip("cvxpy")
    x = cp.Variable()
    model = cp.Problem(cp.Minimize(x), [x >= 2])
    assert model.solve(solver=unpickled(release, "cvxpy-solver")) == pytest.approx(2)
    history = model.solver_stats.extra_stats.history
    assert "gap" in history and "tau" not in history  # it kept history=True and PathFollowing


@each_release
def test_a_solved_cvxpy_model(release):
    pytest.importorskip("cvxpy")
    model = unpickled(release, "cvxpy-model")
    assert model.value == pytest.approx(1) and model.solver_stats.extra_stats.status == "optimal"
    model.parameters()[0].value = np.diag([4.0, 3])
    assert model.solve(solver=gpusdp.cvxpy.GPUSDP()) == pytest.approx(3)


@each_release
def test_a_cvxpy_batch(release):
    pytest.importorskip("cvxpy")
    *_, values, expected = samples.layer_models()["semidefinite"]
    model, batch = unpickled(release, "cvxpy-batch")
    assert isinstance(batch, gpusdp.cvxpy.BatchResult)
    assert batch.status.tolist() == ["optimal"] * 2 and batch.iterations.shape == (2,)
    np.testing.assert_allclose(batch.objective, [1, 1], atol=1e-6)
    np.testing.assert_allclose(batch.value(model.variables()[0]), expected, atol=1e-4)
    np.testing.assert_allclose(batch.dual(model.constraints[0]), [-1, -1], atol=1e-4)
    if release > 1:  # the release that added `start`
        again = gpusdp.cvxpy.solve_batch(model, {model.parameters()[0]: values}, start=batch)
        np.testing.assert_allclose(again.objective, [1, 1], atol=1e-6)


@pytest.mark.parametrize("name", ["semidefinite", "conic", "hermitian"])
def test_a_cvxpy_layer(name):
    pytest.importorskip("cvxpy")
    torch = pytest.importorskip("torch")
    model, parameter, variable, values, expected = samples.layer_models()[name]
    gradients = []
    for layer in (
        unpickled(2, f"layer-{name}"),
        gpusdp.cvxpy.Layer(model, [parameter], [variable]),
    ):
        given = torch.tensor(values, requires_grad=True)
        (found,) = layer(given)
        np.testing.assert_allclose(found.detach().numpy(), expected, atol=1e-4)
        found.real[:, 0].sum().backward()
        gradients.append(given.grad.numpy())
    np.testing.assert_allclose(*gradients, atol=1e-3)


@each_release
@pytest.mark.parametrize("family", samples.FAMILIES)
def test_a_seed_gives_the_same_problems(release, family):
    pairs = zip(samples.generated(family), recorded(release, "seeds")[family], strict=True)
    for problem, expected in pairs:
        found = samples.moments(problem)
        assert found.keys() == expected.keys()
        for name, (shape, total) in expected.items():
            assert found[name] == [shape, pytest.approx(total, rel=1e-9, abs=1e-9)], name


@each_release
@pytest.mark.parametrize("name", samples.checkpoint_commands(1))
def test_a_checkpoint_resumes(release, name, tmp_path, monkeypatch, capsys):
    arguments, saved = samples.checkpoint_commands(release)[name]
    shutil.copytree(samples.folder(release) / name, tmp_path / "saved")
    monkeypatch.chdir(tmp_path)
    line = ["gpusdp", "solve", *arguments, "--checkpoint", "saved", "--json"]
    monkeypatch.setattr(sys, "argv", line)
    with pytest.raises(SystemExit) as stop:
        runpy.run_module("gpusdp", run_name="__main__")
    output = capsys.readouterr()
    assert stop.value.code == 0, output.err
    (record,) = json.loads(output.out)
    assert record["resumed"] == saved
    if name == "checkpoint-recipe":
        problem, result = generators.lyapunov(2, batch=6, seed=3), gpusdp.read("out.npz")
        assert_proven(problem, result, ["optimal", "infeasible"] * 3)
        first = gpusdp.read(samples.folder(release) / name / "input-0-from-0.npz")
        np.testing.assert_array_equal(result.Z[0][:saved], first.Z[0])
    else:
        assert record["statuses"] == {"optimal": 2 if name == "checkpoint-file" else 1}
