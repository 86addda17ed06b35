"""The PyTorch and JAX shells, and the CVXPY layer in both."""

import subprocess
import sys

import numpy as np
import pytest

import gpusdp
from gpusdp import LMIProblem, StandardProblem
from tests.problems import conic

from .references import hermitian, least_eigenvector, random, spectral_gradient, with_spectrum

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    module = pytest.importorskip("jax")
    module.config.update("jax_enable_x64", True)  # its context manager does not reach callbacks
    yield module
    module.config.update("jax_enable_x64", False)


def test_importing_gpusdp_loads_no_framework():
    code = "import sys, gpusdp; sys.exit(any(m in sys.modules for m in ('torch', 'jax', 'cvxpy')))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def eigenvector_case(is_complex=False, batch=(3,)):
    """Returns cost matrices, weights of X, and the expected gradient."""
    rng = np.random.default_rng(0)
    C = with_spectrum(rng, np.broadcast_to([0.0, 1, 3], (*batch, 3)), is_complex)
    weights = random(rng, C.shape, is_complex)
    return C, weights, spectral_gradient(C, weights, lambda v: (1.0 * (v == v[..., :1]), 0 * v))


def rebuilt(problem, arrays):
    """Rebuilds a problem from other arrays, whose matrices are made Hermitian first."""
    form = problem._form.with_arrays(arrays, None)
    blocks = [
        b if b.is_vector else b.of(hermitian(b.constant), hermitian(b.coefficients.array), b.cone)
        for b in form.blocks
    ]
    constants, A = [b.marked() for b in blocks], [b.coefficients.array for b in blocks]
    if form.standard:
        return StandardProblem(constants, A, form.c, form.E, form.f)
    return LMIProblem(form.c, constants, A, form.E, form.f)


@pytest.mark.parametrize("standard", [False, True])
def test_gradcheck(torch, standard):
    cones = [("exponential", 1, 3), ("second-order", 1, 3), ("matrix", 2, 2)]
    problem = conic(cones, n=3, standard=standard, equalities=1, seed=1)

    def outputs(*arrays):
        r = gpusdp.torch.solve(rebuilt(problem, arrays))
        return r.objective, r.y, *r.S, *(r.X if standard else r.Z), r.u if standard else r.x

    arrays = [torch.tensor(array, requires_grad=True) for array, _ in problem._form.arrays()]
    assert torch.autograd.gradcheck(outputs, arrays)


def test_gradcheck_of_a_complex_batch(torch):
    C = torch.tensor(eigenvector_case(True, (2,))[0], requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda C: gpusdp.torch.solve(least_eigenvector(hermitian(C))).X[0], C
    )


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_torch_keeps_the_type_and_solve_stays_plain(torch, dtype):
    C, weights, expected = eigenvector_case(dtype == "complex64")
    C = torch.tensor(C, dtype=getattr(torch, dtype), requires_grad=True)
    problem = least_eigenvector(C)
    result = gpusdp.torch.solve(problem[1:])
    assert (
        result.X[0].dtype == C.dtype
        and result.objective.dtype == result.errors.dtype == torch.float32
    )
    assert (result.status == "optimal").all() and not gpusdp.solve(problem).X[0].requires_grad
    (result.X[0].conj() * torch.tensor(weights[1:])).real.sum().backward()
    np.testing.assert_allclose(C.grad[1:], expected[1:], atol=1e-5)
    assert not C.grad[0].any()


def test_torch_with_a_flagged_member_and_a_changed_input(torch):
    C = torch.tensor(np.diag([1.0, 2, 3]), requires_grad=True)
    problem = StandardProblem(C, np.eye(3)[None], [[1.0], [-1]])
    result = gpusdp.torch.solve(problem, matrices=False)
    with pytest.warns(RuntimeWarning, match="1 of 2 problems"):
        result.objective.sum().backward(retain_graph=True)
    assert result.X is None and np.allclose(C.grad, np.diag([1, 0, 0]), atol=1e-6)
    with torch.no_grad():
        C += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        result.objective.sum().backward()


def weighted_eigenvector(C, weights):
    return (gpusdp.jax.solve(least_eigenvector(C)).X[0] * weights.conj()).real.sum()


@pytest.mark.parametrize("is_complex", [False, True])
def test_jax_grad_under_jit_and_vmap(jax, is_complex, monkeypatch):
    C, weights, expected = eigenvector_case(is_complex, (2, 3))
    shell, sizes = gpusdp.jax.MappedShell, []
    solve = shell.solve
    monkeypatch.setattr(
        shell, "solve", lambda self, p: sizes.append(p.batch_size) or solve(self, p)
    )
    grad, vmap, C = jax.grad(weighted_eigenvector), jax.vmap, jax.numpy.asarray(C)
    for found in (
        vmap(grad)(C, weights),
        jax.jit(vmap(vmap(grad)))(C, weights),
        jax.grad(lambda C: jax.jit(vmap(weighted_eigenvector))(C, weights).sum())(C),
    ):
        np.testing.assert_allclose(found, expected.conj(), atol=1e-5)
    assert sizes == [6] * 3
    np.testing.assert_allclose(grad(C[0, 0], weights[0, 0]), expected[0, 0].conj(), atol=1e-5)


