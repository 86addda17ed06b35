"""The real kernels, as NVRTC compiles them, pass their self-test and solve problems."""

import math

import numpy as np
import pytest

import gpusdp
from gpusdp import generators
from gpusdp._backend.compiler.self_test import kernel_disagreement
from gpusdp._backend.cupy import backend as cuda
from gpusdp._backend.precision import PRECISIONS
from gpusdp._plan import gpu
from gpusdp._plan.gpu_cost import Gpu
from tests.checks import assert_proven
from tests.problems import conic


@pytest.fixture
def kernels_only(launches, monkeypatch):
    """Every call goes to the kernels: none to the libraries, and none to the CPU."""
    monkeypatch.setattr(Gpu, "library_seconds", lambda *arguments: math.inf)
    monkeypatch.setattr(gpu, "STRAGGLER_SHARE", 10**9)
    monkeypatch.setattr(cuda, "kernel_disagreement", lambda *backends: None)  # tested once, below
    return launches


@pytest.mark.parametrize("precision", PRECISIONS, ids=lambda precision: precision.name)
def test_the_self_test(precision, launches, cupy_double, monkeypatch):
    monkeypatch.setattr(cuda, "kernel_disagreement", kernel_disagreement)
    assert cuda.cuda_lanes(cupy_double, 0, precision=precision) is not None
    assert launches


CASES = {
    # 70 problems make a full block, and one with a partly filled warp.
    "partly filled blocks": (lambda: generators.random_lmi(3, (3, 2), batch=70), {}),
    "SDP-CUT": (lambda: generators.random_lmi(3, (3, 2), batch=3), {"method": "cut"}),
    "path-following": (
        lambda: generators.random_lmi(3, (3,), batch=3),
        {"method": "path-following"},
    ),
    "all cones": (lambda: conic(batch=3, equalities=1), {}),
    "all cones in standard form": (lambda: conic(batch=3, standard=True), {}),
    "complex": (lambda: generators.random_lmi(3, (3,), batch=3, is_complex=True), {}),
    "sparse": (lambda: generators.max_cut(8, batch=3), {}),
    "tiled products": (lambda: generators.random_lmi(3, (13,), batch=2), {}),
    "double-double": (
        lambda: generators.random_lmi(3, (3,), batch=2),
        {"precision": "double-double", "tol": 1e-13},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_solve(name, kernels_only):
    make, options = CASES[name]
    result = gpusdp.solve(problem := make(), backend="cupy", **options)
    assert "with CUDA kernels" in result.backend and kernels_only
    assert_proven(problem, result, ["optimal"] * problem.batch_size)


def test_certificates(kernels_only):
    result = gpusdp.solve(problem := generators.lyapunov(2, batch=6), backend="cupy")
    assert_proven(problem, result, ["optimal", "infeasible"] * 3)
    assert kernels_only


def test_a_gradient(kernels_only):
    """The largest eigenvalue of M has the gradient v v', for its eigenvector v."""
    M = np.random.default_rng(0).standard_normal((3, 3, 3))
    problem = gpusdp.LMIProblem([1.0], -M - M.mT, np.eye(3)[None])
    result = gpusdp.solve(problem, backend="numpy")
    found = gpusdp.gradient(problem, result, x=[1.0], wrt="A0", backend="cupy")
    v = np.linalg.eigh(M + M.mT)[1][:, :, -1:]
    np.testing.assert_allclose(found.A0[0], -v @ v.mT, atol=1e-5)
    assert kernels_only
