"""No claim depends on the units of a problem, or on rounding in its data."""

import numpy as np
import pytest
import scipy.signal

import gpusdp
from gpusdp import Diagonal, LMIProblem, generators
from tests.checks import CLAIMS, assert_proven, termwise_error
from tests.problems import careless, dual_of, lyapunov_of, unit

BATCH = 40
FAMILIES = {
    "dense": lambda rng: generators.random_lmi(3, (3, 2), is_complex=True, batch=BATCH),
    "lyapunov": lambda rng: generators.lyapunov(3, batch=BATCH),
    "educational": lambda rng: generators.educational_testing(4, batch=BATCH),
    "max-cut": lambda rng: generators.max_cut(6, batch=BATCH),
    "careless": lambda rng: careless(rng, BATCH),
    "equalities": lambda rng: careless(rng, BATCH, equalities=True),
}


def rescaled(problem, rng, decades):
    """Rescales rows, variables, objective and A0. Also returns the objective's factor."""

    def units(count):
        return 10 ** rng.uniform(-decades, decades, (problem.batch_size, count))

    variables, objective, constant = units(problem.c.shape[-1]), units(1), units(1)
    A0, A = [], []
    for block in problem._form.blocks:
        rows = units(block.order)
        if block.is_vector:
            A0.append(Diagonal(block.constant * rows * constant))
            A.append(block.coefficients.array * rows[:, None] * variables[..., None])
        else:
            entries = rows[:, :, None] * rows[:, None]
            A0.append(block.constant * entries * constant[..., None])
            A.append(block.coefficients.array * entries[:, None] * variables[..., None, None])
    E = f = None
    if problem.E is not None:
        rows = units(problem.f.shape[-1])
        E, f = problem.E * rows[..., None] * variables[:, None], problem.f * rows * constant
    return LMIProblem(problem.c * variables * objective, A0, A, E, f), (objective * constant)[:, 0]


@pytest.mark.parametrize("method", ["homogeneous", "cut"])
@pytest.mark.parametrize("family", FAMILIES)
def test_rescaling_contradicts_no_claim_and_keeps_the_objective(family, method):
    rng = np.random.default_rng(len(family))
    problem = FAMILIES[family](rng)
    for form in (lambda lmi: lmi, dual_of):
        before = gpusdp.solve(form(problem))
        for decades in (2, 5, 12):
            changed, factor = rescaled(problem, rng, decades)
            after = gpusdp.solve(form(changed), method)
            both = np.isin(before.status, CLAIMS) & np.isin(after.status, CLAIMS)
            np.testing.assert_array_equal(after.status[both], before.status[both])
            np.testing.assert_allclose(
                (after.objective / factor)[both], before.objective[both], rtol=1e-6, atol=1e-6
            )
            # What is lost is mostly where rounding alone exceeds tol in the new units.
            near = after.status == "inaccurate"
            assert (before.status[near] == "optimal").all() and (both | near).mean() >= 0.9


def test_wild_units_on_every_backend(solve):
    rng = np.random.default_rng(0)
    problem = careless(rng, 6, equalities=True)
    before, (changed, factor) = gpusdp.solve(problem), rescaled(problem, rng, 4)
    after = solve(changed)
    np.testing.assert_array_equal(after.status, before.status)
    np.testing.assert_allclose(after.objective / factor, before.objective, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("order", "corner"), [(3, 1e4), (5, 50), (7, 3e3)])
def test_the_peak_gain_of_a_butterworth_filter_is_1(order, corner):
    """The bounded real lemma, on states whose units differ by up to 21 decades."""
    F, B, C, _ = scipy.signal.tf2ss(*scipy.signal.butter(order, corner, analog=True))
    basis = np.array([unit(order, i, j) for i, j in zip(*np.triu_indices(order), strict=True)])
    half, constant = np.zeros((len(basis) + 1, order + 2, order + 2)), np.zeros((order + 2,) * 2)
    half[:-1, :order, : order + 1] = -basis @ np.hstack([F, B])
    half[-1, order:, order:], constant[-1, :order] = np.eye(2) / 2, -C
    A = [half + half.mT, np.concatenate([basis, 0 * basis[:1]])]
    problem = LMIProblem(np.eye(len(half))[-1], [constant + constant.T, 0 * basis[0]], A)
    result = gpusdp.solve(problem)
    assert result.status in ("optimal", "inaccurate") and result.objective == pytest.approx(
        1, abs=1e-6
    )


