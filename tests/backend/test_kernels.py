"""Each kernel against its portable form, for every build that runs here and for the CUDA source."""

import numpy as np
import pytest

from gpusdp._backend.compiler.self_test import kernel_disagreement
from gpusdp._backend.interface import LEAST_NEGATIVITY
from gpusdp._backend.portable.backend import PortableBackend
from gpusdp._backend.sparse.pattern import Pattern
from tests.conftest import KERNELS, ON_PTX

pytestmark = pytest.mark.parametrize("kernels", KERNELS + ON_PTX, indirect=True)
PORTABLE = PortableBackend(np, "numpy", "cpu")
ORDERS = [*range(1, 34), 40, 47, 48, 49, 63, 64, 65, 100]
FIELDS = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])


@pytest.fixture
def is_slow(request):
    """Whether the kernels run as PTX, or compile for each call, and so get only small cases."""
    return any(word in request.node.callspec.params["kernels"] for word in ("ptx", "specialised"))


@pytest.fixture
def orders(kernels, is_slow):
    if not is_slow:
        return ORDERS
    # A specialised build has three kinds of loop over an order: by a thread, unrolled and rolled.
    return [3, 9, 21] if kernels.limits.specialised_from == 1 else [1, 2, 5, 12]


@pytest.fixture
def skip_if_slow(is_slow):
    def skip(is_large):
        if is_slow and is_large:
            pytest.skip("this case is too large for executed PTX")

    return skip


def both(kernels, function, *arguments):
    """Returns the results of the kernels and of the portable code."""
    uploaded = [kernels.upload(a) if isinstance(a, np.ndarray) else a for a in arguments]
    with np.errstate(all="ignore"):
        return [*map(kernels.download, kernels.call(function, *uploaded))], function(
            PORTABLE, *arguments
        )


def assert_close(found, wanted, tol=1e-11):
    """Compares each member relative to its own largest entry."""
    assert found.shape == wanted.shape
    for a, b in zip(found, wanted, strict=True):
        assert abs(a - b).max() <= tol * abs(b).max()


def gaussian(rng, is_complex, *shape):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def with_spectra(rng, spectra, is_complex):
    """A stack of one block for each spectrum."""
    count, order = np.shape(spectra)
    basis = np.linalg.qr(gaussian(rng, is_complex, count, 1, order, order))[0]
    return PORTABLE.hermitian(basis * np.array(spectra)[:, None, None, :] @ basis.mT.conj())


def factor_operations(backend, definite, other):
    lower = backend.cholesky(definite)
    inverse = backend.invert_lower(lower)
    product = backend.multiply(
        backend.adjoint(lower), backend.multiply(other, backend.adjoint(inverse))
    )
    symmetric = backend.hermitian(product)
    return (
        lower,
        inverse,
        backend.lower_gram(inverse),
        backend.congruence(inverse, other),
        product,
        symmetric,
        backend.solve(product, other),
    )


@FIELDS
def test_factors_and_products(kernels, orders, is_complex):
    rng = np.random.default_rng(0)
    for order in orders:
        size = 1 + order % 11 if order < 34 else 2  # mostly not a multiple of the lanes
        definite, other = (
            with_spectra(rng, rng.uniform(1, 5, (2 * size, order)), is_complex).reshape(
                size, 2, order, order
            )
            for _ in range(2)
        )
        for found, wanted in zip(*both(kernels, factor_operations, definite, other), strict=True):
            assert_close(found, wanted)


def factor_and_inverse(backend, matrices):
    lower = backend.cholesky(matrices)
    return lower, backend.invert_lower(lower)


@FIELDS
def test_ill_conditioned_members_factor_and_bad_ones_fail_alone(kernels, orders, is_complex):
    rng = np.random.default_rng(1)
    for order in orders:
        good = [
            np.logspace(0, -digits, order) * scale
            for digits, scale in ((7, 1e100), (14, 1), (0, 1e-100))
        ]
        matrices = with_spectra(
            rng,
            [*good, np.zeros(order), np.linspace(-1, 1, order), np.ones(order), np.ones(order)],
            is_complex,
        )
        matrices[5, 0, -1, 0] = matrices[5, 0, 0, -1] = np.nan
        for lower, inverse in both(kernels, factor_and_inverse, matrices):
            assert np.isnan(lower[:, 0, -1, -1]).tolist() == [False] * 3 + [True] * 3 + [False]
            assert_close((lower @ lower.mT.conj())[:3], matrices[:3], 1e-14)
            assert abs(inverse[:3] @ lower[:3] - np.eye(order)).max() < 1e-6


def spectral_operations(backend, matrices):
    return (
        backend.negativity(matrices),
        backend.eigenvalues(matrices),
        *backend.eigenvectors(matrices),
    )


