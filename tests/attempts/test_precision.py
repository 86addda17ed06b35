"""Solves that double precision cannot finish."""

import array_api_strict
import numpy as np
import pytest

import gpusdp
from benchmarks.hard_models import peak_gains
from gpusdp import generators
from gpusdp._attempts import budget as precision
from gpusdp._backend.kernels import builds
from gpusdp._backend.numpy.backend import CpuKernels
from tests.checks import assert_proven
from tests.problems import dual_of, machacek

WITH_KERNELS = pytest.mark.parametrize(
    "options",
    ["lanes", "single", "double-kernels", pytest.param("gpu-kernels", marks=pytest.mark.gpu)],
    indirect=True,
)
needs_kernels = pytest.mark.skipif(not builds(), reason="double-double needs the kernels")


@pytest.fixture
def extended_launches(monkeypatch):
    """The number of problems in each launch of the double-double kernels."""
    counts, launch = [], CpuKernels.launch

    def counted(self, key, program, count, arrays):
        counts.extend([count] * self.precision.has_low_part)
        launch(self, key, program, count, arrays)

    monkeypatch.setattr(CpuKernels, "launch", counted)
    return counts


@WITH_KERNELS
def test_auto_proves_what_double_leaves_and_changes_nothing_else(solve, monkeypatch):
    problem = peak_gains(24)
    auto = solve(problem)
    # Path following comes after double-double, so "auto" does not reach its answers.
    monkeypatch.setattr(gpusdp.Homogeneous, "_fallback", lambda method: method)
    double = solve(problem, precision="double")
    proven = double.status == "optimal"
    assert 0 < proven.sum() < len(proven)
    assert_proven(problem, auto, "optimal")
    assert auto.x.dtype == auto.Z[0].dtype == np.float64
    np.testing.assert_array_equal(auto.x[proven], double.x[proven])


@WITH_KERNELS
@pytest.mark.parametrize("choice", ["auto", "double-double"])
def test_a_tolerance_of_1e_12(solve, choice):
    real = generators.random_lmi(6, (4, 3), batch=5)
    for problem in (real, dual_of(real), generators.state_discrimination(batch=3)):
        assert_proven(problem, solve(problem, tol=1e-12, precision=choice), "optimal", tol=1e-12)


@needs_kernels
@pytest.mark.parametrize(
    "method",
    ["cut", "path-following", *(gpusdp.Homogeneous(direction=d) for d in ("nt", "aho"))],
    ids=str,
)
def test_every_method_runs_in_double_double(method, extended_launches):
    problem = generators.random_lmi(3, (3, 2), batch=3)
    result = gpusdp.solve(problem, method, precision="double-double", history=True)
    assert_proven(problem, result, "optimal")
    assert extended_launches


@needs_kernels
def test_only_the_unfinished_pay_and_they_are_gathered(extended_launches):
    gpusdp.solve(generators.random_lmi(3, (3,), batch=40))
    problem = peak_gains(40)
    left = (gpusdp.solve(problem, precision="double", threads=1).status != "optimal").sum()
    assert extended_launches == []
    gpusdp.solve(problem, threads=1, chunk_size=40)
    assert 1 < extended_launches[0] == max(extended_launches) <= left


@needs_kernels
def test_auto_keeps_to_its_budget_and_forcing_does_not(monkeypatch, extended_launches):
    monkeypatch.setattr(precision, "extended_seconds", lambda cost: 1e3)
    problem = peak_gains(24)
    assert (gpusdp.solve(problem).status != "optimal").any()
    assert extended_launches == []
    assert_proven(problem, gpusdp.solve(problem, precision="double-double"), "optimal")


def test_without_kernels_auto_stays_in_double_and_forcing_is_refused(extended_launches):
    assert (gpusdp.solve(peak_gains(24), kernels=False).status != "optimal").any()
    assert extended_launches == []
    with pytest.raises(ValueError, match="not available with kernels=False"):
        gpusdp.solve(machacek(), kernels=False, precision="double-double")
    with pytest.raises(RuntimeError, match="not available without the kernels"):
        gpusdp.solve(machacek(), backend=array_api_strict, precision="double-double")
    with pytest.raises(ValueError, match="precision"):
        gpusdp.solve(machacek(), precision="quad")
