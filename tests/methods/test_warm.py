"""Warm starts from an earlier result."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import gpusdp
from gpusdp import Cut, Homogeneous, LMIProblem, StandardProblem, generators
from tests.checks import assert_proven, assert_warm_start_helps
from tests.problems import as_arrows, conic, two_cones, unit


def nudged(problem, share=1e-3):
    """Returns the problem with each number changed by about `share` of itself."""
    rng, form, arrays = np.random.default_rng(0), problem._form, []
    is_matrix = [False, *(b.ndim == 2 for b in form.blocks for _ in "ab"), False, False]
    for (array, _), is_symmetric in zip(form.arrays(), is_matrix, strict=False):
        noise = rng.standard_normal(array.shape)
        arrays.append(
            array * (1 + share * ((noise + noise.mT) / 2**0.5 if is_symmetric else noise))
        )
    return problem._with_arrays(arrays)


def test_a_small_change_takes_few_iterations(options):
    problem = generators.random_lmi(6, (4, 3), batch=6)
    assert_warm_start_helps(problem, nudged(problem), **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: conic(batch=20, equalities=2),
        lambda: conic(batch=20, standard=True, storage="holed", equalities=1),
        lambda: generators.random_lmi(5, (3, 2), is_complex=True, batch=20),
        lambda: generators.max_cut(10, density=0.15, batch=1),  # which splits
    ],
)
def test_through_the_reductions(make):
    assert_warm_start_helps(make(), nudged(make()))


def test_from_certificates():
    rng = np.random.default_rng(0)
    c, A0, A = (rng.standard_normal((60, *shape)) for shape in ((3,), (4, 4), (3, 4, 4)))
    problem = LMIProblem(c, A0 + A0.mT, A + A.mT)
    assert set(gpusdp.solve(problem).status) == {"optimal", "infeasible", "unbounded"}
    assert_warm_start_helps(problem, nudged(problem))


def test_through_arrows_and_faces():
    cones = two_cones(batch=10)
    assert_warm_start_helps(as_arrows(cones), as_arrows(nudged(cones)))
    C = np.random.default_rng(0).standard_normal((5, 4, 4))
    problem = StandardProblem(C + C.mT, np.array([unit(4, 0, 0), np.eye(4)]), [0, 1])
    earlier = gpusdp.solve(problem)
    again = gpusdp.solve(nudged(problem), start=earlier)
    assert gpusdp.check(nudged(problem), again).all()
    assert again.iterations.mean() < 0.7 * earlier.iterations.mean()


@pytest.mark.parametrize(
    ("method", "share"),
    [
        ("path-following", 0.6),
        ("cut", 0.6),
        *(
            (Homogeneous(algorithm=a), 0.8)
            for a in ("predictor-corrector", "short-step", "long-step")
        ),
        (Homogeneous(direction="nt"), 0.6),
        (Homogeneous(rho=1e4), 1),
    ],
    ids=str,
)
def test_every_method(method, share):
    problem, other = (generators.random_lmi(4, (4, 3), batch=12, seed=seed) for seed in (0, 1))
    assert_warm_start_helps(problem, nudged(problem), share, method=method)
    assert_warm_start_helps(other, problem, 1.3, method=method)


@pytest.mark.parametrize("method", ["homogeneous", "path-following", "cut"])
def test_a_useless_start_is_harmless(method):
    problem = generators.lyapunov(3, batch=8)
    cold = gpusdp.solve(problem, method)
    x, Z = np.nan_to_num(cold.x), cold.Z
    for start in (
        cold,  # half of it is NaN, and certificates
        replace(cold, x=x * np.nan),
        replace(cold, x=x + np.inf),
        replace(cold, x=-1e200 * x, Z=[-z for z in Z]),
        replace(cold, x=0 * x, Z=[0 * z for z in Z]),
        replace(cold, x=1e9 + x, Z=None),
        cold[0],
    ):
        warm = gpusdp.solve(problem, method, start=start)
        assert_proven(problem, warm, cold.status)
        assert warm.iterations.mean() <= 1.3 * cold.iterations.mean()


def test_chunks_executors_streams_recipes_and_lists():
    recipe = generators.Recipe(generators.random_lmi, 9, 0, n=4, orders=(3, 3))
    problem = recipe.build()
    earlier = gpusdp.solve(nudged(problem))
    expected = gpusdp.solve(problem, start=earlier).iterations.tolist()
    assert expected != gpusdp.solve(problem).iterations.tolist()
    with ThreadPoolExecutor(2) as pool:
        for source, options in ((problem, {}), (recipe, {}), (problem, {"executor": pool})):
            found = gpusdp.solve(source, start=earlier, chunk_size=4, **options)
            assert found.iterations.tolist() == expected
    chunks = gpusdp.solve_stream(problem, start=earlier, chunk_size=4)
    assert np.concatenate([chunk.iterations for chunk in chunks]).tolist() == expected
    singles, starts = [problem[k] for k in range(3)], [earlier[0], None, earlier[2]]
    expected[1] = gpusdp.solve(problem[1]).iterations
    for solve in (gpusdp.solve, gpusdp.solve_stream):
        assert [result.iterations for result in solve(singles, start=starts)] == expected[:3]


def test_mistakes_are_explained():
    problem = generators.random_lmi(3, (3,), batch=2)
    result = gpusdp.solve(problem)
    for start, error, message in (
        (result.x, TypeError, "start must be a Result"),
        (replace(result, x=np.zeros((3, 3))), ValueError, r"start\.x has shape \(3, 3\)"),
        (replace(result, Z=result.Z * 2), ValueError, r"start\.Z has 2 blocks"),
        (
            gpusdp.Result(status="optimal", X=result.Z, y=result.x),
            ValueError,
            "not for an LMIProblem",
        ),
    ):
        with pytest.raises(error, match=message):
            gpusdp.solve(problem, start=start)
    with pytest.raises(ValueError, match="a start of its own"):
        gpusdp.solve(problem, Cut(start=np.zeros(3)), start=result)
    with pytest.raises(ValueError, match="start must be a list of 1"):
        gpusdp.solve([problem], start=result)


def test_problems_without_variables_or_blocks():
    for problem in (LMIProblem([], [np.eye(2)], [[]]), LMIProblem([1.0], [], [], [[1.0]], [2.0])):
        result = gpusdp.solve(problem, center=True)
        assert_proven(problem, gpusdp.solve(problem, start=result), "optimal")
        assert gpusdp.gradient(problem, result, objective=1, flagged="keep").c == pytest.approx(
            result.x
        )


def test_cvxpy_starts_warm_unless_it_is_told_not_to():
    cp, bridge = pytest.importorskip("cvxpy"), pytest.importorskip("gpusdp.cvxpy")
    C, X = cp.Parameter((5, 5), symmetric=True), cp.Variable((5, 5), PSD=True)
    model = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.diag(X) == 1])
    values, counts = generators.max_cut(5, batch=4).A0[0], []
    for factor, warm_start in ((1, True), (1.001, True), (1.002, False)):
        C.value = values[0] * factor
        model.solve(solver=bridge.GPUSDP(), warm_start=warm_start)
        counts.append(model.solver_stats.num_iters)
    assert counts[1] < 0.7 * counts[0] and counts[2] == counts[0]
    earlier = bridge.solve_batch(model, {C: values})
    again = bridge.solve_batch(model, {C: values * 1.001}, start=earlier)
    np.testing.assert_allclose(again.objective, earlier.objective * 1.001, atol=1e-7)
    assert again.iterations.mean() < 0.7 * earlier.iterations.mean()
