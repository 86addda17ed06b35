"""PyTorch as the backend that computes. It has neither reversed slices nor reversed arrays."""

import numpy as np
import pytest

import gpusdp
from gpusdp import generators
from tests.checks import assert_proven
from tests.problems import conic, dual_of, machacek, rebuilt

torch = pytest.importorskip("torch")


def arrow_with_its_full_row_last():
    """Minimise x + y on the unit disc."""
    A = np.zeros((2, 3, 3))
    A[0, 0, 2] = A[0, 2, 0] = A[1, 1, 2] = A[1, 2, 1] = 1
    return gpusdp.LMIProblem([1.0, 1.0], np.eye(3), A)


PROBLEMS = {
    "arrow": arrow_with_its_full_row_last,
    "standard arrow": lambda: dual_of(arrow_with_its_full_row_last()),
    "reversed views": lambda: generators.random_lmi(3, (3, 1), batch=4)[::-1],
    "cones": lambda: conic(batch=3, equalities=2),
    "sparse cones": lambda: conic(standard=True, storage="sparse", equalities=1),
    "certificates": lambda: generators.lyapunov(3, batch=4),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_cold_and_warm_solves(name):
    problem = PROBLEMS[name]()
    result = gpusdp.solve(problem, backend=torch)
    assert "torch" in result.backend
    assert_proven(problem, result)
    assert_proven(problem, gpusdp.solve(problem, backend=torch, start=result, center=True))


@pytest.mark.parametrize("backend", ["auto", torch], ids=["auto", "torch"])
@pytest.mark.parametrize("make", [arrow_with_its_full_row_last, machacek])
def test_tensors_as_data(make, backend):
    result = gpusdp.solve(rebuilt(make(), torch.asarray), backend=backend)
    assert isinstance(result.x, torch.Tensor)
    assert_proven(make(), result, "optimal")
