"""Dense and sparse `Coefficients` of the same matrices agree on every method."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpusdp._problem.coefficients import Coefficients
from tests.checks import host

VECTORS, MATRICES = (4, 5), (4, 3, 3)
every_block = pytest.mark.parametrize(
    ("shape", "dtype"),
    [(VECTORS, float), (VECTORS, np.float32), (MATRICES, float), (MATRICES, complex)],
)


def both(shape, dtype=float):
    """Returns an array that is half zeros and not Hermitian, and its two `Coefficients`."""
    rng = np.random.default_rng(0)
    real, imaginary = rng.standard_normal((2, *shape)) * (rng.random(shape) < 0.5)
    array = real + 1j * imaginary if dtype is complex else real.astype(dtype)
    return array, [Coefficients.of(a, len(shape)) for a in (array.copy(), sp.coo_array(array))]


def test_every_method_is_tested_here():
    public = {name for name in vars(Coefficients) if not name.startswith("_")}
    assert public == {
        *("array", "ndim", "of", "is_shared", "members", "to_sparse"),
        *("nonzero_places", "values", "without_rows", "hermitian_part"),
    }


@every_block
def test_shared_coefficients_serve_every_member(shape, dtype):
    _, pair = both(shape, dtype)
    assert [each.is_sparse for each in pair] == [False, True]
    for each in pair:
        assert each.is_shared
        assert all(each.members(chosen) is each for chosen in (1, slice(2), np.array([2, 0])))


@every_block
def test_to_sparse(shape, dtype):
    array, pair = both(shape, dtype)
    for found in (each.to_sparse() for each in pair):
        assert isinstance(found, sp.coo_array) and found.dtype == np.result_type(dtype, float)
        np.testing.assert_array_equal(found.toarray(), array)


@every_block
def test_nonzero_places(shape, dtype):
    array, (dense, sparse) = both(shape, dtype)
    for each, storage in ((dense, dense.array.ravel()), (sparse, sparse.array.data)):
        places, indices = each.nonzero_places()
        np.testing.assert_array_equal(places, np.nonzero(array))
        np.testing.assert_array_equal(storage[indices], array[array != 0])
        np.testing.assert_array_equal(each.values(indices), array[array != 0][None])


@pytest.mark.parametrize("dtype", [float, complex])
def test_hermitian_part(dtype):
    array, pair = both(MATRICES, dtype)
    for each in pair:
        found = each.hermitian_part()
        assert type(found) is type(each)
        np.testing.assert_allclose(host(found.array), (array + array.mT.conj()) / 2)
        np.testing.assert_array_equal(found.nonzero_places()[0], np.nonzero(host(found.array)))
        np.testing.assert_array_equal(host(each.array), array)


@pytest.mark.parametrize(
    "rows", [[0, 1, 0, 0, 1], [0] * 5, [1] * 5, [[0, 1, 0, 0, 1], [1, 0, 0, 0, 0]]], ids=str
)
def test_without_rows(rows):
    """A mask with a batch axis gives dense coefficients that are not shared."""
    (array, pair), is_dropped = both(VECTORS), np.array(rows, bool)
    for each in pair:
        found = each.without_rows(is_dropped)
        np.testing.assert_array_equal(host(found.array), array * ~is_dropped[..., None, :])
        assert found.is_shared == (is_dropped.ndim == 1)
        assert found.is_sparse == (each.is_sparse and found.is_shared)
        np.testing.assert_array_equal(host(each.array), array)


def test_a_batch_has_the_nonzero_places_of_all_its_members():
    array = both((3, *VECTORS))[0]
    batch, union = (Coefficients.of(a, 2) for a in (array, sp.coo_array(abs(array).sum(axis=0))))
    assert not batch.is_shared and batch.members(1).is_shared
    np.testing.assert_array_equal(batch.nonzero_places()[0], union.nonzero_places()[0])
    for chosen in (1, slice(2), np.array([2, 0])):
        np.testing.assert_array_equal(batch.members(chosen).array, array[chosen])
