"""What problems and options accept, and what their errors say."""

import pickle
import subprocess
import sys
from types import SimpleNamespace

import array_api_strict
import numpy as np
import pytest
import scipy.sparse as sp

import gpusdp
from gpusdp import Cut, Diagonal, Homogeneous, LMIProblem, StandardProblem, generators
from gpusdp._backend.cupy import probe as cuda_probe
from gpusdp._plan import cpu as cpu_plan
from tests.checks import assert_proven
from tests.problems import machacek, rebuilt


def arguments():
    problem = generators.random_lmi(2, (3, 4), batch=5)
    return {
        "c": problem.c,
        "A0": problem.A0,
        "A": problem.A,
        "E": np.ones((5, 1, 2)),
        "f": np.zeros(1),
    }


@pytest.mark.parametrize(
    ("name", "index", "value", "message"),
    [
        ("c", (3, 1), np.nan, r"c, batch index 3, entry \[1\]: nan is not finite"),
        (
            "A0",
            (2, 1, 1),
            np.inf,
            r"A0\[1\] \(block 1\), batch index 2, entry \[1, 1\]: inf is not finite",
        ),
        (
            "A",
            (4, 1, 0, 2),
            9.0,
            r"A\[1\] \(block 1\), batch index 4, entry \[1, 0, 2\].*not symmetric",
        ),
        ("E", (1, 0, 0), -np.inf, r"E, batch index 1"),
    ],
)
def test_a_bad_number_is_located(name, index, value, message):
    given = arguments()
    (given[name][1] if name.startswith("A") else given[name])[index] = value
    with pytest.raises(ValueError, match=message):
        LMIProblem(**given)


def test_a_bad_number_is_located_far_into_a_batch():
    A0 = np.tile(np.eye(8, dtype=np.float32), (40_000, 1, 1))
    A0[39_000, 1, 0] = 1e-3
    with pytest.raises(ValueError, match="batch index 39000"):
        LMIProblem([1.0], A0, np.eye(8)[None])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"c": np.ones((4, 2))}, r"A0\[0\] \(block 0\) has batch size 5, but c has 4"),
        ({"c": np.ones((1, 2))}, "batch size 5, but c has 1"),
        (
            {"c": np.ones(3)},
            r"A\[0\] \(block 0\) has shape \(5, 2, 3, 3\), but must have \(\[B,\] 3, 3, 3\)",
        ),
        ({"c": 1.0}, r"c has shape \(\)"),
        ({"c": [1j, 0]}, "c must be real"),
        ({"c": ["a", "b"]}, "c must hold numbers"),
        ({"c": [[1, 2], [3]]}, "c is not a rectangular array"),
        ({"A0": [np.eye(3)]}, "A0 has 1 blocks, but A has 2"),
        ({"A0": [np.eye(3), np.ones((3, 4))]}, r"A0\[1\] \(block 1\) has shape \(3, 4\)"),
        ({"A0": [np.eye(3), 1j * np.eye(4)]}, "not Hermitian"),
        ({"f": None}, "E and f must be given together"),
        ({"f": np.zeros(2)}, r"E has shape \(5, 1, 2\)"),
        (
            {"A": [[sp.eye_array(3), sp.eye_array(3, k=1)], np.zeros((2, 4, 4))]},
            r"A\[0\].*entry \[1, 0, 1\].*not symmetric",
        ),
        ({"A": [[sp.eye_array(3), sp.eye_array(2)], np.zeros((2, 4, 4))]}, "matrix 1 has shape"),
    ],
)
def test_a_bad_array_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LMIProblem(**arguments() | changes)


