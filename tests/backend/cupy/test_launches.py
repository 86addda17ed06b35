"""The path through cuBLAS and cuSOLVER: its launches, and the operations that keep them few."""

import numpy as np
import pytest
import scipy.sparse as sp

import gpusdp
from gpusdp import generators
from gpusdp._backend.cupy import krylov, library_calls
from gpusdp._backend.cupy.backend import CudaLibraries, Schedule
from gpusdp._backend.interface import LEAST_NEGATIVITY
from gpusdp._backend.portable import backend as portable
from gpusdp._backend.portable import sparse
from tests.checks import assert_proven

from . import double
from .launches import counted_solve, on_libraries, per_iteration

pytestmark = pytest.mark.usefixtures("cupy_double")
MOST_LAUNCHES, MOST_WAITS = 600, 10
ORDER = 60


@pytest.fixture
def backend(cupy_double):
    return CudaLibraries(cupy_double, 0, Schedule())


@pytest.fixture(params=["formed", "factored"])
def congruence(request, monkeypatch):
    if request.param == "factored":
        monkeypatch.setattr(krylov, "LARGEST_FORMED_ORDER", 0)


def lovasz_theta(nodes, edges, batch=None, is_complex=False):
    """Minimises t subject to t I + (any matrix on a random graph's edges) >= w w'."""
    rng, pairs = np.random.default_rng(0), np.transpose(np.triu_indices(nodes, 1))
    entries = [1, 1j] if is_complex else [1.0]
    A = [sp.eye_array(nodes)]
    for k, (row, column) in enumerate(rng.choice(pairs, edges, replace=False)):
        entry = entries[k % len(entries)]
        places = [row, column], [column, row]
        A.append(sp.coo_array(([entry, np.conj(entry)], places), shape=(nodes, nodes)))
    weights = rng.uniform(1, 2, (nodes, 1) if batch is None else (batch, nodes, 1))
    return gpusdp.LMIProblem(np.eye(1, edges + 1)[0], [-weights * weights.mT], [A])


PROBLEMS = {
    "order 33": lambda: generators.random_lmi(5, [33], batch=3),
    "order 48": lambda: generators.random_lmi(5, [48], batch=3),
    "order 129": lambda: generators.random_lmi(5, [129]),
    "order 200": lambda: generators.random_lmi(3, [200]),
    "many variables": lambda: generators.random_lmi(200, [41]),
    "many blocks": lambda: generators.random_lmi(5, [42] * 4, batch=2),
    "complex": lambda: generators.random_lmi(5, [50], is_complex=True, batch=2),
    "max cut": lambda: generators.max_cut(100, batch=2),
    "theta": lambda: lovasz_theta(50, 200),
}


def assert_as_on_the_cpu(problem, result):
    assert_proven(problem, result, "optimal")
    on_cpu = gpusdp.solve(problem, backend="numpy")
    assert np.max(result.iterations - on_cpu.iterations) <= 1


@pytest.mark.parametrize("name", PROBLEMS)
def test_an_iteration_takes_few_launches(name):
    problem = PROBLEMS[name]()
    result, counts = counted_solve(problem, kernels=False)
    launches, waits = np.mean(counts, axis=0)
    assert launches <= MOST_LAUNCHES and waits <= MOST_WAITS
    assert_as_on_the_cpu(problem, result)


def test_allowing_the_kernels_adds_no_launches():
    problem = PROBLEMS["order 129"]()
    assert per_iteration(problem, kernels=True) == per_iteration(problem, kernels=False)


def test_the_largest_orders_take_few_launches_too(monkeypatch):
    monkeypatch.setattr(krylov, "LARGEST_FORMED_ORDER", 0)
    problem = PROBLEMS["order 129"]()
    result, counts = counted_solve(problem, kernels=False)
    assert np.mean(counts, axis=0)[0] <= MOST_LAUNCHES
    assert_as_on_the_cpu(problem, result)


def test_complex_sparse_data_exceeds_the_limit_only_in_unusual_iterations():
    problem = lovasz_theta(45, 100, batch=2, is_complex=True)
    result, counts = counted_solve(problem, kernels=False)
    assert np.median(counts, axis=0)[0] <= MOST_LAUNCHES
    assert_as_on_the_cpu(problem, result)