@FIELDS
def test_spectra_with_clusters_zeros_and_wide_ranges(kernels, orders, is_complex):
    rng = np.random.default_rng(2)
    for order in orders:
        wide, halves = np.logspace(0, -14, order), np.where(np.arange(order) < order / 2, -1.0, 2.0)
        spectra = [
            rng.standard_normal(order),
            halves,
            -np.ones(order),
            np.zeros(order),
            -wide,
            wide - 2e-14,
            1e150 * halves,
            wide,
        ]
        matrices = np.concatenate(
            [with_spectra(rng, spectra, is_complex), np.diag(halves)[None, None]]
        )
        (negativity, values, same_values, vectors), wanted = both(
            kernels, spectral_operations, matrices
        )
        allowed = 3e-15 * (order + 2) * abs(wanted[1]).max(axis=-1) + 1e-280
        assert (abs(negativity - wanted[0]) <= allowed).all()
        for found in (values, same_values):
            assert (abs(np.sort(found) - wanted[1]).max(axis=-1) <= allowed).all()
        assert (
            abs(matrices @ vectors - vectors * same_values[..., None, :]).max(axis=(-2, -1))
            <= allowed
        ).all()
        assert abs(vectors.mT.conj() @ vectors - np.eye(order)).max() < 1e-12


def test_a_nan_member_spoils_only_its_own_spectrum(kernels, orders):
    for order in (1, 2, 5, 30) if orders is ORDERS else orders[:2]:
        matrices = -np.tile(np.eye(order), (3, 1, 1, 1))
        matrices[1, 0, 0, 0] = np.nan
        for negativity, values, *_ in both(kernels, spectral_operations, matrices):
            np.testing.assert_allclose(negativity[:, 0], [1, np.nan, 1])
            assert np.isnan(values).any(axis=(1, 2)).tolist() == [False, True, False]


def step_estimates(backend, lower, change):
    exact = backend.negativity(backend.congruence(lower, change))
    return backend.relative_negativity(lower, change), backend.xp.maximum(exact, LEAST_NEGATIVITY)


@FIELDS
def test_step_estimates_are_close_to_the_true_step(kernels, orders, is_complex):
    rng = np.random.default_rng(3)
    for order in orders + [140] * (orders is ORDERS):
        lower = np.linalg.cholesky(with_spectra(rng, rng.uniform(1, 3, (4, order)), is_complex))
        change = with_spectra(
            rng,
            [*(rng.standard_normal((2, order)) - 1), -np.ones(order), np.zeros(order)],
            is_complex,
        )
        lower[2] = np.eye(order)
        for estimate, exact in both(kernels, step_estimates, lower, change):
            np.testing.assert_allclose(
                estimate, exact, rtol=2e-4 if order < 64 else 2e-2, atol=1e-12
            )


def both_steps(backend, lower, change):
    return tuple(
        backend.larger_negativity((lower, change * first), (lower * 0.5, change * second))
        for first, second in ((1.0, 1.0), (0.1, 8.0))
    )


@pytest.mark.parametrize("order", [3, 9, 70])
def test_the_longer_of_two_stacks_decides_the_step(kernels, skip_if_slow, order):
    skip_if_slow(order > 9)
    rng = np.random.default_rng(order)
    lower = np.broadcast_to(np.eye(order), (2, 3, order, order)).copy()
    change = PORTABLE.hermitian(gaussian(rng, False, 2, 3, order, order)) - np.eye(order)
    exact = -np.linalg.eigvalsh(change).min(axis=(1, 2))[:, None]
    for first, second in both(kernels, both_steps, lower, change):
        np.testing.assert_allclose([first, second], [exact, 2 * exact], rtol=0.02)


def fused_operations(backend, lower, change, other, rows):
    return (
        backend.sandwich(other, change, backend.lower_gram(lower)),
        backend.relative_radius(lower, change, -0.5),
        backend.rescaled_square(change, rows),
    )


@FIELDS
def test_fused_operations_and_the_bound_on_a_spectrum(kernels, orders, is_complex):
    rng = np.random.default_rng(7)
    for order in orders:
        definite, change, other = (
            with_spectra(rng, rng.uniform(low, 3, (6, order)), is_complex).reshape(
                3, 2, order, order
            )
            for low in (1, -3, -3)
        )
        lower, rows = np.linalg.cholesky(definite), rng.uniform(0.1, 9, (3, 2, order))
        found, wanted = both(kernels, fused_operations, lower, change, other, rows)
        for pair in zip(found, wanted, strict=True):
            assert_close(*pair)
        radius = abs(np.linalg.eigvalsh(lower @ change @ lower.mT.conj()) + 0.5).max(axis=(1, 2))
        assert (radius <= found[1][:, 0] * (1 + 1e-12)).all()
        assert (found[1][:, 0] <= radius * (1 + 1e-12) * max(1, order - 1) ** 0.25).all()


