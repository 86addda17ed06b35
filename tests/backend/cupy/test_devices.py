"""Data that is on a GPU stays there, whichever GPU is the current one."""

import numpy as np
import pytest

import gpusdp
from benchmarks.hard_models import peak_gains
from gpusdp import LMIProblem, StandardProblem, generators
from tests.checks import assert_proven, host
from tests.faces.problems import bisection, matsumoto, mixed_batch, pure
from tests.problems import dual_of, rebuilt

from . import double


@pytest.fixture
def to_gpu(cupy_double, slow_cpu):
    def move(array, device=1):
        with double.Device(device):
            return cupy_double.asarray(np.asarray(host(array)))

    return move


def moved(problem, move):
    """Rebuilds a problem from moved arrays, and so validates it, while GPU 0 is current."""
    if isinstance(problem, LMIProblem):
        return rebuilt(problem, move)
    F, g = (None if a is None else move(a) for a in (problem.F, problem.g))
    return StandardProblem([*map(move, problem.C)], [*map(move, problem.A)], move(problem.b), F, g)


def with_equalities(size=12):
    problem, rng = generators.random_lmi(5, (4, 3), batch=size), np.random.default_rng(0)
    return LMIProblem(
        problem.c, problem.A0, problem.A, rng.standard_normal((size, 2, 5)), np.zeros((size, 2))
    )


def nearly_symmetric(size=12):
    problem = generators.random_lmi(5, (6,), batch=size)
    return LMIProblem(problem.c, problem.A0, [problem.A[0] * (1 + 1e-14 * np.tri(6))])


def bisections(size):
    one, costs = bisection(8), np.array([bisection(8, seed).C[0] for seed in range(size)])
    return StandardProblem([costs], [host(one.A[0])], one.b)


def pure_pairs(size):
    """Pairs one singular state with different others, so that the face needs a new basis."""
    others = np.random.default_rng(0).standard_normal((size, 2, 2))
    one = matsumoto(pure(1, 1) * np.ones((size, 1, 1)), others @ others.mT + np.eye(2))
    return LMIProblem(one.c, one.A0, [np.repeat(one.A[0][None], size, axis=0)])


BATCHES = {
    "sparse": lambda size: generators.max_cut(12, batch=size),
    "costless": lambda size: generators.lyapunov(4, batch=size),
    "equalities": with_equalities,
    "standard form": lambda size: dual_of(with_equalities(size)),
    "nearly symmetric": nearly_symmetric,
    "a shared face": bisections,
    "a face of the slack": pure_pairs,
}


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("name", BATCHES)
def test_arrays_on_a_gpu_that_is_not_the_current_one(to_gpu, name, kernels):
    problem = BATCHES[name](5)
    result = gpusdp.solve(moved(problem, to_gpu), kernels=kernels)
    assert result.errors.device.id == result.S[0].device.id == 1 and "device 1" in result.backend
    assert gpusdp.check(problem, result).all()
    np.testing.assert_allclose(host(result.objective), gpusdp.solve(problem).objective, atol=1e-6)


def test_results_return_to_the_datas_gpu_without_the_host(to_gpu):
    problem = generators.random_lmi(8, (6,), batch=20)
    given = rebuilt(problem, to_gpu)
    gpusdp.solve(given[:1], device=0)
    double.state.downloaded = 0
    result = gpusdp.solve(given, device=0)
    assert "device 0" in result.backend and result.x.device.id == result.Z[0].device.id == 1
    assert double.state.downloaded < problem.A[0].nbytes / 5
    assert_proven(problem, result, "optimal")


def test_arrays_on_several_gpus_and_lists_and_streams_of_them(to_gpu):
    problem = with_equalities(6)
    A0, A = [*map(to_gpu, problem.A0)], [to_gpu(problem.A[0], 0), problem.A[1]]
    mixed = LMIProblem(to_gpu(problem.c), A0, A, to_gpu(problem.E, 0), to_gpu(problem.f))
    assert_proven(problem, gpusdp.solve(mixed, chunk_size=4))
    for k, result in enumerate(gpusdp.solve([mixed[k] for k in range(3)])):
        assert_proven(problem[k], result)
    for k, result in enumerate(gpusdp.solve_stream(mixed, chunk_size=3)):
        assert result.x.device.id == 1
        assert_proven(problem[3 * k : 3 * k + 3], result)


def test_members_with_different_faces(to_gpu):
    problem, values = mixed_batch()
    result = gpusdp.solve(rebuilt(problem, to_gpu))
    assert result.x.device.id == 1 and gpusdp.check(problem, result).all()
    np.testing.assert_allclose(host(result.objective), values, atol=2e-7)


def test_a_fault_in_device_data_is_named(to_gpu):
    problem = generators.random_lmi(2, (3,), batch=4)
    problem.A[0][2, 1, 0, 2] += 1
    with pytest.raises(ValueError, match=r"batch index 2, entry \[1, 0, 2\].*not symmetric"):
        rebuilt(problem, to_gpu)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        *((make, {}) for make in BATCHES.values()),
        (with_equalities, {"precision": "double-double"}),
        (peak_gains, {"tol": 1e-10}),
    ],
    ids=[*BATCHES, "double-double", "going on in double-double"],
)
def test_no_array_of_the_batch_goes_through_the_host(to_gpu, make, options, monkeypatch):
    """Only a few numbers per problem are downloaded: its status, errors and so on."""
    size, get = 75, double.ndarray.get
    problem = make(size)
    given = moved(problem, to_gpu)
    gpusdp.solve(given[:1], **options)
    arrays = []
    monkeypatch.setattr(double.ndarray, "get", lambda array: arrays.append(array) or get(array))
    result = gpusdp.solve(moved(problem, to_gpu), **options)
    per_problem = [a.nbytes / a.shape[0] for a in arrays if a.ndim and a.shape[0] > size / 2]
    assert max(per_problem) <= 8 * 6  # the errors
    assert gpusdp.check(problem, result).all()