@pytest.mark.parametrize("name", ["many blocks", "theta"])
def test_a_schur_matrix_of_many_slabs_takes_few_passes(name, monkeypatch):
    problem = generators.random_lmi(3, [34] * 24) if name == "many blocks" else PROBLEMS[name]()
    usual = per_iteration(problem, kernels=False, max_iterations=3)
    monkeypatch.setattr(portable, "SCHUR_SLAB", 2)
    monkeypatch.setattr(sparse, "SLAB", 2)
    monkeypatch.setattr(library_calls, "SPARSE_CHUNK_SLAB", 2)
    narrow = per_iteration(problem, kernels=False, max_iterations=3)
    assert usual.launches < narrow.launches <= usual.launches + 40
    assert_proven(problem, counted_solve(problem, kernels=False)[0], "optimal")


@pytest.mark.parametrize("shape", [(3, [3] * 2), (10, [5] * 5)])
def test_the_libraries_skip_what_no_problem_needs(shape):
    problem, factorisations = generators.random_lmi(*shape, batch=32), []
    for iterations in (1, 6):
        double.state.library_calls = []
        found = per_iteration(problem, kernels=False, max_iterations=iterations)
        factorisations.append(sum(call[0] == "cholesky" for call in double.state.library_calls))
    assert found.launches <= MOST_LAUNCHES and factorisations[1] - factorisations[0] == 3 * 5


@pytest.mark.parametrize("order", [33, 70])
def test_step_lengths_need_no_large_spectrum(order):
    problem = generators.random_lmi(3, [order], batch=2)
    with on_libraries():
        gpusdp.solve(problem, backend="cupy", max_iterations=5)
    spectra = [size for name, _, size in double.state.library_calls if name.startswith("eig")]
    assert sum(size > 32 for size in spectra) <= 1  # the final check's, of an infeasible point
    assert_as_on_the_cpu(problem, counted_solve(problem)[0])


def pair_with_spectra(spectra, is_complex=False):
    """Returns (lower, stack) of one block for each spectrum, which lower @ stack @ lower' has."""
    rng, shape = np.random.default_rng(0), (len(spectra), 1, ORDER, ORDER)
    noise = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)
    lower = np.eye(ORDER) + np.tril(noise) / ORDER
    frame = np.linalg.solve(lower, np.linalg.qr(noise).Q)
    return lower, (frame * np.array(spectra)[:, None, None, :]) @ frame.conj().mT


EVEN = np.linspace(-2, 2, ORDER)
SPECTRA = {
    "even": EVEN,
    "zero": EVEN * 0,
    "one value": EVEN * 0 - 3,
    "definite": EVEN + 3,
    "lone lowest": np.append(EVEN[1:], -2.6),
    "underflowing": EVEN * 1e-30,
    "overflowing": EVEN * 1e30,
    "one far above": np.append(EVEN[:-1], 1e9),
    "several far above": np.concatenate(
        [[-2], np.linspace(0, 1, ORDER - 6), np.arange(1, 6) * 1e6]
    ),
}


@pytest.mark.usefixtures("congruence")
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", SPECTRA)
def test_a_step_is_estimated_closely(backend, name, is_complex):
    pair = map(backend.upload, pair_with_spectra([SPECTRA[name]] * 4, is_complex))
    with np.errstate(all="ignore"):
        found = backend.relative_negativity(*pair).get()
    ratios = found / max(-SPECTRA[name].min(), LEAST_NEGATIVITY)
    assert ratios.min() > 0.98 and ratios.max() < 1 / (1 - library_calls.TOLERATED_ERROR)


@pytest.mark.usefixtures("congruence")
def test_a_failed_or_hard_problem_leaves_the_others_steps_alone(backend):
    lower, stack = pair_with_spectra([EVEN] * 3)
    usual = backend.relative_negativity(backend.upload(lower), backend.upload(stack)).get()
    stack = stack * np.reshape([1, np.nan, 1e30], (3, 1, 1, 1))
    with np.errstate(all="ignore"):
        found = backend.relative_negativity(backend.upload(lower), backend.upload(stack)).get()
    assert found[0] == usual[0] and np.isnan(found[1])
    np.testing.assert_allclose(found[2], 2e30, rtol=0.02)


@pytest.mark.parametrize("is_complex", [False, True])
def test_triangles_are_inverted_in_pieces_and_failures_stay_apart(backend, is_complex, monkeypatch):
    monkeypatch.setattr(library_calls, "LIBRARY_BATCH_LIMIT", 2)
    lower, _ = pair_with_spectra([EVEN] * 5, is_complex)
    lower[4] = np.nan
    found = backend.invert_lower(backend.upload(lower)).get()
    assert [count for _, count, _ in double.state.library_calls] == [2, 2, 1]
    assert np.abs(found[:4] @ lower[:4] - np.eye(ORDER)).max() < 1e-14
    assert not np.triu(found[:4], 1).any() and np.isnan(np.diagonal(found[4, 0])).all()