def row_balance(backend, energy):
    return (backend.balanced_rows(energy, 100.0, 3),)


def test_rows_balance_with_tiny_diagonals_gaps_and_empty_rows(kernels, is_slow):
    rng = np.random.default_rng(8)
    for order in (7,) if is_slow else (1, 2, 3, 7, 20):
        energy = PORTABLE.hermitian(rng.random((9, 2, order, order)))
        energy[1, 0, 0, 0], energy[2, 1, -1, -1], energy[3] = 1e-12, 0, 0
        energy[4, 0, 0, :] = energy[4, 0, :, 0] = 0
        (found,), (wanted,) = both(kernels, row_balance, energy)
        np.testing.assert_allclose(found, wanted, rtol=1e-12)
        sums = (found[..., :, None] * energy * found[..., None, :]).sum(axis=-1)
        np.testing.assert_allclose(sums[5:].mean(axis=-1), 1)


def dense_operations(backend, first, second, x, stack, left, right):
    dense = backend.bind_dense((first, second))
    schur = backend.dense_schur(dense, left, right)
    factor, pivots = backend.factor(schur, backend.diagonal(schur))
    return (
        *(
            backend.dense_combine(dense, x),
            backend.dense_inner(dense, stack),
            backend.dense_combine(backend.dense_squared(dense), x),
            backend.dense_largest(backend.dense_squared(dense)),
        ),
        *(schur, backend.dense_schur(dense, left, None), pivots, backend.solve_factored(factor, x)),
    )


@FIELDS
def test_dense_constraints(kernels, orders, is_complex):
    rng = np.random.default_rng(4)
    for order in orders:
        n = 70 if order in (1, 7) else 1 + order % 13
        first, second = (
            PORTABLE.hermitian(gaussian(rng, is_complex, 3, n, k, order, order)) for k in (1, 2)
        )
        stack = PORTABLE.hermitian(gaussian(rng, is_complex, 3, 3, order, order))
        left, right = (np.linalg.cholesky(stack @ stack + k * np.eye(order)) for k in (1, 2))
        for found, wanted in zip(
            *both(
                kernels,
                dense_operations,
                first,
                second,
                rng.standard_normal((3, n)),
                stack,
                left,
                right,
            ),
            strict=True,
        ):
            assert_close(found, wanted)


def sparse_operations(backend, pattern, values, x, p, q):
    combined, inner = (
        backend.sparse_combine(pattern, values, x),
        backend.sparse_inner(pattern, values, p),
    )
    return (
        combined,
        inner,
        backend.sparse_schur(pattern, values, p, q),
        backend.sparse_combine(pattern, backend.sparse_squared(pattern, values), x),
    )


@FIELDS
@pytest.mark.parametrize("shared", [True, False])
def test_sparse_constraints_by_every_formula(kernels, is_slow, is_complex, shared):
    """Single entries, an arrow, a diagonal, rank one, dense, and nothing at all."""
    rng = np.random.default_rng(5)
    sizes = (1, 8), (12, 30), (2, 8), (5, 8), (31, 9), (66, 300 if shared else 8)
    for order, n in sizes[:2] if is_slow else sizes:
        A = gaussian(rng, is_complex, 1 if shared else 3, n, 2, order, order)
        mask = rng.random(A.shape[1:]) < 1.5 / order**2
        mask[0, :, 0], mask[1], mask[2:4], mask[4] = True, np.eye(order, dtype=bool), True, False
        A = PORTABLE.hermitian(A * mask)
        A[:, 2] = PORTABLE.hermitian(A[:, 3, :, :, :1] * A[:, 3, :, :1, :])
        entries = np.nonzero(np.tril(A[0] != 0))
        pattern = Pattern((n, 2, order), entries)
        values = A[:, pattern.variable, pattern.block, pattern.row, pattern.column] / (
            1 + (pattern.row == pattern.column)
        )
        x, (p, q) = (
            rng.standard_normal((3, n)),
            PORTABLE.hermitian(gaussian(rng, is_complex, 2, 3, 2, order, order)),
        )
        rows, images = (
            A.reshape(len(A), n, -1).conj(),
            (p[:, None] @ A @ q[:, None]).reshape(3, n, -1),
        )
        exact = (
            (x[:, :, None, None, None] * A).sum(axis=1),
            (rows @ p.reshape(3, -1, 1)).real[..., 0],
            (rows @ images.mT).real,
            (x[:, :, None, None, None] * abs(A) ** 2).sum(axis=1),
        )
        for results in both(kernels, sparse_operations, pattern, values, x, p, q):
            for found, wanted in zip(results, exact, strict=True):
                assert_close(found[: len(wanted)], wanted)