def test_the_standard_form_uses_its_own_names():
    with pytest.raises(ValueError, match=r"C\[0\] \(block 0\), entry \[0, 1\]"):
        StandardProblem(np.triu(np.ones((2, 2))), np.eye(2)[None], [1.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 1}, "unknown option 'tolerance'; the options are method"),
        ({"method": "simplex"}, "method must be one of 'homogeneous'"),
        ({"backend": "gpu"}, "backend must be one of"),
        ({"tol": 0}, "tol must be a positive"),
        ({"tol": "1e-6"}, "tol must be a positive"),
        ({"time_limit": -1}, "time_limit"),
        ({"max_iterations": 2.5}, "max_iterations must be a whole number"),
        ({"threads": 0}, "threads"),
        ({"kernels": "no"}, "kernels must be True or False"),
        ({"executor": 4}, "executor must be"),
        ({"backend": "numpy", "device": 0}, "names a GPU"),
        ({"method": Cut(start=[1.0])}, r"start has shape \(1,\)"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpusdp.solve(machacek(), **options)


def test_numpy_scalars_serve_as_options():
    problem = generators.random_lmi(np.int64(3), np.int32(3), batch=np.int64(4), seed=np.uint8(1))
    options = {
        "backend": np.str_("numpy"),
        "tol": np.float32(1e-7),
        "kernels": np.True_,
        "max_iterations": np.int64(200),
        "time_limit": np.array(600.0),
        "threads": np.int8(1),
        "chunk_size": np.uint16(3),
        "matrices": np.True_,
        "history": np.False_,
        "progress": np.False_,
    }
    for method in (
        np.str_("cut"),
        Homogeneous(rho=np.float32(1e6)),
        gpusdp.PathFollowing(start_scale=np.int64(100)),
        Cut(wtol=np.array(0.5)),
    ):
        result = gpusdp.solve(problem, method, **options)
        assert_proven(problem, result, "optimal", tol=1e-7)
    assert result[np.int64(2)].status == "optimal" and problem[np.int64(2)].batch_size is None
    assert gpusdp.check(problem, result, np.float32(1e-6)).all()
    centre = gpusdp.analytic_center(problem, tol=np.float32(1e-7))
    assert centre.status.tolist() == ["optimal", "unbounded", "unbounded", "unbounded"]
    moves = np.einsum("bi,bijk->bjk", centre.x, problem.A[0])
    assert np.linalg.eigvalsh(moves[1:]).min() > 0  # so those regions contain a ray
    gradient = np.tensordot(problem.A[0][0], np.linalg.inv(problem.A0[0][0] + moves[0]), 2)
    assert abs(gradient).max() < 1e-6
    with pytest.raises(ValueError, match="tol must be a positive"):
        gpusdp.solve(problem, tol=np.full(2, 1e-6))


def test_bad_methods_and_lists_are_refused():
    with pytest.raises(ValueError, match="direction must be one of"):
        Homogeneous(direction="xz")
    with pytest.raises(ValueError, match="weight must be a positive"):
        Cut(weight=-7)
    with pytest.raises(TypeError, match="problem 1 must be an LMIProblem"):
        gpusdp.solve([machacek(), "truss1.dat-s"])
    with pytest.raises(ValueError, match="a weight must be positive"):
        gpusdp.analytic_center(machacek(), [1, 0])


def test_sparse_constraints_in_each_spelling():
    dense = generators.max_cut(6)
    A = dense.A[0]
    for sparse in ([sp.csr_matrix(a) for a in A], sp.coo_array(A), sp.csr_array(A.reshape(6, 36))):
        for problem in (
            LMIProblem(dense.c, [sp.csr_array(dense.A0[0])], [sparse]),
            LMIProblem(dense.c, dense.A0[0], sparse),
        ):
            assert_proven(dense, gpusdp.solve(problem), "optimal")


def test_diagonal_settles_the_one_ambiguous_shape():
    A0, A = np.array([[1.0, 2], [2, 1]]), np.array([np.eye(2), np.eye(2)])
    assert LMIProblem(np.ones(2), A0, A).batch_size is None
    result = gpusdp.solve(LMIProblem(np.ones(2), Diagonal(A0), A))
    np.testing.assert_allclose(result.x, -A0, atol=1e-6)


@pytest.mark.parametrize("device", ["CPU_DEVICE", "device1"])
def test_results_are_of_the_callers_library_and_device(device):
    problem, device = generators.max_cut(6, batch=3), array_api_strict.Device(device)
    strict = rebuilt(problem, lambda array: array_api_strict.asarray(array, device=device))
    for backend in ("auto", array_api_strict, "numpy"):
        result = gpusdp.solve(strict, backend=backend)
        assert {
            array.device for array in (result.x, result.Z[0], result.errors, result.iterations)
        } == {device}
        assert_proven(problem, result, "optimal")


def test_without_a_compiler_the_portable_code_runs_and_says_so(monkeypatch):
    monkeypatch.setattr(cpu_plan, "best_build", lambda: None)
    result = gpusdp.solve(machacek())
    assert "portable" in result.backend and "not compiled" in result.backend
    assert_proven(machacek(), result, "optimal")


def test_problems_and_results_print_and_pickle():
    problem = pickle.loads(pickle.dumps(generators.educational_testing(3, batch=2)))
    assert (
        repr(problem)
        == "<LMIProblem: batch of 2; 3 variables; blocks: 1 of order 3, 1 diagonal of order 3>"
    )
    result = pickle.loads(pickle.dumps(gpusdp.solve(problem, pickle.loads(pickle.dumps(Cut())))))
    assert repr(result).startswith("<Result: batch of 2 (2 optimal), on numpy")
    assert repr(result[0]).startswith("<Result: optimal, objective -")
    assert_proven(problem, result)


def test_cupy_is_not_imported_where_there_is_no_driver(slow_cpu, monkeypatch):
    def no_library(name):
        raise OSError(name)

    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    monkeypatch.setattr(cuda_probe, "ctypes", SimpleNamespace(CDLL=no_library))
    assert gpusdp.solve(gpusdp.generators.random_lmi(batch=3)).backend.startswith("numpy")
    assert "cupy" not in sys.modules


def test_import_loads_no_optional_package():
    optional = {"cupy", "cvxpy", "matplotlib", "distributed", "dask"}
    code = f"import sys, gpusdp; print(*{optional} & set(sys.modules))"
    assert (
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout
        == "\n"
    )
