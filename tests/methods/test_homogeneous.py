"""Potra and Sheng's algorithms and directions, and their theorems."""

import numpy as np
import pytest
import scipy.linalg

import gpusdp
from gpusdp import Homogeneous, PathFollowing, generators
from gpusdp._cones.directions import DIRECTIONS
from gpusdp._cones.stacks import Stacks
from gpusdp._methods.base import Point
from gpusdp._methods.measures import residuals_of
from gpusdp._methods.primal_dual.iterate import iterate_at, moved
from gpusdp._methods.primal_dual.newton import NewtonSystem
from gpusdp._problem.answer import Start
from tests.checks import assert_proven

from .models import model_of

ALGORITHMS = ["mehrotra", "predictor-corrector", "short-step", "long-step"]
EACH_DIRECTION = pytest.mark.parametrize("direction", DIRECTIONS)
ORDER = 4


def mu_of(point):
    return (np.vdot(point.S[0], point.Z[0]).real + (point.tau * point.kappa).item()) / (ORDER + 1)


def gap_residual(model, point):
    residuals = residuals_of(model, point)
    return (point.kappa + residuals.cost - residuals.gain).item()


@EACH_DIRECTION
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_algorithm_with_every_direction(algorithm, direction):
    method = Homogeneous(algorithm=algorithm, direction=direction)
    for problem in (
        generators.random_lmi(3, (3, 2), is_complex=True, batch=5),
        generators.lyapunov(2, batch=6),
        generators.max_cut(6, 1.0),
    ):
        assert_proven(problem, gpusdp.solve(problem, method))


@pytest.mark.parametrize(
    "method",
    [
        Homogeneous(direction="nt"),
        Homogeneous(algorithm="predictor-corrector", direction="dual-hkm"),
        Homogeneous(algorithm="long-step", direction="aho"),
        Homogeneous(algorithm="short-step"),
        PathFollowing(direction="aho", start_scale=100),
    ],
    ids=str,
)
def test_the_variants_run_on_every_backend(solve, method):
    problem = generators.random_lmi(2, (2,), is_complex=True, batch=3)
    assert_proven(problem, solve(problem, method, tol=1e-5), "optimal", tol=1e-5)


def symmetriser(direction, S, Z):
    root = scipy.linalg.sqrtm(S)
    scaling = np.linalg.inv(root) @ scipy.linalg.sqrtm(root @ Z @ root) @ np.linalg.inv(root)
    matrices = {
        "hkm": S,
        "dual-hkm": np.linalg.inv(Z),
        "nt": np.linalg.inv(scaling),
        "aho": np.eye(len(S)),
    }
    P = scipy.linalg.sqrtm(matrices[direction])
    return lambda M: (P @ M @ np.linalg.inv(P) + (P @ M @ np.linalg.inv(P)).conj().T) / 2