@pytest.mark.parametrize("terms", [17, 20, 24])
def test_a_piece_of_middling_rank_stays_within_its_scratch(kernels, skip_if_slow, terms):
    """The dense formula needs a second matrix, which is larger than the piece's own columns."""
    skip_if_slow(True)
    rng, order = np.random.default_rng(0), 100
    A = np.zeros((1, 2, 1, order, order))
    A[0, 0, 0], A[0, 1, 0, terms:, :terms] = np.diag(np.arange(order) < 3), rng.random(terms)
    A = PORTABLE.hermitian(A)
    pattern = Pattern((2, 1, order), np.nonzero(np.tril(A[0] != 0)))
    assert pattern.schur_work >= 2 * order**2
    values = A[:, pattern.variable, 0, pattern.row, pattern.column] / pattern.multiplicity
    p, q = PORTABLE.hermitian(gaussian(rng, False, 2, 1, 1, order, order))
    exact = A.reshape(1, 2, -1) @ (p @ A[0] @ q).reshape(1, 2, -1).mT
    for results in both(kernels, sparse_operations, pattern, values, np.ones((1, 2)), p, q):
        assert_close(results[2], exact)


def schur_alone(backend, pattern, values, p, q):
    return (backend.sparse_schur(pattern, values, p, q),)


@pytest.mark.parametrize(
    ("order", "n", "rows", "density"),
    [(6, 90, 1, 0.2), (20, 150, 3, 0.9), (45, 70, 4, 0.1), (130, 45, 5, 0.5)],
)
def test_many_pieces_of_low_rank(kernels, skip_if_slow, order, n, rows, density):
    """A lone problem makes many of their rows at once. Each piece fills part of a few rows."""
    skip_if_slow(order > 6)
    rng = np.random.default_rng(order)
    A = np.zeros((n, 2, order, order))
    for variable, block, _ in np.ndindex(n, 2, rows):
        if rng.random() < 0.8:
            A[variable, block, rng.integers(order)] = rng.random(order) * (
                rng.random(order) < density
            )
    A = PORTABLE.hermitian(A)
    pattern = Pattern((n, 2, order), np.nonzero(np.tril(A != 0)))
    values = A[pattern.variable, pattern.block, pattern.row, pattern.column] / pattern.multiplicity
    p, q = PORTABLE.hermitian(gaussian(rng, False, 2, 1, 2, order, order))
    exact = A.reshape(1, n, -1) @ (p @ A @ q).reshape(1, n, -1).mT
    for (found,) in both(kernels, schur_alone, pattern, values[None], p, q):
        assert_close(found, exact)


def collatz(backend, start, table):
    """Loops that end at different times, with a swap in the carry and a branch inside."""
    xp = backend.xp

    def body(carry):
        value, first, second = carry
        halved = backend.when(value > 10, lambda: value * 0.5, value - 1)
        return halved, second + backend.total(table), first

    value, first, second = backend.while_loop(
        lambda c: c[0] > 0, body, (start, start * 2, xp.sqrt(start)), 12
    )
    broadcast = (
        table[:, :, None, None, None] * table[:, None, :, None, None]
        + table[:, None, None, :, None] * table[:, None, None, None, :]
    )
    return (
        value,
        first,
        xp.log(second),
        backend.largest(backend.join([table, -table[:, ::2], value])),
        broadcast,
    )


def test_control_flow_and_broadcasting(kernels):
    rng = np.random.default_rng(6)
    for found, wanted in zip(
        *both(kernels, collatz, rng.uniform(1, 300, (21, 1)), rng.random((21, 3))), strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=1e-13)


def countdown(backend, passes, weights):
    """Each problem adds up its own weights, as many times as it says."""

    def look(seen, state):
        return state[0], state[1] + weights

    def advance(state):
        return state[0] - 1, state[1] + weights * backend.total(weights)

    pair = (passes, weights * 0.0), (passes, weights * 0.0)
    return backend.alternate(look, lambda seen: seen[0] > 0, advance, pair, 25.0, False)[0]


@pytest.mark.parametrize("width", [3, 20_000])  # several groups run together, or one at a time
def test_problems_that_change_lanes_keep_their_own_numbers(kernels, skip_if_slow, width):
    skip_if_slow(width > 3)
    rng = np.random.default_rng(9)
    passes = rng.geometric(0.15, (150, 1)) - 1.0
    weights = rng.integers(-9, 9, (150, width)).astype(float)
    done = np.minimum(passes, 25)
    for left, total in both(kernels, countdown, passes, weights):
        assert np.array_equal(left, passes - done)
        assert np.array_equal(total, weights * (1 + done * weights.sum(axis=1, keepdims=True)))


def test_the_first_use_probe_passes(kernels, skip_if_slow):
    skip_if_slow(True)  # tests/backend/ptx runs it as a first solve does
    assert kernel_disagreement(kernels, PORTABLE) is None