def test_jax_with_shared_arrays_and_jacobians(jax):
    problem = conic(batch=2, storage="shared", equalities=1, seed=4)
    arrays, jnp = [array for array, _ in problem._form.arrays()], jax.numpy

    def solution(E, c):
        return gpusdp.jax.solve(rebuilt(problem, [c, *arrays[1:-2], E, arrays[-1]])).x

    jacobian = jax.jacrev(solution)(jnp.asarray(problem.E), problem.c)
    weights = np.arange(12.0).reshape(2, 6)
    expected = gpusdp.gradient(problem, gpusdp.solve(problem), x=weights).E
    np.testing.assert_allclose(np.tensordot(weights, jacobian, 2), expected, rtol=1e-4, atol=1e-4)
    grad = jax.vmap(jax.grad(lambda E, c: (solution(E, c) * weights).sum()), (None, 0))
    for copies in (1, 2):
        found = grad(jnp.asarray(problem.E), np.array([problem.c] * copies))
        np.testing.assert_allclose(found, [expected] * copies, rtol=1e-4, atol=1e-4)


def test_jax_in_single_precision_and_statuses():
    jax = pytest.importorskip("jax")
    C, weights, expected = eigenvector_case()
    C, sides = jax.numpy.asarray(C), jax.numpy.array([[1.0], [-1]])
    found = jax.jit(jax.grad(weighted_eigenvector))(C, weights)
    assert found.dtype == np.float32 and np.allclose(found, expected, atol=1e-5)

    def solve(b):
        result = gpusdp.jax.solve(StandardProblem(C[0], np.eye(3)[None], b))
        return result, result.status == "optimal"

    result, is_optimal = jax.jit(jax.vmap(solve))(sides)
    assert result.status.tolist() == ["optimal", "infeasible"] and is_optimal.tolist() == [
        True,
        False,
    ]
    assert result.X[0].dtype == np.float32 and solve(sides[0])[0].status == "optimal"


def test_jax_mistakes_are_explained(jax):
    C = jax.numpy.eye(3)
    with pytest.raises(TypeError, match=r"use gpusdp\.jax\.solve"):
        jax.jit(lambda C: gpusdp.solve(least_eigenvector(C)).objective)(C)
    with pytest.raises(ValueError, match=r"has shape \(1, 2, 2\)"):
        jax.jit(lambda C: StandardProblem(C, np.eye(2)[None], [1]))(C)
    with pytest.raises(ValueError, match="not symmetric"):
        jax.grad(lambda C: gpusdp.jax.solve(least_eigenvector(C)).objective)(C.at[0, 1].set(1))


def nearest_semidefinite(is_complex):
    cp, bridge = pytest.importorskip("cvxpy"), pytest.importorskip("gpusdp.cvxpy")
    kind = {"hermitian" if is_complex else "symmetric": True}
    M, X, floor = cp.Parameter((3, 3), **kind), cp.Variable((3, 3), **kind), cp.Parameter(value=0.0)
    model = cp.Problem(cp.Minimize(cp.norm(X - M, "fro")), [X >> floor * np.eye(3)])
    return bridge.Layer(model, [M], [X])


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_layer_serves_both(torch, jax, is_complex):
    rng, layer = np.random.default_rng(0), nearest_semidefinite(is_complex)
    M = with_spectrum(rng, np.tile([-1.0, 0.5, 2], (4, 1)), is_complex)
    weights = random(rng, M.shape, is_complex)
    expected = spectral_gradient(M, weights, lambda v: (np.maximum(v, 0), 1.0 * (v > 0)))
    (X,) = layer(tensor := torch.tensor(M, requires_grad=True))
    np.testing.assert_allclose(
        np.linalg.eigvalsh(X.detach()), np.tile([0, 0.5, 2], (4, 1)), atol=1e-6
    )
    (X.conj() * torch.tensor(weights)).real.sum().backward()
    np.testing.assert_allclose(tensor.grad, expected, atol=1e-5)
    grad = jax.grad(lambda M, weights: (layer(M)[0] * weights.conj()).real.sum())
    np.testing.assert_allclose(jax.jit(jax.vmap(grad))(M, weights), expected.conj(), atol=1e-5)