@EACH_DIRECTION
@pytest.mark.parametrize("kappa", [0.3, 300.0], ids=["shifted", "vanishing"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_direction_solves_7_1_and_obeys_lemma_3_2_and_4_1(direction, kappa, is_complex):
    model = model_of(generators.random_lmi(3, (ORDER,), is_complex=is_complex))
    S, Z = generators.random_lmi(1, (ORDER, ORDER), is_complex=is_complex, seed=1).A0
    point = Point(
        np.array([[0.3, -0.2, 0.1]]),
        Stacks([S[None, None]]),
        Stacks([Z[None, None]]),
        np.array([[0.7]]),
        np.array([[kappa]]),
    )
    residuals, mu, xi, H = (
        residuals_of(model, point),
        mu_of(point),
        0.25,
        symmetriser(direction, S, Z),
    )
    system = NewtonSystem(model, direction, iterate_at(model, point), homogeneous=True)
    plain = system.solve(xi * mu, 1 - xi)
    corrected = system.solve(xi * mu, 1 - xi, plain)

    for change, second in ((plain, 0), (corrected, 1)):
        dS, dZ, higher = (
            change.S[0][0, 0],
            change.Z[0][0, 0],
            second * plain.Z[0][0, 0] @ plain.S[0][0, 0],
        )
        np.testing.assert_allclose(
            H(Z @ dS + dZ @ S + Z @ S + higher), xi * mu * np.eye(ORDER), atol=1e-8
        )
        pair = (
            point.kappa * change.tau + point.tau * change.kappa + second * plain.tau * plain.kappa
        )
        assert (pair + point.tau * point.kappa).item() == pytest.approx(xi * mu)

        assert mu_of(change) == pytest.approx(0, abs=1e-7)  # Lemma 3.2
        after, factor = moved(point, change, 0.1), 1 - (1 - xi) * 0.1
        assert mu_of(after) == pytest.approx(factor * mu)  # (4.1)
        np.testing.assert_allclose(
            residuals_of(model, after).primal[0], factor * residuals.primal[0], atol=1e-10
        )
        np.testing.assert_allclose(
            residuals_of(model, after).dual, factor * residuals.dual, atol=1e-10
        )
        assert gap_residual(model, after) == pytest.approx(factor * gap_residual(model, point))


def iterates(algorithm, direction, count):
    """Yields the iterates from (I, 0, I, 1, 1), which is the start whenever rho is given."""
    model = model_of(generators.random_lmi(3, (ORDER,), seed=2))
    (stage,) = Homogeneous(algorithm=algorithm, direction=direction, rho=1e9)._stages()
    state = stage.start(model, Start())
    for _ in range(count):
        state = stage.step(model, state)
        yield state.point


def spectrum_over_mu(point):
    products = np.linalg.eigvals(point.Z[0][0, 0] @ point.S[0][0, 0]).real
    return np.append(products, point.tau * point.kappa) / mu_of(point)


@EACH_DIRECTION
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_lemma_4_3_bounds_the_iterates(algorithm, direction):
    for point in iterates(algorithm, direction, 4):
        total = np.trace(point.S[0][0, 0] + point.Z[0][0, 0]) + (point.tau + point.kappa).item()
        assert total == pytest.approx((ORDER + 1) * (1 + mu_of(point)))


@EACH_DIRECTION
def test_the_neighbourhoods_hold(direction):
    for point in iterates("predictor-corrector", direction, 7):
        assert np.linalg.norm(spectrum_over_mu(point) - 1) <= 0.25
    for k, point in enumerate(iterates("short-step", direction, 40), 1):
        assert np.linalg.norm(spectrum_over_mu(point) - 1) <= 0.3
        assert mu_of(point) == pytest.approx((1 - 0.3 / np.sqrt(ORDER + 1)) ** k)
    for point in iterates("long-step", direction, 8):
        assert spectrum_over_mu(point).min() >= 0.05 * (1 - 1e-9)


def test_rho_rules_out_small_solutions_only(solve):
    problem = generators.kojima_shida_shindoh(100.0)  # the solution's trace is 200
    assert solve(problem, Homogeneous(rho=20)).status == "no_small_solution"
    assert_proven(problem, solve(problem, Homogeneous(rho=201)), "optimal")


@pytest.mark.parametrize("name", [n for n in generators.__all__ if n.islower()])
def test_every_family_is_solved_and_can_be_made_in_parts(name):
    family = getattr(generators, name)
    problem = family(batch=7, seed=3)
    assert_proven(problem, gpusdp.solve(problem))
    for part, same in (
        (family(batch=range(2, 5), seed=3), problem[2:5]),
        (family(seed=3), problem[0]),
    ):
        for (a, _), (b, _) in zip(part._form.arrays(), same._form.arrays(), strict=True):
            np.testing.assert_array_equal(a, b)
    pairs = zip(problem._form.arrays(), family(batch=7, seed=4)._form.arrays(), strict=True)
    assert any((a != b).any() for (a, _), (b, _) in pairs)


def test_families_pose_what_they_say():
    norm = generators.matrix_norm(3, 4)
    result = gpusdp.solve(norm)
    matrix = (norm.A0[0] + np.tensordot(result.x[:-1], norm.A[0][:-1], 1))[:4, 4:]
    assert result.objective == pytest.approx(np.linalg.norm(matrix, 2), abs=1e-7)
    assert gpusdp.solve(generators.max_cut(6, 1.0)).objective == pytest.approx(9)  # n^2 / 4
    # By Cayley and Hamilton, a polynomial of full degree can vanish.
    assert gpusdp.solve(generators.chebyshev_polynomial(3, 3)).objective == pytest.approx(
        0, abs=1e-7
    )
    assert gpusdp.solve(generators.complex_chebyshev(3, 3)).objective == pytest.approx(0, abs=1e-7)
    assert gpusdp.solve(generators.logarithmic_chebyshev(3, 2)).objective == pytest.approx(
        1, abs=1e-6
    )