def test_a_chain_of_modest_factors_has_its_far_solution():
    """x_0 >= 1 and x_(k+1) >= 10 x_k."""
    n = 16
    problem = LMIProblem(np.eye(n)[-1], [-np.eye(n)[0]], [np.eye(n) - 10 * np.eye(n, k=1)])
    result = gpusdp.solve(problem)
    assert result.status in ("optimal", "inaccurate") and result.objective == pytest.approx(
        1e15, rel=1e-6
    )


@pytest.mark.parametrize("cost", [0, 1])
@pytest.mark.parametrize("margin", [1, 1e-3, 1e-6])
def test_unstable_plants_are_certified_whatever_the_margin(margin, cost):
    frames = np.random.default_rng(5).standard_normal((200, 3, 3))
    problem = lyapunov_of(frames @ np.diag([-1, 0.05, -4]) @ np.linalg.inv(frames), margin, cost)
    result = gpusdp.solve(problem)
    certified = np.flatnonzero(result.status == "infeasible")
    assert len(certified) >= 198 and set(result.status) <= {"infeasible", "stalled"}
    assert np.median([termwise_error(problem[k], result[k]) for k in certified]) <= 1e-8
    assert min(np.linalg.eigvalsh(z[certified] * margin).min() for z in result.Z) >= -1e-14


@pytest.mark.parametrize("method", ["homogeneous", "cut", "path-following"])
def test_a_loose_tolerance_does_not_loosen_a_certificate(method):
    problem = generators.lyapunov(4, batch=200)
    assert_proven(
        problem, gpusdp.solve(problem, method, tol=1e-4), ["optimal", "infeasible"] * 100, 1e-4
    )


@pytest.mark.parametrize("tol", [1e-8, 1e-3])
def test_weak_infeasibility_is_never_near_a_solution(tol, hidden_faces):
    problem = LMIProblem(np.array([[0.0], [1]]), 3 * unit(2, 0, 1), unit(2, 0, 0)[None])
    assert set(gpusdp.solve(problem, tol=tol).status) == {"stalled"}


@pytest.mark.parametrize("method", ["homogeneous", "cut"])
def test_rounding_in_a_redundant_equality_is_not_a_contradiction(solve, method):
    """min x1 on the unit disc with x1 + 2 x2 = 0: said twice, with 0 = 0, and contradicted."""
    noise, A = 0.1 + 0.2 - 0.3, np.array([np.diag([1.0, -1]), unit(2, 0, 1)])
    E = np.array(
        [[[1, 2], [3, 6]], [[1, 2], [0.3 + noise, 0.6]], [[1, 2], [0, 0]], [[1, 2], [3, 6]]]
    )
    problem = LMIProblem(
        [1.0, 0], np.eye(2), A, E, [[0, noise], [0, -noise], [0, noise], [0, 1e-6]]
    )
    result = solve(problem, method)
    assert_proven(problem, result, ["optimal"] * 3 + ["infeasible"])
    np.testing.assert_allclose(result.objective[:3], -2 / 5**0.5, atol=1e-7)


def test_rounding_in_a_redundant_constraint_of_the_standard_form():
    A = np.array([np.eye(2), unit(2, 0, 1), 3 * unit(2, 0, 1), np.zeros((2, 2))])
    problem = gpusdp.StandardProblem(np.diag([1.0, 2]), A, [1, 0, 5e-17, -5e-17])
    result = gpusdp.solve(problem)
    assert_proven(problem, result, "optimal")
    assert result.objective == pytest.approx(1)


@pytest.mark.parametrize("method", ["homogeneous", "cut", "path-following"])
def test_a_result_without_a_claim_has_a_finite_point(method, hidden_faces):
    """Weakly infeasible; the same with an improving ray; and numbers whose squares overflow."""
    A0 = np.array(
        [unit(3, 0, 1), unit(3, 0, 1), np.diag([1e300, 1e-300, 1]) + unit(3, 0, 1, 1e299)]
    )
    A = (
        np.array([[unit(3, 0, 0), unit(3, 2, 2)]] * 3)
        * np.array([1, 1, 1e300])[:, None, None, None]
    )
    c = np.array([[0.0, 0], [0, -1], [1e300, 1]])
    for E, f in ((None, None), (np.zeros((1, 2)), np.zeros(1))):
        for limit in (None, 2):
            result = gpusdp.solve(LMIProblem(c, A0, A, E, f), method, max_iterations=limit)
            assert not set(result.status) & set(CLAIMS)
            assert np.isfinite(result.x).all() and np.isfinite(result.Z[0]).all()
            assert np.isfinite(result.objective[:2]).all()