def test_a_layer_in_standard_form_with_a_shift(torch):
    cp, bridge = pytest.importorskip("cvxpy"), pytest.importorskip("gpusdp.cvxpy")
    C, W, floor = cp.Parameter((3, 3), symmetric=True), cp.Parameter((3, 3)), cp.Parameter()
    X, spare = cp.Variable((3, 3), symmetric=True), cp.Variable()
    constraints = [X >> floor * np.eye(3), cp.trace(W @ X) == 1, spare == X[0, 1]]
    layer = bridge.Layer(
        cp.Problem(cp.Minimize(cp.trace(C @ X)), constraints), [C, W, floor], [X, spare]
    )
    values = [
        torch.tensor(a, requires_grad=True)
        for a in (eigenvector_case(batch=(2,))[0], np.diag([1.0, 2, 1]), np.array(0.1))
    ]
    assert torch.autograd.gradcheck(layer, values)
    matrices, spares = layer(values[0].float(), np.eye(3), torch.tensor([0.1, 5]))
    assert matrices.dtype == torch.float32 and spares.shape == (2,) and matrices[1].isnan().all()
    assert layer(values[0][0], values[1], 0.1)[0].shape == (3, 3)
    for given, error, message in (
        (values[:2], TypeError, "takes 3 values"),
        ((np.eye(3), np.eye(3), 0.1), TypeError, "PyTorch or JAX"),
        ((values[0], values[1][0], 0.1), ValueError, r"must have \(\[B,\] 3, 3\)"),
        ((values[0], values[1], torch.ones(3)), ValueError, "one batch size"),
    ):
        with pytest.raises(error, match=message):
            layer(*given)


@pytest.mark.parametrize("name", ["ellipsoid", "soft maximum", "zero counts", "redundant"])
def test_smooth_models_with_awkward_insides_are_not_flagged(torch, name):
    """Helpers between two bounds, vanishing exponentials, no interior, many multipliers."""
    cp, bridge = pytest.importorskip("cvxpy"), pytest.importorskip("gpusdp.cvxpy")
    rng, P = np.random.default_rng(0), cp.Parameter((10, 3), nonneg=name == "zero counts")
    x, X, values = cp.Variable(3), cp.Variable((3, 3), PSD=True), rng.standard_normal((12, 10, 3))
    if name == "ellipsoid":
        model, x = cp.Problem(cp.Maximize(cp.log_det(X)), [cp.norm(P @ X, axis=1) <= 1]), X
    elif name == "soft maximum":
        model = cp.Problem(
            cp.Minimize(cp.log_sum_exp(P @ x - 5 * np.arange(10)) + cp.sum_squares(x))
        )
    elif name == "zero counts":
        values, effects = values.clip(0), rng.uniform(0, 1, (10, 3)) ** 4
        model = cp.Problem(cp.Maximize(P[:, 0] @ cp.log(effects @ x)), [cp.sum(x) == 1, x >= 0])
    else:  # the unit circle, and the unit disc again
        circle = [X[0, 0] + X[1, 1] == 1, X[2, 2] == 1, X[0, 0] + X[1, 1] <= 1]
        model, x = cp.Problem(cp.Minimize(cp.trace(P[:3] @ X)), circle), X
    layer, values = bridge.Layer(model, [P], [x]), torch.tensor(values, requires_grad=True)
    weights, change = torch.tensor(rng.standard_normal(x.shape)), values.detach() ** 2 * 1e-4
    (layer(values)[0] * weights).sum().backward()
    ends = [
        (layer(values.detach() + sign * change)[0] * weights).flatten(1).sum(1) for sign in (1, -1)
    ]
    np.testing.assert_allclose(
        (values.grad * change).sum((1, 2)), (ends[0] - ends[1]) / 2, atol=2e-7
    )


@pytest.mark.parametrize("through_layer", [False, True])
def test_a_second_derivative_raises(torch, through_layer):
    layer = nearest_semidefinite(False) if through_layer else None

    def loss(M):
        if through_layer:
            return layer(M)[0].trace()
        return gpusdp.torch.solve(least_eigenvector(M + M.mT)).objective / 2

    M = torch.diag(torch.tensor([-1.0, 1, 2], dtype=torch.float64)).requires_grad_()
    (first,) = torch.autograd.grad(loss(M), M, create_graph=True)
    wanted = np.diag([0, 1, 1] if through_layer else [1, 0, 0])
    np.testing.assert_allclose(first.detach(), wanted, atol=1e-5)
    (loss(M) + (first.detach() * M).sum()).backward()
    np.testing.assert_allclose(M.grad, 2 * wanted, atol=1e-5)
    for second in (
        lambda: (loss(M) + (first**2).sum()).backward(),
        lambda: torch.autograd.functional.hessian(loss, M),
        lambda: torch.autograd.functional.jvp(loss, M, M),
    ):
        with pytest.raises(RuntimeError, match="first derivatives only"):
            second()
