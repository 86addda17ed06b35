"""Pickles of `gpusdp.cvxpy` keep working when they are reused, saved again or newly made."""

import copy
import gc
import pickle
import pickletools
import re

import numpy as np
import pytest

from tests.conftest import ROOT

from . import samples
from .samples import RELEASES, unpickled

cp = pytest.importorskip("cvxpy")

from cvxpy.transforms.partial_optimize import partial_optimize  # noqa: E402

from gpusdp.cvxpy import GPUSDP, Layer, solve_batch  # noqa: E402

each_model = pytest.mark.parametrize("name", ["semidefinite", "conic", "hermitian"])


def round_trip(item):
    """Returns a copy made by pickle, after checking that the pickle names no private module."""
    content = pickle.dumps(item)
    words = {str(argument) for _, argument, _ in pickletools.genops(content)}
    assert {word for word in words if word.startswith("gpusdp.")} == {"gpusdp.cvxpy"}
    return pickle.loads(content)


def outputs_and_gradient(layer, values):
    given = pytest.importorskip("torch").tensor(values, requires_grad=True)
    (found,) = layer(given)
    found.real[:, 0].sum().backward()
    return found.detach().numpy(), given.grad.numpy()


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("is_own_solver", [False, True])
def test_a_stored_model_solves_again_with_entries_off_the_diagonal(release, is_own_solver):
    """The first release's cached program has these entries scaled by sqrt(2)."""
    model = unpickled(release, "cvxpy-model")
    solver = model._cache.solving_chain.solver if is_own_solver else GPUSDP()
    model.parameters()[0].value = np.array([[2.0, 1], [1, 2]])
    assert model.solve(solver=solver) == pytest.approx(1)
    np.testing.assert_allclose(model.variables()[0].value, [[0.5, -0.5], [-0.5, 0.5]], atol=1e-4)


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_batch_starts_a_rebuilt_model_and_can_be_saved_again(release):
    model, parameter, _, values, expected = samples.layer_models()["semidefinite"]
    stored_model, batch = round_trip(unpickled(release, "cvxpy-batch"))
    np.testing.assert_allclose(batch.value(stored_model.variables()[0]), expected, atol=1e-4)
    cold, warm = (solve_batch(model, {parameter: values}, start=s) for s in (None, batch))
    np.testing.assert_allclose(warm.objective, [1, 1], atol=1e-6)
    assert (warm.iterations < cold.iterations).all()


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_parameter_may_bound_a_variable_or_enter_an_inner_model(release):
    """CVXPY 1.9's cached summaries are then out of reach of the expressions' `args`."""
    bounding, inner = (unpickled(release, "cvxpy-model").parameters()[0] for _ in range(2))
    bounding.value = inner.value = np.eye(2)
    X, Y = cp.Variable((2, 2), bounds=[bounding, None]), cp.Variable((2, 2))
    assert cp.Problem(cp.Minimize(cp.sum(X))).solve(solver=GPUSDP()) == pytest.approx(2)
    least = partial_optimize(cp.Problem(cp.Minimize(cp.sum(Y)), [inner <= Y]), opt_vars=[Y])
    assert cp.Problem(cp.Minimize(least)).solve(solver=GPUSDP()) == pytest.approx(2)


@each_model
def test_a_stored_layer_can_be_saved_again(name):
    *_, values, expected = samples.layer_models()[name]
    layer = unpickled(2, f"layer-{name}")
    first = outputs_and_gradient(layer, values)
    np.testing.assert_allclose(first[0], expected, atol=1e-4)
    for again in (pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        np.testing.assert_equal(outputs_and_gradient(again, values), first)


def test_a_stored_layer_rejects_nan():
    with pytest.raises(ValueError, match=r"NaN|finite"):
        outputs_and_gradient(unpickled(2, "layer-conic"), np.array([1, np.nan]))


def test_a_new_solver():
    solver = GPUSDP(method="path-following", tol=1e-6)
    assert round_trip((solver, solve_batch)) == (solver, solve_batch)


@each_model
def test_a_new_batch(name):
    model, parameter, variable, values, _ = samples.layer_models()[name]
    batch = solve_batch(model, {parameter: values})
    other_model, other_variable, other = round_trip((model, variable, batch))
    np.testing.assert_equal(other.value(other_variable), batch.value(variable))
    np.testing.assert_equal(
        other.dual(other_model.constraints[0]), batch.dual(model.constraints[0])
    )
    first, second = (solve_batch(model, {parameter: values}, start=s) for s in (batch, other))
    np.testing.assert_equal(first.objective, second.objective)


@each_model
def test_a_new_layer(name):
    model, parameter, variable, values, _ = samples.layer_models()[name]
    layer = Layer(model, [parameter], [variable], tol=1e-9)
    expected = outputs_and_gradient(layer, values)
    for again in (round_trip(layer), copy.deepcopy(layer)):
        np.testing.assert_equal(outputs_and_gradient(again, values), expected)
        with pytest.raises(ValueError, match="is NaN"):
            outputs_and_gradient(again, values * np.nan)


def test_a_new_layer_still_ignores_the_rounding_in_a_complex_equality():
    """The layer is translated again on loading, when its model no longer exists."""

    def make():
        s, X = cp.Parameter(), cp.Variable((2, 2), hermitian=True)
        A = np.diag([1 + 1e-17j, 2])
        model = cp.Problem(cp.Minimize(cp.real(X[1, 1])), [X >> 0, cp.trace(A @ X) == s])
        return pickle.dumps(Layer(model, [s], [X]))

    content = make()
    gc.collect()
    found, _ = outputs_and_gradient(pickle.loads(content), np.array([3.0]))
    np.testing.assert_allclose(found[0], np.diag([3, 0]), atol=1e-4)


def test_the_manuals_unpickler_opens_a_batch_with_a_renamed_atom():
    """The model is to minimise huber(x - a) + x^2, for a = 1 and a = 4."""
    page, names = (ROOT / "docs" / "files.md").read_text(), {}
    exec(re.search(r"import pickle\n.*?(?=```)", page, re.DOTALL)[0], names)
    with open(samples.folder(2) / "cvxpy-huber.pickle", "rb") as file:
        model, batch = names["RenamingUnpickler"](file).load()
    np.testing.assert_allclose(batch.value(model.var_dict["x"]), [0.5, 1], atol=1e-4)
    again = solve_batch(model, {model.param_dict["a"]: np.array([1.0, 4.0])}, start=batch)
    np.testing.assert_allclose([batch.objective, again.objective], [[0.5, 6]] * 2, atol=1e-6)
